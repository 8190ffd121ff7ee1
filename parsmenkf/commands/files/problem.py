"""What one analysis of files is about, once the observations are located and before a member is loaded."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from parsmenkf.commands.files.asynchronous import timed_types
from parsmenkf.commands.files.ensemble import FileEnsemble
from parsmenkf.commands.files.radii import Radii, source_radii
from parsmenkf.commands.files.updates import Updates, source_updates
from parsmenkf.errors import InputError
from parsmenkf.formats.observations.source import Source
from parsmenkf.kernels.arrays import Array, Indices
from parsmenkf.kernels.tapers import Taper
from parsmenkf.observations.forward import PREDICTED, ModelPredictions, UserOperator, positions
from parsmenkf.observations.heights import ObservedLevels, observed_levels
from parsmenkf.observations.interpolation import Interpolation
from parsmenkf.observations.set import ObservationSet
from parsmenkf.observations.superobs import Merged, merged_types
from parsmenkf.observations.timing import TimedType, as_predicted
from parsmenkf.observations.types import ObservationType, locate
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.settings.job import Settings
from parsmenkf.state.fields import NO_FILE, Field, StateLayout
from parsmenkf.state.lattice import check_stride, coarse_stride
from parsmenkf.state.vertical_scale import VerticalScale


@dataclass(frozen=True)
class FileProblem:
    """The state is the analysed fields, the model's own predictions, and the fields that are only read."""

    types: list[ObservationType]
    layout: StateLayout
    updated: int  # the rows of the first two
    predicted: Indices  # the rows of the table that the model has predicted, or that records will
    holders: Blocks  # of those
    taper: Taper | None
    scale: VerticalScale | None
    levels: ObservedLevels | None
    radii: Radii
    merged: Merged
    updates: Updates
    timed: list[TimedType]
    compared: list[ObservationType]  # `types`, with the timed rows among the model's predictions

    @property
    def merges_cheaply(self) -> bool:
        """Whether rows merge, and no operator of the user's would have to predict them twice."""
        return bool(self.merged) and not any(isinstance(own.operator, UserOperator) for own in self.compared)


def locate_problem(
    ensemble: FileEnsemble,
    table: ObservationSet,
    sources: Sequence[Source],
    predicted: Indices,
    settings: Settings,
    warn: Callable[[str], None],
) -> FileProblem:
    """Refuse all that can be refused without the members' values. Collective."""
    team, description = table.team, ensemble.description
    holders = team.blocks(len(predicted))
    given = ModelPredictions(predicted, holders.starts[team.rank]) if holders.total else None
    types = locate(table, description, sources, given, warn)
    timed, compared = timed_types(ensemble, table, types, warn), types
    if timed:
        predicted = np.sort(np.concatenate([predicted, *(own.kind.rows for own in timed)]))
        holders = team.blocks(len(predicted))
        compared = as_predicted(table, types, ModelPredictions(predicted, holders.starts[team.rank]))
    merged = merged_types(table, types, sources, settings.superob)
    taken = [kind for kind in types if kind.source is not None and sources[kind.source].assimilate]
    observed = [kind.operator.field for kind in taken if isinstance(kind.operator, Interpolation)]
    radii = source_radii(sources, settings, ensemble.fields, observed)
    taper, scale, levels, needed = None, radii.scale, None, list[str]()
    if settings.stride > 1:
        check_stride(ensemble.fields, scale)
    if settings.radius is not None:
        with team.together():
            positions(table, np.flatnonzero(table.used), description)
        if scale:
            levels = observed_levels(table, types, description, scale)
            if timed:  # a level that a record's column reaches may lie beyond the state's
                levels = replace(levels, unproven=[search for search, _ in levels.searches])
            measured = [field for field in ensemble.fields if field.name in scale.measures]
            needed = [name for field in measured for name in scale.measures[field.name].of(field).fields]
        period = description.period if any(description.period) else None
        sphere = description.axes == ("lon", "lat")
        if sphere and period:
            raise InputError(
                "A radius is measured on the sphere, and would not reach across the seam that period.lon "
                "closes. Leave the period out, so that the channel has two ends, or use a global filter."
            )
        taper = Taper(
            settings.radius, settings.taper, settings.length, scale.radius if scale else None, period, sphere
        )
        if settings.stride > 1 and (text := coarse_stride(ensemble.fields, settings.stride, taper)):
            warn(text)
    searches = [search for search, _ in levels.searches] if levels else []
    needed += [name for kind in (*types, *searches) for name in kind.operator.fields(kind.sites)]
    read = set().union(*team.allgather(set(needed)))
    others = [f for name, f in description.fields.items() if name in read and f not in ensemble.fields]
    updated = [*ensemble.fields, Field(PREDICTED, NO_FILE, {PREDICTED: holders.total}, {})]
    layout = StateLayout([*updated, *others])
    return FileProblem(
        types,
        layout,
        int(layout.starts[len(updated)]),
        predicted,
        holders,
        taper,
        scale,
        levels,
        radii,
        merged,
        source_updates(sources, ensemble, settings),
        timed,
        compared,
    )


def used_positions(table: ObservationSet, ensemble: FileEnsemble) -> Array:
    return positions(table, np.flatnonzero(table.used), ensemble.description)
