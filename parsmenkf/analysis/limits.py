"""The bounds of each field, given out by state row."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from parsmenkf.errors import InputError, suggest
from parsmenkf.kernels.arrays import OPEN, Array, Limits, Rows
from parsmenkf.settings.job import Settings
from parsmenkf.state.fields import Field, StateLayout
from parsmenkf.state.runs import Runs


class RowBounds:
    """Gives the lower and the upper bound of each state row. Missing cells have none."""

    def __init__(self, layout: StateLayout, missing: Runs, limits: Mapping[str, Limits]) -> None:
        self._layout, self._missing = layout, missing
        self._limits = np.array([*(limits.get(field.name, OPEN) for field in layout.fields), OPEN])

    def __call__(self, rows: Rows) -> tuple[Array, Array]:
        low, high = self._limits[np.where(self._missing[rows], -1, self._layout.field_numbers(rows))].T
        return low, high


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
