"""The live members of a cycling job, from the start or a checkpoint through each forecast and analysis."""

import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from parsmenkf.commands.files.analysis import MEMBERS, FileAnalysis, analyse_files
from parsmenkf.commands.run import truth
from parsmenkf.commands.run.folders import Folders
from parsmenkf.commands.run.forecasts import Forecaster, Forecasts
from parsmenkf.commands.run.plan import FREE, Plan
from parsmenkf.cycling.loop import CycleNotMade, CycleReport, analysis_series, resume_flags
from parsmenkf.cycling.rank_histogram import observation_ranks
from parsmenkf.errors import InputError
from parsmenkf.formats.checkpoint import Checkpoint, Files, State
from parsmenkf.formats.disk import writing
from parsmenkf.formats.ensemble import stacking, statistics
from parsmenkf.formats.ensemble.members import MemberFiles
from parsmenkf.formats.ensemble.records import date_text
from parsmenkf.formats.ensemble.single import Restart, record_at
from parsmenkf.formats.observations.read import ObservationFeed
from parsmenkf.kernels.streams import Streams
from parsmenkf.listener import Listener
from parsmenkf.observations.set import ObservationSet
from parsmenkf.observations.vector import Observations
from parsmenkf.parallel.matrices import ByMember
from parsmenkf.parallel.team import Team


class _Warnings(Listener):
    """Holds a cycle's warnings for the loop, which gives each kind once."""

    def __init__(self) -> None:
        self.texts: list[str] = []

    def warn(self, text: str) -> None:
        self.texts.append(text)


class CycledEnsemble:
    """All is collective. The members live in files, whose names every rank knows."""

    def __init__(self, team: Team, plan: Plan, folders: Folders, listener: Listener) -> None:
        self._team, self._plan, self._folders, self._listener = team, plan, folders, listener
        self._warnings = _Warnings()
        columns = plan.ensemble.catalog.columns
        self._feed = ObservationFeed(plan.job.sources, columns, self._warnings.warn, plan.calendar)
        self._restarts: dict[int, Restart] = {}  # by number, with the free run's
        self._ranks = np.zeros(0, np.intp)  # of the latest observations among their forecasts
        self.state = State([])

    def start(self, quantity: str) -> None:
        """`quantity` names the field whose spread and error stand for the ensemble's."""
        team, plan, initial = self._team, self._plan, self._plan.ensemble.members
        notes = {"quantity": quantity, "dropped": [], "variables": {}, "rejected": {}}
        self.state = State(list(range(1, plan.size + 1)), notes=notes)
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
            str(_stored_name(number, initial.relative)): file.path
            for number, restart in self._restarts.items()
            for file, initial in zip(restart, self._plan.initial(number), strict=True)
        }
        if self.state.cycle:
            named[statistics.NAME] = self._folders.analysis(self.state.cycle) / statistics.NAME
        return Files(self._team, named)

    def cycle(self, cycle: int, forecaster: Forecaster, stopping: Callable[[], bool]) -> CycleReport | None:
        """Return None, with nothing changed, if a request to stop has cut the forecasts short."""
        started = time.perf_counter()
        forecasts = forecaster.run(cycle, self._restarts, stopping)
        if forecasts is None:
            return None
        self._account(cycle, forecasts)
        forecast_ended, table = time.perf_counter(), None
        with self._team.together():
            if self._team.is_root:
                self._compare_dates(cycle, forecasts)
                table = self._feed.between(*self._plan.window(cycle))
        self._adopt(forecasts.made, cycle)
        result = self._analyse(cycle, table)
        self._publish(cycle)

        series: dict[str, Any] = {}
        with self._team.together():
            if table is not None:
                series = self._series(cycle, table, result) | {"failed_forecasts": len(forecasts.failures)}
                series["seconds_forecast"] = forecast_ended - started
                series["seconds_files"] = time.perf_counter() - forecast_ended - result.seconds["analysis"]
        warnings = [*self._warnings.texts, *result.outcome.warnings]
        self._warnings.texts.clear()
        return CycleReport(series, {}, warnings, self._detail(series) if series else "")

    def _moved(self, number: int, files: Restart, cycle: int) -> Restart:
        folder = self._folders.analysis(cycle)
        return tuple(replace(file, path=folder / _stored_name(number, file.relative)) for file in files)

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
        plan, lost = self._plan, [f for f in forecasts.failures if f.final and f.number != FREE]
        left = len(self.state.live) - len(lost)
        if left < plan.min_members:
            first, others = lost[0], ", ".join(plan.label(failure.number) for failure in lost[1:6])
            tries = "once" if first.attempt == 1 else f"{first.attempt} times"
            raise CycleNotMade(
                f"The forecast of member {plan.label(first.number)} failed {tries} in cycle {cycle}: "
                f"{first.reason}. Its log is {first.log}\n{f'Others failed too: {others}. ' * bool(others)}"
                f"That leaves fewer than the {plan.min_members} members that min_members asks for. Mend the "
                "cause, or change timeout, retries or min_members under [model], and go on with "
                f"{resume_flags(self._folders.out)}"
            )
        for failure in forecasts.failures:
            name = plan.label(failure.number)
            fate = f"It is dropped, and {left} members go on" if failure.final else "It was tried again"
            if failure.number == FREE and failure.final:
                fate = "It ends here"
            self._listener.warn(
                f"Cycle {cycle}: the forecast of {name} failed: {failure.reason}. {fate}. "
                f"Its log is {failure.log}"
            )
            if failure in lost:
                facts = {"member": failure.number, "name": name, "cycle": cycle, "reason": failure.reason}
                self.state.notes["dropped"].append(facts | {"log": str(failure.log)})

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

    def _analyse(self, cycle: int, table: ObservationSet | None) -> FileAnalysis:
        team, plan, live, settings = self._team, self._plan, self.state.live, self._plan.settings
        files = [
            replace(file, members=range(column, column + 1))
            for column, number in enumerate(live)
            for file in self._restarts[number]
        ]
        files.sort(key=lambda file: file.part)
        members = MemberFiles(tuple(files), tuple(map(plan.label, live)), None)
        folder = self._folders.analysis(cycle)
        with team.together(), writing(folder, self._folders.out):
            if team.is_root:
                folder.mkdir(parents=True)
        # Inflation offsets what an analysis takes away, so with no observations it would only pile up.
        idle = not team.any(table is not None and bool(table.used.any())) and not settings.inflate_everywhere
        streams = Streams(settings.seed or 0, cycle)

        def rank(prior: ByMember, observations: Observations) -> None:
            self._ranks = observation_ranks(prior, observations, streams)

        result = analyse_files(
            team,
            replace(plan.ensemble, members=members),
            table,
            replace(settings, inflation=1.0) if idle else settings,
            streams,
            folder,
            self._warnings,
            inflation_state=self.state.inflation or None,
            on_prior=rank,
            keep_if_unobserved=not (settings.model_noise or settings.inflate_everywhere or settings.bounds),
        )
        if not idle:
            self.state.inflation = result.outcome.inflation_state
        self._restarts |= {number: self._moved(number, self._restarts[number], cycle) for number in live}
        return result

    def _publish(self, cycle: int) -> None:
        with self._team.together():
            if self._team.is_root:
                self._folders.publish(cycle, self._restarts, self._plan.ensemble.members)
                self._folders.discard(lambda other: other <= cycle - self._plan.settings.keep)

    def _series(self, cycle: int, table: ObservationSet, result: FileAnalysis) -> dict[str, Any]:
        plan, notes = self._plan, self.state.notes
        notes["rejected"] = dict(Counter(notes["rejected"]) + Counter(table.counts()["rejected"]))
        notes["variables"] = result.variables
        residuals = (table.value - result.columns["posterior_mean"])[table.used]
        series = {
            "time": plan.time(cycle) - plan.start,
            "members": len(self.state.live),
            "observations_read": len(table),
            "residual_rms": np.sqrt(np.mean(residuals**2)) if len(residuals) else np.nan,
            "rank_histogram": np.bincount(self._ranks[result.outcome.used], minlength=plan.size + 1),
            "seconds_analysis": result.seconds["analysis"],
            **analysis_series(result.outcome),
        }
        for name, facts in result.variables.items():
            for suffix in (f"_{name}", *[""] * (name == notes["quantity"])):
                series[f"spread_forecast{suffix}"] = facts["prior_spread"]
                series[f"spread_analysis{suffix}"] = facts["spread"]
        if plan.settings.truth:
            field, free = plan.ensemble.catalog.field(notes["quantity"]), self._restarts.get(FREE)
            series |= truth.errors(plan, field, cycle, self._folders.analysis(cycle), free)
        return series

    def _detail(self, series: Mapping[str, Any]) -> str:
        words = [f"{series['observations_used']:.0f} observations"]
        words += [f"rmse {series['rmse_analysis']:<8.3g}"] if "rmse_analysis" in series else []
        return "  ".join([*words, f"spread {series['spread_analysis']:<8.3g}"])


def _stored_name(number: int, relative: Path) -> Path:
    return Path("free" if number == FREE else MEMBERS) / relative
