"""Starting one run through the user's launcher, with no shell and under a time limit."""

import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from parsmenkf.errors import InputError, RunError
from parsmenkf.parallel.installation import own_mpirun
from parsmenkf.parallel.machine import THREAD_VARIABLES
from parsmenkf.settings.study import MEASURE, Study
from parsmenkf.wording import counted

REQUEST, RESULT = "request.json", "result.json"
_OUR_ERROR = "parsmenkf: error: "
_GRACE_SECONDS = 5


def launcher_words(study: Study, ranks: int) -> list[str]:
    if study.launcher is not None:
        words = [word.replace("{ranks}", str(ranks)) for word in shlex.split(study.launcher)]
    else:
        words = [own_mpirun() or "mpirun", "-n", str(ranks)] if ranks > 1 else []
    if words and shutil.which(words[0]) is None:
        raise InputError(
            f"The launcher {words[0]!r} is not a program on the PATH. Name yours with --launcher. "
            "It is given to no shell, so set variables with 'env NAME=VALUE ...'."
        )
    return words


def launch(study: Study, layout: str, ranks: int, folder: Path) -> dict[str, Any]:
    """Return what the run measured. It leaves that in `folder`, since other hosts have their own /tmp."""
    launcher, name = launcher_words(study, ranks), f"The run of {layout} on {counted(ranks, 'rank')}"
    environment = os.environ | dict.fromkeys(THREAD_VARIABLES, str(study.threads))
    # The run imports from the current folder only if this process does, so that it times the same code.
    python = [sys.executable] if {"", os.getcwd()} & set(sys.path) else [sys.executable, "-P"]
    with tempfile.TemporaryDirectory(prefix=".run-", dir=folder) as scratch:
        place = Path(scratch).resolve()
        (place / REQUEST).write_text(json.dumps({"study": asdict(study), "layout": layout, "ranks": ranks}))
        command = [*launcher, *python, "-m", "parsmenkf", MEASURE, str(place)]
        status = _run(command, environment, place / "log", study.timeout)
        if status is None:
            raise RunError(f"{name} was ended after {study.timeout:g} s. Give a longer --timeout.")
        if status == 0 and RESULT in os.listdir(place):  # listing refreshes a network file system's cache
            return json.loads((place / RESULT).read_text())
        said = (place / "log").read_text(errors="replace").strip()
    if status == 2 and _OUR_ERROR in said:
        raise InputError(f"{name} was refused: {said.partition(_OUR_ERROR)[2].splitlines()[0]}")
    last = "".join(f"\n  | {line}" for line in said.splitlines()[-15:])
    remedy = "Try 'doctor' under the same launcher."
    if study.job and _OUR_ERROR in said:
        remedy = "A study keeps none of a job's files, so run the job by itself to read its logs."
    raise RunError(f"{name} gave no result (status {status}). {remedy}{last}")


def _run(command: list[str], environment: dict[str, str], log: Path, timeout: float | None) -> int | None:
    """Return the exit status, or None if time ran out. Nothing of the run outlives this call."""
    with log.open("wb") as output:
        streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
        process = subprocess.Popen(command, env=environment, start_new_session=True, **streams)
    try:
        return process.wait(timeout)
    except subprocess.TimeoutExpired:
        return None
    finally:
        if process.poll() is None:
            for number in (signal.SIGTERM, signal.SIGKILL):  # first let the launcher end its remote ranks
                with suppress(ProcessLookupError, subprocess.TimeoutExpired):
                    os.killpg(process.pid, number)
                    process.wait(_GRACE_SECONDS)
