"""What `cycle` and `esmda` share: a caller's function run on each member, with retries and dropping."""

import inspect
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from parsmenkf.api.agreement import require_same
from parsmenkf.api.analysis import Analysis, analyze
from parsmenkf.api.arguments import matrix, real_array
from parsmenkf.api.labels import check_order
from parsmenkf.api.localization import Localization
from parsmenkf.cycling.failures import Failure, FailureRule, TooFewMembers
from parsmenkf.errors import InputError, RunError, suggest
from parsmenkf.kernels.arrays import Array
from parsmenkf.kernels.streams import Streams, fresh_seed
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.team import Team
from parsmenkf.settings import values
from parsmenkf.settings.job import Settings
from parsmenkf.settings.method import Method
from parsmenkf.settings.option import options_of

# Arguments of `analyze` that a loop must set itself.
_RESERVED = ("ensemble", "values", "predicted", "perturbations", "inplace", "distributed", "comm", "seed")
_FOR_XARRAY = ("observations", "member_dim", "radius", "settings")
_LOCALIZING = inspect.signature(Localization).parameters


@dataclass(frozen=True)
class Dropped:
    member: int  # from 1, in the order of the ranks and their columns
    cycle: int  # or the step of `esmda`
    reason: str


def whole_number(given: Any, name: str, least: int) -> int:
    return values.parsed(values.integer(least), given, name)


def check_options(
    options: Mapping[str, Any], function: Callable[..., Any], refused: tuple[str, ...] = ()
) -> Method:
    """Refuse options of `analyze` before a forecast has been spent on them."""
    caller, own = function.__name__, function.__kwdefaults__ or {}
    every = [name for name in inspect.signature(analyze).parameters if name not in _FOR_XARRAY]
    known = [name for name in every if name not in (*_RESERVED, *refused)]
    for name in options:
        if name not in known:
            hint = suggest(name, [*known, *own])
            if name in every:
                hint = f"It is an option of analyze{' and cycle' * (name not in _RESERVED)}. Leave it out."
            elif name in options_of(Settings):
                hint = "It is a setting of the command line and of job files."
                hint += " Give localization=Localization(...)." * (name in _LOCALIZING)
            raise InputError(f"{caller} has no option {name!r}. {hint}")
    return Method(**{item.name: options[item.name] for item in fields(Method) if item.name in options})


class Members:
    """A rank's live members, as a copy of the caller's columns. All is collective.

    Messages call the function `name`, and a round of calls to it a `unit`.
    """

    def __init__(
        self,
        team: Team,
        given: Any,
        retries: Any,
        min_members: Any,
        seed: Any,
        name: str,
        unit: str,
        fewest: int = 2,
    ) -> None:
        with team.together():
            self.columns = np.array(matrix(given, "ensemble"), np.float64, order="F")
            retries = whole_number(retries, "retries", 0)
            least = None if min_members is None else whole_number(min_members, "min_members", 2)
            seed = None if seed is None else whole_number(seed, "seed", 0)
        require_same(
            team, {"The number of state rows": len(self.columns), "min_members": least, "seed": seed}
        )
        owners = Blocks(team.allgather(self.columns.shape[1]))
        if owners.total < (least or fewest):
            needs = f"min_members is {least}" if least else f"needs at least {fewest}"
            raise InputError(f"The ensemble has {owners.total} member(s) as columns, but {needs}.")
        self._team, self._live, self._unit = team, owners.total, unit
        headline = f"{name} failed for member {{member}} in {unit} {{cycle}}"
        self._rule = FailureRule(retries, least or owners.total, headline)
        self.warnings: list[str] = []
        self.numbers = np.array(owners.items(team.rank), np.intp) + 1
        self.seed: int = team.broadcast(fresh_seed()) if seed is None else seed
        self.dropped: list[Dropped] = []

    def apply(
        self, function: Callable[[Array, Any], Any], rows: int, cycle: int, vectorized: bool = False
    ) -> Array:
        """Return function(column, number) for the members that survive it, as (rows, members).

        A `vectorized` one takes columns and their numbers. Those that it fails on are then taken one by one.
        """
        results, rule = np.empty((rows, len(self.numbers)), order="F"), self._rule
        failures, lost, cause = [], [], None
        left, tried, trouble = list(range(len(self.numbers))), False, None
        if vectorized and left:
            try:
                given = function(self.columns.copy("F"), self.numbers.copy())
                results[:], tried = _checked(given, results.shape, finite=False), True
                left = np.flatnonzero(~np.isfinite(results).all(axis=0)).tolist()
            except Exception as error:
                trouble = error

        def call(column: int, attempt: int) -> Array:
            if not vectorized:
                return _checked(function(self.columns[:, column].copy(), int(self.numbers[column])), (rows,))
            if attempt == 1 and tried:
                return _checked(results[:, column], (rows,))
            if attempt == 1 and trouble and len(self.numbers) == 1:
                raise trouble
            return _checked(function(self.columns[:, [column]], self.numbers[[column]]), (rows, 1))[:, 0]

        for column in left:
            for attempt in itertools.count(1):
                try:
                    results[:, column] = call(column, attempt)
                    break
                except Exception as error:
                    failures.append(Failure(int(self.numbers[column]), attempt, _reason(error)))
                    if rule.is_final(failures[-1]):
                        lost.append(column)
                        cause = cause or error
                        break
            if not rule.allows(len(lost), self._live):
                break
        shares = self._team.allgather((failures, _reason(trouble) if trouble and not failures else ""))
        failures = [failure for share, _ in shares for failure in share]
        try:
            texts = rule.settle(cycle, failures, self._live)
        except TooFewMembers as error:
            raise RunError(str(error)) from cause
        self.warnings += [f"{self._unit.title()} {cycle}: member {text}" for text in texts]
        if reason := next((reason for _, reason in shares if reason), ""):
            text = f"the members went one at a time, since a call with several failed: {reason}."
            self.warnings += [f"{self._unit.title()} {cycle}: {text}"]
        dropped = [Dropped(failure.member, cycle, failure.reason) for failure in rule.lost(failures)]
        self.dropped, self._live = self.dropped + dropped, self._live - len(dropped)
        if not lost:
            return results
        self.numbers, self.columns = np.delete(self.numbers, lost), np.delete(self.columns, lost, axis=1)
        return np.delete(results, lost, axis=1)

    def analyze(self, cycle: int, **arguments: Any) -> Analysis:
        """Analyse the columns in place. Draws that were used twice would count as information."""
        seed = int(Streams(self.seed, cycle).generator("analysis").integers(2**53))
        return analyze(self.columns, **arguments, seed=seed, inplace=True, comm=self._team.comm)

    def analyze_nothing(self, cycle: int, method: Method, **options: Any) -> Analysis:
        """Apply what acts without observations: the options' noise and bounds, and inflate_everywhere."""
        nothing = {
            "values": np.zeros(0),
            "covariance": 1.0,
            "operator": np.zeros(0, np.intp),
            "filter": "etkf",
        }
        nothing |= {
            name: options.get(name) for name in ("model_noise", "bounds", "inflation_state", "static")
        }
        if method.inflate_everywhere:  # `analyze` takes that only with a localization, and any will do
            nowhere = Localization(np.zeros(len(self.columns)), np.zeros(0), 1.0)
            nothing |= {"filter": "letkf", "localization": nowhere, "inflate_everywhere": True}
        return self.analyze(cycle, **nothing, inflation=method.inflation)


class _BadResult(Exception):
    pass


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, _BadResult) else f"it raised {error!r}"


def _checked(result: Any, shape: tuple[int, ...], finite: bool = True) -> Array:
    if result is None:
        raise _BadResult("it returned nothing")
    try:
        check_order(result, "its result", "state or observations", "members")
        array = real_array(result, "its result", finite)
    except InputError as error:
        raise _BadResult(str(error).partition(". ")[0]) from None
    if array.shape != shape and (array.shape, shape) != ((), (1,)):  # one value may come as a number
        raise _BadResult(f"its result has shape {array.shape}, but must be {shape}")
    return array
