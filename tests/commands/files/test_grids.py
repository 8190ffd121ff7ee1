"""Finding the coordinates, and interpolating with them. Fields are linear, so the answers are exact."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.support.files import (
    EAST,
    LAT,
    LON,
    NORTH,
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
BENT_X, BENT_Y = X + 0.2 * Y, Y + 0.1 * (X - 10)
PRIOR = random_members()
DEPTH = ("depth", [5.0, 15, 45], {"units": "m", "positive": "down"})
PRESSURE = ("depth", [850.0, 500, 200], {"units": "hPa"})


def sloping(k, x, y):
    """Four members whose mean is x + 100 y."""
    return x + 100 * y + k - 1.5


def observed(folder, variables, rows, columns="lon,lat", variable="t", **flags):
    obs = write_obs(folder, [(*row, 0) for row in rows], columns, variable)
    return analyze(folder, ensemble=write_members(folder, variables), obs=obs, **flags)


@pytest.mark.parametrize(
    "coordinates",
    [
        {"a": ("i", LON, {"units": "degree_E"}), "b": ("j", LAT, {"units": "degreesN"})},
        {"i": ("i", LON, {"standard_name": "longitude"}), "j": ("j", LAT, {"standard_name": "latitude"})},
        {"Longitude": ("i", LON), "LAT": ("j", LAT)},
        {"nav_lon": ("j i", X), "nav_lat": ("i j", Y.T)},
        {
            "lon": ("j i", np.radians(X), {"units": "radians"}),
            "lat": ("j i", np.radians(Y), {"units": "radians"}),
        },
        {"XLONG": ("Time j i", X[None]), "XLAT": ("Time j i", Y[None])},
        {"i": ("i", LON + 7, EAST), "j": ("j", LAT, NORTH), "geolon": ("j i", X), "geolat": ("j i", Y)},
        {
            "i": ("i", LON + 7, {"standard_name": "grid_longitude"}),
            "p": ("j i", X, EAST),
            "q": ("j i", Y, NORTH),
        },
    ],
)
@pytest.mark.parametrize("in_grid_file", [False, True])
def test_that_coordinates_are_found_by_units_standard_name_or_name(tmp_path, coordinates, in_grid_file):
    flags = {"grid": str(write_nc(tmp_path / "grid.nc", coordinates))} if in_grid_file else {}
    own = {} if in_grid_file else coordinates
    result = observed(tmp_path, lambda k: {**own, "t": ("j i", sloping(k, X, Y))}, [(23, 4), (9, 4)], **flags)
    assert_allclose(result.column("prior_mean"), [423, np.nan])
    assert result.column("status") == ["used", "outside grid"]
    assert list(result.summary["variables"]) == ["t"]


def test_that_each_staggered_variable_is_placed_on_its_own_curvilinear_grid(tmp_path):
    def variables(k):
        found = {}
        for name, x, y in (("t", BENT_X, BENT_Y), ("w", BENT_X + 5, BENT_Y)):
            found |= {f"lon_{name}": ("j i", x, EAST), f"lat_{name}": ("j i", y, NORTH)}
            found[name] = ("j i", sloping(k, x, y), {"coordinates": f"lon_{name} lat_{name}"})
        return found

    for name, first in (("t", 412), ("w", np.nan)):
        result = observed(tmp_path, variables, [(12, 4), (33, 7)], variable=name)
        assert_allclose(result.column("prior_mean"), [first, 733])
    assert_array_equal(result.statistic("lon_w"), BENT_X + 5)


def test_that_staggered_plane_grids_share_the_columns_x_and_y(tmp_path):
    def variables(k):
        axes = {"x": ("x", LON), "xu": ("xu", LON + 5), "y": ("y", LAT)}
        return {**axes, "h": ("y x", sloping(k, X, Y)), "t": ("xu y", sloping(k, X + 5, Y).T)}

    assert_allclose(observed(tmp_path, variables, [(54, 4)], "x,y").column("prior_mean"), [454])


@pytest.mark.parametrize(
    "axes", [{"x": ("x", LON, EAST), "y": ("y", LAT, NORTH)}, {"xc": ("xc", LON), "yc": ("yc", LAT)}]
)
def test_that_observations_may_use_the_files_own_names_for_the_axes(tmp_path, axes):
    x, y = axes
    result = observed(
        tmp_path, lambda k: {**axes, "t": (f"{y} {x}", sloping(k, X, Y))}, [(23, 4)], f"{x},{y}"
    )
    assert_allclose(result.column("prior_mean"), [423])


def test_that_a_field_with_a_name_or_unit_like_a_coordinates_is_not_taken_for_one(tmp_path):
    def variables(k):
        others = {"lat_flux": ("lat lon", PRIOR[k]), "heading": ("lat lon", PRIOR[k], NORTH)}
        return {**lon_lat(), **others, "t": ("lat lon", sloping(k, X, Y))}

    assert_allclose(observed(tmp_path, variables, [(23, 4)]).column("prior_mean"), [423])


def test_that_an_unstructured_mesh_and_a_grid_of_bare_indices_are_interpolated(tmp_path):
    x, y = BENT_X.ravel(), BENT_Y.ravel()
    mesh = observed(
        tmp_path, lambda k: {"x": ("n", x), "y": ("n", y), "t": ("n", sloping(k, x, y))}, [(33, 7)], "x,y"
    )
    assert_allclose(mesh.column("prior_mean"), [733])
    assert list(mesh.summary["variables"]) == ["t"]
    bare = observed(tmp_path, lambda k: {"t": ("y x", sloping(k, X, Y))}, [(0.5, 2)], "x,y")
    assert_allclose(bare.column("prior_mean"), [1015])


def test_that_the_job_file_may_name_a_lines_only_axis(tmp_path):
    job = write_job(tmp_path, '[ensemble]\ncoordinates.t.x = "distance"')
    result = observed(
        tmp_path, lambda k: {"distance": ("n", LON), "t": ("n", sloping(k, LON, 0))}, [(22,)], "x", job=job
    )
    assert_allclose(result.column("prior_mean"), [22])


def test_that_a_column_model_is_observed_by_level_alone(tmp_path):
    result = observed(
        tmp_path, lambda k: {"depth": DEPTH, "t": ("depth", np.add(DEPTH[1], k - 1.5))}, [(20,)], "depth"
    )
    assert_allclose(result.column("prior_mean"), [20])


LAND = (X == 20) & (Y == 0)


@pytest.mark.parametrize(
    ("masks", "named"),
    [
        ({"mask_rho": ("j i", 1.0 - LAND)}, ""),
        ({"m": ("i j", LAND.T.astype("i1"), {"standard_name": "land_binary_mask"})}, ""),
        ({"landmask": ("j i", LAND * 1, {"flag_values": [0, 1], "flag_meanings": "sea land"})}, ""),
        ({"kmt": ("ny nx", 30 - 30 * LAND)}, ', mask = "kmt"'),
        ({"lsm": ("j i", LAND * 1)}, ', land = "lsm"'),
        ({"tmask": ("z j i", [1 - LAND, 0 * LAND])}, ', mask = "tmask"'),
    ],
)
def test_that_a_grid_files_mask_keeps_land_out_of_the_analysis(tmp_path, masks, named):
    write_nc(tmp_path / "grid.nc", {"a": ("j i", X), "b": ("j i", Y), **masks})
    job = write_job(
        tmp_path, f'[ensemble]\ngrid = "grid.nc"\ncoordinates.t = {{ lon = "a", lat = "b"{named} }}'
    )
    stored = np.where(LAND, 1e6 * PRIOR, PRIOR)
    result = observed(tmp_path, lambda k: {"t": ("j i", stored[k])}, [(21, 1), (27, 0)], job=job)

    assert result.column("status") == ["on land", "used"]
    assert_array_equal(result.members()[:, LAND], stored[:, LAND])
    assert_allclose(
        result.statistic("t_mean"), np.where(LAND, np.nan, kalman_mean(PRIOR, PRIOR[:, 1, 2:3], [0]))
    )


def test_that_an_atmospheres_own_land_mask_hides_nothing(tmp_path):
    result = observed(
        tmp_path,
        lambda k: {**lon_lat(), "LANDMASK": ("lat lon", LAND * 1.0), "t": ("lat lon", PRIOR[k])},
        [(20, 0), (30, 0)],
    )
    assert result.column("status") == ["used", "used"]


def layered(vertical):
    def variables(k):
        levels = np.array(vertical[1])[:, None, None]
        return {**lon_lat(), "depth": vertical, "t": ("depth lat lon", sloping(k, X, Y) + 1000 * levels)}

    return variables


@pytest.mark.parametrize(
    ("vertical", "columns", "levels", "expected"),
    [
        (DEPTH, "level", [10, 45, 0, 46, -1, ""], [10, 45, 5, np.nan, np.nan, np.nan]),
        (DEPTH, "depth (cm)", [2000], [20]),
        (PRESSURE, "level", [600, 900], [600, np.nan]),
        (PRESSURE, "pressure (Pa)", [60000, 20000], [600, 200]),
        (PRESSURE, "level,level_kind", ["1.5,model level", "4,model level"], [675, np.nan]),
        (("depth", [-5.0, -15], {"units": "m", "positive": "up"}), "depth", [10, 2], [-10, -5]),
        (("depth", [850.0], {"units": "hPa"}), "level", [850, "", 500], [850, 850, np.nan]),
    ],
)
def test_that_levels_are_interpolated_in_the_grids_own_unit(tmp_path, vertical, columns, levels, expected):
    result = observed(tmp_path, layered(vertical), [(23, 4, level) for level in levels], f"lon,lat,{columns}")
    assert_allclose(result.column("prior_mean"), 423 + 1000 * np.array(expected))


def test_that_observations_with_no_level_see_the_top_of_the_sea(tmp_path):
    result = observed(tmp_path, layered(DEPTH), [(23, 4)])
    assert_allclose(result.column("prior_mean"), [5423])
    assert result.warned("top level")


def test_that_the_sea_floor_spoils_no_interpolation(tmp_path):
    def variables(k):
        found = layered(DEPTH)(k)
        found["t"][1][2] = np.nan
        return found

    result = observed(tmp_path, variables, [(23, 4, 15), (23, 4, 20), (23, 4, 40)], "lon,lat,level")
    assert_allclose(result.column("prior_mean"), [15423, 15423, np.nan])


def test_that_a_local_analysis_is_the_kalman_mean_within_both_radii(team, mpi_tmp_path):
    t, u, rate = random_members(3, 4, 5), random_members(5, 3, 4, seed=2), random_members(1, seed=3)[:, 0]

    def variables(k):
        axes = {"x": ("x", LON), "xu": ("xu", LON + 5), "y": ("y", LAT), "depth": DEPTH}
        fields = {
            "t": ("depth y x", t[k]),
            "u": ("xu depth y", u[k]),
            "ssh": ("y x", PRIOR[k]),
            "rate": ("", rate[k]),
        }
        return axes | fields

    def make():
        return {
            "ensemble": write_members(mpi_tmp_path, variables),
            "obs": write_obs(mpi_tmp_path, [(20, 0, 5, 2)], "x,y,level"),
        }

    local = {
        "filter": "letkf",
        "taper": "box",
        "radius": 12,
        "vertical_radius": 20,
        "variables": "t,u,ssh,rate",
    }
    result = analyze(mpi_tmp_path, team, **on_root(team, make), **local)

    upper = np.array([True, True, False])[:, None, None]
    near, near_u = np.hypot(X - 20, Y) <= 12, np.hypot(X - 15, Y) <= 12
    reached = {
        "t": (t, upper & near),
        "u": (u, (upper & near_u).transpose(2, 0, 1)),
        "ssh": (PRIOR, near),
        "rate": (rate, True),
    }
    for name, (prior, where) in reached.items():
        expected = np.where(where, kalman_mean(prior, t[:, 0, 1, 1:2], [2]), prior.mean(axis=0))
        assert_allclose(result.members(name).mean(axis=0), expected)
        assert_allclose(result.statistic(f"{name}_mean"), expected)


PREDICTED = random_members(3, seed=5)  # of the ids 7, 8 and 9


def a_table_each(folder):
    for k in range(4):
        rows = [f"{9 - n};{PREDICTED[k, 2 - n]}".replace(".", ",") for n in range(3)]
        (folder / f"hx{k + 1}.csv").write_text(
            "\r\n".join(["\ufeffID;Value", *rows, "10;" + "1" * bool(k), "99;0"])
        )
    return [str(folder / f"hx{k}.csv") for k in (2, 1, 4, 3)]


def one_table(folder):
    rows = [",".join(map(str, [7 + n, *PREDICTED[::-1, n]])) for n in range(3)]
    (folder / "hx.csv").write_text("\n".join(["id,mem4,mem3,mem2,mem1", *rows, "10,1,1,NaN,1"]))
    return str(folder / "hx.csv")


def one_netcdf(folder):
    values = np.hstack([PREDICTED, [[1], [1], [1], [np.nan]]])
    return str(write_nc(folder / "hx.nc", {"id": ("obs", [7, 8, 9, 10]), "hofx": ("member obs", values)}))


def a_netcdf_each(folder):
    for k in range(4):
        write_nc(
            folder / f"hx{k}.nc", {"id": ("n", ["7", "8", "9", "10"]), "t": ("n", [*PREDICTED[k], np.nan])}
        )
    return str(folder / "hx*.nc")


@pytest.mark.parametrize("predictions", [a_table_each, one_table, one_netcdf, a_netcdf_each])
def test_that_the_models_predictions_are_matched_by_id(team, mpi_tmp_path, predictions):
    prior, method = random_members(2, 4, 5), {"filter": "letkf", "taper": "box", "radius": 2e4}

    def make():
        sigma = ("s", [-0.7, -0.2], {"standard_name": "ocean_s_coordinate_g2"})
        members = write_members(
            mpi_tmp_path, lambda k: {**lon_lat(), "s": sigma, "t": ("s lat lon", prior[k])}
        )
        rows = [(20, 0, 30, name, value) for name, value in ((8, 2), (10, 5), (7, 1), (9, 3))]
        obs = write_obs(mpi_tmp_path, rows, "lon,lat,level,id", "radiance")
        return {"ensemble": members, "obs": obs, "predicted": predictions(mpi_tmp_path)}

    result = analyze(
        mpi_tmp_path, team, **on_root(team, make), **(method if predictions is one_table else {})
    )
    assert result.column("status") == ["used", "no prediction", "used", "used"]
    assert_allclose(result.members().mean(axis=0), kalman_mean(prior, PREDICTED, [1, 2, 3]))
    assert_allclose(result.column("posterior_mean")[[2, 0, 3]], kalman_mean(PREDICTED, PREDICTED, [1, 2, 3]))
