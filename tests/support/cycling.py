"""A linear model to cycle, as a function and as a program, and the dense Kalman filter that it must match."""

import json
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from parsmenkf.commands.run.command import run_cycling
from parsmenkf.formats.history import read_history
from parsmenkf.listener import Listener
from parsmenkf.parallel.team import Team
from parsmenkf.settings.job import Settings
from parsmenkf.settings.option import options_of
from tests.support.files import Result, write_nc

SIZE, MEMBERS, ERROR, OBSERVED = 4, 5, 0.5, [0, 2]
START = datetime(2024, 1, 1)
MATRIX = 0.8 * np.eye(SIZE) + 0.3 * np.roll(np.eye(SIZE), 1, axis=0) - 0.1 * np.roll(np.eye(SIZE), 2, axis=0)
INITIAL = np.random.default_rng(3).normal(size=(SIZE, MEMBERS))
VALUES = np.random.default_rng(4).normal(size=(400, len(OBSERVED)))  # row k is for cycle k + 1

# FAULT is a test's own code, which sees `cycle`, `member`, `here`, `first_try` and the new state `x`.
_FUNCTION = f"""
import os, pathlib, signal, subprocess, sys, time
import numpy as np

here = pathlib.Path(__file__).parent

def forecast(fields, start, end, member):
    cycle = end.timetuple().tm_yday - 1
    mark = here / f"tried-{{cycle}}-{{member}}"
    first_try = not mark.exists()
    mark.touch()
    x = np.array({MATRIX.tolist()}) @ fields["x"]
    FAULT
    return {{"x": x}}
"""
# The state is the last bytes of a NetCDF-3 file. Imports are most of the program's time, so it has few.
_PROGRAM = f"""
import struct, sys, time
IMPORTS

def main(source, target, cycle, member, first_try):
    content = open(source, "rb").read()
    old = struct.unpack(">{SIZE}d", content[-{8 * SIZE}:])
    x = [sum(a * b for a, b in zip(row, old)) for row in {MATRIX.tolist()}]
    FAULT
    with open(target, "wb") as file:
        file.write(content[:-{8 * SIZE}] + struct.pack(">{SIZE}d", *x))

main(*sys.argv[1:3], int(sys.argv[3]), int(sys.argv[4]), sys.argv[5] == "1")
"""
_IMPORTS = {name: f"import {name}" for name in ("os", "pathlib", "signal", "subprocess")}
_IMPORTS["here"] = "import pathlib; here = pathlib.Path(__file__).parent"
MODELS = {
    "function": 'python = "model.py:forecast"',
    "program": 'command = ["{python}", "-S", "{job_dir}/model.py", "{input}", "{output}", "{cycle}", '
    '"{member}", "{attempt}"]',
}


def write_model(folder, kind, fault="pass"):
    imports = "\n".join(line for name, line in _IMPORTS.items() if name in fault)
    source = _FUNCTION if kind == "function" else _PROGRAM.replace("IMPORTS", imports)
    (folder / "model.py").write_text(source.replace("FAULT", fault.replace("\n", "\n    ")))


def write_linear_job(folder, kind="program", *, cycles=3, top="", model="", fault="pass", skipped=()):
    """`top` and `model` are further lines of the job file. The `skipped` cycles have no observations."""
    for member in range(MEMBERS):
        variables = {"i": ("i", np.arange(SIZE, dtype=float), {"axis": "X"}), "x": ("i", INITIAL[:, member])}
        path = folder / "init" / f"mem{member + 1:03}" / "state.nc"
        content = write_nc(path, variables, format="NETCDF3_CLASSIC").read_bytes()
        path.write_bytes(
            content[: content.index(INITIAL[:, member].astype(">f8").tobytes()) + 8 * SIZE]
        )  # no padding
    rows = [
        f"x,{index},{(START + timedelta(days=cycle)).isoformat()},{value!r},{ERROR}"
        for cycle, values in enumerate(VALUES.tolist(), 1)
        for index, value in zip(OBSERVED, values, strict=True)
        if cycle not in skipped
    ]
    (folder / "obs.csv").write_text("\n".join(["variable,i,time,value,error", *rows]) + "\n")
    write_model(folder, kind, fault)
    (folder / "job.toml").write_text(
        f'start = {START.isoformat()}Z\nstep = "1d"\ncycles = {cycles}\n{top}\n'
        f'[ensemble]\nfiles = "init/mem*/state.nc"\n[model]\n{MODELS.get(kind, "")}\n{model}\n'
        '[[observations]]\nfiles = "obs.csv"\n'
    )
    return folder / "job.toml"


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))


def kalman_filter(cycles, initial=INITIAL, first=1, skipped=(), inflation=1.0):
    """Return the mean and the covariance after the last cycle."""
    mean, covariance, h = initial.mean(axis=1), np.cov(initial), np.eye(SIZE)[OBSERVED]
    for cycle in range(first, cycles + 1):
        mean, covariance = MATRIX @ mean, MATRIX @ covariance @ MATRIX.T
        if cycle not in skipped:
            covariance *= inflation**2
            gain = covariance @ h.T @ np.linalg.inv(h @ covariance @ h.T + ERROR**2 * np.eye(len(h)))
            mean, covariance = (
                mean + gain @ (VALUES[cycle - 1] - h @ mean),
                covariance - gain @ h @ covariance,
            )
    return mean, covariance


def assert_kalman(ensemble, *arguments, **options):
    mean, covariance = kalman_filter(*arguments, **options)
    np.testing.assert_allclose(ensemble.mean(axis=1), mean, rtol=0, atol=1e-9)
    np.testing.assert_allclose(np.cov(ensemble), covariance, rtol=0, atol=1e-9)


class Heard(Listener):
    def __init__(self):
        self.warnings = []

    def warn(self, text):
        self.warnings.append(text)


@dataclass
class Run(Result):
    warnings: tuple = ()

    @property
    def ensemble(self):
        return self.members("x").T

    @property
    def series(self):
        return read_history(self.folder).series

    def fingerprint(self):
        """All that two equal runs share, bit for bit."""
        series = {name: row.tobytes() for name, row in self.series.items() if not name.startswith("seconds")}
        files = {p.relative_to(self.folder): p.read_bytes() for p in self.folder.glob("members/**/*.nc")}
        return (
            files,
            series,
            self.statistic("x_increment").tobytes(),
            json.dumps(self.summary["observations"]),
        )


def run(job, team=None, out="out", **flags):
    """Run the job in this process, with the ETKF unless the flags say otherwise."""
    flags, options = {"filter": "etkf", "out": str(job.parent / out), **flags}, options_of(Settings, "run")
    parsed, heard = {name: options[name].parse(value, name) for name, value in flags.items()}, Heard()
    return Run(run_cycling(team or Team(), job, parsed, heard), heard.warnings)
