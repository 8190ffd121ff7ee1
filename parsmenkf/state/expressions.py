"""Functions of the members' fields that can be evaluated at any points of the grid.

Arrays meet by the names of their dimensions. A function along a dimension changes the points at which its
argument is evaluated, so nothing is ever worked out for a whole field.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from parsmenkf.kernels.arrays import Array, Indices, Mask
from parsmenkf.state import units

Points = Mapping[str, Indices]  # an index along each dimension. The arrays broadcast against each other.

DEEPEST = 100
_MOST_STEPS, _WIDEST = 20_000, 20_000


class Values(NamedTuple):
    """Both have the points' shape, or one that broadcasts to it, and then an axis for the members."""

    numbers: Array  # not finite where a function is undefined for that member; anything where missing
    missing: Mask  # the same for all members, so that axis has length 1


Read = Callable[[str, Points], Values]  # gives a field of the members, by name


class Dimension(NamedTuple):
    name: str
    length: int


class Unfit(Exception):
    """Why a part of a formula cannot be evaluated. The formula adds the place."""


@dataclass(frozen=True, eq=False)
class Expression:
    evaluate: Callable[[Points, Read], Values]
    lengths: Mapping[str, int] = field(default_factory=dict)  # of the dimensions that are longer than 1
    fields: tuple[str, ...] = ()  # those of the members that it reads
    steps: int = 1  # the operations for each point
    depth: int = 0
    width: int = 1  # the most values of an operand that one point needs at a time
    like: str = ""  # the field to whose points it was brought, if any
    units: str = ""  # those that a variable declares, until something is worked out from it
    summed: frozenset[str] = frozenset()  # the dimensions that the width has been multiplied by

    def __post_init__(self) -> None:
        if self.steps > _MOST_STEPS or self.depth > DEEPEST or self.width > _WIDEST:
            raise Unfit("it is too costly, with the quantities that it names written out. Simplify it.")

    def __call__(self, points: Points, read: Read) -> Values:
        with np.errstate(all="ignore"):
            return self.evaluate(points, read)

    def shared(self, points: Points) -> Values:
        """Evaluate one that reads no member."""
        assert not self.fields
        return self(points, lambda *_: Values(np.zeros(1), np.ones(1, bool)))


def constant(look_up: Callable[[Points], Array], lengths: Mapping[str, int]) -> Expression:
    """Return an array that all members share, in which NaN is missing."""

    def evaluate(points: Points, read: Read) -> Values:
        numbers = np.asarray(look_up(points), np.float64)[..., None]
        return Values(numbers, np.isnan(numbers))

    return Expression(evaluate, {dim: length for dim, length in lengths.items() if length > 1})


def number(value: float) -> Expression:
    return constant(lambda _: np.array(float(value)), {})


def position(dim: Dimension) -> Expression:
    return constant(lambda points: np.asarray(points.get(dim.name, 0), np.float64), dict([dim]))


def combined(combine: Callable[..., Values], *operands: Expression) -> Expression:
    """Return the expression that applies `combine` to its operands' Values at the same points."""
    lengths: dict[str, int] = {}
    for operand in sorted(operands, key=lambda operand: -len(operand.lengths)):
        for dim, length in operand.lengths.items():
            if lengths.setdefault(dim, length) != length:
                raise Unfit(
                    f"its parts have {lengths[dim]} and {length} values along {dim}. They must match."
                )
    widest = max(operand.width for operand in operands)
    return Expression(
        lambda points, read: combine(*(operand.evaluate(points, read) for operand in operands)),
        lengths,
        tuple(dict.fromkeys(name for operand in operands for name in operand.fields)),
        1 + sum(operand.steps for operand in operands),
        1 + max(operand.depth for operand in operands),
        widest,
        next((operand.like for operand in operands if operand.like), ""),
        summed=frozenset.intersection(*(own.summed for own in operands if own.width == widest)),
    )


def pointwise(function: Callable[..., Any]) -> Callable[..., Expression]:
    def combine(*values: Values) -> Values:
        numbers, missing = zip(*values, strict=True)
        return Values(function(*numbers), reduce(np.logical_or, missing))

    return lambda *operands: combined(combine, *operands)


def comparison(test: Callable[[Array, Array], Any]) -> Callable[..., Expression]:
    return pointwise(lambda x, y: np.where(np.isnan(x) | np.isnan(y), np.nan, test(x, y)))


def scaled(x: Expression, factor: float, offset: float = 0.0) -> Expression:
    return x if (factor, offset) == (1, 0) else pointwise(lambda numbers: numbers * factor + offset)(x)


def convert(x: Expression, wanted: str, name: str = "it") -> Expression:
    """Values that declare no units are taken to be in the wanted ones."""
    if (conversion := units.conversion(x.units, wanted)) is None:
        name = x.fields[0] if len(x.fields) == 1 else name
        raise Unfit(f"{name} is in {x.units!r}, which cannot be converted to {wanted}. Correct its units.")
    return replace(scaled(x, *conversion), units=wanted)


def where(condition: Expression, x: Expression, y: Expression) -> Expression:
    shared = not condition.fields  # then all members take one branch, and the other may be missing

    def combine(test: Values, x: Values, y: Values) -> Values:
        numbers = np.where(np.isnan(test.numbers), np.nan, np.where(test.numbers, x.numbers, y.numbers))
        missing = np.where(test.numbers, x.missing, y.missing) if shared else x.missing | y.missing
        return Values(numbers, missing | test.missing)

    return combined(combine, condition, x, y)


def fill(x: Expression, y: Expression) -> Expression:
    return combined(
        lambda x, y: Values(np.where(x.missing, y.numbers, x.numbers), x.missing & y.missing), x, y
    )


def moved(x: Expression, dim: Dimension, to: Dimension | None, move: Callable[[Any], Any]) -> Expression:
    """Return x along the dimension `to`, whose index i stands for move(i) along `dim`."""
    dim = _along(x, dim)
    if to and to.name != dim.name and to.name in x.lengths:
        raise Unfit(f"its argument already has the dimension {to.name}.")

    def evaluate(points: Points, read: Read) -> Values:
        index = np.clip(move(points.get(to.name, 0) if to else 0), 0, dim.length - 1)
        return x.evaluate({**points, dim.name: np.asarray(index, np.intp)}, read)

    pairs = (to if own == dim.name else (own, length) for own, length in x.lengths.items())
    lengths = dict(pair for pair in pairs if pair and pair[1] > 1)
    return replace(x, evaluate=evaluate, lengths=lengths, depth=x.depth + 1)


def at(x: Expression, dim: Dimension, index: float) -> Expression:
    dim = _along(x, dim)
    if index % 1 or not -dim.length <= index < dim.length:
        raise Unfit(f"{dim.name} has the indices 0 to {dim.length - 1}, or from the end -1 to -{dim.length}.")
    return moved(x, dim, None, lambda _: index % dim.length)


def shift(x: Expression, dim: Dimension, offset: float) -> Expression:
    return stagger(x, dim, dim, offset)


def stagger(x: Expression, dim: Dimension, to: Dimension, offset: float | None = None) -> Expression:
    """Return x along `to`, whose index i lies at i + offset along `dim`. Beyond its ends x is constant."""
    dim, to = _along(x, dim), _along(x, dim) if to == dim else to
    if offset is None:
        if abs(dim.length - to.length) != 1:
            raise Unfit(
                f"{dim.name} has {dim.length} points and {to.name} {to.length}, which does not tell how they "
                f"are staggered. Add where index 0 of {to.name} lies along {dim.name}, such as 0.5 or -0.5."
            )
        offset = (dim.length - to.length) / 2
    whole, share = divmod(offset, 1)
    below, above = (moved(x, dim, to, lambda i, k=k: i + whole + k) for k in (0, 1))  # type: ignore[misc]
    return pointwise(lambda a, b: a + share * (b - a))(below, above) if share else below


def resized(more: int, x: Expression, dim: Dimension) -> Expression:
    """Return x at the midpoints of its points (-1 more of them), or at their edges (1 more)."""
    dim = _along(x, dim)
    return stagger(x, dim, Dimension(dim.name, dim.length + more))


def centres(x: Expression, dim: Dimension, to: Dimension) -> Expression:
    """Return a supergrid's values at the cells' centres, which are its odd points."""
    return moved(x, dim, Dimension(to.name, _along(x, dim).length // 2), lambda index: 2 * index + 1)


def pick(x: Expression, dim: Dimension, index: Expression) -> Expression:
    """Return x at indices that a table gives, such as a mesh's. The first member's table counts."""
    dim = _along(x, dim)
    if index.fields:
        raise Unfit(f"its indices come from {index.fields[0]}, which may differ among members. Name a table.")

    def evaluate(points: Points, read: Read) -> Values:
        wanted = index.shared(points).numbers
        known = (wanted >= 0) & (wanted < dim.length)
        found = x.evaluate({**points, dim.name: np.where(known, wanted, 0)[..., 0].astype(np.intp)}, read)
        return Values(found.numbers, found.missing | ~known)

    lengths = {own: length for own, length in x.lengths.items() if own != dim.name} | dict(index.lengths)
    return replace(x, evaluate=evaluate, lengths=lengths, depth=x.depth + 1, like="")


def running_total(x: Expression, dim: Dimension) -> Expression:
    """Return the sum from index 0 to each point's own. A missing term makes the later sums missing."""
    dim = _along(x, dim)

    def evaluate(points: Points, read: Read) -> Values:
        own = np.asarray(points.get(dim.name, 0))
        axes = max(np.ndim(index) for index in (own, *points.values()))
        every = np.arange(dim.length).reshape(-1, *[1] * axes)
        pick = own.reshape(*[1] * (axes + 1 - own.ndim), *own.shape, 1)
        sums = [
            np.take_along_axis(np.cumsum(part + 0 * every[..., None], axis=0), pick, 0)[0]
            for part in x.evaluate({**points, dim.name: every}, read)
        ]
        return Values(sums[0], sums[1] > 0)

    width = x.width if dim.name in x.summed else x.width * dim.length
    summed = x.summed | {dim.name}
    return replace(x, evaluate=evaluate, steps=3 * x.steps, depth=x.depth + 1, width=width, summed=summed)


def total(x: Expression, dim: Dimension) -> Expression:
    return at(running_total(x, dim), dim, -1)


def _along(x: Expression, dim: Dimension) -> Dimension:
    """Return the dimension with the length that x has along it, which may differ among a member's files."""
    if dim.name not in x.lengths and dim.length > 1:
        raise Unfit(f"its argument lacks the dimension {dim.name}, and has {', '.join(x.lengths) or 'none'}.")
    return Dimension(dim.name, x.lengths.get(dim.name, 1))
