"""The program: parse the flags, start the ranks, run one job, and turn failures into one message."""

import atexit
import gc
import io
import logging
import sys
import time
import traceback
from collections.abc import Sequence
from contextlib import nullcontext, redirect_stdout

from parsmenkf.cli.arguments import command_options, parse
from parsmenkf.cli.commands import ON_ALL_RANKS, run_alone, run_on_ranks
from parsmenkf.cli.console import Console, printable
from parsmenkf.cycling.stopping import listening
from parsmenkf.errors import InputError, RunError, Stopped
from parsmenkf.listener import Listener
from parsmenkf.parallel.launcher import launched
from parsmenkf.parallel.machine import fit_threads


def main(words: Sequence[str] | None = None) -> int:
    first = launched()[1] == 0
    world, started = None, time.perf_counter()
    atexit.register(gc.freeze)  # or Python spends up to 0.3 s on collecting what it is about to drop
    try:
        with redirect_stdout(sys.stdout if first else io.StringIO()):  # --help is printed once
            arguments, flags = parse(sys.argv[1:] if words is None else words)
        arguments.started = started
        if arguments.command in ON_ALL_RANKS:
            fit_threads()
            if first:
                logging.getLogger("parsmenkf").setLevel(logging.INFO)
                logging.getLogger("parsmenkf").handlers = [logging.StreamHandler(sys.stdout)]
            if arguments.command == "doctor":  # what it can say before MPI starts, which may fail
                from parsmenkf.commands.doctor import describe_mpi

                describe_mpi(Console() if first else Listener())
            # A stop request during a slow start-up must not be fatal, and the wall time counts from here.
            with listening() if "resume" in command_options(arguments.command) else nullcontext():
                from parsmenkf.parallel.world import World

                world = World()
                run_on_ranks(world.team, arguments, flags, Console() if world.team.is_root else Listener())
        elif first:
            run_alone(arguments, flags, Console())
    except (Exception, KeyboardInterrupt, SystemExit) as error:
        if isinstance(error, SystemExit) and world is None:
            raise
        message, status, unexpected = _explain(error)
        if world is not None:
            return world.fail(message, status, unexpected)
        if first:
            print(message, file=sys.stderr, flush=True)
        else:
            time.sleep(1)  # a launcher may end the others at the first exit, before the message is out
        return status
    return 0


def _explain(error: BaseException) -> tuple[str, int, bool]:
    """Return the message, the exit status, and whether the failure is one that we did not foresee."""
    if isinstance(error, Stopped):
        return printable(f"parsmenkf: stopped: {error}"), 75, False
    if isinstance(error, InputError | RunError):
        return printable(f"parsmenkf: error: {error}"), 2 if isinstance(error, InputError) else 1, False
    if isinstance(error, KeyboardInterrupt):
        return "parsmenkf: interrupted.", 1, False
    if isinstance(error, MemoryError):
        return f"parsmenkf: error: out of memory. {error} Use more hosts, or a smaller problem.", 1, True
    if isinstance(error, OSError) and error.strerror:
        return printable(f"parsmenkf: error: {error.filename or 'output'}: {error.strerror}."), 1, True
    trace = "".join(traceback.format_exception(error))
    return printable(f"{trace}parsmenkf: error: unexpected failure on rank {launched()[1]}."), 1, True
