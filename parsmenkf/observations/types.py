"""Observation types: what the rows of one variable from one source share, and their forward operator."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from parsmenkf import plugins
from parsmenkf.errors import InputError, suggest
from parsmenkf.kernels.arrays import Indices, Mask
from parsmenkf.listener import Warn
from parsmenkf.observations import conversion, stations
from parsmenkf.observations.forward import ForwardOperator, ModelPredictions, Sites, UserOperator
from parsmenkf.observations.interpolation import Interpolation
from parsmenkf.observations.levels import USE_PREDICTED, files_with_levels, warn_of_profiles
from parsmenkf.observations.names import is_quantity, meanings
from parsmenkf.observations.set import NO_ERROR, NOT_SELECTED, OUTSIDE_GRID, USED, Labels, ObservationSet
from parsmenkf.observations.surface import surface_of
from parsmenkf.parallel.team import Team
from parsmenkf.state.description import StateDescription
from parsmenkf.state.fields import Field
from parsmenkf.state.header import short_name

Key = tuple[int, str]  # of a type: its source and its variable


class Declared(Protocol):
    """What an [[observations]] table says of its types."""

    @property
    def place(self) -> str: ...
    @property
    def name(self) -> str | None: ...
    @property
    def operator(self) -> str | None: ...
    @property
    def assimilate(self) -> bool: ...
    @property
    def outlier(self) -> float | None: ...
    def maps_to(self, variable: str) -> bool: ...


def setting(sources: Sequence[Declared], key: str, source: NDArray[Any], default: Any = None) -> NDArray[Any]:
    """Return a key's value for each index in `source`, and `default` where that table leaves it out."""
    given = [getattr(own, key) for own in sources]
    return np.array([default if value is None else value for value in given]).take(source, axis=0)


@dataclass(frozen=True)
class ObservationType:
    """All ranks know the same types, in the same order. The rows are this rank's own."""

    name: str
    operator: ForwardOperator
    rows: Indices  # of the table
    sites: Sites
    source: int | None = None  # None for the model's predictions, which may be of any


def locate(
    table: ObservationSet,
    description: StateDescription,
    sources: Sequence[Declared],
    predictions: ModelPredictions | None,
    warn: Warn,
) -> list[ObservationType]:
    """Give every row its type, and find the sites of the used ones. It needs no member. Collective."""
    team = table.team
    held, theirs = table.variable, np.zeros(len(table), bool)
    theirs[predictions.rows if predictions else []] = True
    with together(team, warn) as note:
        _use_the_states_names(table, description, sources, note)
    _reconcile(table, held, theirs, description, sources, warn)
    pairs = table.source.astype(np.int64) * len(table.variable.names) + table.variable.codes
    distinct, firsts, codes = np.unique(pairs, return_index=True, return_inverse=True)
    own = [(int(table.source[row]), table.variable[row]) for row in firsts]
    every = list(
        dict.fromkeys(key for keys in team.allgather([own[k] for k in firsts.argsort()]) for key in keys)
    )
    names = type_names(sources, every)
    table.type = Labels.of(names[key] for key in own).select(codes)

    wanted = table.used & ~theirs
    rows = {key: np.flatnonzero(wanted & (pairs == pair)) for key, pair in zip(own, distinct, strict=True)}
    facts = team.allgather(
        {key: _facts(table, found, sources[key[0]]) for key, found in rows.items() if len(found)}
    )
    types = []
    with together(team, warn) as note:
        for key in every:
            if known := [share[key] for share in facts if key in share]:
                operator = _operator(sources[key[0]], key[1], description, known)
                found = rows.get(key, np.zeros(0, np.intp))
                types.append(located(names[key], operator, table, found, note, key[0]))
        if predictions:
            types.append(located("predicted", predictions, table, predictions.rows, note))
    for kind in types:
        if isinstance(how := kind.operator, Interpolation) and how.with_levels and how.field.layers == 1:
            compared = table.level_kind.where(("", "height", "depth").__contains__) & bool(how.field.vertical)
            if how.field.vertical is None or surface_of(how.field):
                warn_of_profiles(table, kind.rows[~compared[kind.rows]], how.field, warn)
    return types


def located(
    name: str,
    operator: ForwardOperator,
    table: ObservationSet,
    rows: Indices,
    warn: Warn,
    source: int | None = None,
) -> ObservationType:
    """Return the type with the sites of those rows that its operator does not reject."""
    sites = operator.locate(table, rows, warn)
    order = operator.order(sites) if isinstance(operator, Interpolation) else np.arange(len(rows))
    order = order[table.used[rows[order]]]
    return ObservationType(name, operator, rows[order], sites.take(order), source)


@contextmanager
def together(team: Team, warn: Warn) -> Iterator[Warn]:
    """As `Team.together`, for work on a rank's own rows. Of warnings that differ in a line, one is given."""
    own: list[str] = []
    with team.together():
        yield own.append
    kinds: dict[str, str] = {}
    for text in (text for texts in team.allgather(own) for text in texts):
        kinds.setdefault(re.sub(r"^.*?, (line|cell|observation|row) \d+", "", text), text)
    for text in kinds.values():
        warn(text)


def type_names(sources: Sequence[Declared], keys: Sequence[Key], short: bool = True) -> dict[Key, str]:
    """Return each type's name: its table's, followed by the variable unless `short` and unambiguous."""
    meanings: dict[str, set[str]] = {}
    for source, variable in keys:
        meanings.setdefault(sources[source].name or variable, set()).add(variable)
    names = {}
    for source, variable in keys:
        name = sources[source].name or variable
        alone = name == variable or (short and len(meanings[name]) == 1)
        names[source, variable] = name if alone else f"{name} {variable}"
    return names


def _use_the_states_names(
    table: ObservationSet, description: StateDescription, sources: Sequence[Declared], warn: Warn
) -> None:
    renamed = stations.name_stations(table.variable.renamed(meanings(description)), table, description, warn)
    theirs = np.array([bool(source.operator) for source in sources], bool)[table.source]
    if theirs.any():  # a user's operator knows its own names
        both = Labels.join([renamed, table.variable])
        renamed = both.select(np.arange(len(table)) + len(table) * theirs)
    table.variable = renamed
    for alias, axis in description.aliases.items():
        if alias in table.position:
            own = table.position.pop(alias)
            given = table.position.get(axis, own)
            table.position[axis] = np.where(np.isnan(given), own, given)
    if description.axes == ("lon", "lat") and "lat" in table.position:
        table.reject(np.abs(table.position["lat"]) > 90, OUTSIDE_GRID)


@dataclass(frozen=True)
class _Facts:
    """What all ranks must know of one rank's rows of a type."""

    place: str
    with_levels: frozenset[str]
    text_width: int


def _facts(table: ObservationSet, rows: Indices, source: Declared) -> _Facts:
    texts = (table.id, table.level_kind, table.level_units) if source.operator else ()
    width = max((len(name) for labels in texts for name in labels.names), default=0)
    return _Facts(table.place(rows[0]), files_with_levels(table, rows), max(width, 1))


def _operator(
    source: Declared, variable: str, description: StateDescription, facts: Sequence[_Facts]
) -> ForwardOperator:
    if source.operator:
        width = max(own.text_width for own in facts)
        return UserOperator(load_operator(source), source.operator, variable, description, width)
    field = _quantity(variable, facts[0].place, description)
    kind = stations.StationPressure if variable == stations.PRESSURE and field.layers == 1 else Interpolation
    return kind(description, field, field.values, frozenset().union(*(own.with_levels for own in facts)))


def load_operator(source: Declared) -> Callable[..., object]:
    try:
        function = plugins.load(source.operator or "", "operators")
        if not callable(function):
            raise ValueError("It must be a function: function(member, observations) -> predictions.")
    except ValueError as cause:
        raise InputError(f"{source.place}: operator cannot be {source.operator!r}. {cause}") from None
    return function


def _quantity(name: str, place: str, description: StateDescription) -> Field:
    name = short_name(name, description.variables)
    if name in description.undefined:
        raise InputError(
            f"{place} observes {name}, which these files do not give. {description.undefined[name]}"
        )
    if not any(name in known for known in (description.fields, description.derived, description.refusals)):
        raise InputError(
            f"{place}: the ensemble has no variable {name!r}. "
            f"{suggest(name, [*description.usual, *description.derived])} In a job file, "
            f'types = {{ {name} = "VARIABLE" }} renames an observed type, only = [...] leaves others out, '
            "and [ensemble.derived] defines a quantity by a formula."
        )
    field = description.quantity(name)
    description.require_linear([name])
    if field.unplaced_dims:
        raise InputError(
            f"{place} observes {name}, which has no coordinate along {' and '.join(field.unplaced_dims)} "
            "that could place an observation. Give a --grid file, or under [ensemble] in a job file name the "
            f"coordinates, or take one index, as select = {{ {field.unplaced_dims[0]} = 0 }}. "
            f"Or: {USE_PREDICTED.lower()}"
        )
    return field


def _reconcile(
    table: ObservationSet,
    held: Labels,
    theirs: Mask,
    description: StateDescription,
    sources: Sequence[Declared],
    warn: Warn,
) -> None:
    """Convert the rows to what the ensemble holds, but for `theirs`, which the model predicts. Collective.

    `held` are the variables as they were read. What a product offers and the ensemble lacks is left out.
    """
    team, width = table.team, len(held.names)
    pairs = np.where(theirs, 0, 1 + table.source.astype(np.int64) * width + held.codes)
    own = {}
    for pair in np.flatnonzero(np.bincount(pairs)[1:]):
        rows = np.flatnonzero(pairs == pair + 1)
        own[int(pair // width), held[rows[0]], table.variable[rows[0]]] = rows
    places = {key: (table.place(rows[0]), bool(table.offered[rows].all())) for key, rows in own.items()}
    every = {key: found for share in team.allgather(places)[::-1] for key, found in share.items()}
    known = {*description.fields, *description.derived} - description.refusals.keys()
    fields = {
        key: description.quantity(key[2]) for key in every if key[2] in known and not sources[key[0]].operator
    }
    nothing = np.zeros(0, np.intp)
    for key in sorted(fields):
        if key[1] not in description.fields:
            conversion.assume_units(table, own.get(key, nothing), key[1], fields[key], warn)
    with team.together():
        conversion.convert_positions(table, description)
        for key, (place, offered) in sorted(every.items()):
            source, (_, name, variable), rows = sources[key[0]], key, own.get(key, nothing)
            if offered and key not in fields and not source.operator:
                if not any(other[0] == key[0] for other in fields):
                    _quantity(variable, place, description)
                lacking = table.status.where(lambda status: status in (USED, NO_ERROR))
                table.status = table.status.with_name(rows[lacking[rows]], NOT_SELECTED)
                warn(f"{source.place}: {name} is left out, since the ensemble does not give it.")
            if len(bare := rows[table.status.equals(NO_ERROR)[rows]]):
                raise InputError(
                    f"{table.place(bare[0])} has no error. Give a standard deviation in the value's units, "
                    f"as --error {name}=STD, or as error = {{ {name} = STD }} under [[observations]]."
                )
            if key not in fields:
                continue
            for other in (o[1] for o in fields if offered and o[::2] == key[::2] and o != key):
                raise InputError(
                    f"{source.place}: both {name} and {other} could be the ensemble's {variable}. Choose in "
                    f'a job file, as only = ["{name}"].'
                )
            itself = variable in description.fields and f"/{variable}".lower().endswith(f"/{name}".lower())
            may_convert = not itself or is_quantity(name) or source.maps_to(name)
            conversion.convert_values(table, rows, fields[key], may_convert)
            conversion.convert_temperatures(table, rows, fields[key], description)
