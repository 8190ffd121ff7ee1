"""The one loop of forecasts and analyses, for `twin`, `run` and the API's `cycle`. It touches no file."""

import re
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

from parsmenkf.analysis.outcome import Outcome
from parsmenkf.formats.cycle_state import CycleState
from parsmenkf.kernels.arrays import Array
from parsmenkf.listener import Warn
from parsmenkf.settings.method import Method

M = TypeVar("M", bound=Method)


class CutShort(Exception):
    """A request to stop ended a forecast, and nothing has changed."""


@dataclass(frozen=True)
class CycleReport:
    """What a cycle found. The last two, and any scores among the series, need be whole only on the root."""

    series: Mapping[str, Any]  # one row of the history
    inflation_state: dict[str, Any]
    warnings: Sequence[str]
    snapshots: Mapping[str, Array] = field(default_factory=dict)
    detail: str = ""  # for the progress line

    @classmethod
    def of(cls, outcome: Outcome, scores: Mapping[str, Any], **others: Any) -> "CycleReport":
        seconds = {f"seconds_analysis_{name}": value for name, value in outcome.seconds.items()}
        return cls(
            {**scores, **outcome.statistics, **seconds}, outcome.inflation_state, outcome.warnings, **others
        )


class CycledEnsemble(ABC, Generic[M]):
    """Members, wherever they are kept, with their model and their observations. All is collective."""

    state: CycleState
    method: M

    @abstractmethod
    def forecast(self, cycle: int) -> None:
        """Advance the live members, and drop those that the FailureRule says to."""

    @abstractmethod
    def has_observations(self, cycle: int) -> bool:
        """Tell whether the cycle that was just forecast has any to analyse."""

    @abstractmethod
    def analyse(self, cycle: int, method: M, inflation_state: dict[str, Any] | None) -> CycleReport:
        """Analyse the forecast in place, and score it. Noise and bounds apply with no observations too."""

    def cycle(self, cycle: int) -> CycleReport:
        """Forecast and analyse once."""
        started = time.perf_counter()
        self.forecast(cycle)
        seconds = time.perf_counter() - started
        if self.has_observations(cycle) or self.method.inflate_everywhere:
            report = self.analyse(cycle, self.method, self.state.inflation or None)
            self.state.inflation = report.inflation_state
        else:  # inflation offsets what an analysis takes away, so here it would only pile up
            report = self.analyse(cycle, replace(self.method, inflation=1.0), None)
        self.state.cycle = cycle
        return replace(report, series={**report.series, "seconds_forecast": seconds})


def run_cycles(
    ensemble: CycledEnsemble[Any],
    goes_on: Callable[[], bool],
    record: Callable[[CycleReport], None],
    warn: Warn,
) -> None:
    """Cycle for as long as `goes_on`, which may also save the ensemble or raise. Collective."""
    warned: set[str] = set()
    while goes_on():
        with suppress(CutShort):
            report = ensemble.cycle(ensemble.state.cycle + 1)
            for warning in first_of_each_kind(report.warnings, warned):
                warn(f"Cycle {ensemble.state.cycle}: {warning}")
            record(report)


def first_of_each_kind(warnings: Iterable[str], warned: set[str]) -> Iterable[str]:
    """Yield the warnings that differ from those in `warned` by more than figures, and add them to it."""
    for warning in warnings:
        kind = re.sub(r"[-+]?\d[\d.,]*(e[-+]?\d+)?", "", warning)
        if kind not in warned:
            warned.add(kind)
            yield warning
