"""Settings that hold for each variable, given out by state row."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parsmenkf.errors import InputError, suggest
from parsmenkf.kernels.arrays import OPEN, Array, Limits, Mask, Rows
from parsmenkf.settings.job import Settings
from parsmenkf.state.fields import Field, StateLayout


@dataclass(frozen=True)
class ByField:
    """One number for each field, indexed by row. Missing cells and predictions get `neutral`."""

    layout: StateLayout
    missing: Mask
    numbers: Sequence[float]
    neutral: float

    def __getitem__(self, rows: Rows) -> Array:
        numbers = np.array([*self.numbers, self.neutral])[self.layout.field_numbers(rows)]
        return np.where(self.missing[rows], self.neutral, numbers)


class RowBounds:
    def __init__(self, layout: StateLayout, missing: Mask, limits: dict[str, Limits]) -> None:
        lows, highs = zip(*(limits.get(field.name, OPEN) for field in layout.fields), strict=True)
        self._low, self._high = (
            ByField(layout, missing, lows, -math.inf),
            ByField(layout, missing, highs, math.inf),
        )

    def __call__(self, rows: Rows) -> tuple[Array, Array]:
        return self._low[rows], self._high[rows]


def field_limits(fields: Sequence[Field], settings: Settings) -> dict[str, Limits]:
    """Join the user's bounds with the valid ranges, outside which a value would read as missing."""
    given, names = settings.bounds or {}, [field.name for field in fields]
    for name in given:
        if name not in names:
            raise InputError(f"bounds names {name!r}, which is not analysed. {suggest(name, names)}")
    limits = {}
    for field in fields:
        low, high = given.get(field.name, (None, None))
        low = max(-math.inf if low is None else low, field.valid_range[0])
        high = min(math.inf if high is None else high, field.valid_range[1])
        if low > high:
            raise InputError(
                f"The bounds of {field.name} miss its valid range, {field.valid_range}. Correct them."
            )
        if (low, high) != OPEN:
            limits[field.name] = (low, high)
    return limits
