"""Input that can be read in a way that the user did not mean earns a warning or a refusal."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from parsmenkf.errors import InputError
from tests.support.files import (
    EAST,
    LAT,
    LON,
    NORTH,
    analyze,
    lon_lat,
    on_root,
    plain_members,
    random_members,
    write_members,
    write_nc,
    write_obs,
)

PRIOR = random_members()
X, Y = np.meshgrid(LON, LAT)


def positions(lon, lat, names=("nav_lon", "nav_lat")):
    return {names[0]: ("y x", lon, EAST), names[1]: ("y x", lat, NORTH)}


def on_positions(folder, lon, lat, name="t"):
    return write_members(folder, lambda k: {**positions(lon, lat), name: ("y x", PRIOR[k])})


@pytest.mark.parametrize(("name", "warned"), [("preassim_mean", True), ("truth", True), ("control", False)])
def test_that_a_mean_among_the_members_earns_a_warning(tmp_path, name, warned):
    plain_members(tmp_path)
    write_nc(tmp_path / f"prior/{name}.nc", {**lon_lat(), "t": ("lat lon", PRIOR.mean(axis=0))})
    result = analyze(tmp_path, ensemble=str(tmp_path / "prior"), obs=write_obs(tmp_path, [(20, 0, 1)]))
    assert result.warned(f"{name} is taken as one of the 5 members") == warned


@pytest.mark.parametrize(("heading", "warned"), [("depth", True), ("depth (m)", False)])
def test_that_bare_levels_on_a_grid_in_centimetres_earn_a_warning(tmp_path, heading, warned):
    depth, prior = (
        ("z_t", [500.0, 1500], {"units": "centimeters", "positive": "down"}),
        random_members(2, 4, 5),
    )
    members = write_members(tmp_path, lambda k: {**lon_lat(), "z_t": depth, "t": ("z_t lat lon", prior[k])})
    result = analyze(
        tmp_path, ensemble=members, obs=write_obs(tmp_path, [(20, 0, 15, 1)], f"lon,lat,{heading}")
    )
    assert result.warned("level with no units") == warned
    assert_allclose(result.column("prior_mean"), prior[:, 0 if warned else 1, 1, 1].mean())


@pytest.mark.parametrize(("lon", "warned"), [(20, True), (30, False)])
def test_that_a_profile_of_a_field_with_no_levels_earns_a_warning(team, mpi_tmp_path, lon, warned):
    folder, rows = mpi_tmp_path, [(20, 0, 5, 1), (40, 0, 5, 1), (40, 0, 5, 2), (lon, 0, 900, 0)]
    members, obs = on_root(team, lambda: (plain_members(folder), write_obs(folder, rows, "lon,lat,depth")))
    assert analyze(folder, team, ensemble=members, obs=obs).warned("part of a profile") == warned


@pytest.mark.parametrize(("shift", "warned"), [(-5, True), (360, False)])
def test_that_a_grid_file_that_moves_the_members_positions_earns_a_warning(tmp_path, shift, warned):
    grid = write_nc(tmp_path / "mesh.nc", positions(X + shift, Y))
    obs = write_obs(tmp_path, [(20, 0, 1)])
    result = analyze(tmp_path, ensemble=on_positions(tmp_path, X, Y), obs=obs, grid=str(grid))
    assert result.warned("nav_lon in") == warned


def test_that_one_position_stored_in_two_precisions_needs_no_choice(tmp_path):
    lon, lat = X + 0.1, Y + 0.1
    both = positions(np.float32(lon), np.float32(lat)) | positions(lon, lat, ("glamt", "gphit"))
    members = write_members(tmp_path, lambda k: {**both, "t": ("y x", PRIOR[k])})
    result = analyze(tmp_path, ensemble=members, obs=write_obs(tmp_path, [(20.1, 0.1, 1)]))
    assert_allclose(result.column("prior_mean"), PRIOR[:, 1, 1].mean())


@pytest.mark.parametrize(
    ("east", "north", "refused"), [(1, 1j, False), (1, -1j, False), (1j, -1, True), (-1, -1j, True)]
)
def test_that_components_on_a_grid_turned_by_right_angles_are_refused(tmp_path, east, north, refused):
    i, j = np.meshgrid(np.arange(-2, 3), np.arange(-1, 3))
    nodes = i * east + j * north + 1e-3 * i * j
    flags = {
        "ensemble": on_positions(tmp_path, nodes.real, nodes.imag, "u"),
        "obs": write_obs(tmp_path, [(0, 0, 1)], variable="u"),
    }
    if refused:
        with pytest.raises(InputError, match="would need rotating"):
            analyze(tmp_path, **flags)
    else:
        assert_allclose(analyze(tmp_path, **flags).column("prior_mean"), PRIOR[:, 1, 2].mean())


def predicted(folder, text, numbers=(1, 2, 3, 4)):
    members = [
        str(write_nc(folder / f"mem{number}.nc", {**lon_lat(), "t": ("lat lon", np.full((4, 5), float(k)))}))
        for k, number in enumerate(numbers)
    ]
    (folder / "hx.csv").write_text(text)
    obs = write_obs(folder, [(20, 0, "a", 30)], "lon,lat,id", error=1e-6)
    return analyze(folder, ensemble=members, obs=obs, predicted=str(folder / "hx.csv"))


@pytest.mark.parametrize(
    "text",
    [
        "id,m2,m0,m3,m1\na,20,0,30,10",
        "id,run90,run100,run70,run75\na,0,10,20,30",
        "# id m1 m2 m3 m4\na 0 10 20 30",
        "Sorted by id\nid,lon,a,b,c,d,\n---\nz,9,1,1,1,1,\nid,lon,a,b,c,d,\na,9,0,10,20,30,\n",
    ],
)
def test_that_each_member_gets_its_own_column_of_predictions(tmp_path, text):
    """Member k holds k and predicts 10 k, so an exact observation of 30 makes the state 3."""
    assert_allclose(predicted(tmp_path, text).statistic("t_mean"), 3)


def test_that_the_predictions_of_a_member_that_was_left_out_are_refused(tmp_path):
    with pytest.raises(InputError, match="predictions for m3, which is no member, and none for mem5"):
        predicted(tmp_path, "id,m1,m2,m3,m4\na,0,10,20,30", (1, 2, 4, 5))


def test_that_a_table_of_observations_is_not_taken_for_predictions(tmp_path):
    with pytest.raises(InputError, match="0 columns of predictions"):
        predicted(tmp_path, "id,lon,lat,value,error\na,20,0,30,1")


def test_that_a_huge_departure_is_summarised_without_overflow(tmp_path):
    obs = write_obs(tmp_path, [(20, 0, -3e200), (30, 0, 4e200)])
    result = analyze(tmp_path, ensemble=plain_members(tmp_path), obs=obs, dry_run=True)
    assert result.summary["departure_rms"]["prior"] == pytest.approx(5e200 / 2**0.5)


@pytest.mark.parametrize(("mean", "warned"), [(280, True), (0.5, False)], ids=["temperature", "rain"])
def test_that_land_stored_as_zero_earns_a_warning(tmp_path, mean, warned):
    prior = random_members(len(LAT), len(LON))
    prior += mean - prior.mean(axis=0)
    prior[:, 0] = 0
    members = write_members(tmp_path, lambda k: {**lon_lat(), "t": ("lat lon", prior[k])})
    result = analyze(tmp_path, ensemble=members, obs=write_obs(tmp_path, [(LON[2], LAT[2], mean)]))
    assert bool(result.warned("t is 0 in some cells")) == warned
