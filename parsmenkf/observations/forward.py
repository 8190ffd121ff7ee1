"""Forward operators for an observation set. Each turns members and some rows into predictions.

The rank that holds a row locates it once, as a *site*: a record of all that the operator needs. The sites
then travel in blocks to the ranks that hold the members.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from parsmenkf import plugins
from parsmenkf.errors import InputError, RunError
from parsmenkf.kernels.arrays import Array, Indices
from parsmenkf.listener import Warn
from parsmenkf.observations.set import FAR_FROM_GROUND, NO_PREDICTION, ON_LAND, OUTSIDE_GRID, ObservationSet
from parsmenkf.state.description import StateDescription
from parsmenkf.state.expressions import Points, Values
from parsmenkf.state.fields import Field
from parsmenkf.state.store import MemberStore
from parsmenkf.state.stored import integer_field

Sites = NDArray[Any]  # a record for each row, of a type that is the same on all ranks
Predictions = tuple[Array, NDArray[np.uint8]]  # (rows, own members), and a verdict for each row

FAILED, OUTSIDE, LAND, OFF_GROUND = 1, 2, 3, 4  # verdicts besides 0. The highest of any member counts.
REASONS = {FAILED: NO_PREDICTION, OUTSIDE: OUTSIDE_GRID, LAND: ON_LAND, OFF_GROUND: FAR_FROM_GROUND}
PREDICTED = " predicted"  # the field of the state that holds the model's own predictions


@dataclass(frozen=True)
class Members:
    """The members of this rank."""

    store: MemberStore
    labels: tuple[str, ...]
    from_file: Callable[[int, Field], Array]  # one's field that the store lacks, in the order of its rows


class ForwardOperator(Protocol):
    """None of these communicates."""

    def locate(self, table: ObservationSet, rows: Indices, warn: Warn) -> Sites:
        """Return a site for each row, and reject the rows that no member could predict."""

    def fields(self, sites: Sites) -> tuple[str, ...]:
        """Return the fields that the store must hold for these sites."""

    def predict(self, sites: Sites, members: Members) -> Predictions: ...


@dataclass(frozen=True)
class ModelPredictions:
    """They are rows of the state, so that the analysis gives them a posterior too."""

    rows: Indices  # of the table, rising
    first: int  # the place of this rank's first among all

    def locate(self, table: ObservationSet, rows: Indices, warn: Warn) -> Sites:
        return self.first + self.rows.searchsorted(rows)

    def fields(self, sites: Sites) -> tuple[str, ...]:
        return ()

    def predict(self, sites: Sites, members: Members) -> Predictions:
        first = members.store.layout.first_row(PREDICTED)
        return members.store[first + sites], np.zeros(len(sites), np.uint8)


@dataclass(frozen=True)
class UserOperator:
    """function(member, observations) returns one member's predictions. Both arguments are mappings."""

    function: Callable[..., Any]
    reference: str
    variable: str
    description: StateDescription
    text_width: int  # of the longest text in any rank's rows

    def locate(self, table: ObservationSet, rows: Indices, warn: Warn) -> Sites:
        numbers = {**table.position, "level": table.level, "time": table.time}
        texts = {name: getattr(table, name) for name in ("level_kind", "level_units", "id")}
        columns = [*((name, "f8") for name in numbers), *((name, f"U{self.text_width}") for name in texts)]
        sites = np.zeros(len(rows), columns)
        for name, column in numbers.items():
            sites[name] = column[rows]
        for name, labels in texts.items():
            sites[name] = labels.select(rows).tolist()
        return sites

    def fields(self, sites: Sites) -> tuple[str, ...]:
        return ()

    def predict(self, sites: Sites, members: Members) -> Predictions:
        values = np.empty((len(sites), len(members.labels)))
        for own, label in enumerate(members.labels):
            observations = {name: sites[name].copy() for name in sites.dtype.names or ()}
            observations["variable"] = np.full(len(sites), self.variable)
            with plugins.calling(f"The operator {self.reference}, for the member {label},"):
                result = self.function(Member(self.description, members, own), observations)
                if np.iscomplexobj(result):
                    result = self._real(np.ma.filled(np.ma.asarray(result), np.nan))
                result = np.ma.filled(np.ma.asarray(result, np.float64), np.nan)
            if result.shape != (len(sites),):
                raise RunError(
                    f"The operator {self.reference} returned the shape {result.shape} for {len(sites)} "
                    "observations. It must return one number for each, or NaN where it has none."
                )
            values[:, own] = result
        return values, np.where(np.isfinite(values).all(axis=1), 0, FAILED).astype(np.uint8)

    def _real(self, result: Any) -> Array:
        """An inverse Fourier transform leaves imaginary parts that are only its rounding."""
        sizes = np.abs(result[np.isfinite(result)])
        if (rows := np.abs(result.imag) > 1e-6 * max(sizes.max(initial=0), 1e-6)).any():
            raise RunError(
                f"The operator {self.reference} returned complex numbers, such as {result[rows][0]:.6g}. "
                "Return the part or the modulus that was observed."
            )
        return np.asarray(result.real)


class Member(Mapping[str, Array]):
    """One member's variables and derived quantities, without time, and with NaN where they are missing."""

    def __init__(self, description: StateDescription, members: Members, own: int) -> None:
        self._description, self._members, self._own = description, members, own
        self._arrays: dict[str, Array] = {}  # the caller may change these in place,
        self._operands: dict[str, Array] = {}  # so formulas have their own

    def __iter__(self) -> Iterator[str]:
        numeric = [name for name, variable in self._description.variables.items() if variable.numeric]
        return iter([*numeric, *self._description.derived])

    def __len__(self) -> int:
        return len(list(iter(self)))

    def __getitem__(self, name: str) -> Array:
        if name not in self._arrays:
            self._arrays[name] = self._whole(name)
        return self._arrays[name]

    def _whole(self, name: str) -> Array:
        description, store = self._description, self._members.store
        if field := description.derived.get(name):
            indices = np.ix_(*map(range, field.lengths.values()))
            points = {field.meets.get(d, d): index for d, index in zip(field.lengths, indices, strict=True)}
            numbers, missing = field.values(points, self._read)
            return np.where(missing, np.nan, numbers)[..., 0] + np.zeros(tuple(field.lengths.values()))
        if (field := description.fields.get(name) or integer_field(description.variables[name], {})) is None:
            return description.variables[name].read({})
        if field not in store.layout.fields:
            return field.shaped(np.where(field.land({}), np.nan, self._members.from_file(self._own, field)))
        rows = store.layout.rows(field)
        values = store.get(rows, slice(self._own, self._own + 1))[:, 0]
        return field.shaped(np.where(store.missing[rows], np.nan, values))

    def _read(self, name: str, points: Points) -> Values:
        field = self._description.fields[name]
        index = tuple(points[field.meets.get(d, d)] if n > 1 else 0 for d, n in field.lengths.items())
        if name not in self._operands:
            self._operands[name] = self._whole(name)
        numbers = np.asarray(self._operands[name][index])[..., None]
        return Values(numbers, np.isnan(numbers))


def positions(table: ObservationSet, rows: Indices, description: StateDescription) -> Array:
    """Return the (rows, axes) positions, which all must be known."""
    upright = any(field.horizontal and field.horizontal.upright for field in description.fields.values())
    axes = description.axes
    points = np.full((len(rows), len(axes)), np.nan)
    for column, axis in enumerate(axes):
        if axis in table.position or upright:
            points[:, column] = table.position.get(axis, table.level)[rows]
        elif len(sites := {own.site[axis] for own in description.fields.values() if axis in own.site}) == 1:
            points[:, column] = sites.pop()
    if (unknown := np.isnan(points).any(axis=1)).any():
        remedy = (
            "Add those columns, or map or set them under [[observations]] in a job file. There, "
            'coordinates.VARIABLE = { x = "NAME", y = "NAME" } under [ensemble] chooses other axes.'
        )
        if "lon" in table.position and "lon" not in axes:
            remedy = (
                f"{description.path} has no longitude and latitude. Give a --grid file that has them, or "
                "name them under [ensemble] in a job file, as coordinates.VARIABLE = "
                f'{{ lon = "NAME", lat = "NAME" }}.'
            )
        raise InputError(
            f"{table.place(rows[unknown.argmax()])} has no position in {' and '.join(axes)}, "
            f"the axes of the ensemble's grid. {remedy}"
        )
    return points
