"""Where each observation lies between the records of its type."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from parsmenkf.kernels.arrays import Array, Indices, Mask
from parsmenkf.listener import ignore
from parsmenkf.observations.forward import ModelPredictions
from parsmenkf.observations.set import OUTSIDE_WINDOW, ObservationSet
from parsmenkf.observations.types import ObservationType

_SAME = 1e-3  # seconds


@dataclass(frozen=True)
class TimedType:
    """The rows of a type that are predicted from records."""

    kind: ObservationType
    fields: frozenset[str]  # that its operator is known to read
    times: tuple[float, ...]  # of the records that hold them
    place: Array  # of each row among the records: 2.25 is a quarter of the way from the third to the fourth

    def at(self, seconds: float) -> tuple[ObservationType, Array]:
        """Return the rows that one of `times` counts for, and its weight in each."""
        weights = 1 - np.abs(self.place - self.times.index(seconds))
        return _part(self.kind, weights > 0), weights[weights > 0]


def away(table: ObservationSet, rows: Indices, now: float | None) -> Mask:
    """Tell which rows have a time other than the analysis time."""
    return np.asarray(np.abs(table.time[rows] - (-np.inf if now is None else now)) > _SAME)


def place_in_time(
    table: ObservationSet,
    kind: ObservationType,
    fields: frozenset[str],
    times: Sequence[float],
    now: float | None,
    with_state: bool,
    leeway: float,
) -> TimedType:
    """Reject the rows that lie over `leeway` seconds beyond the records. The state predicts those left out.

    They are the rows with no time, and those at `now` if the state is a record or no record reaches there.
    """
    time, other = table.time[kind.rows], away(table, kind.rows, now)
    inside = (time >= times[0] - leeway) & (time <= times[-1] + leeway)
    table.reject(kind.rows[other & ~inside], OUTSIDE_WINDOW)
    chosen = inside & (other | (not with_state))
    place = np.interp(time[chosen], times, np.arange(len(times)))
    nearest = np.rint(place).astype(np.intp)
    place = np.where(np.abs(time[chosen] - np.take(times, nearest)) <= _SAME, nearest, place)
    return TimedType(_part(kind, chosen), fields, tuple(times), place)


def time_slots(table: ObservationSet, timed: Sequence[TimedType], now: float | None) -> Indices:
    """Return the number of each row's nearest record. Halfway between two, the later one counts."""
    slots = np.zeros(len(table), np.intp)  # 0 is the analysis time
    for own in timed:
        nearest = np.floor(own.place + 0.5).astype(np.intp)
        slots[own.kind.rows] = np.where(np.take(own.times, nearest) == now, 0, nearest + 1)
    return slots


def as_predicted(
    table: ObservationSet, types: Sequence[ObservationType], predictions: ModelPredictions
) -> list[ObservationType]:
    """Return types that read some rows' predictions from the state, and leave the rest to their operators."""
    theirs, rows = np.zeros(len(table), bool), predictions.rows
    theirs[rows] = True
    stored = ObservationType("predicted", predictions, rows, predictions.locate(table, rows, ignore))
    return [*(_part(kind, ~theirs[kind.rows]) for kind in types if kind.source is not None), stored]


def _part(kind: ObservationType, chosen: Mask) -> ObservationType:
    return kind if chosen.all() else replace(kind, rows=kind.rows[chosen], sites=kind.sites[chosen])
