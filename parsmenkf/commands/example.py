"""The command `example`: a twin experiment that runs as it stands, with a toy model or with Veros."""

import shutil
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from parsmenkf.commands import example_veros
from parsmenkf.commands.example_job import model  # the user's file, which imports nothing of ours
from parsmenkf.errors import InputError
from parsmenkf.formats import netcdf
from parsmenkf.formats.atomic import remove, temporary_name
from parsmenkf.formats.disk import writing
from parsmenkf.kernels.arrays import Array
from parsmenkf.listener import Listener
from parsmenkf.wording import command_line

_START, _DAY = datetime(2024, 1, 1, tzinfo=UTC), timedelta(days=1)
_MEMBERS, _CYCLES, _DAYS, _BUOYS = 20, 12, 30, 40
_INITIAL_ERROR, _BUOY_ERROR = 1.0, 0.3
_TRUE_WEATHER = 1000  # a member number that no member has
_FILL = -999.0

_JOB = f"""\
# Forecast a day, analyse that day's buoys, and repeat. Paths are relative to this file.

filter = "letkf"
radius = 1500                   # km
start = {_START:%Y-%m-%dT%H:%M:%SZ}    # the time of the initial ensemble
step = "1d"
cycles = {_CYCLES}                     # the buoys and the truth last for {_DAYS}
truth = "truth.nc"              # for scoring only. With real observations there is none: remove this line.

[ensemble]
files = "init/mem*.nc"

[model]
python = "model.py:forecast"
# The same model as a program. Use these two lines in place of the one above:
# command = ["{{python}}", "{{job_dir}}/model.py", "{{input}}", "{{output}}",
#            "{{start}}", "{{end}}", "{{member}}"]
timeout = "5m"
retries = 1
min_members = {_MEMBERS - 2}                # up to two members that keep failing may be dropped

[[observations]]
files = "buoys.csv"
"""


def write_example(folder: Path, listener: Listener, kind: str = "toy") -> None:
    if kind == "veros":
        example_veros.require_veros()
    try:
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise InputError(f"{folder} exists and is not an empty folder. Name a new one.")
        staging = temporary_name(folder / "example")
        staging.mkdir(parents=True)
    except OSError as cause:
        raise InputError(f"{folder} cannot be written: {cause.strerror}. Name another folder.") from None
    try:
        with writing(folder, staging):
            (example_veros.write_files if kind == "veros" else _write_files)(staging)
            for path in sorted(staging.iterdir(), key=lambda path: path.name == "job.toml"):
                path.rename(folder / path.name)
    finally:
        remove(staging)
    job, out = folder / "job.toml", folder / "out"
    written, steps = f"{_MEMBERS} members, a model, observations, a truth", []
    if kind == "veros":
        written, steps = (
            "a restart of Veros, its grid, a model, the floats' places",
            example_veros.steps(folder),
        )
    steps += [command_line("run", job, "--out", out), command_line("report", out)]
    listener.note("\n  ".join([f"Wrote {written} and job.toml to {folder}. Next:", *steps]))


def _write_files(folder: Path) -> None:
    draws = np.random.default_rng(2024)
    land = np.hypot((model.X - 0.75) / 0.06, (model.Y - 0.6) / 0.07) < 1  # an island
    land |= model.Y - 0.7 > 1.2 * model.X  # and a coast

    def state() -> Array:
        return np.where(land, np.nan, model.CLIMATE + _INITIAL_ERROR * model.smooth_noise(draws))

    (folder / "init").mkdir()
    for member in range(1, _MEMBERS + 1):
        _write_records(folder / "init" / f"mem{member:03}.nc", [state()])
    truth, lines = [state()], ["variable,lon,lat,time,value,error,units"]
    for date in (_START + day * _DAY for day in range(_DAYS + 1)):  # the first day's buoys are for `analyze`
        if date > _START:
            truth.append(model.forecast({"sst": truth[-1]}, date - _DAY, date, _TRUE_WEATHER)["sst"])
        for j, i in draws.choice(np.argwhere(~land), _BUOYS, replace=False):
            value = truth[-1][j, i] + _BUOY_ERROR * draws.normal()
            place = f"{model.LON[i]:g},{model.LAT[j]:g}"
            lines.append(f"sst,{place},{date:%Y-%m-%dT%H:%MZ},{value:.3f},{_BUOY_ERROR},degC")
    _write_records(folder / "truth.nc", truth)
    (folder / "buoys.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
    (folder / "job.toml").write_text(_JOB, encoding="utf-8")
    shutil.copyfile(model.__file__, folder / "model.py")


def _write_records(path: Path, days: Sequence[Array]) -> None:
    axes = {
        "time": (np.arange(len(days)), f"days since {_START:%Y-%m-%d}"),
        "lat": (model.LAT, "degrees_north"),
        "lon": (model.LON, "degrees_east"),
    }
    with netcdf.open_raw(path, "w", format="NETCDF3_64BIT_OFFSET") as dataset:
        dataset.setncatts({"Conventions": "CF-1.8", "source": "parsmenkf example: simulated data"})
        for name, (coordinates, units) in axes.items():
            dataset.createDimension(name, None if name == "time" else len(coordinates))
            dataset.createVariable(name, "f8", (name,)).units = units
            dataset[name][:] = coordinates
        sst = dataset.createVariable("sst", "f8", tuple(axes), fill_value=_FILL)
        sst.setncatts(
            {
                "units": "degC",
                "standard_name": "sea_surface_temperature",
                "long_name": "sea-surface temperature",
            }
        )
        sst[:] = np.nan_to_num(days, nan=_FILL)
