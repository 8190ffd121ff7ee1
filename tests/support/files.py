"""Small NetCDF ensembles, and the Kalman filter in its textbook form to check their analyses against."""

import csv
import json
from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np

from parsmenkf.commands.analyze import run_analyze
from parsmenkf.listener import Listener
from parsmenkf.parallel.team import Team
from parsmenkf.settings.job import Settings
from parsmenkf.settings.option import options_of

LON, LAT = np.arange(10.0, 60, 10), np.arange(-10.0, 30, 10)
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
N_MEMBERS = 4


def write_nc(path, variables, *, format="NETCDF4", unlimited=(), attributes=None):
    """`variables` maps a name to ("dim dim", stored values[, attributes[, options of createVariable]])."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with netCDF4.Dataset(path, "w", format=format) as dataset:
        dataset.setncatts(attributes or {})
        for name, description in variables.items():
            dims, values, described, options = (*description, {}, {})[:4]
            values, described = np.asarray(values), dict(described)
            for dim, length in zip(dims.split(), values.shape, strict=True):
                if dim not in dataset.dimensions:
                    dataset.createDimension(dim, None if dim in unlimited else length)
            fill, kind = described.pop("_FillValue", None), str if values.dtype.kind == "U" else values.dtype
            variable = dataset.createVariable(name, kind, dims.split(), fill_value=fill, **options)
            variable.set_auto_maskandscale(False)
            variable[...] = values.astype(object) if kind is str else values
            variable.setncatts(described)
    return path


def read_nc(path, name, raw=False):
    """Return a variable as the library decodes it, with NaN where it is masked, or as it is stored."""
    with netCDF4.Dataset(path) as dataset:
        dataset.set_auto_maskandscale(not raw)
        return dataset[name][...] if raw else np.ma.filled(dataset[name][...].astype(float), np.nan)


def lon_lat(lon=LON, lat=LAT):
    return {"lon": ("lon", lon, EAST), "lat": ("lat", lat, NORTH)}


def random_members(*shape, seed=1):
    return np.random.default_rng(seed).normal(size=(N_MEMBERS, *(shape or (len(LAT), len(LON)))))


def write_members(folder, variables, name="mem{}.nc", count=N_MEMBERS, **options):
    """Write variables(k) for each member k from 0, numbered from 1, and return the pattern of the files."""
    for member in range(count):
        write_nc(folder / "prior" / name.format(member + 1), variables(member), **options)
    return str(folder / "prior" / name.format("*"))


def plain_members(folder, **options):
    prior = random_members()
    return write_members(
        folder, lambda k: {**lon_lat(), "t": ("lat lon", prior[k], {"units": "K"})}, **options
    )


def write_obs(folder, rows, columns="lon,lat", variable="t", error=0.5, name="obs.csv"):
    """Each row holds the columns, and then the value."""
    lines = [",".join(map(str, (variable, *row, error))) for row in rows]
    (folder / name).write_text("\n".join([f"variable,{columns},value,error", *lines]) + "\n")
    return str(folder / name)


def write_job(folder, text):
    (folder / "job.toml").write_text(text)
    return folder / "job.toml"


@dataclass
class Result:
    folder: Path

    @property
    def summary(self):
        return json.loads((self.folder / "summary.json").read_text())

    def warned(self, words):
        return any(words in warning for warning in self.summary["warnings"])

    def column(self, name):
        with (self.folder / "observations.csv").open() as file:
            cells = [row[name] for row in csv.DictReader(file)]
        return (
            cells if name in ("status", "id", "type") else np.array([float(cell or "nan") for cell in cells])
        )

    def statistic(self, name):
        return read_nc(self.folder / "statistics.nc", name)

    def members(self, name="t", pattern="**/*.nc", raw=False):
        return np.array(
            [read_nc(path, name, raw) for path in sorted((self.folder / "members").glob(pattern))]
        )


def analyze(folder, team=None, job=None, **flags):
    """Run the job in this process, with the ETKF and into `folder`/out unless the flags say otherwise."""
    flags = {"filter": "etkf", "out": str(folder / "out"), "overwrite": True, **flags}
    options = options_of(Settings, "analyze")
    parsed = {name: options[name].parse(value, name) for name, value in flags.items()}
    return Result(run_analyze(team or Team(), job, parsed, Listener()))


def kalman_mean(prior, predicted, values, error=0.5):
    """Members run along the first axis of `prior`, and of `predicted`, which is (members, observations)."""
    x, y = prior - prior.mean(axis=0), predicted - predicted.mean(axis=0)
    total = y.T @ y / (len(y) - 1) + error**2 * np.eye(y.shape[1])
    weights = y @ np.linalg.solve(total, np.asarray(values) - predicted.mean(axis=0)) / (len(y) - 1)
    return prior.mean(axis=0) + np.tensordot(weights, x, 1)


def on_root(team, make):
    """Let the root make the files, and give every rank what it returned."""
    return team.broadcast(make() if team.is_root else None)
