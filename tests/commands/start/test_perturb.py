"""The noise against its stated statistics, and the members' files against the state's."""

import json

import h5py
import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from parsmenkf.cli.main import main
from parsmenkf.errors import InputError
from tests.support.files import EAST, NORTH, analyze, lon_lat, on_root, read_nc, write_job, write_nc
from tests.support.start import TABLES, perturb

DEPTH = {"units": "m", "positive": "down"}


def plane(size=160):
    return {axis: (axis, np.arange(size) * 2.0, {"units": "km"}) for axis in "xy"}


def correlation(first, second):
    return np.mean(first * second) / np.sqrt(np.mean(first**2) * np.mean(second**2))


def gaussian(distance, length):
    return np.exp(-0.5 * (distance / length) ** 2)


def arcs(lon, lat):
    """Return the great-circle distances of all pairs in km, by the haversine."""
    lon, lat = np.radians(lon), np.radians(lat)
    across = np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon[:, None] - lon) / 2) ** 2
    return 2 * 6371 * np.arcsin(np.sqrt(np.sin((lat[:, None] - lat) / 2) ** 2 + across).clip(0, 1))


def assert_correlated(noise, distances, length, tolerance):
    """`noise` is (members, points). Pairs are taken together by their distance."""
    found, bins = np.cov(noise.T), np.rint(1.5 * distances / length)
    for step in range(5):
        pairs = bins == step
        assert abs(np.mean(found[pairs] - gaussian(distances[pairs], length))) < tolerance


def test_that_each_field_on_a_plane_is_gaussian_with_the_stated_spread_and_correlation(tmp_path):
    state = write_nc(tmp_path / "s.nc", plane(300) | dict.fromkeys("ab", ("y x", np.full((300, 300), 7.0))))
    result = perturb(tmp_path / "out", state, "--members 5 --std a=0.5 b=2 --length 4 --seed 1")
    a, b = result.members("a") - 7, result.members("b") - 7
    assert [path.parent.name for path in sorted(tmp_path.glob("out/members/*/s.nc"))][::4] == [
        "mem001",
        "mem005",
    ]
    assert_allclose([a.mean(axis=0), b.mean(axis=0)], 0, atol=1e-13)
    assert_allclose(
        np.sqrt([a.var(axis=0, ddof=1).mean(), b.var(axis=0, ddof=1).mean()]), [0.5, 2], rtol=0.015
    )
    assert_allclose(np.cov(a.reshape(5, -1)) / 0.25, np.eye(5) - 1 / 5, atol=0.04)
    assert abs(correlation(a, b)) < 0.02
    for field in a:
        assert abs(np.mean(field**4) / np.mean(field**2) ** 2 - 3) < 0.15
        for down, right in [(0, 1), (2, 0), (2, 2), (0, 4), (8, 0), (0, 37)]:
            found = correlation(field[down:, right:], field[: 300 - down, : 300 - right])
            assert abs(found - gaussian(2 * np.hypot(down, right), 4)) < 0.035


@pytest.mark.parametrize(
    "kind",
    ["rectilinear", "mesh", *(pytest.param(k, marks=pytest.mark.long) for k in ("curvilinear", "scattered"))],
)
def test_that_the_length_is_in_km_on_the_sphere(tmp_path, kind):
    lon, lat = np.meshgrid(np.arange(0, 360, 10.0), np.linspace(-90, 90, 25))
    dims, grid = "lat lon", lon_lat(lon[0], lat[:, 0])
    if kind == "curvilinear":
        dims, lon = "j i", lon + lat / 3
    elif kind != "rectilinear":
        turns = np.arange(900.0)
        dims, lon, lat = "n", turns * 137.50776 % 360, np.degrees(np.arcsin((turns + 0.5) / 450 - 1))
    if kind != "rectilinear":
        grid = {"lon": (dims, lon, EAST), "lat": (dims, lat, NORTH)}
    described = {"coordinates": "lon lat"}
    if kind == "mesh":
        topology = {"cf_role": "mesh_topology", "topology_dimension": 2, "node_coordinates": "lon lat"}
        cells = np.arange(860, dtype="i4")[:, None] + np.array([0, 13, 34], "i4")
        grid |= {"mesh": ("", 0, topology | {"face_node_connectivity": "cells"}), "cells": ("f three", cells)}
        described = {"mesh": "mesh", "location": "node"}
    state = write_nc(tmp_path / "s.nc", grid | {"t": (dims, np.ones(lon.shape), described)})
    noise = perturb(tmp_path / "out", state, "--members 30 --std t=1 --length 900 --seed 2").members() - 1
    if lon.ndim == 2:  # a pole is one point, and its crowd would outweigh the rest
        assert_allclose(noise[:, [0, -1]] - noise[:, [0, -1], :1], 0, atol=1e-9)
        assert abs(correlation(noise[:, 8:17, 0], noise[:, 8:17, -1]) - gaussian(1050, 900)) < 0.15
        noise, lon, lat = noise[:, 3:-3], lon[3:-3], lat[3:-3]
    assert_correlated(noise.reshape(30, -1), arcs(lon.ravel(), lat.ravel()), 900, 0.05)


@pytest.mark.parametrize(("axis", "columns"), [("x", 24), ("x", 8), ("lon", 24)])
def test_that_the_noise_runs_across_a_periodic_seam(tmp_path, axis, columns):
    step = 2 if axis == "x" else 6371 * np.radians(0.02)
    grid = plane(1500) | {"x": ("x", np.arange(columns) * 2.0, {"units": "km"})}
    grid = grid if axis == "x" else lon_lat(np.arange(columns) * 0.02, np.arange(-750, 750) * 0.02)
    dims = "y x" if axis == "x" else "lat lon"
    state = write_nc(tmp_path / "s.nc", grid | {"t": (dims, np.ones((1500, columns)))})
    job = write_job(tmp_path, f"[ensemble]\nperiod.{axis} = {columns * (2 if axis == 'x' else 0.02)}")
    words = f"--members 8 --std t=1 --length {2 * step} --seed 3 --job {job}"
    noise = perturb(tmp_path / "out", state, words).members() - 1
    assert abs(noise.var(axis=0, ddof=1).mean() - 1) < 0.05
    for first, second in [(noise[..., -1], noise[..., 1]), (noise[:, 2:], noise[:, :-2])]:
        assert abs(correlation(first, second) - gaussian(2, 2)) < 0.04


def test_that_levels_share_their_noise_unless_a_vertical_length_is_given(tmp_path):
    depths = np.array([0.0, 30, 50, 100, 4000])
    fields = {"t": ("x z y", np.ones((70, 5, 70))), "ssh": ("y x", np.ones((70, 70)))}
    state = write_nc(tmp_path / "s.nc", plane(70) | fields | {"z": ("z", depths, DEPTH)})
    words = "--members 4 --std t=1 ssh=1 --length 2 --seed 4"
    same = perturb(tmp_path / "same", state, words).members()
    assert_array_equal(same, same[:, :, :1].repeat(5, axis=2))
    noise = perturb(tmp_path / "out", state, f"{words} --vertical-length 0.05km").members() - 1
    found = np.cov(np.moveaxis(noise, 2, 0).reshape(5, -1)) * 4 / 3
    assert_allclose(found, gaussian(depths[:, None] - depths, 50), atol=0.06)


def test_that_a_vertical_length_follows_levels_that_a_formula_gives(tmp_path):
    floor = np.where(np.arange(120) < 60, 100.0, 400.0) * np.ones((120, 1))
    fields = {"t": ("s y x", np.ones((2, 120, 120))), "h": ("y x", floor), "sigma": ("s", [0.25, 0.5])}
    state = write_nc(tmp_path / "s.nc", plane(120) | fields)
    keys = 'members = 4\nstd = { t = 1 }\nlength = 2\nvertical_length = "50 m"\nseed = 5\n'
    job = write_job(tmp_path, keys + '[ensemble]\ncoordinates.t.depth = "h * sigma"')
    result = perturb(tmp_path / "out", state, f"--job {job}")
    top, below = np.moveaxis(result.members() - 1, 1, 0)
    for part, apart in [(slice(0, 60), 25), (slice(60, None), 100)]:
        assert abs(correlation(top[..., part], below[..., part]) - gaussian(apart, 50)) < 0.04
    assert_array_equal(result.members("h"), [floor] * 4)


def test_that_tiles_in_several_files_get_the_noise_of_the_whole(tmp_path):
    lon, lat = np.meshgrid(np.arange(12.0), np.arange(6.0))

    def write(path, part, name):
        grid = {"lon": ("j i", lon[:, part], EAST), "lat": ("j i", lat[:, part], NORTH)}
        write_nc(tmp_path / path, grid | {name: ("j i", lon[:, part], {"coordinates": "lon lat"})})

    for name in "tq":
        write(f"whole/{name}.nc", slice(None), name)
        for tile in (1, 2):
            write(f"tiled/{name}.tile{tile}.nc", slice(6 * tile - 6, 6 * tile), name)
    words = "--members 3 --std t=1 q=2 --length 200 --seed 6"
    whole, tiled = (perturb(tmp_path / f"{own}-out", tmp_path / own, words) for own in ("whole", "tiled"))
    for name in "tq":
        parts = [tiled.members(name, f"*/{name}.tile{tile}.nc") for tile in (1, 2)]
        assert_array_equal(np.concatenate(parts, axis=2), whole.members(name, f"*/{name}.nc"))
        assert (parts[0] != lon[:, :6]).all()


def test_that_halos_and_time_levels_in_a_group_follow_the_noise(tmp_path):
    inner = np.random.default_rng(0).normal(size=(4, 5))
    with h5py.File(tmp_path / "s.h5", "w") as file:
        file["core/t"] = np.pad(inner, [(0, 0), (2, 2)], "wrap")[..., None] + np.arange(3)
        file["core/tau"] = 1
    grid = write_nc(tmp_path / "grid.nc", lon_lat())
    select = 'select = { lon = "2:-2", n = { index = "tau", others = "shift" } }'
    job = write_job(tmp_path, f'[ensemble]\ndimensions."core/t" = "lat lon n"\n{select}')
    words = f"--members 3 --std core/t=1 --length 900 --job {job} --grid {grid}"
    stored = perturb(tmp_path / "out", tmp_path / "s.h5", words).members("core/t", "*/s.h5")
    noise = stored[:, :, 2:-2, 1] - 1 - inner
    assert noise.all()
    assert_allclose(noise.mean(axis=0), 0, atol=1e-13)
    assert_allclose(stored, np.pad(inner + noise, [(0, 0), (0, 0), (2, 2)], "wrap")[..., None] + np.arange(3))


def sea(folder):
    wet = np.arange(20).reshape(4, 5) > 2
    packed = {"scale_factor": 0.01, "add_offset": 10.0, "_FillValue": np.int16(-32767)}
    return write_nc(
        folder / "s.nc",
        {
            **lon_lat(),
            "time": ("time", [0.0, 1], {"units": "days since 2020-01-01"}),
            "mask_rho": ("lat lon", wet * 1.0),
            "t": ("time lat lon", np.full((2, 4, 5), 3.0, "f4")),
            "ice": ("lat lon", np.full((4, 5), 0.9), {"valid_max": 1.0}),
            "packed": ("lat lon", np.where(np.eye(4, 5), -32767, 32700).astype("i2"), packed),
            "h": ("lat lon", np.full((4, 5), 50.0)),
            "drag": ("", 0.5),
            "clock": ("time", [0.0, 24], {"units": "hours since 2020-01-01"}),
            "adrift": ("p q", np.ones((2, 3))),
        },
    )


def test_that_land_bounds_records_and_the_source_are_respected(tmp_path):
    state = sea(tmp_path)
    before, words = state.read_bytes(), "--std t=1,ice=1 packed=5 drag=0.1 --bounds ice=0: --time 2020-01-01"
    result = perturb(tmp_path / "out", state, f"--members 6 --length 500 --seed 7 {words}")
    t, ice, packed, drag = map(result.members, ("t", "ice", "packed", "drag"))
    assert state.read_bytes() == before
    assert_array_equal(t != 3, [[np.arange(20).reshape(4, 5) > 2, np.zeros((4, 5))]] * 6)
    assert (ice.min(), ice.max()) == (0, 1)
    assert result.summary["variables"]["ice"]["clipped"] == np.isin(ice, (0, 1)).sum()
    assert_allclose(packed.mean(axis=0), read_nc(state, "packed"), atol=0.01)
    assert 3 < np.nanstd(packed) < 7
    assert [text[:37] for text in result.heard.warnings] == ["The noise takes packed beyond the ran"]
    assert_allclose(drag.mean(), 0.5)
    assert 0.02 < drag.std() < 0.3
    assert (result.members("h") == 50).all()


def test_that_a_seed_gives_one_ensemble_on_any_ranks(team, mpi_tmp_path):
    words = "--members 5 --std t=1 --length 900 --seed"

    def alone():
        state = sea(mpi_tmp_path)
        return state, [perturb(mpi_tmp_path / f"{n}", state, f"{words} {n}").members() for n in (8, 9)]

    state, (expected, other) = on_root(team, alone)
    assert_array_equal(perturb(mpi_tmp_path / "out", state, f"{words} 8", team).members(), expected)
    assert (other != expected).any()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--length 9", "needs --members N and --std"),
        ("--members 1 --std t=1 --length 9", "at least 2"),
        ("--members 3 --std t=1", "needs --length"),
        ("--members 3 --std t --length 9", "Write VAR=STD"),
        ("--members 3 --std t=1 t=2 --length 9", "once for each"),
        ("--members 3 --std t=-1 --length 9", "above 0"),
        ("--members 3 --std icee=1 --length 9", "no variable 'icee'. Did you mean 'ice'"),
        ("--members 3 --std h=1 --length 9 --job JOB", "h is fixed"),
        ("--members 3 --std twice=1 --length 9 --job JOB", "worked out from t"),
        ("--members 3 --std lon=1 --length 9", "lon is a coordinate"),
        ("--members 3 --std clock=1", "clock is a date"),
        ("--members 3 --std t=1 --length 9km", "Leave out the unit. It is km on the sphere"),
        ("--members 3 --std adrift=1 --length 9", "adrift has no position"),
        ("--members 3 --std drag=1 --length 9", "length does nothing"),
        ("--members 3 --std t=1 --length 1e-30", "too short"),
        ("--members 3 --std t=1 --length 9 --vertical-length 5", "vertical_length does nothing"),
        ("--members 3 --std t=1 --length 9 --bounds ice=0:1", "not perturbed"),
        ("--members 3 --std t=1e-12 --length 9", "stores t in steps of .* would remove"),
        ("--members 3 --std packed=1e-5 --length 9", "stores packed in steps of 0.01"),
        ("--members 3 --std t=1 --length 9 --bounds t=3:3", "t has no cell that could"),
    ],
)
def test_that_bad_settings_are_refused_and_leave_nothing(tmp_path, words, message):
    job = write_job(tmp_path, '[ensemble]\nfixed = ["h"]\nderived.twice = "2 * t"')
    with pytest.raises(InputError, match=message):
        perturb(tmp_path / "out", sea(tmp_path), words.replace("JOB", str(job)))
    assert not (tmp_path / "out").exists()


def test_that_an_ensemble_is_neither_taken_for_a_state_nor_overwritten(tmp_path, capsys):
    state, words = sea(tmp_path), "--members 2 --std t=1 --length 900"
    first = perturb(tmp_path / "out", state, words).members()
    for source, more, message in [
        (state, "", "already holds results"),
        (tmp_path / "out/members/mem*/s.nc", "", "takes one state, but mem001 and mem002 are two"),
        (tmp_path / "out/members/mem001/s.nc", "--overwrite", "inputs are never modified"),
    ]:
        with pytest.raises(InputError, match=message):
            perturb(tmp_path / "out", source, f"{words} {more}")
    assert (perturb(tmp_path / "out", state, f"{words} --overwrite").members() != first).any()
    with pytest.raises(InputError, match=r"or their folders, as '.*/out/members/mem\*'"):
        analyze(tmp_path, ensemble=str(tmp_path / "out"), obs=str(state), out=str(tmp_path / "analysis"))
    assert main(["report", str(tmp_path / "out")]) == 2
    assert "analyze" in capsys.readouterr().err


@pytest.mark.long
@pytest.mark.parametrize("table", {state: name for name, state in TABLES.items()}.values())
def test_that_every_field_of_a_real_file_gets_its_spread(tmp_path, shared_data, capsys, table):
    folder, (files, grid) = (shared_data / "models" / table).parent, TABLES[table]
    words = f"--grid {folder / grid}" if grid else ""
    assert main(["inspect", "--json", "--ensemble", str(folder / files), *words.split()]) == 0
    found = json.loads(capsys.readouterr().out)["variables"]
    names = [name for name, own in found.items() if own["role"] == "analysed" and own["position"]]
    words += f" --members 8 --length 0.001 --seed 1 --std {'=0.5 '.join(names)}=0.5"
    result = perturb(tmp_path / "out", folder / files, words)
    for source in sorted(folder.glob(files)):
        with netCDF4.Dataset(source) as file:
            held = [name for name in names if name in file.variables]
        for name in (name for name in held if not result.summary["variables"][name]["clipped"]):
            members, state = result.members(name, f"*/{source.name}"), read_nc(source, name)
            spread = members.std(axis=0, ddof=1)
            assert_allclose(members.mean(axis=0), state, atol=0.01, rtol=1e-6)
            assert abs(np.sqrt(np.mean(spread[spread > 0.01] ** 2)) - 0.5) < 0.1


@pytest.mark.parametrize(("bounds", "warned"), [("273:300", True), ("3:", False)])
def test_that_bounds_which_clip_every_value_earn_a_warning(tmp_path, bounds, warned):
    result = perturb(tmp_path / "out", sea(tmp_path), f"--members 4 --std t=1 --length 9 --bounds t={bounds}")
    assert any("Every value of t was clipped" in text for text in result.heard.warnings) == warned
