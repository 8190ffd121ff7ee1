"""From a command to its job. Each job is imported only when it is wanted."""

import atexit
import gc
import logging
import os
import signal
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from parsmenkf.errors import RunError
from parsmenkf.listener import Listener
from parsmenkf.settings import values
from parsmenkf.settings.study import MEASURE
from parsmenkf.wording import command_line

if TYPE_CHECKING:
    from parsmenkf.parallel.team import Team

ON_ALL_RANKS = ("twin", "analyze", "run", "perturb", "simulate", "doctor", MEASURE)
_NAP_SECONDS = 0.05


def run_on_ranks(team: "Team", arguments: Namespace, flags: dict[str, Any], listener: Listener) -> None:
    if arguments.command == "doctor":
        from parsmenkf.commands.doctor import run_doctor

        run_doctor(team, listener)
    elif arguments.command == MEASURE:
        from parsmenkf.commands.scaling.measure import measure

        measure(team, arguments.folder)
    elif arguments.command == "perturb":
        from parsmenkf.commands.start.perturb import run_perturb

        run_perturb(team, arguments.files, arguments.job, flags, listener)
    elif arguments.command == "simulate":
        from parsmenkf.commands.start.simulate import run_simulate

        run_simulate(team, arguments.job, flags, listener)
    else:
        folder = _run_filter(team, arguments, flags, listener)
        if arguments.command == "twin" and arguments.preset == "demo":
            _report_on_root(team, folder, listener)
        elif "nature" not in flags:
            listener.note(f"For pictures: {command_line('report', folder)}")


def run_alone(arguments: Namespace, flags: dict[str, Any], listener: Listener) -> None:
    if arguments.command == "observations":
        from parsmenkf.commands.observations import print_observations

        print_observations(arguments.files, arguments.job, sys.stdout, listener)
    elif arguments.command == "inspect":
        from parsmenkf.commands.inspect.command import run_inspect

        if arguments.files:
            flags["ensemble"] = (*arguments.files, *flags.get("ensemble", ()))
        run_inspect(arguments.job, flags, arguments.json, listener)
    elif arguments.command == "example":
        from parsmenkf.commands.example import write_example

        write_example(arguments.folder, listener, arguments.model)
    elif arguments.command == "report":
        drawn = () if arguments.drawn is None else values.parsed(values.names, arguments.drawn, "--variables")
        _report(arguments.folder, listener, True, drawn)
    else:
        from parsmenkf.commands.scaling.study import run_study

        signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the run under way is ended too
        folder, faults = run_study(flags, listener)
        _report(folder, listener)
        if faults:
            raise RunError("\n".join(faults))


def _run_filter(team: "Team", arguments: Namespace, flags: dict[str, Any], listener: Listener) -> Path:
    if arguments.command == "twin":
        from parsmenkf.commands.twin.command import run_twin

        return run_twin(team, arguments.preset, flags, listener)
    if arguments.command == "analyze":
        with _importing():
            from parsmenkf.commands.analyze import run_analyze
            from parsmenkf.commands.files.memory import keep_freed_memory

        keep_freed_memory()
        return run_analyze(team, arguments.job, flags, listener, arguments.started)
    from parsmenkf.commands.run.command import run_cycling

    return run_cycling(team, arguments.job, flags, listener)


@contextmanager
def _importing() -> Iterator[None]:
    """Spare the garbage collector its walks through the modules, now and when the program ends."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
        atexit.register(gc.freeze)


def _report(
    folder: Path, listener: Listener, with_findings: bool = False, drawn: tuple[str, ...] = ()
) -> None:
    os.environ["MPLBACKEND"] = "agg"  # a notebook's backend may not be installed here
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it talks of its caches
    from parsmenkf.report.build import write_report

    path, page = write_report(folder, drawn)
    for finding in page.findings if with_findings else ():
        listener.note(finding.text)
    listener.note(f"The report is {path}")


def _report_on_root(team: "Team", folder: Path, listener: Listener) -> None:
    """The others sleep meanwhile: MPI's own waiting would spin, and take the root's core."""
    import numpy as np

    with team.together():
        try:
            if team.is_root:
                _report(folder, listener)
        finally:
            finished = team.start_broadcast(flag := np.zeros(1), 0)
            while not any(finished.poll() for _ in range(8)):
                time.sleep(_NAP_SECONDS)
            del flag
