"""Observation types that cannot be measuring what the members predict, and the likely cause."""

import math
from collections.abc import Sequence

import numpy as np

from parsmenkf.kernels.arrays import Array, Indices, Mask
from parsmenkf.observations.interpolation import Interpolation
from parsmenkf.observations.set import OUTSIDE_GRID, ObservationSet
from parsmenkf.observations.types import ObservationType

_FAR, _ABSURD = 4, 10  # an innovation over its expected size. The first needs a cause that fits.
_NEARLY_ALL, _ENOUGH = 0.9, 5  # the share of outliers, and the rows that it takes to tell


@np.errstate(all="ignore")
def type_warnings(table: ObservationSet, rows: Indices, mean: Array, spread: Array, kept: Mask) -> list[str]:
    """Judge the rows that were compared with a prior `mean` and `spread`. Collective."""
    names, codes, value = table.type.names, table.type.codes[rows], table.value[rows]
    size = np.abs(value - mean) / np.hypot(spread, table.error[rows])
    terms = (None, size > _FAR, size > _ABSURD, ~kept, value, mean, value**2, mean**2, value * mean)
    own = np.array([np.bincount(codes, term, len(names)) for term in terms], np.float64).T
    totals: dict[str, Array] = {}
    for share in table.team.allgather(dict(zip(names, own, strict=True))):
        totals |= {name: totals.get(name, 0) + sums for name, sums in share.items() if sums[0]}
    warnings = []
    for name, (number, *sums) in sorted(totals.items()):
        far, absurd, outliers, *moments = np.array(sums) / number
        causes = _causes(*moments) if (far if number >= _ENOUGH else absurd) >= 0.5 else []
        rejected = outliers >= _NEARLY_ALL and number >= _ENOUGH
        if rejected or causes or absurd >= 0.5:
            fate = f"{outliers * number:.0f} of {number:.0f} were rejected as outliers"
            if not rejected:
                fate = f"{far * number:.0f} of {number:.0f} are over {_FAR} standard deviations away"
            cause = (
                ", or ".join(causes) or "errors that are too small, or a bias that the spread does not cover"
            )
            warnings.append(
                f"The observations of {name} do not fit the members: {fate}. Their mean is {moments[0]:.5g}, "
                f"and the members predict {moments[1]:.5g}. The likely cause is {cause}. Check their units "
                "and errors; scale and offset in a job file convert them."
            )
    return warnings


def _causes(
    value: float, mean: float, values_square: float, means_square: float, product: float
) -> list[str]:
    """Return likely causes of a misfit, from the means of y, h, y^2, h^2 and y h, for predictions h."""
    causes = []
    if abs(abs(value - mean) - 273.15) < 20:
        causes.append("K against degC" if value > mean else "degC against K")
    decades = np.log10(values_square / means_square) / 2
    if product > 0 and 0.8 < abs(decades) < 12 and abs(decades - round(decades)) < 0.15:
        causes.append(f"a factor of {10 ** abs(round(decades))} in the units")
    if 2 * product < -0.7 * (values_square + means_square):
        causes.append("the opposite sign")
    (small, square), (large, _) = sorted([(abs(value), values_square), (abs(mean), means_square)])
    if large > 5 * math.sqrt(square) and (small**2 <= 0.8 * square or not causes):
        causes.append("an anomaly against a full field")
    return causes


def level_warnings(table: ObservationSet, types: Sequence[ObservationType]) -> list[str]:
    """Judge the types once they have been observed. Their rows all lie over the grid. Collective."""
    outside, sums, warnings = table.status.equals(OUTSIDE_GRID), np.zeros((len(types), 3)), []
    for own, kind in zip(sums, types, strict=True):
        levels = table.level[kind.rows[outside[kind.rows]]]
        own[:] = len(kind.rows), len(levels), np.nansum(levels)
    for kind, (number, beyond, total) in zip(types, table.team.reduce(sums).tolist(), strict=True):
        if isinstance(kind.operator, Interpolation) and beyond >= max(_NEARLY_ALL * number, _ENOUGH):
            field, theirs = kind.operator.field, ""
            if field.vertical and field.vertical.levels is not None:
                mean = f"{field.vertical.levels.mean():.5g} {field.vertical.units}".rstrip()
                theirs = f", and that of {field.name} is {mean}"
            warnings.append(
                f"{beyond:.0f} of the {number:.0f} observations of {kind.name} over the grid were rejected "
                f"as outside its levels. Their mean level is {total / beyond:.5g}{theirs}. The likely cause "
                "is their units, such as hPa against Pa, or their sign. Give level_units and level_kind."
            )
    return warnings
