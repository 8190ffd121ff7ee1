"""The variables that each [[observations]] table may change."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsmenkf.analysis.groups import Group
from parsmenkf.commands.files.ensemble import FileEnsemble
from parsmenkf.errors import InputError, suggest
from parsmenkf.formats.observations.source import Source
from parsmenkf.observations.forward import PREDICTED
from parsmenkf.parallel.matrices import ByMember
from parsmenkf.settings.method import Method
from parsmenkf.state.columns import DealtPoints, grid_columns
from parsmenkf.state.fields import Field
from parsmenkf.state.geometry import Geometry
from parsmenkf.state.header import short_name
from parsmenkf.state.store import MemberStore
from parsmenkf.state.vertical_scale import VerticalScale

Updates = Mapping[tuple[bool, ...], list[Field]]  # the fields, by which of the sources may change them


def source_updates(sources: Sequence[Source], ensemble: FileEnsemble, method: Method) -> Updates:
    """Return nothing if every source may change every field."""
    analysed, variables = [field.name for field in ensemble.fields], ensemble.description.variables
    named = [[short_name(name, variables) for name in source.updates] for source in sources]
    for source, names in zip(sources, named, strict=True):
        if names and not method.algorithm.takes_updates:
            raise InputError(
                f"{source.place}: the filter {method.filter} cannot take updates. Use lenkf, or remove it."
            )
        for name in names:
            if name not in analysed:
                known = name in variables or name in ensemble.description.fields
                cause = "is not analysed" if known else "the members do not hold"
                raise InputError(
                    f"{source.place}: updates names {name!r}, which {cause}. Name analysed variables. "
                    f"{suggest(name, analysed)}"
                )
    groups: dict[tuple[bool, ...], list[Field]] = {}
    for field in ensemble.fields:
        groups.setdefault(tuple(not names or field.name in names for names in named), []).append(field)
    return {} if all(map(all, groups)) else groups


def update_groups(
    updates: Updates,
    source: NDArray[Any],
    state: ByMember,
    geometry: Geometry | None,
    scale: VerticalScale | None,
) -> list[Group]:
    """`source` is that of each of the filter's observations. The model's predictions take them all."""
    assert isinstance(state.local, MemberStore)
    layout, groups = state.local.layout, []
    predictions = slice(layout.first_row(PREDICTED), state.n_rows)
    if updates and predictions.start < predictions.stop:
        updates = {(True,) * len(next(iter(updates))): [], **updates}
    for allowed, fields in updates.items():
        spans, own = [*map(layout.rows, fields), *[predictions] * all(allowed)], None
        if geometry:
            placed, _, unlocated = grid_columns(state, fields, scale)
            points = [found for found in geometry.sets if isinstance(found, DealtPoints) and all(allowed)]
            own = replace(geometry, sets=[*placed, *points], unlocated=unlocated)
        groups.append(Group(spans, np.array(allowed)[source], own))
    return groups
