"""The live members of a cycling job, from the start or a checkpoint through each forecast and analysis."""

import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from parsmenkf.commands.files.analysis import MEMBERS, FileAnalysis, Predicted, analyse_files
from parsmenkf.commands.files.ensemble import FileEnsemble
from parsmenkf.commands.files.inflation import Carried
from parsmenkf.commands.files.type_lines import type_series
from parsmenkf.commands.run import predictions, truth
from parsmenkf.commands.run.folders import Folders
from parsmenkf.commands.run.forecasts import Forecaster, Forecasts
from parsmenkf.commands.run.plan import Plan
from parsmenkf.commands.run.records import cycle_records
from parsmenkf.cycling.checkpointing import resume_flags
from parsmenkf.cycling.failures import FREE
from parsmenkf.cycling.loop import CycledEnsemble, CycleReport
from parsmenkf.cycling.rank_histogram import observation_ranks
from parsmenkf.errors import InputError, RunError
from parsmenkf.formats import reanalysis
from parsmenkf.formats.checkpoint import Checkpoint, Files
from parsmenkf.formats.cycle_state import CycleState
from parsmenkf.formats.disk import writing
from parsmenkf.formats.ensemble import increments, stacking, statistics
from parsmenkf.formats.ensemble.members import MemberFiles
from parsmenkf.formats.ensemble.records import date_text
from parsmenkf.formats.ensemble.single import Restart, record_at
from parsmenkf.formats.ensemble.timeline import Timeline
from parsmenkf.formats.observations.read import ObservationFeed
from parsmenkf.kernels.arrays import Array
from parsmenkf.kernels.streams import Streams
from parsmenkf.listener import Listener, Recorder
from parsmenkf.observations.fit import added, type_summaries
from parsmenkf.observations.intake import assimilable
from parsmenkf.observations.observing import departure_rms
from parsmenkf.observations.set import NO_PREDICTION, NOT_SELECTED, WITHHELD, ObservationSet
from parsmenkf.observations.types import setting
from parsmenkf.parallel.team import Team
from parsmenkf.settings.job import Settings


class FileMembers(CycledEnsemble[Settings]):
    """All is collective. The members live in files, whose names every rank knows."""

    def __init__(
        self,
        team: Team,
        plan: Plan,
        folders: Folders,
        forecaster: Forecaster,
        stopping: Callable[[], bool],
        listener: Listener,
    ) -> None:
        self._team, self._plan, self._folders, self._listener = team, plan, folders, listener
        self._forecaster, self._stopping, self._warnings = forecaster, stopping, Recorder()
        self.method = plan.settings
        self._table = ObservationSet.blank(0, plan.calendar, team)  # the cycle's observations
        self._usable = 0  # of those, on all ranks
        self._forecast_ended, self._failures = 0.0, 0
        columns = plan.ensemble.description.columns
        self._feed = ObservationFeed(plan.job.sources, columns, self._warnings.warn, plan.calendar, team)
        self._restarts: dict[int, Restart] = {}  # by number, with the free run's
        self._starts: dict[int, Restart] = {}  # of the latest forecasts,
        self._histories: dict[int, list[Path]] = {}  # and what they wrote on the way
        self._ranks = np.zeros(0, np.intp)  # of the latest observations among their forecasts
        self.state = CycleState([])

    def start(self, quantity: str) -> None:
        """`quantity` names the field whose spread and error stand for the ensemble's."""
        team, plan, initial = self._team, self._plan, self._plan.ensemble.members
        notes = {"quantity": quantity, "dropped": [], "variables": {}, "rejected": {}}
        self.state = CycleState(list(range(1, plan.size + 1)), notes=notes)
        restarts = {number: plan.initial(number) for number in self.state.live}
        if initial.member_dim:
            restarts = {number: self._moved(number, files, 0) for number, files in restarts.items()}
            with team.together():
                for file in initial.files:
                    for member in file.members:
                        if member % team.size == team.rank:
                            target = restarts[member + 1][file.part].path
                            stacking.split(file.path, initial.member_dim, member - file.members.start, target)
        if plan.settings.truth:
            free = None
            with team.together():
                if team.is_root:
                    free = truth.start_free_run(plan, list(restarts.values()), self._folders.of(0) / "mean")
            restarts[FREE] = team.broadcast(free)
        self._adopt(restarts, 0)

    def resume(self, saved: Checkpoint) -> None:
        self.state, cycle = saved.state, saved.state.cycle
        with self._team.together():
            if self._team.is_root:  # what a killed job left is not to be trusted
                self._folders.discard(lambda other: other >= cycle)
                reanalysis.discard_after(self._folders.out, cycle)
        saved.restore_files(self._team, self._folders.analysis(cycle))
        restarts = {}
        for key, indices in self.state.notes["records"].items():
            files = zip(self._moved(int(key), self._plan.initial(int(key)), cycle), indices, strict=True)
            restarts[int(key)] = tuple(replace(f, record=replace(f.record, index=at)) for f, at in files)
        self._adopt(restarts, cycle)
        if cycle:
            self._publish(cycle)

    def files(self) -> Files:
        """Return what a checkpoint must hold, by the names that it has below an analysis' folder."""
        named = {
            str(self._folders.name(number, initial.relative)): file.path
            for number, restart in self._restarts.items()
            for file, initial in zip(restart, self._plan.initial(number), strict=True)
        }
        if self.state.cycle:
            folder, fields = self._folders.analysis(self.state.cycle), self._plan.ensemble.fields
            files = [file for number in self.state.live for file in self._plan.initial(number)]
            parts = {part for field in fields for part in field.storage.parts if self.method.increments}
            names = [Path(increments.NAME, file.relative) for file in files if file.part in parts]
            named |= {str(name): folder / name for name in (Path(statistics.NAME), *names)}
        return Files(self._team, named)

    def cycle(self, cycle: int) -> CycleReport:
        try:
            return super().cycle(cycle)
        except InputError as error:  # its status would say that nothing was written
            raise RunError(
                f"Cycle {cycle}: {error} Then go on with {resume_flags(self._folders.out)}"
            ) from None

    def forecast(self, cycle: int) -> None:
        if self._plan.model.predictions:
            self._read_observations(cycle)
        forecasts = self._forecaster.run(cycle, self._restarts, self._predicting, self._stopping)
        self._account(cycle, forecasts)
        self._forecast_ended, self._failures = time.perf_counter(), len(forecasts.failures)
        with self._team.together():
            if self._team.is_root:
                self._compare_dates(cycle, forecasts)
        self._starts, self._histories = self._restarts, forecasts.histories
        self._adopt(forecasts.made, cycle)

    def has_observations(self, cycle: int) -> bool:
        if not self._plan.model.predictions:  # as late as can be, since they may still be arriving
            self._read_observations(cycle)
        return self._team.any(bool(assimilable(self._table, self._plan.job.sources).any()))

    def analyse(self, cycle: int, method: Settings, inflation_state: dict[str, float] | None) -> CycleReport:
        held = ~setting(self._plan.job.sources, "assimilate", self._table.source) & (FREE in self._restarts)
        withheld = self._table.select(held)  # as they were read
        result = self._analyse_files(cycle, method, inflation_state)
        withheld.reject(~self._table.status.equals(WITHHELD)[held], NOT_SELECTED)
        free, predicted = self._observe_free_run(cycle, withheld), np.full(len(held), np.nan)
        predicted[held] = free.columns["prior_mean"] if free else np.nan
        fits = {"fit": result.fit, "free_fit": free.fit if free else []}
        self._keep(cycle, result.columns | {"free_run": predicted})
        self._publish(cycle)
        series = self._series(cycle, self._table, result)
        series |= type_series(
            type_summaries(result.fit, self._plan.job.sources, fits["free_fit"], short=False)
        )
        self.state.notes |= {key: added(self.state.notes.get(key, ()), fit) for key, fit in fits.items()}
        report = CycleReport.of(result.outcome, series)
        # The filter's figure is over superobservations, and could not be set beside residual_rms.
        series = {**report.series, "innovation_rms": departure_rms(self._table, result.columns["prior_mean"])}
        warnings = [*self._warnings.texts, *report.warnings]
        self._warnings.texts.clear()
        return replace(report, series=series, warnings=warnings, detail=self._detail(series))

    def _read_observations(self, cycle: int) -> None:
        self._table = self._feed.between(*self._plan.window(cycle))
        if self._plan.model.predictions:
            self._table = predictions.offer(self._plan, self._table, self._folders.of(cycle))
        self._usable = self._table.counts()["used"]

    @property
    def _predicting(self) -> bool:
        return bool(self._plan.model.predictions and self._usable)

    def _moved(self, number: int, files: Restart, cycle: int) -> Restart:
        folder = self._folders.analysis(cycle)
        return tuple(replace(file, path=folder / self._folders.name(number, file.relative)) for file in files)

    def _adopt(self, restarts: Mapping[int, Restart], cycle: int) -> None:
        self._restarts = {
            number: tuple(replace(file, record=self._plan.dated(file.record, cycle)) for file in files)
            for number, files in sorted(restarts.items())
        }
        self.state.live = [number for number in self._restarts if number != FREE]
        records = {str(n): [file.record.index for file in files] for n, files in self._restarts.items()}
        self.state.notes["records"] = records

    def _account(self, cycle: int, forecasts: Forecasts) -> None:
        """Tell of the failures, and stop if too few members are left."""
        rule = self._forecaster.rule
        for text in rule.settle(cycle, forecasts.failures, len(self.state.live)):
            self._listener.warn(f"Cycle {cycle}: the forecast of {text}")
        for lost in rule.lost(forecasts.failures):
            facts = {"member": lost.member, "name": rule.label(lost.member), "cycle": cycle}
            self.state.notes["dropped"].append(facts | {"reason": lost.reason, "log": lost.log})

    def _compare_dates(self, cycle: int, forecasts: Forecasts) -> None:
        plan, end = self._plan, date_text(self._plan.time(cycle), self._plan.calendar)
        if plan.model.python:  # the date is ours to set, so one file tells for all
            path, kept = next(iter(forecasts.made.values()))[0].path, False
            with suppress(InputError):  # none of its records has that date
                kept = not plan.lag(record_at(path, plan.time(cycle), plan.calendar), cycle)
            if not kept:
                self._warnings.warn(
                    f"The members' time cannot be set to {end}, as it is text or has no date. The job "
                    f"keeps its own clock, but the dates in {MEMBERS}/ are wrong. Store it with CF units."
                )
        for file in (files[0] for files in forecasts.made.values()):
            if plan.lag(file.record, cycle):
                self._warnings.warn(
                    f"The model dated a forecast {file.record.date}, but the cycle ends at {end}. "
                    "Check that it runs from {start} to {end}."
                )
                return

    def _analyse_files(
        self, cycle: int, settings: Settings, inflation_state: dict[str, float] | None
    ) -> FileAnalysis:
        team, plan, live = self._team, self._plan, self.state.live
        folder = self._folders.analysis(cycle)
        with team.together(), writing(folder, self._folders.out):
            if team.is_root:
                folder.mkdir(parents=True)
        streams = Streams(settings.seed or 0, cycle)
        earlier = self._folders.analysis(cycle - 1) if cycle > 1 else None  # a checkpoint holds its maps too

        def rank(predicted: Array) -> None:
            self._ranks = observation_ranks(self._table, predicted, streams)

        result = analyse_files(
            self._ensemble(cycle, live),
            self._table,
            plan.job.sources,
            settings,
            streams,
            folder,
            self._warnings,
            predicted=self._predicted(cycle, live),
            inflation_state=inflation_state,
            carried=Carried("local", earlier) if self.method.inflation == "local" else None,
            on_prior=rank,
            keep_if_unobserved=not (settings.model_noise or settings.inflate_everywhere or settings.bounds),
        )
        self._restarts |= {number: self._moved(number, self._restarts[number], cycle) for number in live}
        return result

    def _observe_free_run(self, cycle: int, withheld: ObservationSet) -> FileAnalysis | None:
        """Compare it by a dry run, as an ensemble of two equal members. A score never ends the job."""
        if not self._team.any(bool(withheld.used.any())):
            return None
        plan, twice = self._plan, [FREE, FREE]
        arguments = (plan.job.sources, plan.dry_run, Streams(0), self._folders.analysis(cycle), Listener())
        try:
            predicted = self._predicted(cycle, twice)
            return analyse_files(
                replace(self._ensemble(cycle, twice), static=None), withheld, *arguments, predicted=predicted
            )
        except (InputError, RunError) as error:
            self._warnings.warn(f"The free run cannot be compared with the withheld observations. {error}")
            return None

    def _keep(self, cycle: int, columns: Mapping[str, Array]) -> None:
        plan, folders, notes = self._plan, self._folders, self.state.notes
        seconds, earlier = plan.time(cycle) - plan.start, notes.get("rows", 0)
        if plan.settings.reanalysis:
            about = reanalysis.Cycle(cycle, seconds, plan.start, plan.calendar, len(self.state.live), earlier)
            axes = plan.ensemble.description.axes
            reanalysis.keep_cycle(folders.out, folders.analysis(cycle), about, self._table, axes, columns)
        notes["rows"] = earlier + max(self._table.blocks().total, 1)

    def _ensemble(self, cycle: int, numbers: Sequence[int]) -> FileEnsemble:
        files = [
            replace(file, members=range(column, column + 1))
            for column, number in enumerate(numbers)
            for file in self._restarts[number]
        ]
        files.sort(key=lambda file: file.part)
        members = MemberFiles(tuple(files), tuple(map(self._plan.label, numbers)), None)
        return replace(self._plan.ensemble, members=members, records=self._records(cycle, members, numbers))

    def _records(self, cycle: int, members: MemberFiles, numbers: Sequence[int]) -> Timeline | None:
        if not (self._plan.settings.asynchronous and self._usable):
            return None
        starts, histories = [self._starts[n] for n in numbers], [self._histories[n] for n in numbers]
        return cycle_records(self._team, self._plan, cycle, members, starts, histories)

    def _predicted(self, cycle: int, numbers: Sequence[int]) -> Predicted:
        paths = [predictions.collected(self._folders.of(cycle), n) for n in numbers if self._predicting]
        return Predicted(paths, True, "[model] predictions")

    def _publish(self, cycle: int) -> None:
        with self._team.together():
            if self._team.is_root:
                self._folders.publish(cycle, self._restarts, self._plan.ensemble.members)
                self._folders.discard(lambda other: other <= cycle - self._plan.settings.keep)

    def _series(self, cycle: int, table: ObservationSet, result: FileAnalysis) -> dict[str, Any]:
        plan, notes = self._plan, self.state.notes
        counts = table.counts()
        notes["rejected"] = dict(Counter(notes["rejected"]) + Counter(counts["rejected"]))
        if self._predicting and 2 * (lacking := counts["rejected"].get(NO_PREDICTION, 0)) > self._usable:
            self._warnings.warn(
                f"{lacking} of {self._usable} observations are rejected, since some member has no finite "
                f"prediction of them. Check that every {plan.model.predictions} is whole."
            )
        notes["variables"] = result.variables
        series = {
            "time": plan.time(cycle) - plan.start,
            "members": len(self.state.live),
            "observations_read": counts["read"],
            "residual_rms": departure_rms(table, result.columns["posterior_mean"]),
            "rank_histogram": self._team.reduce(
                np.bincount(self._ranks[table.used], minlength=plan.size + 1)
            ),
            "seconds_analysis": result.seconds["analysis"],
            "failed_forecasts": self._failures,
        }
        for name, facts in result.variables.items():
            for suffix in truth.suffixes(name, notes["quantity"]):
                series[f"spread_forecast{suffix}"] = facts["prior_spread"]
                series[f"spread_analysis{suffix}"] = facts["spread"]
        if plan.settings.truth:
            folder, warn = self._folders.analysis(cycle), self._warnings.warn
            series |= truth.errors(self._team, plan, cycle, folder, self._restarts, notes["quantity"], warn)
        series |= {f"seconds_files_{key}": s for key, s in result.seconds.items() if key in ("read", "write")}
        return series | {
            "seconds_files": time.perf_counter() - self._forecast_ended - result.seconds["analysis"]
        }

    def _detail(self, series: Mapping[str, Any]) -> str:
        words = [f"{series['observations_used']:.0f} observations"]
        words += [f"rmse {series['rmse_analysis']:<8.3g}"] if "rmse_analysis" in series else []
        return "  ".join([*words, f"spread {series['spread_analysis']:<8.3g}"])
