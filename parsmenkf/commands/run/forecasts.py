"""One cycle's forecasts. Each rank runs its own members, and all hear of a stop or of too many losses."""

import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from parsmenkf.analysis.extremes import wild_members
from parsmenkf.commands.run.attempt import Attempt
from parsmenkf.commands.run.folders import Folders
from parsmenkf.commands.run.plan import Plan
from parsmenkf.commands.run.records import history_files
from parsmenkf.cycling.checkpointing import resume_flags
from parsmenkf.cycling.failures import FREE, Failure, FailureRule
from parsmenkf.cycling.loop import CutShort
from parsmenkf.formats.ensemble.single import Inspector, Restart
from parsmenkf.models.user.processes import Supervisor
from parsmenkf.models.user.runners import CommandRunner, FunctionRunner, Runner
from parsmenkf.models.user.table import LOG
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.tally import Tally
from parsmenkf.parallel.team import Team

_SHORTEST_NAP, _LONGEST_NAP = 0.001, 0.1


@dataclass
class Forecasts:
    made: dict[int, Restart] = field(default_factory=dict)  # by member number
    failures: list[Failure] = field(default_factory=list)
    histories: dict[int, list[Path]] = field(default_factory=dict)


@dataclass
class _Share:
    """One rank's part of a cycle."""

    cycle: int
    given: Mapping[int, Restart]
    predicting: bool  # whether the model has observations to predict
    waiting: deque[tuple[int, int]]  # a member's number, and its attempt's
    running: dict[Runner, Attempt] = field(default_factory=dict)
    found: Forecasts = field(default_factory=Forecasts)
    latest: dict[int, Attempt] = field(default_factory=dict)  # by member number
    # A model that keeps no clock dates all its forecasts too early. Beside one that is dated right, though,
    # an early one has stopped on the way, as Fortran's STOP does with status 0.
    early: list[Attempt] = field(default_factory=list)
    punctual: bool = False  # whether any rank is known to have made one that is dated right


class Forecaster:
    def __init__(self, team: Team, plan: Plan, folders: Folders) -> None:
        self._team, self._plan, self._folders = team, plan, folders
        self.rule = FailureRule(
            plan.model.retries,
            plan.min_members,
            "The forecast of member {member} failed {tries} in cycle {cycle}",
            "Mend the cause, or change timeout, retries or min_members under [model], and go on with "
            + resume_flags(folders.out),
            plan.label,
        )
        self._supervisor = Supervisor(plan.settings.parallel)
        analysed = [field.name for field in plan.ensemble.fields]
        self._inspector = Inspector(plan.fields, analysed)
        kind = FunctionRunner if plan.model.python else CommandRunner
        most = min(plan.settings.parallel, plan.size + 1)
        self._runners: list[Runner] = [kind(plan.model, self._supervisor) for _ in range(most)]

    def check(self) -> None:
        """Refuse a Python function that cannot be loaded."""
        if isinstance(self._runners[0], FunctionRunner):
            self._runners[0].check(self._plan.placeholders(1, 1, 1, Path()))

    def close(self) -> None:
        """End every model that still runs."""
        self._supervisor.close()

    def run(
        self, cycle: int, given: Mapping[int, Restart], predicting: bool, stopping: Callable[[], bool]
    ) -> Forecasts:
        """Return all ranks' forecasts, or raise CutShort if some rank was `stopping`. Collective.

        Once more members have failed than can be spared, the rest are not waited for.
        """
        team, numbers = self._team, sorted(given, key=lambda number: number == FREE)
        own = numbers[Blocks.even(len(numbers), team.size)[team.rank]]
        share = _Share(cycle, given, predicting, deque((number, 1) for number in own))
        found, error, tally = share.found, None, Tally(team)
        live, changed = len(given) - (FREE in given), time.monotonic()
        while True:
            try:
                if error is None and self._advance(share):
                    changed = time.monotonic()
            except Exception as caught:  # the other ranks must hear of it in a round
                error = caught
            lost = len(self.rule.lost(found.failures))
            busy = len(share.waiting) + len(share.running)
            if sums := tally.poll(
                [busy, lost, error is not None, stopping(), len(share.early), share.punctual]
            ):
                busy, lost, broken, stop, early, punctual = sums
                share.punctual |= bool(punctual)
                busy += early if punctual else 0
                if not (busy or broken) and self._fail_wild(share):
                    continue
                if not busy or not self.rule.allows(lost, live) or broken or stop:
                    break
            time.sleep(min(_SHORTEST_NAP + (time.monotonic() - changed) / 20, _LONGEST_NAP))
        with team.together():
            if busy:
                self.close()
            if error is not None:
                raise error
        parts = team.allgather(found)
        failures = sorted((f for part in parts for f in part.failures), key=lambda f: (f.member, f.attempt))
        # The signal that stops a job may also have ended its models, which is no fault of theirs.
        if team.any(stopping()) and (busy or failures):
            raise CutShort
        made = {number: own for part in parts for number, own in part.made.items()}
        return Forecasts(made, failures, {n: own for part in parts for n, own in part.histories.items()})

    def _advance(self, share: _Share) -> bool:
        """Collect the forecasts that have ended and start others. Tell whether there were any."""
        changed = False
        while share.punctual and share.early:
            attempt, changed = share.early.pop(), True
            date = share.found.made.pop(attempt.number)[0].record.date
            self._fail(share, attempt, f"its output is dated {date}, before the end that others reached")
        for runner in self._runners:
            if runner in share.running and (fault := runner.poll()) is not None:
                attempt, changed = share.running.pop(runner), True
                result = fault or attempt.result(self._inspector, share.predicting)
                if isinstance(result, str):
                    self._fail(share, attempt, result)
                else:
                    share.found.made[attempt.number], share.latest[attempt.number] = result, attempt
                    share.found.histories[attempt.number] = history_files(
                        self._plan, attempt.folder, attempt.known
                    )
                    share.punctual |= self._plan.lag(result[0].record, share.cycle) == 0
                    if self._plan.stopped_short(result[0].record, share.cycle):
                        share.early.append(attempt)
            if runner not in share.running and share.waiting:
                (number, count), parent = share.waiting[0], self._folders.of(share.cycle)
                attempt = Attempt(self._plan, share.cycle, number, count, share.given[number], parent)
                attempt.prepare(self._inspector)
                runner.start(attempt.folder, attempt.known)
                share.running[runner], changed = attempt, True
                share.waiting.popleft()
        return changed

    def _fail_wild(self, share: _Share) -> bool:
        """Compare all ranks' forecasts, and tell whether any was far outside the others. Collective."""
        fields = self._plan.ensemble.fields
        ends = np.full((len(fields), self._plan.size + 1, 2), -np.inf)
        for number in share.found.made:
            ends[:, number] = share.latest[number].ends
        described = [f.name for f in fields], [f.size for f in fields], [f.units for f in fields]
        wild = wild_members(self._team.reduce(ends, "MAX"), *described)
        with self._team.together():
            for number in wild.keys() & share.found.made.keys():
                del share.found.made[number]
                share.early = [attempt for attempt in share.early if attempt.number != number]
                self._fail(share, share.latest[number], wild[number])
        return bool(wild)

    def _fail(self, share: _Share, attempt: Attempt, reason: str) -> None:
        log = self._folders.keep_log(share.cycle, attempt.name, attempt.folder / LOG, reason)
        share.found.failures.append(Failure(attempt.number, attempt.count, reason, str(log)))
        if not self.rule.is_final(share.found.failures[-1]):
            share.waiting.appendleft((attempt.number, attempt.count + 1))
