"""Where observations lie on the scale of a vertical radius."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from parsmenkf.kernels.arrays import Array
from parsmenkf.listener import ignore
from parsmenkf.observations.forward import Members
from parsmenkf.observations.interpolation import Interpolation
from parsmenkf.observations.levels import KINDS, ON_AXIS
from parsmenkf.observations.observing import observed_moments
from parsmenkf.observations.set import OUTSIDE_GRID, ObservationSet
from parsmenkf.observations.types import ObservationType
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.state.description import StateDescription
from parsmenkf.state.vertical_scale import Measure, VerticalScale


@dataclass(frozen=True)
class ObservedLevels:
    """A level of the scale's own kind counts as given. Any other is the members' mean level at that place."""

    given: Array  # for each row of the table, and NaN for one within reach of every level
    searches: list[tuple[ObservationType, Measure]]  # whose operators predict the others
    unproven: list[ObservationType]  # the searches for rows whose own operator does not look in a column

    def screen(self, table: ObservationSet, members: Members, owners: Blocks) -> None:
        """Reject the levels that no column reaches, since they would count as near all. Collective."""
        for search in self.unproven:
            found = observed_moments(table, [search], members, owners)[0][search.rows]
            table.reject(search.rows[np.isnan(found)], OUTSIDE_GRID)

    def complete(self, table: ObservationSet, members: Members, owners: Blocks) -> Array:
        """Return every row's level on the scale, with those that the members must tell. Collective."""
        levels = self.given.copy()
        for search, measure in self.searches:
            levels[search.rows] = measure(observed_moments(table, [search], members, owners)[0][search.rows])
        return levels


def observed_levels(
    table: ObservationSet,
    types: Sequence[ObservationType],
    description: StateDescription,
    scale: VerticalScale,
) -> ObservedLevels:
    """Return the levels that are on the scale as given, and the searches for the others. Collective."""
    levels, searches, unproven, team = np.full(len(table), np.nan), [], [], table.team
    for kind in types:
        operator, rows, sites = kind.operator, kind.rows, kind.sites
        if not isinstance(operator, Interpolation):  # it has no field, and takes the levels of the first
            field, rows = scale.reference, rows[np.isfinite(table.level[rows])]
            operator = Interpolation(
                description, replace(field, along_grid=False), field.values, frozenset(table.origin.names)
            )
            with team.together():
                sites = operator.locate(replace(table), rows, ignore)
        if measure := scale.measures.get(operator.field.name):
            direct = sites["kind"] == (KINDS.index(measure.kind) if measure.kind else ON_AXIS)
            levels[rows[direct]] = measure(sites["level"][direct])
            if team.any(not direct.all()):
                search = Interpolation(description, operator.field, measure.of(operator.field))
                searches.append((ObservationType(kind.name, search, rows[~direct], sites[~direct]), measure))
                unproven += [searches[-1][0]] * (operator is not kind.operator)
    return ObservedLevels(levels, searches, unproven)
