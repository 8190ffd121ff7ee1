"""The Veros example: a spun-up restart, where floats will measure, and the commands of its twin."""

import shutil
import subprocess
import sys
import tomllib
from datetime import timedelta
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from parsmenkf.errors import InputError, RunError
from parsmenkf.settings import values
from parsmenkf.wording import command_line

_FILES = Path(__file__).with_name("example_job") / "acc"
_MEMBERS = 16
_FLOATS = {"floats": 200, "withheld": 40}  # profiles a cycle
_DEPTHS = (20, 200, 600, 1500)
_ERRORS = {"sea_water_potential_temperature": 0.1, "sea_water_salinity": 0.02}
_NOISE = ("--std", "core/temp=0.5", "core/salt=0.1", "--length", "1000")


def require_veros() -> None:
    if not ((found := find_spec("veros")) and found.origin):  # a folder of that name has no origin
        raise InputError(
            "This example needs the ocean model Veros, which is the optional extra parsmenkf[veros]. "
            f"Install it with {sys.executable} -m pip install veros"
        )


def write_files(folder: Path) -> None:
    for name in ("job.toml", "model.py", "spin_up.py"):
        shutil.copyfile(_FILES / name, folder / name)
    done = subprocess.run(
        [sys.executable, "spin_up.py"], cwd=folder, capture_output=True, text=True, errors="replace"
    )
    if done.returncode:
        ending = "\n".join((done.stdout + done.stderr).splitlines()[-10:])
        raise RunError(f"Veros failed to spin up. Install a release from 1.7 on. It ended with:\n{ending}")
    job, draws = tomllib.loads((folder / "job.toml").read_text("utf-8")), np.random.default_rng(2024)
    step = timedelta(seconds=values.duration(job["step"]))
    for name, profiles in _FLOATS.items():
        lines = ["variable,lon,lat,depth,time,error"]
        for date in (job["start"] + cycle * step for cycle in range(1, job["cycles"] + 1)):
            for lon, lat in draws.uniform([3, -41], [57, 41], (profiles, 2)):  # land lies west of that
                lines += [
                    f"{variable},{lon:.2f},{lat:.2f},{depth},{date:%Y-%m-%dT%H:%MZ},{error}"
                    for variable, error in _ERRORS.items()
                    for depth in _DEPTHS
                ]
        (folder / f"{name}_plan.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")


def steps(folder: Path) -> list[str]:
    """Return the commands that make the truth, its observations, a first guess and an ensemble round it."""
    job, restart = folder / "job.toml", folder / "restart.h5"
    lines = [command_line("run", job, "--nature", restart, "--out", folder / "nature")]
    for seed, name in enumerate(_FLOATS, 1):
        files = ("--obs", folder / f"{name}_plan.csv", "--out", folder / f"{name}.csv")
        lines.append(command_line("simulate", "--job", job, *files, "--seed", str(seed)))
    guess = folder / "guess" / "members" / "mem001" / restart.name
    for seed, (state, size, name) in enumerate([(restart, 2, "guess"), (guess, _MEMBERS, "init")], 3):
        sizes = ("--members", str(size), *_NOISE, "--seed", str(seed))
        lines.append(command_line("perturb", state, "--job", job, *sizes, "--out", folder / name))
    return lines
