"""The language of derived quantities, masks and vertical coordinates.

A formula is parsed with `ast`, and only the nodes that are handled here pass. It becomes an `Expression`,
which is evaluated at chosen points only, so that its memory follows their number and not the grid's size.
"""

import ast
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from parsmenkf.errors import InputError, suggest
from parsmenkf.state import expressions, places, staggering, vectors
from parsmenkf.state.expressions import Expression, Unfit
from parsmenkf.state.fields import Field

_LONGEST = 2000  # characters
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_COMPARISONS = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_POINTWISE: dict[str, Any] = {
    name: getattr(np, name)
    for name in (
        *("sqrt", "exp", "log", "log10", "abs", "hypot", "minimum", "maximum", "radians", "degrees"),
        *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh"),
    )
}
# The functions of TEOS-10, by gsw's names, in degC and dbar.
_SEA_WATER = {
    "t_from_CT": "SA, CT, p",
    "CT_from_pt": "SA, pt",
    "pt_from_CT": "SA, CT",
    "pt0_from_t": "SA, t, p",
    "SR_from_SP": "SP",
    "SA_from_SP": "SP, p, lon, lat",
    "SP_from_SA": "SA, p, lon, lat",
    "p_from_z": "z, lat",
}


def sea_water(name: str, *arguments: Any) -> Any:
    import gsw

    if name == "p_from_z":  # gsw refuses a whole array for one point above the surface
        arguments = (np.minimum(arguments[0], 0), arguments[1])
    return getattr(gsw, name)(*arguments)


# How each function is called. Its arguments are formulas, but for dimensions, fields and plain numbers.
FUNCTIONS: dict[str, tuple[Callable[..., Expression], str]] = {
    **{name: (expressions.pointwise(f), "x" if f.nin == 1 else "x, y") for name, f in _POINTWISE.items()},
    "where": (expressions.where, "condition, x, y"),
    "fill": (expressions.fill, "x, y"),
    "index": (expressions.position, "DIM"),
    "at": (expressions.at, "x, DIM, NUMBER"),
    "shift": (expressions.shift, "x, DIM, NUMBER"),
    "stagger": (expressions.stagger, "x, DIM, DIM, NUMBER?"),
    "midpoints": (partial(expressions.resized, -1), "x, DIM"),
    "edges": (partial(expressions.resized, 1), "x, DIM"),
    "centres": (expressions.centres, "x, DIM, DIM"),
    "pick": (expressions.pick, "x, DIM, index"),
    "convert": (expressions.convert, "x, UNITS"),
    "sum": (expressions.total, "x, DIM"),
    "cumsum": (expressions.running_total, "x, DIM"),
    "standard": (lambda values: values, "CF_NAME"),
    "lowest": (places.lowest, "FIELD"),
    "on": (staggering.on, "FIELD, FIELD"),
    "eastward": (partial(vectors.component, 0), "FIELD, FIELD, angle?"),
    "northward": (partial(vectors.component, 1), "FIELD, FIELD, angle?"),
    **{kind: (partial(places.level, kind), "FIELD") for kind in ("depth", "altitude", "height", "pressure")},
    **{axis: (partial(places.position, axis), "FIELD") for axis in ("lon", "lat")},
    **{name: (expressions.pointwise(partial(sea_water, name)), usage) for name, usage in _SEA_WATER.items()},
}


class Scope(Protocol):
    """What a formula's names mean. All raise `Lacking` for a name that is unknown."""

    def variable(self, name: str) -> Expression: ...

    def dimension(self, name: str) -> expressions.Dimension: ...

    def field(self, name: str) -> Field: ...

    def standard(self, standard: str) -> str: ...


class Lacking(Unfit):
    """The files do not have something that a formula names."""

    def __init__(self, name: str, remedy: str) -> None:
        super().__init__(f"the files have no {name!r}. {remedy.strip()}")
        self.name = name


class FormulaError(InputError):
    """`lacking` is the name that the files lack, if that is the cause. Other choices lack the `others`."""

    def __init__(self, cause: str, lacking: str = "", others: tuple[str, ...] = ()) -> None:
        super().__init__(cause + f" Other ways to it lack {', '.join(others[:6])}." * bool(others))
        self.cause, self.lacking, self.others = cause, lacking, others


@dataclass(frozen=True)
class Formula:
    """Making one checks all that can be checked without the files."""

    text: str
    place: str  # begins a message

    def __post_init__(self) -> None:
        self._build(self._tree(), None, 0)

    @property
    def name(self) -> str | None:
        """The variable that the formula names, if it is no more than that."""
        return _word(self._tree())

    def bind(self, scope: Scope) -> Expression:
        return self._build(self._tree(), scope, 0)

    def _tree(self) -> ast.expr:
        if len(self.text) > _LONGEST:
            raise FormulaError(
                f"{self.place} is over {_LONGEST} characters long. Name its parts under [ensemble.derived]."
            )
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return ast.parse(self._line, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as cause:
            offset = getattr(cause, "offset", None) or len(self._line)
            raise FormulaError(
                f"{self.place}, character {offset} of {self._line[:200]!r}: this is no formula "
                f"({getattr(cause, 'msg', 'it is nested too deeply')}). Correct it, and put a variable in "
                "quotation marks if its name is not one word."
            ) from None

    @property
    def _line(self) -> str:
        return " ".join(self.text.split()).replace("#", "?")  # the rest of the line is no comment

    def _build(self, node: ast.expr, scope: Scope | None, depth: int) -> Expression:
        """With no scope, every name stands for a number."""
        try:
            if depth > expressions.DEEPEST:
                raise Unfit("it is nested too deeply. Simplify it.")
            if (name := _word(node)) is not None:
                return expressions.number(1.0) if scope is None else scope.variable(name)
            if (value := _number(node)) is not None:
                return expressions.number(value)
            make, signature, arguments = _call(node)
            given: list[Any] = [scope] if signature[0] == "FIELD" else []
            for kind, argument in zip(signature, arguments, strict=False):
                if kind == "DIM":
                    if (name := _word(argument)) is None:
                        raise Unfit(f"{ast.unparse(argument)} must be the name of a dimension.")
                    given.append(scope and scope.dimension(name))
                elif kind == "FIELD":
                    name, standard = _field(argument)
                    given.append(scope and scope.field(scope.standard(name) if standard else name))
                elif kind == "CF_NAME":
                    name = _field(node)[0]
                    given.append(scope and scope.variable(scope.standard(name)))
                elif kind == "UNITS":
                    if (name := _word(argument)) is None:
                        raise Unfit(f"{ast.unparse(argument)} must be units in quotation marks.")
                    given.append(name)
                elif kind.startswith("NUMBER"):
                    if (value := _number(argument)) is None:
                        raise Unfit(f"{ast.unparse(argument)} must be a plain number.")
                    given.append(value)
                else:
                    given.append(self._build(argument, scope, depth + 1))
            return expressions.number(1.0) if scope is None else make(*given)
        except Unfit as cause:
            character = len(self._line.encode()[: node.col_offset].decode()) + 1
            raise FormulaError(
                f"{self.place}, character {character} of {self._line[:200]!r}: {cause}",
                getattr(cause, "name", ""),
            ) from None


def words(text: str) -> list[str]:
    """Return the names in a formula, but for those in pick's indices, which all members share."""
    for node in ast.walk(tree := Formula(text, "")._tree()):
        if isinstance(node, ast.Call) and _word(node.func) == "pick":
            del node.args[2:]
    return [word for node in ast.walk(tree) if (word := _word(node))]


def _word(node: ast.AST) -> str | None:
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return node.value
    return node.id if isinstance(node, ast.Name) else None


def _field(node: ast.expr) -> tuple[str, bool]:
    """Return a field's name, and whether it is a standard name."""
    standard = isinstance(node, ast.Call) and _word(node.func) == "standard" and len(node.args) == 1
    if (name := _word(node.args[0] if standard and isinstance(node, ast.Call) else node)) is None:
        raise Unfit(f"{ast.unparse(node)} must name a field. Give it a name under [ensemble.derived].")
    return name, standard


def _number(node: ast.expr) -> float | None:
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        inner = _number(node.operand) if isinstance(node.operand, ast.Constant) else None
        return None if inner is None else -inner
    if isinstance(node, ast.Constant) and type(node.value) in (int, float):
        if not math.isfinite(value := float(repr(node.value))):
            raise Unfit("this number is too large.")
        return value
    return None


def _call(node: ast.expr) -> tuple[Callable[..., Expression], Sequence[str], Sequence[ast.expr]]:
    """Return what an operator or a function makes, the kinds of its arguments, and the arguments."""
    if isinstance(node, ast.BinOp | ast.UnaryOp) and type(node.op) in _OPERATORS:
        operands = [node.left, node.right] if isinstance(node, ast.BinOp) else [node.operand]
        return expressions.pointwise(_OPERATORS[type(node.op)]), ("x", "y"), operands
    if isinstance(node, ast.Compare) and len(node.ops) == 1 and type(node.ops[0]) in _COMPARISONS:
        compare = expressions.comparison(_COMPARISONS[type(node.ops[0])])
        return compare, ("x", "y"), [node.left, *node.comparators]
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        if node.func.id not in FUNCTIONS:
            raise Unfit(f"there is no function {node.func.id!r}. {suggest(node.func.id, FUNCTIONS)}")
        make, usage = FUNCTIONS[node.func.id]
        signature = usage.split(", ")
        if node.keywords or not len(signature) - usage.count("?") <= len(node.args) <= len(signature):
            raise Unfit(f"write {node.func.id}({usage.replace('?', '')}).")
        return make, signature, node.args
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
        raise Unfit("^ is not allowed. Write a power as x ** y.")
    raise Unfit(
        "this is not allowed. A formula has numbers, variables, + - * / **, brackets, single comparisons "
        f"and the functions {', '.join(FUNCTIONS)}."
    )


@dataclass(frozen=True)
class Terms:
    """The scope of one of CF's formulas."""

    outer: Scope  # for the dimensions
    variables: Mapping[str, Callable[[], Expression]]
    dimensions: Mapping[str, str]

    def variable(self, name: str) -> Expression:
        if name not in self.variables:
            raise Lacking(name, "Add that term to formula_terms.")
        return self.variables[name]()

    def dimension(self, name: str) -> expressions.Dimension:
        return self.outer.dimension(self.dimensions.get(name, name))

    def field(self, name: str) -> Field:
        return self.outer.field(name)

    def standard(self, standard: str) -> str:
        return self.outer.standard(standard)
