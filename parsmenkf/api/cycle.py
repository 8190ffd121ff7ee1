"""`cycle`: forecasts and analyses in turn, for an ensemble in arrays and a step function."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parsmenkf.analysis.moments import moments
from parsmenkf.api.agreement import require_same
from parsmenkf.api.analysis import Analysis
from parsmenkf.api.arguments import covariance_of, operator_of, real_array
from parsmenkf.api.localization import geometry_of
from parsmenkf.api.members import Dropped, Members, check_options, whole_number
from parsmenkf.errors import InputError, suggest
from parsmenkf.kernels.arrays import Array, Indices
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.matrices import ByMember
from parsmenkf.parallel.team import Team
from parsmenkf.settings.method import Method

_PER_CYCLE = ("values", "covariance", "operator", "localization")
_STATISTICS = [item.name for item in fields(Analysis) if item.type in (int, float) and item.name != "seed"]
_END = object()


@dataclass(frozen=True, eq=False)
class Cycling:
    """The result of `cycle`. All but the first two are the same on every rank."""

    ensemble: Array  # the last analysis: this rank's live members, as columns
    members: Indices  # their numbers, from 1
    mean: Array  # (cycles, recorded rows), of each analysis
    spread: Array  # likewise
    statistics: dict[str, Array]  # the numbers in an Analysis, each as (cycles,)
    dropped: list[Dropped]
    seed: int
    inflation_state: dict[str, float]
    warnings: list[str]


def cycle(
    ensemble: ArrayLike,
    step: Callable[[Array, int, int], ArrayLike],
    observations: Iterable[Any],
    covariance: Any = None,
    operator: Any = None,
    *,
    retries: int = 1,
    min_members: int | None = None,
    record: Any = slice(None),
    first_cycle: int = 1,
    seed: int | None = None,
    comm: Any = None,
    **options: Any,
) -> Cycling:
    """Forecast and analyse an (n_state, n_members) ensemble once for each item of `observations`.

    step(state, cycle, member) returns one member's next (n_state,) state. Cycles and members count from 1.
    An item is a cycle's values, None if it has none, or a dict of its "values" with any of its own
    "covariance", "operator" and "localization". Those and `options` are as in `analyze`.

    A member whose step raises or returns non-finite values is tried `retries` more times. Then it is dropped
    if `min_members` are left, and otherwise RunError is raised. `record` indexes the state rows whose mean
    and spread are kept. To continue a result, pass its ensemble, seed and inflation_state, and `first_cycle`.

    With `comm`, each rank passes, forecasts and gets back its own columns. The caller's array is not changed.
    """
    with Team.duplicate(comm) as team:
        members = Members(team, ensemble, retries, min_members, seed)
        n_state = len(members.columns)
        with team.together():
            method = check_options(options, "cycle")
            first_cycle = whole_number(first_cycle, "first_cycle", 1)
            rows, items = _recorded_rows(record, n_state), _iterator(observations)
            if not callable(step):
                raise InputError("step must be a function: step(state, cycle, member) -> state.")
        require_same(team, {"first_cycle": first_cycle, "record": rows})
        inflation_state = options.pop("inflation_state", None) or {}
        usual = {"covariance": covariance, "operator": operator, **options}
        checker = _Checker(method, n_state)
        listed = isinstance(observations, Sequence | np.ndarray)
        with team.together():  # a late mistake would cost every cycle before it
            for number, item in enumerate(observations if listed else (), first_cycle):
                checker.check(_arguments(item, usual, number), number)
        recorded, warnings = [], []
        series: dict[str, list[float]] = {name: [] for name in _STATISTICS}
        for number in itertools.count(first_cycle):
            with team.together():
                item = next(items, _END)
                arguments = None if item is _END else _arguments(item, usual, number)
                if not listed:
                    checker.check(arguments, number)
            require_same(team, {f"Whether cycle {number} has observations": (item is _END, not arguments)})
            if item is _END:
                break
            members.columns = members.apply(_at(step, number), n_state, "step", "cycle", number)
            if arguments:
                analysis = members.analyze(number, **arguments, inflation_state=inflation_state)
                inflation_state = analysis.inflation_state
            else:
                analysis = members.analyze(number, **_unobserved(options))
            for name, column in series.items():
                column.append(getattr(analysis, name))
            warnings += [f"Cycle {number}: {warning}" for warning in analysis.warnings]
            owners = Blocks(team.allgather(len(members.numbers)))
            recorded.append(moments(ByMember(team, members.columns[rows], owners)))
    mean, spread = np.reshape(recorded, (len(recorded), 2, len(rows))).transpose(1, 0, 2)
    statistics = {name: np.array(column) for name, column in series.items()}
    outcome = (members.dropped, members.seed, dict(inflation_state), warnings)
    return Cycling(members.columns, members.numbers, mean, spread, statistics, *outcome)


def _at(step: Callable[[Array, int, int], ArrayLike], number: int) -> Callable[[Array, int], ArrayLike]:
    return lambda state, member: step(state, number, member)


def _iterator(observations: Any) -> Iterator[Any]:
    if isinstance(observations, Mapping | str) or not isinstance(observations, Iterable):
        raise InputError("observations must have one item for each cycle, as a list or a 2-D array has.")
    return iter(observations)


def _recorded_rows(record: Any, n_state: int) -> Indices:
    try:
        return np.arange(n_state)[[] if record is None else record].reshape(-1)
    except (IndexError, TypeError, ValueError) as cause:
        raise InputError(f"record must be a slice or a list of state rows: {cause}.") from None


def _arguments(item: Any, usual: Mapping[str, Any], number: int) -> dict[str, Any] | None:
    """Return the arguments of a cycle's analysis, or None if it has no observations."""
    own = item if isinstance(item, Mapping) else {"values": item}
    for name in own:
        if name not in _PER_CYCLE:
            raise InputError(
                f"The observations of cycle {number} have no {name!r}. {suggest(name, _PER_CYCLE)}"
            )
    if own and "values" not in own:
        raise InputError(f'The observations of cycle {number} need "values".')
    if own.get("values") is None:
        return None
    values = real_array(own["values"], f"Cycle {number}'s values")
    if values.ndim != 1:
        raise InputError(f"Cycle {number}'s values have shape {values.shape}, but must be (n_obs,).")
    arguments = {**usual, **own, "values": values}
    for name in ("covariance", "operator"):
        if len(values) and arguments[name] is None:
            raise InputError(
                f"Cycle {number} has no {name}. Give one for all cycles, or in that cycle's dict."
            )
    return arguments if len(values) else None


class _Checker:
    """Finds the usual mistakes before a forecast is spent. Every analysis checks its arguments in full."""

    def __init__(self, method: Method, n_state: int) -> None:
        self._method, self._n_state = method, n_state
        self._sound: tuple[int, ...] = ()  # a full R is costly to check, so a run of like cycles shares one

    def check(self, arguments: Mapping[str, Any] | None, number: int) -> None:
        if arguments is None:
            return
        n_obs, localization = len(arguments["values"]), arguments.get("localization")
        kind = (n_obs, id(arguments["covariance"]), id(arguments["operator"]), id(localization))
        if kind != self._sound:
            try:
                self._method.check_localization(localization is not None, "localization")
                covariance_of(arguments["covariance"], n_obs)
                operator_of(arguments["operator"], None, n_obs, self._n_state, 0)
                if localization is not None:
                    geometry_of(localization, self._n_state, n_obs)
            except InputError as error:
                raise InputError(f"Cycle {number}: {error}") from None
            self._sound = kind


def _unobserved(options: Mapping[str, Any]) -> dict[str, Any]:
    """Noise and bounds belong to the model. Inflation offsets an analysis, so it would only pile up."""
    kept = {name: options[name] for name in ("model_noise", "bounds") if name in options}
    if options.get("inflate_everywhere") and not isinstance(options["inflation"], str):
        kept["inflation"] = options["inflation"]
    return {
        "values": np.zeros(0),
        "covariance": 1.0,
        "operator": np.zeros(0, np.intp),
        "filter": "etkf",
        **kept,
    }
