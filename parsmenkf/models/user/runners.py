"""The two ways to run one forecast without waiting for it: a command, and a Python function in a worker."""

import json
import math
import os
import select
import subprocess
import sys
import time
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path
from typing import Any

from parsmenkf.errors import InputError
from parsmenkf.models.user.processes import Process, Supervisor, ending
from parsmenkf.models.user.table import LOG, Known, UserModel

# The worker must find this very package, even one that is run from its folder without being installed.
_WORKER = (
    "import sys; sys.path.append(sys.argv[1]); from parsmenkf.models.user.worker import serve; "
    "serve(*sys.argv[2:])"
)
_LOADING_SECONDS = 120  # the least that an import is allowed, however short the timeout


class Runner(ABC):
    """Runs one forecast at a time."""

    def __init__(self, model: UserModel, supervisor: Supervisor) -> None:
        self._model, self._supervisor = model, supervisor
        self._process: Process | None = None
        self._started, self._allowed = 0.0, math.inf

    @abstractmethod
    def start(self, folder: Path, known: Known) -> None:
        """Begin a forecast in a furnished folder."""

    def poll(self) -> str | None:
        """Return None while the forecast runs, and then why it failed, or an empty text."""
        fault = self._outcome()
        if fault is None and time.monotonic() - self._started > self._allowed:
            self._end()
            return f"it ran past the timeout of {self._allowed:g} s"
        return fault

    @abstractmethod
    def _outcome(self) -> str | None: ...

    def _start_clock(self, least: float = 0) -> None:
        self._started, self._allowed = time.monotonic(), max(self._model.timeout or math.inf, least)

    def _end(self) -> None:
        if self._process is not None:
            self._supervisor.end(self._process)
            self._process = None


class CommandRunner(Runner):
    _refusal = ""

    def start(self, folder: Path, known: Known) -> None:
        words, variables = self._model.words(known), self._model.variables(known)
        with (folder / LOG).open("ab") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            try:
                self._process = self._supervisor.start(words, folder, variables, **streams)
            except OSError as cause:
                self._refusal = f"{words[0]} cannot be started ({cause.strerror}; a script needs a #! line)"
        self._start_clock()

    def _outcome(self) -> str | None:
        if self._process is None:
            return self._refusal
        status = self._process.poll()
        if status is None:
            return None
        self._end()
        return f"it {ending(status)}" if status else ""


class FunctionRunner(Runner):
    """Its worker lives on from one forecast to the next, so that imports and compilation happen once."""

    _waiting: dict[str, Any] | None = None  # a request, until a new worker has loaded the function

    def start(self, folder: Path, known: Known) -> None:
        request = {name: known[name].seconds for name in ("start", "end")}
        request |= {"calendar": known["start"].calendar, "member": known["member"]}
        request |= {"folder": str(folder), "variables": self._model.variables(known)}
        request["observations"] = known.get("observations")
        with (folder / LOG).open("ab") as log:
            if self._process is None or self._process.poll() is not None:
                self._load(known, log)
                self._waiting = request
            else:
                self._ask(request)

    def check(self, known: Known) -> None:
        """Refuse a function that cannot be loaded."""
        self._load(known, subprocess.DEVNULL)
        while (fault := self.poll()) is None:
            time.sleep(0.01)
        if fault:
            raise InputError(
                f"{self._model.place} python: {self._model.python} cannot be loaded: {fault.rstrip('. ')}."
            )

    def _outcome(self) -> str | None:
        process = self._process
        assert process is not None and process.stdout is not None
        if select.select([process.stdout], [], [], 0)[0] and (answer := process.stdout.readline()):
            fault, request, self._waiting = json.loads(answer), self._waiting, None
            if fault or request is None:
                return fault
            self._ask(request)
        if process.poll() is None:
            return None
        self._end()
        return f"its process {ending(process.returncode)}"

    def _load(self, known: Known, log: Any) -> None:
        self._end()
        package = os.path.abspath(Path(__file__).parents[3])
        words = [
            sys.executable,
            "-P",
            "-u",
            "-c",
            _WORKER,
            package,
            self._model.python,
            self._model.predictions,
        ]
        streams = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log, "bufsize": 0}
        variables = self._model.variables(known)
        self._process = self._supervisor.start(words, self._model.job_dir, variables, **streams)
        self._ask({})
        self._start_clock(_LOADING_SECONDS)

    def _ask(self, request: dict[str, Any]) -> None:
        assert self._process is not None and self._process.stdin is not None
        with suppress(BrokenPipeError):  # the next poll tells how it died
            self._process.stdin.write(json.dumps(request).encode() + b"\n")
        self._start_clock()
