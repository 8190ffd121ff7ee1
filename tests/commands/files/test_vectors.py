"""Vectors turned to east and north, and the other functions of fields. Fields are linear or constant."""

import gsw
import numpy as np
import pytest
from numpy.testing import assert_allclose

from parsmenkf.errors import InputError
from tests.support.files import EAST, NORTH, analyze, lon_lat, write_job, write_members, write_obs

TURN = np.radians(50)
COS, SIN = np.cos(TURN), np.sin(TURN)
SPEED = {"units": "m s-1"}
TURNED = '[ensemble.derived]\neast = "eastward(u, v{0})"\nnorth = "northward(u, v{0})"\n'


def place(j, i):
    return 10 + 0.02 * (i * COS - j * SIN), 0.02 * (i * SIN + j * COS)


def current(lon, lat):
    return 1 + 10 * (lon - 10) + 20 * lat, -2 + 30 * (lon - 10) - 10 * lat


def c_grid(k, first, extra, placed="tuv"):
    """u[i] lies at i + first, and there are `extra` more of them than of cells."""
    fields = {}
    for name, (dj, di) in {"t": (0, 0), "u": (0, first), "v": (first, 0)}.items():
        j, i = np.mgrid[: 6 + extra * bool(dj), : 7 + extra * bool(di)]
        lon, lat = place(j + dj, i + di)
        east, north = current(lon, lat)
        dims = f"y{'v' * bool(dj and extra)} x{'u' * bool(di and extra)}"
        values = {"t": lat, "u": east * COS + north * SIN, "v": north * COS - east * SIN}[name] + k - 1.5
        if name in placed:
            fields |= {f"lon_{name}": (dims, lon, EAST), f"lat_{name}": (dims, lat, NORTH)}
        fields[name] = (dims, values, SPEED | {"coordinates": f"lon_{name} lat_{name}" * (name in placed)})
    return fields


def predicted(folder, text, variables, rows, names, columns="lon,lat"):
    members = write_members(folder, variables)
    found = []
    for name in names:
        (folder / name).mkdir()
        files = {"ensemble": members, "obs": write_obs(folder / name, rows, columns, name)}
        result = analyze(folder / name, **files, job=write_job(folder, text))
        found.append(result.column("prior_mean"))
    return np.array(found)


POINTS = np.array([place(2.3, 3.6), place(3.5, 2.2)])
ROWS = [(*point, 1) for point in POINTS]


@pytest.mark.parametrize(
    ("first", "extra", "placed"),
    [(-0.5, 1, "tuv"), (0.5, -1, "tuv"), (0.5, 0, "tuv"), (-0.5, 0, "tuv"), (-0.5, 1, "t"), (0.5, 0, "uv")],
)
@pytest.mark.parametrize("angle", ["", ", radians(50)"])
def test_that_staggered_components_are_turned_to_east_and_north(tmp_path, first, extra, placed, angle):
    def fields(k):
        every = c_grid(k, first, extra, placed)
        return {name: own for name, own in every.items() if name != "t" or "t" in placed}

    found = predicted(tmp_path, TURNED.format(angle), fields, ROWS, ["east", "north"])
    assert_allclose(found, current(*POINTS.T), atol=1e-3)


def test_that_an_offset_can_be_stated_where_all_fields_have_the_centres_positions(tmp_path):
    text = '[ensemble.attributes]\nu = { cell_offset = "0.5 0" }\nv = { cell_offset = "0 0.5" }\n'
    found = predicted(tmp_path, text + TURNED.format(""), lambda k: c_grid(k, 0.5, 0, "t"), ROWS, ["east"])
    assert_allclose(found[0], current(*POINTS.T)[0], atol=1e-3)


def test_that_a_periodic_grid_wraps_and_a_wall_counts_as_still_water_but_land_stays_land(tmp_path):
    u, v = np.tile([1.0, 2, np.nan, np.nan, 5, 7], (4, 1)), np.zeros((4, 6))
    v[:, 3] = np.nan

    def fields(k):
        lon, lat = np.arange(6) * 60.0, np.arange(4) * 10.0
        axes = {"xh": ("xh", lon, EAST), "xq": ("xq", lon + 30, EAST), "yh": ("yh", lat, NORTH)}
        axes["yq"] = ("yq", lat + 5, NORTH)
        return axes | {
            "t": ("yh xh", np.full((4, 6), k + 0.0)),
            "u": ("yh xq", u + k - 1.5),
            "v": ("yq xh", v),
        }

    rows = [(0, 10, 1), (120, 10, 1), (180, 10, 1)]
    assert_allclose(predicted(tmp_path, TURNED.format(""), fields, rows, ["east"])[0], [4, 1, np.nan])


@pytest.mark.parametrize(
    ("name", "partner", "said"),
    [
        ("water_u", "water_v", {}),
        ("ugrd", "other", {}),
        ("first", "second", {"long_name": "U-component of wind"}),
        ("first", "second", {"standard_name": "eastward_wind", "GRIB_uvRelativeToGrid": 1}),
    ],
)
@pytest.mark.long
def test_that_a_component_is_known_by_any_evidence_and_the_remedies_work(tmp_path, name, partner, said):
    def fields(k):
        own = c_grid(k, 0, 0, "t")
        return {n: own[n] for n in ("lon_t", "lat_t")} | {
            name: (*own["u"][:2], SPEED | said),
            partner: own["v"],
        }

    text = f'[ensemble.derived]\neast = "eastward({name}, {partner})"\nsame = "{name}"'
    with pytest.raises(InputError, match="would need rotating"):
        predicted(tmp_path, text, fields, ROWS, [name])
    east, north = current(*POINTS.T)
    found = predicted(tmp_path, text, fields, ROWS, ["east", "same"])
    assert_allclose(found, [east, east * COS + north * SIN], atol=1e-3)


def sea(k):
    depth = np.array([0.0, 2000, 4000])
    warm = 10 - depth[:, None, None] / 500 + np.zeros((4, 5)) + k - 1.5
    said = {"standard_name": "sea_water_potential_temperature"}
    return lon_lat() | {"depth": ("depth", depth, {"units": "m"}), "pt": ("depth lat lon", warm, said)}


def test_that_sea_water_is_converted_at_a_fields_own_depths(tmp_path):
    text = """[ensemble.derived]
    theta = "standard(sea_water_potential_temperature)"
    situ = "t_from_CT(35, CT_from_pt(35, theta), p_from_z(-depth(theta), lat(theta)))"
    """
    found = predicted(tmp_path, text, sea, [(20, 0, 4000, 2)], ["situ"], "lon,lat,depth")
    assert_allclose(gsw.pt0_from_t(35, found, 4060), 2, atol=2e-3)
    assert found > 2.3


def test_that_a_floats_pressure_is_converted_to_depth(tmp_path):
    found = predicted(tmp_path, "", sea, [(20, 0, 1000, 2)], ["pt"], "lon,lat,pressure (dbar)")
    assert_allclose(found, 10 - 992.1 / 500, atol=1e-3)  # UNESCO's table, at the equator
