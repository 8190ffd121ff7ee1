"""How well each type is fitted, from sums that add up over ranks and over cycles.

With b and a an observation less the prior's and the analysis' mean, Desroziers et al. (2005) estimate its
error variance as the mean of a b. That holds if the gain was right, so a wrong error takes several rounds.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from parsmenkf.kernels.arrays import Array, Indices
from parsmenkf.observations.interpolation import Interpolation
from parsmenkf.observations.set import USED, WITHHELD, ObservationSet
from parsmenkf.observations.types import Declared, ObservationType, type_names

T = TypeVar("T")
STAGES = ("prior", "posterior")
# Of 1, the share in an observation of the filter's, e^2, 1 / e^2, a b and a b / e^2, for the error e. Then
# for each stage of 1, the departure, its square and the variance, over the rows that have them.
_COUNT, _MERGED, _ERROR, _PRECISION, _PRODUCT, _RATIO = range(6)
_MOMENTS, _SUMS = {"prior": slice(6, 10), "posterior": slice(10, 14)}, 14
_NO_LEVEL = 10_000


class Group(NamedTuple):
    source: int
    variable: str
    units: str
    status: str
    level_kind: str
    level_units: str
    band: int


Fit = list[tuple[Group, Array]]  # the same on all ranks


def added(*fits: Iterable[Any]) -> Fit:
    """Return the sum of some fits, which may have been through JSON."""
    totals: dict[Group, Any] = defaultdict(float)
    for group, sums in (entry for fit in fits for entry in fit):
        totals[Group(*group)] += np.array(sums, np.float64)
    return sorted(totals.items(), key=lambda entry: entry[0])


@np.errstate(all="ignore")
def measure_fit(
    table: ObservationSet, types: Sequence[ObservationType], columns: Mapping[str, Array], counted: Array
) -> Fit:
    """Return the sums of each group of rows, over all ranks. Collective.

    `columns` are each row's moments, and `counted` its share in an observation.
    """
    bands = _bands(np.where(np.isnan(columns["prior_mean"]), np.nan, table.level))
    texts = (table.variable, table.units, table.status, table.level_kind, table.level_units)
    codes = table.source.astype(np.int64) * 4 * _NO_LEVEL + bands
    for labels in texts:
        codes = codes * len(labels.names) + labels.codes
    _, firsts, places = np.unique(codes, return_index=True, return_inverse=True)

    def sums(*terms: Any) -> list[Array]:
        return [np.bincount(places, term, len(firsts)).astype(np.float64) for term in terms]

    departures = [table.value - columns[f"{stage}_mean"] for stage in STAGES]
    product, variance = np.nan_to_num(departures[0] * departures[1]), table.error**2
    totals = sums(None, counted, variance, 1 / variance, product, product / variance)
    for stage, departure in zip(STAGES, departures, strict=True):
        known = np.isfinite(departure)
        departure, spread = (np.where(known, term, 0) for term in (departure, columns[f"{stage}_spread"]))
        totals += sums(known, departure, departure**2, spread**2)
    fields = {
        (kind.source, kind.operator.field.name): kind.operator.field.units
        for kind in types
        if isinstance(kind.operator, Interpolation)
    }
    own = []
    for row, total in zip(firsts, np.transpose(totals).tolist(), strict=True):
        source, (variable, units, *rest) = int(table.source[row]), (labels[row] for labels in texts)
        own.append(
            ((source, variable, fields.get((source, variable)) or units, *rest, int(bands[row])), total)
        )
    return added(*table.team.allgather(own))


def _bands(levels: Array) -> Indices:
    """Number the levels by their first digit and its decade, and those below 1 by their tenths."""
    known = np.isfinite(levels)
    sizes = np.abs(levels[known]) * (1 + 1e-6)
    decades = np.floor(np.log10(np.maximum(sizes, 0.2)))
    bands, numbers = np.full(len(levels), _NO_LEVEL), 10 * (decades + 1) + np.floor(sizes / 10**decades)
    bands[known] = np.where(levels[known] < 0, -1 - numbers, numbers)
    return bands


def _band_ends(band: int) -> list[float]:
    decade, digit = divmod(band if band >= 0 else -1 - band, 10)
    return sorted(float(f"{end if band >= 0 else -end}e{decade - 1}") for end in (digit, digit + 1))


def _split(fit: Fit, key: Callable[[Group], T]) -> dict[T, Fit]:
    parts: dict[T, Fit] = {}
    for entry in fit:
        parts.setdefault(key(entry[0]), []).append(entry)
    return parts


def _total(fit: Fit) -> Array:
    return sum((sums for _, sums in fit), np.zeros(_SUMS))


def _moments(sums: Array, stage: str) -> dict[str, float] | None:
    number, total, square, variance = sums[_MOMENTS[stage]].tolist()
    if not number:
        return None
    return {"bias": total / number, "rms": math.sqrt(square / number), "spread": math.sqrt(variance / number)}


def _scores(fit: Fit, free: Fit) -> dict[str, Any]:
    sums = _total(fit)
    scores = {"count": int(sums[_COUNT]), "error": math.sqrt(sums[_ERROR] / sums[_COUNT])}
    alone = _moments(_total(free), "prior")
    return {
        **scores,
        **{stage: _moments(sums, stage) for stage in STAGES},
        **({"free": {"bias": alone["bias"], "rms": alone["rms"]}} if alone else {}),
    }


def _with_levels(fit: Fit, free: Fit) -> dict[str, Any]:
    bands, alone = (_split(own, lambda group: group[-3:]) for own in (fit, free))
    levels = [
        {"range": _band_ends(key[2]), "kind": key[0], "units": key[1], **_scores(own, alone.get(key, []))}
        for key, own in sorted(bands.items())
        if key[2] != _NO_LEVEL
    ]
    return _scores(fit, free) | {"levels": levels}


def _desroziers(fit: Fit, sources: Sequence[Any]) -> dict[str, float | None] | None:
    """The factor is that at which the mean of a b / e^2 would be 1, if the tables have one to change."""
    sums = _total(fit)
    if not _moments(sums, "posterior") or not (sums[_PRODUCT] > 0 and sums[_RATIO] > 0):
        return None
    # Rows whose predictions the analysis left alone would count the prior's whole error as their own.
    before, after = (_moments(sums, stage) for stage in STAGES)
    if before and after and before["spread"] and math.isclose(before["rms"], after["rms"], rel_tol=1e-9):
        return None
    stated = {(sources[group.source].error_factor, sources[group.source].extra_error) for group, _ in fit}
    factor, extra = min(stated)
    fixed = extra**2 * sums[_PRECISION]  # the part of the stated variance that no factor changes
    reachable = len(stated) == 1 and min(sums[_RATIO], sums[_COUNT]) > fixed
    return {
        "error": math.sqrt(sums[_PRODUCT] / sums[_COUNT]),
        "ratio": math.sqrt(sums[_RATIO] / sums[_COUNT]),
        "error_factor": factor * math.sqrt((sums[_RATIO] - fixed) / (sums[_COUNT] - fixed))
        if reachable
        else None,
    }


def type_summaries(
    fit: Fit, sources: Sequence[Declared], free: Sequence[Any] = (), short: bool = True
) -> dict[str, dict[str, Any]]:
    """Return `observations.types` of summary.json. `free` is the free run's fit of the withheld rows.

    Names that are not `short` always hold the variable, so they do not depend on what else was read.
    """
    names = type_names(sources, [group[:2] for group, _ in (*fit, *free)], short)
    alone, summaries = _split([e for e in free if e[0].status == WITHHELD], lambda g: names[g[:2]]), {}
    for name, own in _split(fit, lambda group: names[group[:2]]).items():
        parts = _split(own, lambda group: group.status)
        counts = {status: int(_total(part)[_COUNT]) for status, part in parts.items()}
        used, withheld = parts.get(USED, []), parts.get(WITHHELD, [])
        summary: dict[str, Any] = {
            "variable": own[0][0].variable,
            "units": " or ".join(sorted({group.units for group, _ in used + withheld} - {""})),
            "read": sum(counts.values()),
            "used": counts.pop(USED, 0),
            "assimilated": round(_total(used)[_MERGED]),
            "rejected": counts,
        }
        if used:
            summary |= _with_levels(used, []) | {"desroziers": _desroziers(used, sources)}
            del summary["count"]
        if withheld:
            summary["withheld"] = _with_levels(withheld, alone.get(name, []))
        summaries[name] = summary
    return summaries
