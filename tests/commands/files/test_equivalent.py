"""One physical ensemble and one set of observations, written in many ways, give one analysis."""

import netCDF4
import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from parsmenkf.errors import InputError
from tests.support.files import analyze, kalman_mean

LON, LAT, DEPTH = np.array([-20.0, -10, 0, 10, 20]), np.array([30.0, 35, 40, 45]), np.array([5.0, 50, 200])
PRIOR = 12 + np.random.default_rng(0).normal(size=(5, 3, 4, 5))  # degC, as (member, depth, lat, lon)
SITES = np.array([[20.0, 37, -13], [120, 41, 4], [5, 33, 17]])  # depth, lat, lon
VALUES, ERROR = np.array([12.8, 11.1, 12.4]), 0.5
CAUSES = ("radians as well as degrees", "Convert it, as scale and offset")  # the second under a stored name


class Choices:
    """Draws each choice, and remembers them for the report of a failure."""

    def __init__(self, seed):
        self.rng, self.made = np.random.default_rng(seed), []

    def __call__(self, *options):
        self.made.append(options[self.rng.integers(len(options))])
        return self.made[-1]


def axes(pick):
    """Return the name, values and attributes of the depth, the latitude and the longitude."""
    scale, unit = pick((1, "m"), (1, "meters"), (100, "cm"), (1e-3, "km"))
    name, sign, said = pick(
        ("depth", 1, {}),
        ("lev", 1, {"positive": "down"}),
        ("z", -1, {"positive": "up"}),
        ("k", 1, {"standard_name": "depth", "axis": "Z"}),
        ("depth", -1, {"positive": "up"}),
    )
    lon = pick(LON, LON % 360, LON + 360)
    names, factors, units = pick(
        (("lat", "lon"), (1, 1), ("", "")),
        (("b", "a"), (1, 1), ("degrees_north", "degrees_east")),
        (("y", "x"), (1, 1), ("degree_N", "degreeE")),
        (("latitude", "longitude"), (1, -1), ("degrees", "degrees_west")),
        (("nav_lat", "nav_lon"), (-1, 1), ("degrees_south", "degrees")),
        (("lat", "lon"), (np.pi / 180, np.pi / 180), ("radians", "rad")),
        (("lat", "lon"), (np.pi / 180, np.pi / 180), ("", "")),
    )
    lon = LON if factors[0] < 1 and not units[0] else lon
    across = zip(names, (LAT, lon), factors, units, strict=True)
    return [
        (name, sign * scale * DEPTH, {"units": unit, **said}),
        *((own, values * factor, {"units": text} if text else {}) for own, values, factor, text in across),
    ]


def write_members(folder, pick, kept):
    """Return the variable's name, and what reads its analysis in degC as (member, depth, lat, lon)."""
    coordinates, order = axes(pick), pick.rng.permutation(3)
    flips = tuple(slice(None, None, pick(1, -1)) for _ in range(3))
    name, said = pick(("temp", {}), ("thetao", {}), ("v17", {"standard_name": "sea_water_temperature"}))
    offset, unit = pick((0, "degC"), (0, "Celsius"), (0, "deg C"), (273.15, "K"), (273.15, "kelvin"))
    group, packed, timed = pick("", "ocean"), pick(False, True), pick(False, True)
    lone = [axis for axis in range(3) if len(coordinates[axis][1][kept[axis]]) == 1]
    scalar = lone if pick(False, True) else []
    order = [axis for axis in order if axis not in scalar]
    for member, values in enumerate(PRIOR):
        with netCDF4.Dataset(folder / f"mem{member}.nc", "w") as file:
            home = file.createGroup(group) if group else file
            for axis, (own, numbers, attributes) in enumerate(coordinates):
                numbers = numbers[kept[axis]][flips[axis]]
                dims = () if axis in scalar else (home.createDimension(own, len(numbers)).name,)
                home.createVariable(own, "f8", dims).setncatts(attributes)
                home[own][...] = numbers
            dims = [home.createDimension("time", 1).name] if timed else []
            field = home.createVariable(
                name, "i4" if packed else "f8", dims + [coordinates[k][0] for k in order]
            )
            field.setncatts(
                {"units": unit, **said, "coordinates": " ".join(coordinates[k][0] for k in scalar)}
            )
            field.setncatts({"scale_factor": 1e-8, "add_offset": 12 + offset} if packed else {})
            field[...] = (values[kept][flips] + offset).transpose([*scalar, *order]).reshape(field.shape)

    def read(path):
        with netCDF4.Dataset(path) as file:
            stored = np.array((file[group] if group else file)[name][...]) - offset
        shape = [PRIOR[0][kept].shape[axis] for axis in (*scalar, *order)]
        return stored.reshape(shape).transpose(np.argsort([*scalar, *order]))[flips]

    return name, read


def write_observations(path, pick, name, sites):
    bare = "depth" if pick.made[1][0] == 1 else "DEPTH (metres)"  # with no units it is in the grid's
    level, factor = pick((bare, 1), ("depth (m)", 1), ("Depth [km]", 1e-3), ("depth (cm)", 100))
    lon, lat = pick(("lon", "lat"), ("Longitude", "Latitude"))
    scale, offset, unit = pick((1, 0, "degC"), (1, 273.15, "K"), (1.8, 32, "degF"), (1, 0, "degrees_Celsius"))
    columns = {
        "variable": [pick(name, "sea_water_temperature", "waterTemperature", "ARGO_TEMPERATURE")]
        * len(sites),
        lon: sites[:, 2] % 360 if pick(False, True) else sites[:, 2],
        lat: sites[:, 1],
        level: sites[:, 0] * factor,
        "value": VALUES * scale + offset,
        "error": [ERROR * scale] * len(sites),
        "units": [unit] * len(sites),
    }
    names, separator = pick.rng.permutation(list(columns)), pick(",", ";", "\t")
    rows = [[str(columns[own][row]) for own in names] for row in pick.rng.permutation(len(sites))]
    path.write_text("".join(separator.join(row) + "\n" for row in [names, *rows]))
    return str(path)


def outcome(folder, seed):
    """Return the largest error of the analysed mean, or None if the files were refused with a cause."""
    folder.mkdir()
    pick, whole = Choices(seed), slice(None)
    kept = pick((whole,) * 3, (whole,) * 3, (slice(1, 2), whole, whole), (whole, slice(2, 3), whole))
    grid = [values[own] for values, own in zip((DEPTH, LAT, LON), kept, strict=True)]
    sites = np.stack([np.clip(SITES[:, k], own.min(), own.max()) for k, own in enumerate(grid)], axis=1)
    prior = PRIOR[(whole, *kept)]
    predicted = np.array([RegularGridInterpolator((DEPTH, LAT, LON), member)(sites) for member in PRIOR])

    name, read = write_members(folder, pick, kept)
    observations = write_observations(folder / "obs.csv", pick, name, sites)
    try:
        result = analyze(folder, ensemble=str(folder / "mem*.nc"), obs=observations)
    except InputError as refusal:
        assert any(cause in str(refusal) for cause in CAUSES), (str(refusal), pick.made)
        return None
    assert not result.summary["warnings"], (result.summary["warnings"], pick.made)
    mean = np.mean([read(path) for path in (result.folder / "members").glob("*.nc")], axis=0)
    error = np.abs(mean - kalman_mean(prior, predicted, VALUES, ERROR)).max()
    assert error < 1e-6, (seed, pick.made)
    return error


@pytest.mark.parametrize("batch", range(4))
@pytest.mark.long
def test_that_every_way_to_write_the_same_facts_gives_the_same_analysis(tmp_path, batch):
    errors = [outcome(tmp_path / str(seed), seed) for seed in range(15 * batch, 15 * batch + 15)]
    assert errors.count(None) <= 7
