"""Writers of small observation files, and a short way to read them."""

import math
from datetime import UTC, datetime
from pathlib import Path

import netCDF4
import numpy as np

from parsmenkf.formats.observations.read import read_observations
from parsmenkf.formats.observations.source import parse_source


def seconds(*parts):
    return datetime(*parts, tzinfo=UTC).timestamp()


def source(files, **keys):
    files = [str(file) for file in files] if isinstance(files, list) else str(files)
    return parse_source({"files": files, **keys}, "job.toml", Path())


def read(files, *, axes=(), window=None, calendar="standard", warnings=None, team=None, **keys):
    warn = [].append if warnings is None else warnings.append
    return read_observations([source(files, **keys)], axes, window, warn, calendar, team=team)


def gathered(team, items):
    return [item for own in team.allgather(items) for item in own]


def save(folder, content, name="obs.csv"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def columns(table):
    """Return everything that a table says, but for the rows' places, in a form that compares with ==."""
    numbers = {name: getattr(table, name) for name in ("level", "time", "value", "error")} | table.position
    texts = ("variable", "level_kind", "level_units", "units", "id", "status")
    return {name: [None if math.isnan(x) else x for x in at.tolist()] for name, at in numbers.items()} | {
        name: getattr(table, name).tolist() for name in texts
    }


def obs_seq_text(rows, kind="RADIOSONDE_TEMPERATURE"):
    """Rows are (lon, lat, pressure in Pa, value, standard deviation), all at 2017-01-01 06:00."""
    days = (datetime(2017, 1, 1) - datetime(1601, 1, 1)).days
    text = (
        f" obs_sequence\nobs_type_definitions\n   1\n   9 {kind}\n  num_copies: 1  num_qc: 1\n"
        f"  num_obs: {len(rows)}  max_num_obs: {len(rows)}\nobservation\nData QC\n"
        f"  first: 1  last: {len(rows)}\n"
    )
    for key, (lon, lat, pressure, value, error) in enumerate(rows, 1):
        text += (
            f" OBS {key}\n {value!r}\n 0.0\n {key - 1 or -1} {key + 1 if key < len(rows) else -1} -1\n"
            f"obdef\nloc3d\n {math.radians(lon % 360)!r} {math.radians(lat)!r} {pressure!r} 2\n"
            f"kind\n 9\n 21600 {days}\n {error**2!r}\n"
        )
    return text


def write_netcdf(path, variables, format="NETCDF4"):
    """`variables` maps a path to (dimensions, stored values) and, optionally, attributes."""
    with netCDF4.Dataset(path, "w", format=format) as dataset:
        for name, (dimensions, values, *rest) in variables.items():
            values, attributes = np.asarray(values), dict(*rest)
            for dimension, size in zip(dimensions.split(), values.shape, strict=True):
                if dimension not in dataset.dimensions:
                    dataset.createDimension(dimension, size)
            is_text = values.dtype.kind == "U"
            fill = attributes.pop("_FillValue", None)
            dtype = str if is_text else values.dtype
            variable = dataset.createVariable(name, dtype, dimensions.split(), fill_value=fill)
            variable.set_auto_maskandscale(False)
            variable.setncatts(attributes)
            variable[...] = values.astype(object) if is_text else values
    return path


def write_ioda(path, rows, quantity="airTemperature", more=()):
    """The same rows as `obs_seq_text` takes."""
    lon, lat, pressure, value, error = np.array(rows, float).T
    time = np.full(len(rows), int(seconds(2017, 1, 1, 6)))
    variables = {
        "MetaData/longitude": ("Location", lon),
        "MetaData/latitude": ("Location", lat),
        "MetaData/pressure": ("Location", pressure, {"units": "Pa"}),
        "MetaData/dateTime": ("Location", time, {"units": "seconds since 1970-01-01T00:00:00Z"}),
        f"ObsValue/{quantity}": ("Location", value, {"units": "K"}),
        f"ObsError/{quantity}": ("Location", error),
    }
    return write_netcdf(path, variables | dict(more))
