"""Facts that a file states in some other way than the usual one are applied or refused, never dropped."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from parsmenkf.errors import InputError
from tests.support.files import (
    EAST,
    LAT,
    LON,
    NORTH,
    analyze,
    lon_lat,
    on_root,
    random_members,
    write_job,
    write_members,
    write_nc,
    write_obs,
)

PRIOR, LAYERED = random_members(), random_members(3, len(LAT), len(LON))
X, Y = np.meshgrid(LON, LAT)
LAND = LON[2] > X
ON_LAND_AND_AT_SEA = [(LON[0], LAT[1], 0), (LON[3], LAT[1], 0)]
DEPTH = ("z", [5.0, 50, 150], {"units": "m", "positive": "down"})


def observed(folder, fields, rows, columns="lon,lat", variable="t", **flags):
    members = write_members(folder, fields)
    return analyze(folder, ensemble=members, obs=write_obs(folder, rows, columns, variable), **flags)


def surface(k):
    return {**lon_lat(), "t": ("lat lon", PRIOR[k])}


@pytest.mark.parametrize(
    ("values", "attributes"),
    [
        (-LON, {"units": "degrees_west"}),
        (-LON, {"units": "degrees", "long_name": "West longitude"}),
        (np.radians(LON), {"units": "radians"}),
        (LON, {"units": "1", "standard_name": "longitude"}),
        (60 * LON, {"units": "arc_minute", "standard_name": "longitude"}),
    ],
)
def test_that_longitudes_are_read_in_their_own_units(tmp_path, values, attributes):
    result = observed(
        tmp_path, lambda k: surface(k) | {"lon": ("lon", values, attributes)}, [(LON[1], LAT[2], 0)]
    )
    assert_allclose(result.column("prior_mean"), [PRIOR[:, 2, 1].mean()], atol=1e-9)


def test_that_positions_which_may_be_radians_are_asked_for_and_the_remedy_works(tmp_path):
    def mesh(k):
        positions = {"lon": ("n", np.radians(X).ravel()), "lat": ("n", np.radians(Y).ravel())}
        return {**positions, "t": ("n", PRIOR[k].ravel())}

    with pytest.raises(InputError, match="radians as well as degrees") as refusal:
        observed(tmp_path, mesh, [(LON[1], LAT[2], 0)])
    remedy = str(refusal.value).partition(", as ")[2].partition(" or ")[0]
    result = observed(tmp_path, mesh, [(LON[1], LAT[2], 0)], job=write_job(tmp_path, f"[ensemble]\n{remedy}"))
    assert_allclose(result.column("prior_mean"), [PRIOR[:, 2, 1].mean()], atol=1e-9)


def test_that_a_small_grid_in_round_degrees_needs_no_units(tmp_path):
    axes = {"lon": ("lon", 0.25 * np.arange(len(LON))), "lat": ("lat", 0.25 * np.arange(len(LAT)))}
    result = observed(tmp_path, lambda k: surface(k) | axes, [(0.25, 0.5, 0)])
    assert_allclose(result.column("prior_mean"), [PRIOR[:, 2, 1].mean()])


@pytest.mark.parametrize("columns", ["lon,lat", "lon"])
def test_that_a_section_lies_at_its_scalar_latitude(tmp_path, columns):
    def section(k):
        return {"lon": ("lon", LON, EAST), "lat": ("", 3.0, NORTH), "t": ("lon", PRIOR[k, 0])}

    rows = [(LON[1] - 360, 3, 0), (LON[1], 40, 0)] if "lat" in columns else [(LON[1], 0)]
    result = observed(tmp_path, section, rows, columns)
    assert result.column("status") == ["used", "outside grid"][: len(rows)]
    assert_allclose(result.column("prior_mean")[0], PRIOR[:, 0, 1].mean())


def test_that_a_column_takes_only_observations_at_its_site(tmp_path):
    def column(k):
        return {"lon": ("", 10.0, EAST), "lat": ("", 3.0, NORTH), "z": DEPTH, "t": ("z", LAYERED[k, :, 0, 0])}

    result = observed(tmp_path, column, [(10.2, 3, 50, 0), (40, 3, 50, 0)], "lon,lat,depth")
    assert result.column("status") == ["used", "outside grid"]


@pytest.mark.parametrize("offset", [0, 5])
def test_that_points_at_one_position_must_agree(tmp_path, offset):
    def patches(k):
        positions = {"lon": ("n", np.tile(X.ravel(), 2), EAST), "lat": ("n", np.tile(Y.ravel(), 2), NORTH)}
        return {**positions, "t": ("n", np.append(PRIOR[k], PRIOR[k] + offset))}

    if offset:
        with pytest.raises(InputError, match="share one position"):
            observed(tmp_path, patches, [(LON[1], LAT[2], 0)])
    else:
        result = observed(tmp_path, patches, [(LON[1], LAT[2], 0)])
        assert_allclose(result.column("prior_mean"), [PRIOR[:, 2, 1].mean()])


def test_that_a_radius_is_refused_on_axes_in_unlike_units(tmp_path):
    def plane(k):
        return {"x": ("x", LON, {"units": "km"}), "y": ("y", LAT, {"units": "m"}), "t": ("y x", PRIOR[k])}

    with pytest.raises(InputError, match="axes in km and m"):
        observed(tmp_path, plane, [(LON[1], LAT[2], 0)], "x,y", filter="letkf", radius=5)


def test_that_a_named_field_with_no_position_is_said_to_escape_the_radius(tmp_path):
    def fields(k):
        return surface(k) | {"u": ("lat face", PRIOR[k]), "rate": ("", PRIOR[k, 0, 0])}

    result = observed(
        tmp_path, fields, [(LON[1], LAT[2], 0)], filter="letkf", radius=500, variables="t,u,rate"
    )
    assert result.warned("u has no position") and not result.warned("rate")


@pytest.mark.parametrize(
    ("codes", "attributes"),
    [
        (LAND, {"flag_values": [0, 1], "flag_meanings": "open_ocean land"}),
        (LAND, {"flag_values": [0, 1], "flag_meanings": "not_land land"}),
        (2 - LAND, {"flag_values": [1, 2, 3], "flag_meanings": "land water ice"}),
        (9 - 7 * LAND, {"flag_masks": [1, 2, 8], "flag_meanings": "water land sea_ice"}),
        (0.25 + 0.75 * LAND, {"standard_name": "land_area_fraction"}),
        (1 - LAND, {"standard_name": "land_binary_mask", "option_0": "land", "option_1": "water"}),
        (LAND, {"long_name": "1 for land, 0 for water"}),
        (2 - LAND, {"description": "LAND MASK (1 FOR LAND, 2 FOR WATER)"}),
        (LAND, {"comment": "sea = 0, land = 1"}),
        (1 - LAND, {"long_name": "0 if land, 1 if ocean at tracer points"}),
        (1 - LAND, {"long_name": "land-sea mask"}),
        (1 - LAND, {"long_name": "0/1 for land/ocean"}),
        (LAND, {"long_name": "1/0 for land/ocean"}),
        (1 - LAND, {"long_name": "ORCA 1 land sea mask"}),
        (1 - LAND, {"long_name": "level 1 land points"}),
        (LAND, {"comment": "land points are 1, ocean points are 0"}),
        (LAND, {"long_name": "True over land"}),
        (1 - 2 * LAND, {"long_name": "-1 = land, 1 = water"}),
        (LAND, {"long_name": "mask: 0-ocean 1-land"}),
        (LAND, {"standard_name": "sea_binary_mask", "long_name": "1=land, 0=sea"}),
        (np.where(LAND, 1, np.nan), {"standard_name": "land_binary_mask"}),
    ],
)
def test_that_a_mask_means_what_it_says(tmp_path, codes, attributes):
    write_nc(tmp_path / "grid.nc", {"mask": ("lat lon", 1.0 * codes, attributes)})
    result = observed(tmp_path, surface, ON_LAND_AND_AT_SEA, grid=str(tmp_path / "grid.nc"))
    assert result.column("status") == ["on land", "used"]
    assert_array_equal((result.members() == PRIOR).all(axis=0), LAND)


def test_that_a_mask_of_unexplained_codes_is_asked_for_and_the_remedy_works(tmp_path):
    write_nc(tmp_path / "grid.nc", {"mask": ("lat lon", 2 - LAND)})
    with pytest.raises(InputError, match='mask = "mask == 2"'):
        observed(tmp_path, surface, ON_LAND_AND_AT_SEA, grid=str(tmp_path / "grid.nc"))
    job = write_job(tmp_path, '[ensemble]\ngrid = "grid.nc"\ncoordinates.t = { mask = "mask == 2" }')
    assert observed(tmp_path, surface, ON_LAND_AND_AT_SEA, job=job).column("status") == ["on land", "used"]


def test_that_categories_stay_whole_and_a_field_that_only_sounds_like_one_is_analysed(tmp_path):
    stored = {"icemask": 1.0 * (PRIOR > 0), "kind": 2.0 * (PRIOR > 0), "leaf_area_index": PRIOR + 5}

    def fields(k):
        own = {name: ("lat lon", values[k]) for name, values in stored.items()}
        return surface(k) | own | {"kind": (*own["kind"], {"flag_values": [0.0, 2], "flag_meanings": "a b"})}

    result = observed(tmp_path, fields, [(LON[1], LAT[2], 3)])
    assert [(result.members(name) == values).all() for name, values in stored.items()] == [True, True, False]
    assert not result.summary["warnings"]


@pytest.mark.parametrize(("middle", "wraps"), [(0, True), (200, False)])
def test_that_a_direction_is_left_alone_if_it_wraps(tmp_path, middle, wraps):
    angles = (middle + 5 * PRIOR) % 360

    def fields(k):
        return surface(k) | {"wdir": ("lat lon", angles[k], {"units": "degrees"})}

    result = observed(tmp_path, fields, [(LON[1], LAT[2], 3)])
    assert (result.members("wdir") == angles).all() == wraps == result.warned("wdir is a direction")
    if wraps:
        with pytest.raises(InputError, match="direction that wraps"):
            observed(tmp_path, fields, [(LON[1], LAT[2], 3)], variable="wdir")


@pytest.mark.parametrize(("name", "filler"), [("salt", 0), ("dye", -999), ("dye", 1e20), ("dye", -99.9)])
def test_that_a_filler_in_every_member_is_not_interpolated(team, mpi_tmp_path, name, filler):
    stored = 35 + LAYERED
    stored[:, 2, LAND] = filler
    stored[0, 0, 0, 4] = 0  # in one member only, it is a value

    def make():
        members = write_members(
            mpi_tmp_path, lambda k: {**lon_lat(), "z": DEPTH, name: ("z lat lon", stored[k])}
        )
        rows = [(LON[0], LAT[0], 70, 35), (LON[0], LAT[0], 150, 35), (LON[4], LAT[0], 5, 35)]
        return {"ensemble": members, "obs": write_obs(mpi_tmp_path, rows, "lon,lat,depth", name)}

    result = analyze(mpi_tmp_path, team, **on_root(team, make))
    assert result.column("status") == ["used", "on land", "used"]
    assert_allclose(result.column("prior_mean")[::2], [stored[:, 1, 0, 0].mean(), stored[:, 0, 0, 4].mean()])
    assert (result.members(name)[:, 2, LAND] == filler).all() and result.warned("taken as missing")


@pytest.mark.parametrize(
    ("name", "attributes", "values", "analysed"),
    [
        ("heat_index", {"units": "degC"}, np.rint(20 + 3 * PRIOR), True),
        ("lai", {"long_name": "leaf area index"}, np.rint(5 + PRIOR), True),
        ("aicen", {"long_name": "ice concentration by category"}, 1.0 * (PRIOR > 0), True),
        ("tau_x", {"long_name": "stress in x direction"}, 200 + 50 * PRIOR, True),
        ("sw_dir", {"long_name": "direct shortwave"}, 330 + 5 * PRIOR, True),
        ("angle", {"units": "radians", "long_name": "angle between XI-axis and EAST"}, PRIOR / 9, True),
        ("landuse", {}, np.rint(5 + PRIOR), False),
        ("tvh", {"long_name": "Type of high vegetation", "units": "~"}, np.rint(5 + PRIOR), False),
        ("winddir", {"units": "deg"}, 9 * PRIOR % 360, False),
        ("dp", {"units": "degrees clockwise from north", "long_name": "peak direction"}, PRIOR % 360, False),
    ],
)
def test_that_units_and_the_subject_of_a_description_tell_a_role(
    tmp_path, name, attributes, values, analysed
):
    def fields(k):
        return surface(k) | {name: ("lat lon", values[k], attributes)}

    assert (observed(tmp_path, fields, [(LON[1], LAT[2], 3)]).members(name) != values).any() == analysed


@pytest.mark.parametrize(("dims", "status"), [("lat lon", "used"), ("z lat lon", "on land")])
def test_that_fresh_water_is_a_value_where_a_mask_tells_the_land(tmp_path, dims, status):
    salt = (30 + LAYERED) * ~LAND
    salt = salt if "z" in dims else salt[:, 0]
    write_nc(tmp_path / "grid.nc", {"mask": ("lat lon", 1.0 * (LON[-1] > X))})
    rows = [(LON[0], LAT[1], 0), (LON[3], LAT[1], 30)]
    result = observed(
        tmp_path,
        lambda k: {**lon_lat(), "z": DEPTH, "salt": (dims, salt[k], {"units": "psu"})},
        rows,
        variable="salt",
        grid=str(tmp_path / "grid.nc"),
    )
    assert result.column("status") == [status, "used"]
    assert result.warned("taken as missing") == (status == "on land")


@pytest.mark.parametrize(("code", "alive"), [(-999, True), (1e20, False)])
def test_that_cells_without_a_position_are_left_alone_and_named_if_they_vary(team, mpi_tmp_path, code, alive):
    hole = (LON[-1] == X) & (LAT[-1] == Y)
    prior = np.where(hole & (not alive), 0, PRIOR)

    def make():
        lon, lat = np.where(hole, code, X), np.where(hole, code, Y)
        grid = {"lon": ("j i", lon, EAST), "lat": ("j i", lat, NORTH)}
        members = write_members(mpi_tmp_path, lambda k: grid | {"t": ("j i", prior[k])})
        return {"ensemble": members, "obs": write_obs(mpi_tmp_path, [(LON[1], LAT[1], 1)])}

    result = analyze(mpi_tmp_path, team, **on_root(team, make), filter="letkf", radius=9000)
    assert_allclose(result.column("prior_mean"), [PRIOR[:, 1, 1].mean()])
    assert_array_equal((result.members() == prior).all(axis=0), hole)
    assert result.warned("no position for 1 cells") == alive


@pytest.mark.parametrize(
    "axis", [([1.0, 2, 3], {"units": "m"}), ([0.5, 2, 7], {"units": "meters below sea level"})]
)
def test_that_an_axis_in_metres_takes_a_depth(tmp_path, axis):
    result = observed(tmp_path, layered(axis), [(LON[1], LAT[2], 2, 0)], "lon,lat,depth (m)")
    assert_allclose(result.column("prior_mean"), [LAYERED[:, 1, 2, 1].mean()])


@pytest.mark.parametrize(
    ("other", "words"), [({}, "level numbers"), ({"units": "m", "standard_name": "altitude"}, "sea level")]
)
def test_that_a_vertical_radius_is_refused_between_unlike_axes(tmp_path, other, words):
    def fields(k):
        own = layered(([2.0, 10, 100], {"units": "m", "standard_name": "height"}))(k)
        return own | {"lev": ("lev", [1.0, 2, 3], other), "a": ("lev lat lon", LAYERED[k])}

    flags = {"filter": "letkf", "radius": 900, "vertical_radius": 20}
    with pytest.raises(InputError, match=words):
        observed(tmp_path, fields, [(LON[1], LAT[2], 10, 0)], "lon,lat,height", **flags)


def test_that_a_pressure_of_99999_among_others_is_no_filler(tmp_path):
    base = np.where(LAND, 99999.0, 100500)
    result = observed(tmp_path, lambda k: surface(k) | {"pb": ("lat lon", base)}, ON_LAND_AND_AT_SEA)
    assert result.summary["variables"]["pb"]["missing"] == 0 and not result.summary["warnings"]


def test_that_flag_codes_among_the_values_are_missing(tmp_path):
    flags = {"flag_values": [253.0, 254.0], "flag_meanings": "coast land"}
    result = observed(
        tmp_path,
        lambda k: {**lon_lat(), "t": ("lat lon", np.where(LAND, 254, PRIOR[k]), flags)},
        ON_LAND_AND_AT_SEA,
    )
    assert result.column("status") == ["on land", "used"]


def layered(axis):
    return lambda k: {**lon_lat(), "z": ("z", *axis), "t": ("z lat lon", LAYERED[k])}


@pytest.mark.parametrize(
    ("axis", "column", "words"),
    [
        (([2.0, 10, 100], {"units": "m", "standard_name": "height"}), "altitude", "above the ground"),
        (([2.0, 10, 100], {"units": "m", "standard_name": "altitude"}), "height", "are altitudes"),
        (([2.0, 10, 100], {"units": "kg m-3", "positive": "up"}), "depth", "kg m-3"),
        (([9.0, 10, 11], {"axis": "Z"}), "depth", "no stated kind"),
    ],
    ids=["altitude against height", "height against altitude", "density", "index"],
)
def test_that_unlike_levels_are_not_compared(tmp_path, axis, column, words):
    with pytest.raises(InputError, match=words):
        observed(tmp_path, layered(axis), [(LON[1], LAT[2], 10, 0)], f"lon,lat,{column}")


@pytest.mark.parametrize(
    ("axis", "number"),
    [
        (([60.0, 61, 62], {"axis": "Z"}), 61),
        (([137.0, 100, 50], {"standard_name": "model_level_number", "positive": "down"}), 100),
        (([5.0, 50, 150], {"units": "m", "positive": "down"}), 2),
        (([0.0, 1, 2], {"axis": "Z"}), 2),
    ],
)
def test_that_a_model_level_is_the_one_of_that_number(tmp_path, axis, number):
    rows = [(LON[1], LAT[2], number, "model level", 0)]
    result = observed(tmp_path, layered(axis), rows, "lon,lat,level,level_kind")
    assert_allclose(result.column("prior_mean"), [LAYERED[:, 1, 2, 1].mean()])


@pytest.mark.parametrize(
    ("name", "said", "lister", "taken"),
    [
        ("t", {}, "", True),
        ("t", {"long_name": "total depth"}, "", False),
        ("t", {}, "depth", False),
        ("ssh", {}, "", False),
    ],
)
def test_that_a_scalar_level_need_not_be_listed(tmp_path, name, said, lister, taken):
    def fields(k):
        other = {"u": ("lat lon", PRIOR[k], {"coordinates": lister}), "P0": ("", 1e5, {"units": "Pa"})}
        return {**lon_lat(), **other, "depth": ("", 500.0, DEPTH[2] | said), name: ("lat lon", PRIOR[k])}

    result = observed(
        tmp_path, fields, [(LON[1], LAT[2], 500, 0), (LON[2], LAT[2], 5, 0)], "lon,lat,depth", name
    )
    assert result.column("status") == ["used", "outside grid" if taken else "used"]


@pytest.mark.parametrize(("level", "layer", "warned"), [(50, 1, False), (2, 0, True)])
def test_that_an_unlisted_depth_is_the_axis_of_a_dimension_with_none(tmp_path, level, layer, warned):
    def fields(k):
        thickness = ("z", [10.0, 80, 120], {"units": "m"})
        return {**lon_lat(), "depth": DEPTH, "dz": thickness, "t": ("z lat lon", LAYERED[k])}

    result = observed(tmp_path, fields, [(LON[1], LAT[2], level, 0)], "lon,lat,level")
    assert_allclose(result.column("prior_mean"), [LAYERED[:, layer, 2, 1].mean()])
    assert result.warned("could be numbers from 1") == warned


@pytest.mark.parametrize("axis", [DEPTH[1:], ([-5.0, -50, -150], {"units": "m", "positive": "up"})])
def test_that_an_altitude_above_the_sea_is_no_depth(tmp_path, axis):
    rows = [(LON[1], LAT[2], 50, "altitude", "", 0), (LON[1], LAT[2], -50, "altitude", "", 0)]
    rows += [(LON[1], LAT[2], 50, "height", "sea level", 0)]  # as DART gives a depth
    result = observed(tmp_path, layered(axis), rows, "lon,lat,level,level_kind,datum")
    assert result.column("status") == ["outside grid", "used", "used"]
    assert_allclose(result.column("prior_mean")[1:], LAYERED[:, 1, 2, 1].mean())


def test_that_a_grid_file_which_repeats_an_axis_keeps_its_units(tmp_path):
    write_nc(tmp_path / "grid.nc", {**lon_lat(), "z": ("z", [500.0, 5000, 50000])})
    members = layered(([500.0, 5000, 50000], {"units": "cm", "positive": "down"}))
    result = observed(
        tmp_path, members, [(LON[1], LAT[2], 50, 0)], "lon,lat,depth (m)", grid=str(tmp_path / "grid.nc")
    )
    assert_allclose(result.column("prior_mean"), [LAYERED[:, 1, 2, 1].mean()])


@pytest.mark.parametrize(
    ("name", "height", "column", "near", "far"),
    [
        ("t", 2.0, "pressure (hPa)", 873.4, 850),
        ("t", 2.0, "altitude", 1610, 9000),
        ("t2m", None, "pressure (Pa)", 101200, 25000),
        ("sst", None, "depth", 4, 500),
    ],
)
def test_that_a_field_at_the_surface_takes_no_report_from_far_off_it(
    tmp_path, name, height, column, near, far
):
    def fields(k):
        level = {"height": ("", height, {"units": "m", "standard_name": "height"})} if height else {}
        return {**lon_lat(), **level, name: ("lat lon", PRIOR[k], {"coordinates": " ".join(level)})}

    result = observed(
        tmp_path, fields, [(LON[1], LAT[2], near, 0), (LON[2], LAT[2], far, 0)], f"lon,lat,{column}", name
    )
    assert result.column("status") == ["used", "outside grid"] and not result.summary["warnings"]


@pytest.mark.parametrize(
    ("axis", "said", "taken", "refused"),
    [
        (DEPTH[1:], {}, "sea_water_temperature", "air_temperature"),
        (([5.0, 50, 150], {"units": "hPa"}), {}, "air_temperature", "sea_water_temperature"),
        (([5.0, 50, 150], {"axis": "Z"}), {"long_name": "potential temperature"}, "t", "air_temperature"),
    ],
)
def test_that_a_short_name_is_not_taken_against_the_files_word(tmp_path, axis, said, taken, refused):
    def fields(k):
        return layered(axis)(k) | {"t": ("z lat lon", LAYERED[k], said)}

    arguments = (tmp_path, fields, [(LON[1], LAT[2], 50, 0)], "lon,lat,level")
    assert_allclose(observed(*arguments, taken).column("prior_mean"), [LAYERED[:, 1, 2, 1].mean()])
    with pytest.raises(InputError, match=f"no variable '{refused}'"):
        observed(*arguments, refused)
