"""Derived quantities, and levels that move with the member. Fields are linear, so the answers are exact."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from parsmenkf.errors import InputError
from parsmenkf.observations.interpolation import search_columns
from tests.support.files import (
    EAST,
    LAT,
    LON,
    analyze,
    kalman_mean,
    lon_lat,
    on_root,
    random_members,
    write_job,
    write_members,
    write_nc,
    write_obs,
)

X, Y = np.meshgrid(LON, LAT)
U, V, NOISE = random_members(), random_members(seed=2), random_members(5, 4, 5, seed=3)
S, FLOOR = np.linspace(-0.9, -0.1, 5), 100 + X + 2 * Y
K = np.s_[:, None, None]
DEPTHS = -S[K] * (FLOOR + U[:, None])  # (member, level, lat, lon), with U as the surface
SIGMA = '[ensemble.coordinates.t]\ndepth = "-s * (h + zeta)"\n'


def sea(k, t=None):
    fields = {"h": ("lat lon", FLOOR), "zeta": ("lat lon", U[k]), "s": ("s", S, {"long_name": "sigma"})}
    return {**lon_lat(), **fields, "t": ("s lat lon", DEPTHS[k] ** 2 / 100 + NOISE[k] if t is None else t[k])}


def in_own_column(values, depth, row=1, column=1):
    return np.array(
        [
            np.interp(-depth, -z[:, row, column], v[:, row, column])
            for z, v in zip(DEPTHS, values, strict=True)
        ]
    )


T = DEPTHS**2 / 100 + NOISE


def job(folder, text, variables, rows, columns="lon,lat,depth", variable="t"):
    files = {"ensemble": write_members(folder, variables), "obs": write_obs(folder, rows, columns, variable)}
    return {**files, "job": write_job(folder, text)}


def test_that_a_derived_quantity_is_worked_out_at_the_grids_points_and_then_interpolated(team, mpi_tmp_path):
    def make():
        write_nc(mpi_tmp_path / "grid.nc", {"gain": ("lon", LON / 10)})
        text = '[ensemble]\ngrid = "grid.nc"\n[ensemble.derived]\nspeed = "hypot(u, w)"\nw = "gain * v"'
        fields = lambda k: {**lon_lat(), "u": ("lat lon", U[k]), "v": ("lon lat", V[k].T)}  # noqa: E731
        return job(mpi_tmp_path, text, fields, [(22.5, 0, 3)], "lon,lat", "speed")

    result = analyze(mpi_tmp_path, team, **on_root(team, make))

    def predicted(u, v):
        return np.hypot(u, v * LON / 10)[:, 1, 1:3] @ [[0.75], [0.25]]

    assert_allclose(result.members("u").mean(axis=0), kalman_mean(U, predicted(U, V), [3]))
    after = predicted(result.members("u"), result.members("v").mT)
    assert_allclose(result.column("posterior_mean"), after.mean())
    assert list(result.summary["variables"]) == ["u", "v"]


def test_that_each_member_is_searched_in_its_own_column(team, mpi_tmp_path):
    rows = [(25, 0, 40, 15), (20, 0, 2, 1), (20, 0, 119, 1), (20, 0, -1, 1), (29, 0, 112, 1)]
    result = analyze(mpi_tmp_path, team, **on_root(team, lambda: job(mpi_tmp_path, SIGMA, sea, rows)))

    predicted = np.stack([(in_own_column(T, 40) + in_own_column(T, 40, 1, 2)) / 2, T[:, -1, 1, 1]], axis=1)
    assert result.column("status") == ["used", "used", *["outside grid"] * 3]
    assert_allclose(result.column("prior_spread")[:2], predicted.std(axis=0, ddof=1))
    assert_allclose(result.members().mean(axis=0), kalman_mean(T, predicted, [15, 1]))


def test_that_a_formula_that_is_undefined_for_one_member_rejects_the_observation(team, mpi_tmp_path):
    def make():
        fields = lambda k: {**lon_lat(), "u": ("lat lon", np.where(X == 20, k - 0.5, k + 1))}  # noqa: E731
        return job(
            mpi_tmp_path,
            '[ensemble.derived]\nr = "sqrt(u)"',
            fields,
            [(20, 0, 1), (30, 0, 1)],
            "lon,lat",
            "r",
        )

    assert analyze(mpi_tmp_path, team, **on_root(team, make)).column("status") == ["no prediction", "used"]


def test_that_a_staggered_field_takes_the_levels_of_its_neighbours(tmp_path):
    depths = (DEPTHS[..., 1:] + DEPTHS[..., :-1]) / 2

    def variables(k):
        return sea(k) | {"xu": ("xu", LON[1:] - 5, EAST), "flow": ("s lat xu", 3 * depths[k] + k)}

    result = analyze(tmp_path, **job(tmp_path, SIGMA, variables, [(31, 4, 50, 0)], variable="flow"))
    assert_allclose(result.column("prior_mean"), 150 + 1.5)


@pytest.mark.parametrize("falling", [False, True])
def test_that_the_search_passes_over_unknown_levels_and_refuses_a_level_that_is_met_twice(falling):
    levels = np.array([[np.nan, 10, np.nan, 30, 40, np.nan], [25, 10, 20, 30, 40, 50]]).T[..., None]
    levels = levels[::-1] if falling else levels
    wanted = np.array([5, 10, 15, 30, 37, 40, 45.0])
    values, reached = search_columns(levels, 2 * levels, np.array([[0, 1]] * 7), wanted, "altitude")
    assert reached[..., 0].T.tolist() == [[0, 1, 1, 1, 1, 1, 0], [0, 0, 0, 1, 1, 1, 1]]
    assert_allclose(values[reached], np.broadcast_to(2 * wanted[:, None, None], values.shape)[reached])


C = -(S**2)
PS, OROG = 950 + 10 * U, 500 + 10 * X
E = U[:, None]
G1 = 20 * S[K] + (FLOOR - 20) * C[K]
HAIDVOGEL = 0.6 * np.sinh(3 * S) / np.sinh(3) + 0.4 * (np.tanh(3 * (S + 0.5)) / (2 * np.tanh(1.5)) - 0.5)
UPPER = np.arange(5) < 3
SIGMA_Z, ZLEV = np.array([-0.1, -0.5, -0.9, -1, -1]), np.array([0, 0, 0, -60, -80.0])
MIXED = E - np.where(UPPER[K], E + SIGMA_Z[K] * (50 + E), ZLEV[K])
DOUBLE, F = np.array([0.1, 0.5, 0.9, 1.3, 1.9]), 40 + 10 * np.tanh(2 * 0.5 / 20 * (FLOOR - 120))
# By standard name: formula_terms, an observation's column and level, and that coordinate by CF's appendix D.
PARAMETRIC = {
    "ocean_sigma_coordinate": ("sigma: s eta: zeta depth: h", "depth", 40, -S[K] * (FLOOR + E)),
    "ocean_s_coordinate": (
        "s: s eta: zeta depth: h a: three b: share depth_c: hc",
        "depth",
        40,
        E - (E * (1 + S[K]) + 20 * S[K] + (FLOOR - 20) * HAIDVOGEL[K]),
    ),
    "ocean_s_coordinate_g1": (
        "s: s C: c eta: zeta depth: h depth_c: hc",
        "depth",
        40,
        E - (G1 + E * (1 + G1 / FLOOR)),
    ),
    "ocean_s_coordinate_g2": (
        "s: s C: c eta: zeta depth: h depth_c: hc",
        "depth (km)",
        0.04,
        -(E + FLOOR) * (20 * S[K] + FLOOR * C[K]) / (20 + FLOOR) / 1000,
    ),
    "ocean_sigma_z_coordinate": (
        "sigma: sz eta: zeta depth: h depth_c: z1 nsigma: three zlev: zlev",
        "depth",
        55,
        MIXED,
    ),
    "ocean_sigma_z_coordinate ": (
        "sigma: sz9 eta: zeta depth: h depth_c: z1 zlev: zlev9",
        "depth",
        55,
        MIXED,
    ),
    "ocean_double_sigma_coordinate": (
        "sigma: double depth: h z1: z1 z2: z2 a: half href: href k_c: three",
        "depth",
        55,
        0 * E + np.where(UPPER[K], DOUBLE[K] * F, F + (DOUBLE[K] - 1) * (FLOOR - F)),
    ),
    "atmosphere_sigma_coordinate": (
        "sigma: b ps: ps ptop: p0",
        "pressure (hPa)",
        600,
        100 - S[K] * (PS[:, None] - 100),
    ),
    "atmosphere_hybrid_sigma_pressure_coordinate": (
        "a: a b: b ps: ps p0: p0",
        "pressure",
        6e4,
        1e4 * -C[K] - 100 * S[K] * PS[:, None],
    ),
    "atmosphere_hybrid_sigma_pressure_coordinate ": (
        "ap: ap b: b ps: ps",
        "pressure",
        6e4,
        5e3 - 100 * S[K] * PS[:, None],
    ),
    "atmosphere_ln_pressure_coordinate": (
        "p0: p0 lev: s",
        "pressure (hPa)",
        150,
        0 * E + 100 * np.exp(-S[K]),
    ),
    "atmosphere_hybrid_height_coordinate": (
        "a: up b: b orog: orog",
        "altitude",
        2000,
        0 * E + 5e3 * (1 + S[K]) - S[K] * OROG,
    ),
    "atmosphere_hybrid_height_coordinate ": (
        "a: up b: b orog: orog",
        "height",
        2000,
        0 * E + (5e3 - OROG) * (1 + S[K]),
    ),
    "atmosphere_sleve_coordinate": (
        "a: b b1: a b2: c ztop: href zsurf1: h zsurf2: zeta",
        "altitude",
        100,
        -120 * S[K] - C[K] * FLOOR + C[K] * E,
    ),
}


@pytest.mark.parametrize("name", PARAMETRIC)
def test_that_cf_formula_terms_give_the_levels(tmp_path, name):
    terms, column, level, coordinate = PARAMETRIC[name]
    linear = np.log if "pressure" in column else np.asarray

    def variables(k):
        scalars = {"hc": 20.0, "three": 3, "share": 0.4, "z1": 50.0, "z2": 30.0, "half": 0.5, "href": 120.0}
        profiles = {
            "c": C,
            "a": -C,
            "b": -S,
            "ap": 0 * S + 5e3,
            "sz": SIGMA_Z,
            "zlev": ZLEV,
            "double": DOUBLE,
        }
        profiles |= {"sz9": np.where(UPPER, SIGMA_Z, np.nan), "zlev9": np.where(UPPER, np.nan, ZLEV)}
        return {
            **sea(k, 7 * linear(coordinate) + np.arange(4)[:, None, None, None]),
            **{own: ("", value) for own, value in scalars.items()},
            **{own: ("s", values) for own, values in profiles.items()},
            "s": ("s", S, {"standard_name": name.strip(), "formula_terms": terms}),
            "ps": ("lat lon", PS[k], {"units": "hPa"}),
            "p0": ("", 1e4, {"units": "Pa"}),
            "up": ("s", 5 * (1 + S), {"units": "km"}),
            "orog": ("lat lon", OROG),
        }

    result = analyze(
        tmp_path, **job(tmp_path, "", variables, [(23, 4, level, 0)], f"lon,lat,{column}"), dry_run=True
    )
    assert_allclose(result.column("prior_mean"), 7 * linear(level) + 1.5)


def test_that_a_coordinate_field_that_says_what_it_is_gives_the_levels(tmp_path):
    def variables(k):
        z = ("s lat lon", DEPTHS[k], {"units": "m", "positive": "down"})
        return sea(k) | {"z": z, "t": ("s lat lon", T[k], {"coordinates": "z"})}

    result = analyze(tmp_path, **job(tmp_path, "", variables, [(20, 0, 40, 0)]))
    assert_allclose(result.column("prior_mean"), in_own_column(T, 40).mean())


AIR = '[ensemble.coordinates.t]\npressure = "1e3 * -s * (h + zeta)"\n'
AIR += 'altitude = "-8e3 * log(-s * (h + zeta) / 200)"'
CELLS = {
    "m": (DEPTHS.mean(axis=0), 40),
    "hPa": (10 * DEPTHS.mean(axis=0), 400),
    "lnp": (np.log(DEPTHS.mean(axis=0)), np.log(40)),
}
ALTITUDES = -8e3 * np.log(DEPTHS / 200)


@pytest.mark.parametrize(
    ("text", "radius", "column", "level", "cells", "own"),
    [
        (SIGMA, "25 m", "depth", 40, *CELLS["m"]),
        (SIGMA, 25, "depth", 40, *CELLS["m"]),
        (AIR, "250 hPa", "pressure (hPa)", 400, *CELLS["hPa"]),
        (AIR, "0.5lnp", "pressure", 4e4, *CELLS["lnp"]),
        (AIR, "4000 m", "pressure", 4e4, ALTITUDES.mean(axis=0), -8e3 * np.log(40 / 200)),
    ],
    ids=["m", "bare", "hPa", "lnp", "another kind"],
)
def test_that_a_vertical_radius_is_measured_between_mean_levels(
    team, mpi_tmp_path, text, radius, column, level, cells, own
):
    flags = on_root(team, lambda: job(mpi_tmp_path, text, sea, [(20, 0, level, 15)], f"lon,lat,{column}"))
    result = analyze(
        mpi_tmp_path, team, **flags, filter="letkf", taper="box", radius=1200, vertical_radius=radius
    )

    along = np.log if text == AIR else np.asarray
    predicted = [
        [np.interp(-along(40), -along(z[:, 1, 1]), t[:, 1, 1])] for z, t in zip(DEPTHS, T, strict=True)
    ]
    near = np.abs(X - 20) + np.abs(Y) <= 10
    reached = near & (np.abs(cells - own) <= float(str(radius).rstrip(" mhPalnp")))
    assert 0 < reached.sum() < 5 * near.sum()
    assert_array_equal((result.members() != T).any(axis=0), reached)
    assert_allclose(
        result.members().mean(axis=0)[reached], kalman_mean(T, np.array(predicted), [15])[reached]
    )
    assert_array_equal((result.members("zeta") != U).any(axis=0), near)


@pytest.mark.parametrize(
    ("text", "columns", "flags", "message"),
    [
        (
            '[ensemble.derived]\na = "t + hh"',
            "depth",
            {},
            r"job.toml: \[ensemble\] derived.a, character 5.*mean 'h'",
        ),
        ('[ensemble.derived]\na = "b"\nb = "2 * a"', "depth", {}, "is defined by itself"),
        ('[ensemble.derived]\nt = "h"', "depth", {}, "has the name of a variable"),
        ('[ensemble.derived]\na = { formula = "h", unit = "m" }', "depth", {}, "Did you mean 'units'"),
        ('[ensemble.derived]\na = "h"', "depth", {"variables": "a"}, "a is derived"),
        ('[ensemble.coordinates.t]\ndepth = "h"', "depth", {}, "coordinates.t.depth: it varies along none"),
        ('[ensemble.coordinates.h]\ndepth = "s * h"', "depth", {}, "do not fit those of h"),
        (SIGMA, "level", {}, "a level of no kind.*Call the column depth"),
        (SIGMA, "depth (K)", {}, "a depth cannot be in 'K'"),
        (AIR, "pressure", {}, "could be in hPa or in Pa"),
        (AIR, "height", {}, "gives no height.*coordinates.t = { height"),
        (AIR, "altitude", {"vertical_radius": 5}, "vertical_radius needs a unit"),
        (SIGMA, "depth", {"vertical_radius": "5 hPa"}, "cannot be measured in Pa for t.*gives only depth"),
        (SIGMA, "depth", {"vertical_radius": "5 miles"}, "have a unit"),
    ],
)
def test_that_formulas_and_levels_that_do_not_fit_are_refused(tmp_path, text, columns, flags, message):
    local = {"filter": "letkf", "radius": 100} if "vertical_radius" in flags else {}
    with pytest.raises(InputError, match=message):
        analyze(
            tmp_path, **job(tmp_path, text, sea, [(20, 0, 40, 1)], f"lon,lat,{columns}"), **flags, **local
        )


def test_that_a_level_which_no_column_reaches_is_not_within_reach_of_all(team, mpi_tmp_path):
    def make():
        rows = [(20, 0, 4e4, "inside", 15), (20, 0, 100, "above the top", 15)]
        (mpi_tmp_path / "p.csv").write_text("id,m1,m2,m3,m4\ninside,1,2,4,3\nabove the top,4,1,2,2")
        return job(mpi_tmp_path, AIR, sea, rows, "lon,lat,pressure (Pa),id")

    local = {"filter": "letkf", "taper": "box", "radius": 100, "vertical_radius": "4000 m"}
    result = analyze(
        mpi_tmp_path, team, **on_root(team, make), **local, predicted=str(mpi_tmp_path / "p.csv")
    )

    reached = np.abs(ALTITUDES.mean(axis=0)[:, 1, 1] + 8e3 * np.log(40 / 200)) <= 4000
    assert 0 < reached.sum() < 5
    assert_array_equal((result.members() != T).any(axis=0)[:, 1, 1], reached)
    assert result.column("status") == ["used", "outside grid"]


def test_that_a_jobs_formula_may_pick_by_a_table_of_whole_numbers(tmp_path):
    top = np.arange(20, dtype="i4").reshape(4, 5) % 5
    text = '[ensemble.derived]\nfloor = "pick(t, s, top - 1)"'
    fields = lambda k: {**sea(k), "top": ("lat lon", top)}  # noqa: E731
    result = analyze(tmp_path, **job(tmp_path, text, fields, [(30, 0, 1)], "lon,lat", "floor"))
    assert_allclose(result.column("prior_mean"), T[:, 1, 1, 2].mean())
