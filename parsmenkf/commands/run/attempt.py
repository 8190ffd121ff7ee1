"""One attempt at one member's forecast: a fresh folder, the model's input, and the verdict on its output."""

import os
import secrets
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np

from parsmenkf.analysis.extremes import extremes
from parsmenkf.commands.run.clock import wrong_length
from parsmenkf.commands.run.plan import Plan
from parsmenkf.commands.run.predictions import collect
from parsmenkf.commands.run.records import history_fault
from parsmenkf.cycling.failures import FREE
from parsmenkf.errors import InputError, RunError
from parsmenkf.formats.disk import writing
from parsmenkf.formats.ensemble import single
from parsmenkf.formats.ensemble.single import Inspector, Restart
from parsmenkf.kernels.arrays import Array
from parsmenkf.models.user import worker
from parsmenkf.state.fields import Field

_UNTOUCHED = 946684800  # the input's modification time, by which a model that works in place shows its work


class Attempt:
    """The folder's name is never used twice, so a process that outlived its job cannot spoil another."""

    def __init__(self, plan: Plan, cycle: int, number: int, count: int, given: Restart, parent: Path) -> None:
        self.number, self.count = number, count
        self._plan, self._cycle, self._given = plan, cycle, given
        self.ends = np.full((len(plan.ensemble.fields), 2), -np.inf)  # each analysed field's extremes
        self.name = f"{plan.word(number)}-try{count}"
        self.folder = Path(os.path.abspath(parent / f"{self.name}-{secrets.token_hex(3)}"))
        self.known = plan.placeholders(cycle, number, count, self.folder)
        self._inputs, self._outputs = (plan.restart_paths(number, self.known, k) for k in ("input", "output"))

    def prepare(self, inspector: Inspector) -> None:
        with writing(self.folder, self.folder.parent):
            self.folder.mkdir(parents=True)
            self._plan.model.furnish(self.folder, self.known)
            if self._plan.model.python:
                fields = {field.name: single.read_field(self._given, field) for field in inspector.fields}
                worker.write_arrays(self.folder / worker.GIVEN, fields)
                return
            for file, source, target in zip(self._given, self._inputs, self._outputs, strict=True):
                for path in (source, target):
                    path.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(file.path, source)  # a model may change its input, which a retry needs
                if source == target:
                    os.utime(source, (_UNTOUCHED, _UNTOUCHED))

    def result(self, inspector: Inspector, predicting: bool) -> Restart | str:
        """Return the forecast of a model that has ended well, or what is wrong with it.

        `predicting` says that a member was given observations to predict.
        """
        plan, inspector.watch = self._plan, self._watch
        try:
            made = self._from_arrays(inspector) if plan.model.python else self._from_files(inspector)
            if plan.model.history and not isinstance(made, str):
                made = history_fault(plan, self._cycle, self.folder, self.known) or made
            if predicting and not isinstance(made, str):
                path = self.folder / plan.model.predicted(self.known)
                fault = collect(path, self.folder.parent, self.number)
                made = fault if fault and self.number != FREE else made  # the free run's are only scored
        except (InputError, RunError) as error:
            if " cannot be written: " in str(error):  # our disk is full, which is not the member's fault
                raise
            made = str(error).partition(". ")[0]
        return made.replace(f"{self.folder}{os.sep}", "") if isinstance(made, str) else made

    def _watch(self, field: Field, values: Array) -> None:
        if field in (analysed := self._plan.ensemble.fields):
            ends = self.ends[analysed.index(field)]
            np.maximum(ends, extremes(values), out=ends)

    def _from_files(self, inspector: Inspector) -> Restart | str:
        plan, made = self._plan, []
        for file, source, path in zip(self._given, self._inputs, self._outputs, strict=True):
            if not path.exists():
                return f"it wrote no {path.relative_to(self.folder)}"
            if source == path and path.stat().st_mtime == _UNTOUCHED:
                return f"it left {path.relative_to(self.folder)} untouched"
            if path.is_symlink():  # its target may go with an old cycle
                content = shutil.copyfile(path, path.with_name(f".{path.name}.copy"))
                content.replace(path)
            record = single.record_at(path, plan.time(self._cycle), plan.calendar)
            made.append(replace(file, path=path, record=record))
        fault = inspector.fault(self._given, tuple(made))
        return fault or wrong_length(plan, self._cycle, self._given[0], made[0]) or tuple(made)

    def _from_arrays(self, inspector: Inspector) -> Restart | str:
        given, returned = (worker.read_arrays(self.folder / name) for name in (worker.GIVEN, worker.RETURNED))
        rows = {}
        for field in inspector.fields:
            if field.name in returned:
                missing = np.isnan(field.as_rows(given.pop(field.name)))
                values = field.as_rows(returned.pop(field.name))
                lost = ~(np.abs(values) <= single.BLOWN_UP)
                if fault := single.non_finite(field, lost & ~missing & ~field.land({})):
                    return fault
                rows[field] = np.where(missing | lost, np.nan, values)  # land stays land
                self._watch(field, np.where(field.land({}), np.nan, rows[field]))
        names = [path.relative_to(self.folder) for path in self._outputs]
        made = single.write_fields(self._given, rows, self.folder, names)
        with writing(self.folder, self.folder):
            for name in (worker.GIVEN, worker.RETURNED):
                (self.folder / name).unlink()
            for file, given_file in zip(made, self._given, strict=True):
                single.set_clock(file, self._plan.time(self._cycle), given_file.path)
        return tuple(replace(file, record=self._plan.dated(file.record, self._cycle)) for file in made)
