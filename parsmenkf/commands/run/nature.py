"""A nature run: the model alone from one state, kept at every cycle as the truth of a twin experiment."""

import os
import shutil
from collections.abc import Mapping
from pathlib import Path

from parsmenkf.commands.run import checks
from parsmenkf.commands.run.ensemble import FileMembers
from parsmenkf.commands.run.folders import Folders
from parsmenkf.commands.run.forecasts import Forecaster
from parsmenkf.commands.run.plan import Plan
from parsmenkf.cycling.checkpointing import Checkpointer
from parsmenkf.cycling.loop import CycleReport
from parsmenkf.errors import InputError
from parsmenkf.formats import netcdf
from parsmenkf.formats.atomic import remove, replacing
from parsmenkf.formats.checkpoint import Files
from parsmenkf.formats.disk import writing
from parsmenkf.formats.ensemble.records import choose_record, date_text
from parsmenkf.formats.history import History
from parsmenkf.formats.output import Output
from parsmenkf.listener import Listener
from parsmenkf.settings.job import Settings
from parsmenkf.wording import counted


class _States(Folders):
    """A cycle's folder is left with its state, and the records that the model wrote on the way."""

    def analysis(self, cycle: int) -> Path:
        return self.of(cycle)

    def name(self, number: int, relative: Path) -> Path:
        return relative


class _Nature(FileMembers):
    """An ensemble of one member, which is never analysed."""

    def start(self, quantity: str) -> None:
        super().start(quantity)
        given, kept = self._restarts[1], self._moved(1, self._restarts[1], 0)
        with self._team.together(), writing(self._folders.of(0), self._folders.out):
            for source, target in zip(given, kept, strict=True) if self._team.is_root else ():
                target.path.parent.mkdir(parents=True, exist_ok=True)
                with replacing(target.path) as temporary:
                    shutil.copyfile(source.path, temporary)
        self._restarts = {1: kept}

    def has_observations(self, cycle: int) -> bool:
        return False

    def analyse(self, cycle: int, method: Settings, inflation_state: dict[str, float] | None) -> CycleReport:
        folder, kept = self._folders.of(cycle), self._moved(1, self._restarts[1], cycle)
        names = {file.path: file.relative for file in self._restarts[1]}
        for path in self._histories[1]:
            name = Path(*path.relative_to(os.path.abspath(folder)).parts[1:])
            names.setdefault(path, name.with_stem(f"{name.stem}_history") if name in names.values() else name)
        with self._team.together(), writing(folder, self._folders.out):
            if self._team.is_root:
                attempts = list(folder.iterdir())
                for path, name in names.items():
                    (folder / name).parent.mkdir(parents=True, exist_ok=True)
                    with replacing(folder / name) as temporary:
                        path.rename(temporary)
                for path in attempts:
                    remove(path)
        self._restarts, warnings, self._warnings.texts = {1: kept}, self._warnings.texts, []
        series = {"time": self._plan.time(cycle) - self._plan.start, "failed_forecasts": self._failures}
        return CycleReport(series, {}, warnings)

    def files(self) -> Files:
        folder = self._folders.of(self.state.cycle)
        paths = [path for path in folder.rglob("*") if path.is_file()] if self._team.is_root else None
        return Files(self._team, {str(own.relative_to(folder)): own for own in self._team.broadcast(paths)})

    def _publish(self, cycle: int) -> None:
        """Every cycle stays where it is."""


def _refuse_later_records(plan: Plan) -> None:
    """The state's files are kept whole, so simulate and the scores would take those records for the truth."""
    for file in plan.initial(1):
        with netcdf.open_dataset(file.path) as dataset:
            latest = choose_record(dataset, file.path, None, None)
        if latest.several and not latest.same_date(file.record):
            raise InputError(
                f"{file.path} has records after the start, {file.record.date}, which would pass for the "
                f"nature run's own. Give --nature a file that ends there, or set start to {latest.date}."
            )


def run_nature(
    plan: Plan, output: Output, checkpointer: Checkpointer, forecaster: Forecaster, listener: Listener
) -> None:
    """Collective."""
    team, settings, saved = output.team, plan.settings, checkpointer.saved
    cycles = range(saved.state.cycle + 1 if saved else 1, (settings.cycles or 0) + 1)
    with team.together():
        if team.is_root and cycles:
            _refuse_later_records(plan)
            checks.check_model(plan, cycles, [1])
            forecaster.check()
    listener.note(f"Nature run of {plan.path}: {counted(cycles.stop - 1, 'cycle')} from {settings.start}.")
    history = checkpointer.begin(History("run", plan.path.name, settings.for_command("run")))
    nature = _Nature(team, plan, _States(output.work), forecaster, checkpointer.interrupts, listener)
    if saved:
        nature.resume(saved)
    else:
        nature.start("")
    checkpointer.run(nature, history, nature.files)
    contents: Mapping[str, object] = {
        "settings": {"job": plan.path},
        "time": date_text(plan.time(cycles.stop - 1), plan.calendar),
        "cycles": {"done": cycles.stop - 1},
        "seconds": {"total": checkpointer.seconds},
    }
    output.finish(contents)
    states = Path(os.path.relpath(output.folder, plan.path.parent), "cycles", "{cycle:06}")
    listener.note(
        f'For simulate and run, {plan.path} names it as truth = "{states / plan.initial(1)[0].relative}"'
    )
