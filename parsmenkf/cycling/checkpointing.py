"""What twin and run add to the loop: resuming, the history, checkpoints, stopping and progress."""

import json
import shlex
import signal
import time
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from parsmenkf.cycling.failures import TooFewMembers
from parsmenkf.cycling.loop import CycledEnsemble, CycleReport, run_cycles
from parsmenkf.cycling.stopping import StopRequest
from parsmenkf.errors import InputError, RunError, Stopped
from parsmenkf.formats import history, summary
from parsmenkf.formats.checkpoint import Checkpoint, Files, find_checkpoint, write_checkpoint
from parsmenkf.formats.cycle_state import CycleState
from parsmenkf.formats.history import History, read_history, write_history
from parsmenkf.formats.output import NEXT, RESULTS, Output
from parsmenkf.listener import Listener
from parsmenkf.parallel.matrices import ByMember

# A resumed job may change these. The last three change an analysis by rounding only, as the ranks do.
FREE_SETTINGS = (
    *("cycles", "out", "overwrite", "resume", "checkpoint_every", "walltime", "memory", "keep", "parallel"),
    *("reanalysis", "increments", "dfs", "solver", "layout", "pivot"),
)
CHECKPOINT_GAP = 600.0  # seconds between checkpoints, unless checkpoint_every is set
HISTORY_GAP = 2.0  # least seconds between updates of history.h5
_WRITING_SHARE = 0.02  # of the time, at most, for writes that the user did not ask for
_WALLTIME = -1  # in place of a signal's number


def resume_flags(folder: Path) -> str:
    """Return the words that continue a job, fit to be pasted into a shell."""
    return f"--resume --out {shlex.quote(str(folder.parent if folder.name == NEXT else folder))}"


class _PacedWrite:
    """Writing that recurs, spaced out so that it stays a small part of the job."""

    def __init__(self, gap: float) -> None:
        self._gap, self._ended, self.cost = gap, time.monotonic(), 0.0

    def due(self) -> bool:
        return time.monotonic() - self._ended >= max(self._gap, self.cost / _WRITING_SHARE)

    def do(self, work: Callable[[], None]) -> None:
        started = time.monotonic()
        work()
        self._ended = time.monotonic()
        self.cost = self._ended - started


class Checkpointer:
    """Making one finds the checkpoint to resume from, as `saved`, and changes no file. All is collective.

    `fixed` names what else, beside the settings, must not change when the job resumes. The settings' `cycles`
    must be set.
    """

    def __init__(
        self, output: Output, stop: StopRequest, listener: Listener, fixed: Mapping[str, Any]
    ) -> None:
        self._output, self._stop, self._listener = output, stop, listener
        self._team, self._folder, self._settings = output.team, output.work, output.settings
        self._total = output.settings.cycles or 0
        self._recorded = {"command": output.command, **fixed, **output.settings.for_command(output.command)}
        self._recent: deque[float] = deque(maxlen=10)  # seconds of the latest cycles
        self._cycle_began = 0.0
        self._saving, self._publishing = _PacedWrite(CHECKPOINT_GAP), _PacedWrite(HISTORY_GAP)
        self.saved = self._find_saved() if self._settings.resume else None
        self._saved_cycle = self.saved.state.cycle if self.saved else None

    @property
    def seconds(self) -> float:
        """The time that the job has taken, before its checkpoint and since."""
        return time.perf_counter() - self._output.started + (self.saved.seconds if self.saved else 0)

    def begin(self, blank: History) -> History:
        """Return the root's history so far, given an empty one that describes the job.

        A job that does not resume clears its folder here. Its first file is history.h5, by which a later job
        knows that the folder's results are a killed job's and not the user's own files.
        """
        past = blank
        if self.saved is None:
            self._output.clear()
        with self._team.together():
            if self.saved and self._team.is_root:
                past = read_history(self.saved.path)
                past.title, past.settings, past.unscored = blank.title, blank.settings, blank.unscored
        self._publishing.do(lambda: self._publish(past))
        return past

    def run(
        self, ensemble: CycledEnsemble[Any], past: History, members: Callable[[], ByMember | Files]
    ) -> None:
        """Cycle to the end, adding to the history from `begin`, or raise Stopped. `members()` is saved."""
        state = ensemble.state
        self._listener.progress(state.cycle, self._total)
        try:
            run_cycles(
                ensemble,
                lambda: self._goes_on(state, past, members),
                lambda report: self._record(state.cycle, past, report),
                self._listener.warn,
            )
        except (InputError, RunError) as error:
            if self._team.is_root:
                with suppress(OSError):  # the cycles before a failure are what explains it
                    write_history(self._folder, past)
            if isinstance(error, TooFewMembers) and state.cycle:
                with suppress(RunError):  # a full disk may be the cause of both, and the first says more
                    self._save(state, past, members())
            raise

    def _goes_on(self, state: CycleState, past: History, members: Callable[[], ByMember | Files]) -> bool:
        """Write what is due between two cycles, and tell whether another follows."""
        reason, save, publish = self._agree(state.cycle)
        finished = state.cycle == self._total
        if finished or reason or save:
            self._save(state, past, members())
        if finished or reason or publish:
            self._publishing.do(lambda: self._publish(past))
        if reason and not finished:
            if state.cycle:  # earlier results give way only to some that can be continued
                self._output.publish()
            cause = "The wall time is near" if reason == _WALLTIME else f"Got {signal.Signals(reason).name}"
            raise Stopped(
                f"{cause}, and {state.cycle} of {self._total} cycles are done and saved. To go on, "
                f"repeat the command with {resume_flags(self._folder)}"
                f"{' and without --overwrite' if self._settings.overwrite else ''}"
            )
        self._cycle_began = time.monotonic()
        return not finished

    def _save(self, state: CycleState, past: History, ensemble: ByMember | Files) -> None:
        if state.cycle != self._saved_cycle:
            self._saving.do(
                lambda: write_checkpoint(self._folder, ensemble, state, self._recorded, past, self.seconds)
            )
            self._saved_cycle = state.cycle

    def _record(self, cycle: int, past: History, report: CycleReport) -> None:
        self._recent.append(time.monotonic() - self._cycle_began)
        if self._team.is_root:
            past.append(report.series)
            if past.snapshots is not None and report.snapshots:
                past.snapshots.add(cycle, report.snapshots)
        self._listener.progress(cycle, self._total, report.detail)

    def interrupts(self) -> bool:
        """Tell whether this rank would end a forecast now. One may take far longer than those before it."""
        return bool(self._stop.signal) or self._lacks(0.0)

    def _agree(self, cycle: int) -> tuple[int, bool, bool]:
        """Return why to stop, if at all, and whether a checkpoint and the history are due. One reduction."""
        every = self._settings.checkpoint_every
        save = cycle > 0 and cycle % every == 0 if every else self._saving.due()
        votes = np.array([self._stop.signal, self._out_of_time(), save, self._publishing.due()], np.int64)
        number, late, save, publish = self._team.reduce(votes, "MAX").tolist()
        return number or (_WALLTIME if late else 0), bool(save), bool(publish)

    def _out_of_time(self) -> bool:
        """Tell whether another cycle and a checkpoint might not fit."""
        cycle = max(self._recent, default=0.0)
        return self._lacks(1.5 * cycle + 2 * (self._saving.cost or cycle / 4))

    def _lacks(self, seconds: float) -> bool:
        """Tell whether less than this is left of the wall time. A job always gets one cycle done."""
        limit = self._settings.walltime
        if limit is None or not self._recent:
            return False
        return time.monotonic() - self._stop.started + seconds + min(limit / 20, 60) > limit

    def _publish(self, past: History) -> None:
        with self._team.together():
            if self._team.is_root:
                try:
                    if past.cycles < self._total:  # a job that is being extended is no longer finished
                        (self._folder / summary.NAME).unlink(missing_ok=True)
                    write_history(self._folder, past)
                except OSError as cause:
                    raise RunError(
                        f"{self._folder / history.NAME} cannot be written: {cause.strerror}. "
                        "Mend the cause, and go on with --resume."
                    ) from None

    def _find_saved(self) -> Checkpoint | None:
        saved, faults = find_checkpoint(self._team, self._folder)
        if saved is None:
            afresh = "Give another folder with --out, or start afresh with --overwrite in place of --resume."
            if faults:
                raise InputError(f"Every checkpoint is damaged: {'; '.join(faults)}. {afresh}")
            found = self._team.broadcast([name for name in RESULTS if (self._folder / name).exists()])
            if summary.NAME in found:
                raise InputError(f"{self._folder} holds a finished job but no checkpoint. {afresh}")
            if found and history.NAME not in found:
                raise InputError(
                    f"{self._folder} holds no job to resume, and a new one would replace its "
                    f"{', '.join(found)}. {afresh}"
                )
            self._listener.note(f"{self._folder} holds no checkpoint, so the job starts at the beginning.")
            return None
        self._refuse_changes(saved)
        for fault in faults:
            self._listener.warn(f"A checkpoint is damaged, so an earlier one is used: {fault}.")
        self._listener.note(f"Resuming after cycle {saved.state.cycle}, from {saved.path}.")
        return saved

    def _refuse_changes(self, saved: Checkpoint) -> None:
        # A setting that a later version adds is compared with its default.
        defaults = summary.jsonable(type(self._settings)().for_command(self._output.command))
        then, now = defaults | saved.settings, summary.jsonable(self._recorded)
        names = ["command"] if then["command"] != now["command"] else list(now | then)
        changes = [
            f"{name} was {_shown(then.get(name))} and is now {_shown(now.get(name))}"
            for name in names
            if name not in FREE_SETTINGS and then.get(name) != now.get(name)
        ]
        if changes:
            raise InputError(
                f"Resuming from {saved.path} would change the past: {'; '.join(changes)}. "
                "Repeat the first job's settings, or give another folder with --out."
            )
        if saved.state.cycle > self._total:
            raise InputError(
                f"cycles is {self._total}, but {saved.path} is already past that. "
                f"Give --cycles {saved.state.cycle} or more, or another folder with --out."
            )


def _shown(value: Any) -> str:
    return "not set" if value is None else json.dumps(value, ensure_ascii=False)
