"""`cycle`: forecasts and analyses in turn, for an ensemble in arrays and a step function."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parsmenkf.analysis.moments import moments
from parsmenkf.api.agreement import require_same
from parsmenkf.api.analysis import Analysis
from parsmenkf.api.arguments import covariance_of, operator_of, real_array
from parsmenkf.api.labels import check_order
from parsmenkf.api.localization import geometry_of
from parsmenkf.api.members import Dropped, Members, check_options, whole_number
from parsmenkf.cycling.loop import CycledEnsemble, CycleReport, run_cycles
from parsmenkf.errors import InputError, suggest
from parsmenkf.formats.cycle_state import CycleState
from parsmenkf.kernels.arrays import Array, Indices
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.matrices import ByMember
from parsmenkf.parallel.team import Team
from parsmenkf.settings.method import Method
from parsmenkf.settings.values import parsed, switch

_PER_CYCLE = ("values", "covariance", "operator", "localization")
_STATISTICS = [item.name for item in fields(Analysis) if item.type in (int, float) and item.name != "seed"]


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
    inflation_state: dict[str, Any]
    warnings: list[str]


def cycle(
    ensemble: ArrayLike,
    step: Callable[[Array, int, Any], ArrayLike],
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
    vectorized: bool = False,
    **options: Any,
) -> Cycling:
    """Forecast and analyse an (n_state, n_members) ensemble once for each item of `observations`.

    step(state, cycle, member) returns one member's next (n_state,) state. Cycles and members count from 1.
    With `vectorized`, step(states, cycle, members) takes and returns all of a rank's as (n_state, k) columns,
    and gets their k numbers. Any that it fails on are then passed alone, with k = 1.
    An item is a cycle's values, None if it has none, or a dict of its "values" with any of its own
    "covariance", "operator" and "localization". Those and `options` are as in `analyze`.

    A member whose step raises or returns non-finite values is tried `retries` more times. Then it is dropped
    if `min_members` are left, and otherwise RunError is raised. `record` indexes the state rows whose mean
    and spread are kept. To continue a result, pass its ensemble, seed and inflation_state, and `first_cycle`.

    With `comm`, each rank passes, forecasts and gets back its own columns. The caller's array is not changed.
    """
    with Team.duplicate(comm) as team:
        fewest = 1 if team.any(options.get("static") is not None) else 2
        members = Members(team, ensemble, retries, min_members, seed, "step", "cycle", fewest)
        n_state = len(members.columns)
        with team.together():
            method = check_options(options, cycle)
            first_cycle = whole_number(first_cycle, "first_cycle", 1)
            vectorized = parsed(switch, vectorized, "vectorized")
            rows = _recorded_rows(record, n_state)
            if isinstance(observations, Mapping | str) or not isinstance(observations, Iterable):
                raise InputError(
                    "observations must have one item for each cycle, as a list or a 2-D array has."
                )
            check_order(observations, "observations", "cycles", "observations or state")
            if not callable(step):
                raise InputError("step must be a function: step(state, cycle, member) -> state.")
        require_same(team, {"first_cycle": first_cycle, "record": rows})
        state = CycleState([], first_cycle - 1, options.pop("inflation_state", None) or {})
        usual = {"covariance": covariance, "operator": operator, **options}
        with team.together():  # a late mistake would cost every cycle before it
            if isinstance(observations, Sequence | np.ndarray):
                deque(_checked(observations, first_cycle, usual, method, n_state), maxlen=0)
        coming = _checked(observations, first_cycle, usual, method, n_state)
        arrays = _ArrayMembers(team, members, step, vectorized, method, state, usual, coming)
        recorded = []
        series: dict[str, list[float]] = {name: [] for name in _STATISTICS}

        def keep(report: CycleReport) -> None:
            for name, column in series.items():
                column.append(report.series[name])
            owners = Blocks(team.allgather(len(members.numbers)))
            recorded.append(moments(ByMember(team, members.columns[rows], owners)))

        run_cycles(arrays, arrays.take_item, keep, members.warnings.append)
    mean, spread = np.reshape(recorded, (len(recorded), 2, len(rows))).transpose(1, 0, 2)
    statistics = {name: np.array(column) for name, column in series.items()}
    outcome = (members.dropped, members.seed, dict(state.inflation), members.warnings)
    return Cycling(members.columns, members.numbers, mean, spread, statistics, *outcome)


@dataclass(eq=False)
class _ArrayMembers(CycledEnsemble[Method]):
    team: Team
    members: Members
    step: Callable[[Array, int, Any], ArrayLike]
    vectorized: bool
    method: Method
    state: CycleState
    usual: Mapping[str, Any]  # the arguments that all analyses share
    coming: Iterator[dict[str, Any]]  # each cycle's arguments
    arguments: dict[str, Any] | None = None  # those of the cycle under way

    def take_item(self) -> bool:
        """Tell whether there is another cycle."""
        with self.team.together():
            self.arguments = next(self.coming, None)
        found = (self.arguments is None, not self.arguments)
        require_same(self.team, {f"Whether cycle {self.state.cycle + 1} has observations": found})
        return self.arguments is not None

    def forecast(self, cycle: int) -> None:
        self.members.columns = self.members.apply(
            lambda x, member: self.step(x, cycle, member), len(self.members.columns), cycle, self.vectorized
        )

    def has_observations(self, cycle: int) -> bool:
        return bool(self.arguments)

    def analyse(self, cycle: int, method: Method, inflation_state: dict[str, Any] | None) -> CycleReport:
        given = {**(self.arguments or self.usual), "inflation_state": inflation_state}
        if self.arguments:
            result = self.members.analyze(cycle, **given)
        else:
            result = self.members.analyze_nothing(cycle, method, **given)
        series = {name: getattr(result, name) for name in _STATISTICS}
        return CycleReport(series, result.inflation_state, result.warnings)


def _recorded_rows(record: Any, n_state: int) -> Indices:
    try:
        return np.arange(n_state)[[] if record is None else record].reshape(-1)
    except (IndexError, TypeError, ValueError) as cause:
        raise InputError(f"record must be a slice or a list of state rows: {cause}.") from None


def _arguments(item: Any, usual: Mapping[str, Any], number: int) -> dict[str, Any]:
    """Return the arguments of a cycle's analysis, or none if it has no observations."""
    own = item if isinstance(item, Mapping) else {"values": item}
    for name in own:
        if name not in _PER_CYCLE:
            raise InputError(
                f"The observations of cycle {number} have no {name!r}. {suggest(name, _PER_CYCLE)}"
            )
    if own and "values" not in own:
        raise InputError(f'The observations of cycle {number} need "values".')
    if own.get("values") is None:
        return {}
    values = real_array(own["values"], f"Cycle {number}'s values")
    if values.ndim != 1:
        raise InputError(f"Cycle {number}'s values have shape {values.shape}, but must be (n_obs,).")
    arguments = {**usual, **own, "values": values}
    for name in ("covariance", "operator"):
        if len(values) and arguments[name] is None:
            raise InputError(
                f"Cycle {number} has no {name}. Give one for all cycles, or in that cycle's dict."
            )
    return arguments if len(values) else {}


def _checked(
    items: Iterable[Any], first: int, usual: Mapping[str, Any], method: Method, n_state: int
) -> Iterator[dict[str, Any]]:
    """Yield each cycle's arguments, and find the usual mistakes before a forecast is spent on them."""
    sound = None  # a full R is costly to check, so a run of like cycles shares one check
    for number, item in enumerate(items, first):
        arguments = _arguments(item, usual, number)
        n_obs, localization = len(arguments.get("values", ())), arguments.get("localization")
        kind = (n_obs, *(id(arguments.get(name)) for name in _PER_CYCLE[1:]))
        if arguments and kind != sound:
            try:
                method.check_localization(localization is not None, "localization")
                covariance_of(arguments["covariance"], n_obs)
                operator_of(arguments["operator"], None, n_obs, n_state, 0)
                if localization is not None:
                    geometry_of(localization, n_state, n_obs)
            except InputError as error:
                raise InputError(f"Cycle {number}: {error}") from None
            sound = kind
        yield arguments
