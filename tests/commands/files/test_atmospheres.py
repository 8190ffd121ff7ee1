"""Atmospheres that are recognised from their files, with no job file."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from parsmenkf.errors import InputError
from tests.support import atmospheres as air
from tests.support.files import EAST, NORTH, analyze, lon_lat, on_root, write_job, write_members, write_nc
from tests.support.models import assert_as_expected, expected_rows, perturbed_copies, write_rows

TOLERANCES = {"air_temperature": 0.02, "specific_humidity": 1e-5, "surface_air_pressure": 15}
QUANTITIES = (*TOLERANCES, "eastward_wind", "northward_wind", "wind_speed")
WRF = {"TITLE": " OUTPUT FROM WRF V4.5 MODEL", "USE_THETA_M": 1}
IN_WRF = [air.polar_stereographic(2.3, 5.6), air.polar_stereographic(4.5, 3.9)]
ON_GLOBE, ON_MESH = [(33, 41), (359, 45)], [(21.3, 41.1), (23.1, 42.5)]


@pytest.mark.parametrize(
    ("source", "tables"),
    [
        ("wrf/wrfout_katrina.nc", "pressure altitude stations"),
        ("cam/vinth2p.nc", "pressure"),
        ("fv3/test-c12.native.nc4", "geos"),
        ("unstructured/mpas_asia.nc", "mpas"),
    ],
)
def test_that_real_files_give_the_known_answers(team, mpi_tmp_path, shared_data, source, tables):
    source = shared_data / "models" / source
    rows = [row for name in tables.split() for row in expected_rows(source.with_name(f"expected-{name}.csv"))]

    def change(member, name, values):
        return values[...] + 0.1 * (member - 1) if name in ("T", "surface_pressure") else None

    def make():
        members = perturbed_copies([source], mpi_tmp_path / "prior", 3, change)
        return {"ensemble": f"{members}/*", "obs": write_rows(mpi_tmp_path / "obs.csv", rows)}

    assert_as_expected(analyze(mpi_tmp_path, team, **on_root(team, make)), rows)


def row(variable, lon, lat, level, kind, value=1.0):
    units = {"pressure": "Pa", "model level": "", "": ""}.get(kind, "m")
    place = {"lon": lon, "lat": lat, "level": level, "level_kind": kind, "level_units": units}
    return {"variable": variable, **place, "value": value, "error": 100}


def observe(folder, members, rows, **flags):
    return analyze(folder, ensemble=members, obs=write_rows(folder / "obs.csv", rows), **flags)


def assert_true_to_the_air(folder, members, places, slack=1, **flags):
    """Observe every quantity on every kind of level, and localize the whole file in the vertical."""
    rows = []
    for lon, lat in places:
        ground = air.ground(lon, lat)
        for name in QUANTITIES:
            z = ground + (120 if name == "surface_air_pressure" else 2500)
            levels = {"altitude": z, "height": z - ground, "pressure": air.pressure(z)}
            for kind in list(levels)[: 2 if name == "surface_air_pressure" else 3]:
                rows.append(row(name, lon, lat, levels[kind], kind, air.truth(name, lon, lat, z)))
    result = observe(folder, members, rows, filter="letkf", radius=300, **{"vertical_radius": "2 km"} | flags)
    assert set(result.column("status")) == {"used"}
    misses = np.abs(result.column("prior_mean") - [own["value"] for own in rows])
    assert (misses < [slack * TOLERANCES.get(own["variable"], 0.05) for own in rows]).all(), misses
    assert not result.warned("No position")
    return result


def without(fields, names):
    return {name: own for name, own in fields.items() if name not in names.split()}


@pytest.mark.parametrize("lacking", ["", "SINALPHA COSALPHA T", "THM HGT XLONG_U XLAT_U XLONG_V XLAT_V"])
@pytest.mark.long
def test_that_wrf_is_observed_over_mountains_on_a_turned_grid(tmp_path, lacking):
    members = write_members(tmp_path, lambda k: without(air.wrf(k), lacking), attributes=WRF)
    result = assert_true_to_the_air(tmp_path, members, IN_WRF, vertical_radius="0.3 lnp")
    assert {"U", "PH", "P"} <= result.summary["variables"].keys()
    assert not {"PB", "PHB", "HGT", "COSALPHA"} & result.summary["variables"].keys()


def test_that_a_wrf_restart_is_observed_at_its_current_time_level(tmp_path):
    def restart(k):
        fields = without(air.wrf(k), "T")
        for name in ("U", "V", "PH", "THM"):
            dims, values = fields.pop(name)
            fields |= {f"{name}_1": (dims, values + 5), f"{name}_2": (dims, values)}
        return fields

    assert_true_to_the_air(tmp_path, write_members(tmp_path, restart, attributes=WRF), IN_WRF)


@pytest.mark.long
def test_that_types_find_the_quantities_and_what_is_missing_is_named_only_when_needed(tmp_path):
    (lon, lat), names = IN_WRF[0], ["RADIOSONDE_TEMPERATURE", "airTemperature", "windEastward"]
    members = write_members(tmp_path, air.wrf, attributes=WRF)
    found = observe(tmp_path, members, [row(name, lon, lat, 4000, "altitude") for name in names])
    wanted = [air.temperature(4000), air.temperature(4000), air.wind(lon, lat, 4000)[0]]
    assert_allclose(found.column("prior_mean"), wanted, atol=0.02)

    members = write_members(tmp_path, lambda k: without(air.wrf(k), "PB"), attributes=WRF)
    assert observe(tmp_path, members, [row(names[2], lon, lat, 4000, "altitude")]).column("status") == [
        "used"
    ]
    with pytest.raises(InputError, match="no 'PB'"):
        observe(tmp_path, members, [row(names[0], lon, lat, 4000, "altitude")])


def test_that_met_em_is_observed_above_its_ground_only(tmp_path, shared_data):
    source = shared_data / "models/wrf/met_em_colorado.nc"
    members = perturbed_copies([source], tmp_path, 3, lambda k, n, v: v[...] + k - 1 if n == "TT" else None)
    rows = [row("air_temperature", -107.30327, 39.695601, level, "pressure") for level in (62000, 85000)]
    result = observe(
        tmp_path, f"{members}/*", [*rows, row("eastward_wind", -107.29105, 39.705101, 5e4, "pressure")]
    )
    assert_allclose(
        result.column("prior_mean"), [275.71019, np.nan, 2.1423559], atol=0.03
    )  # SINALPHA is noisy


def echam(k):
    """As CDO writes it, with the first coefficient in Pa and on a dimension of its own."""
    fields = air.on_globe(k, "lev", "t q u v aps orog")
    return fields | {"hyam": ("nhym", air.cam(k, 1e5)["hyam"][1]), "hybm": ("nhym", air.cam(k)["hybm"][1])}


def gfs(k):
    pfull = {"pfull": ("pfull", 1000 * air.LAYERS[::-1], {"units": "mb", "positive": "down"})}
    return air.on_globe(k, "pfull", "tmp spfh ugrd vgrd pressfc hgtsfc dpres") | pfull


def geos(k, first=53.0):
    """The lowest 20 of 72 levels."""
    lev = {"lev": ("lev", first + np.arange(20), {"units": "layer", "positive": "down"})}
    return air.on_globe(k, "lev", "T QV U V PS orog DELP") | lev


@pytest.mark.parametrize("model", [air.cam, echam, gfs, geos])
@pytest.mark.long
def test_that_hydrostatic_models_are_observed_on_every_kind_of_level(tmp_path, model):
    said = {"Institution": "NASA Global Modeling and Assimilation Office"} if model is geos else {}
    assert_true_to_the_air(tmp_path, write_members(tmp_path, model, attributes=said), ON_GLOBE, slack=2)


def cut(fields, dim, kept):
    return {
        name: (dims, np.asarray(values)[tuple(kept if d == dim else np.s_[:] for d in dims.split())], *rest)
        for name, (dims, values, *rest) in fields.items()
    }


def geos_from_the_top(k):
    fields = geos(k, first=1.0)
    fields["DELP"][1][0] += 0.2 * fields["PS"][1] - 1
    return fields


def numbered_echam(k):
    return echam(k) | {"lev": ("lev", np.arange(1.0, 21), {"long_name": "hybrid level at layer midpoints"})}


@pytest.mark.parametrize(
    ("model", "kept", "known"),
    [
        (gfs, np.s_[5:], True),
        (gfs, np.s_[:19], False),
        (gfs, np.s_[::-1], False),
        (geos, np.s_[5:], True),
        (geos, np.s_[:19], False),
        (geos, np.s_[1::2], False),
        (geos_from_the_top, np.s_[:17], True),
        (numbered_echam, np.s_[5:], True),
        (numbered_echam, np.s_[1:], True),
    ],
)
def test_that_a_file_with_some_of_its_layers_gives_the_true_pressures_or_none(tmp_path, model, kept, known):
    said = {"Institution": "Global Modeling and Assimilation Office"} if "DELP" in model(0) else {}
    dim = "pfull" if model is gfs else "lev"
    members = write_members(tmp_path, lambda k: cut(model(k), dim, kept), attributes=said)
    result = observe(tmp_path, members, [row("air_temperature", 33, 41, air.pressure(4500), "pressure")])
    assert_allclose(result.column("prior_mean"), air.temperature(4500) if known else np.nan, atol=0.01)


def test_that_pressure_levels_are_not_taken_for_the_numbers_of_hybrid_ones(tmp_path):
    def interpolated(k):
        fields = {name: own for name, own in echam(k).items() if name not in "tquv"}
        layers = np.array([200.0, 220])[:, None, None] + 0 * fields["aps"][1] + k - 1.5
        return fields | {"lev": ("lev", [5.0, 15], {"units": "hPa"}), "t": ("lev lat lon", layers)}

    rows = [row("air_temperature", 33, 41, 1500, "pressure")]
    assert_allclose(observe(tmp_path, write_members(tmp_path, interpolated), rows).column("prior_mean"), 220)


def test_that_a_job_can_say_that_wrfs_theta_is_moist_and_no_other_name_is_suggested(tmp_path):
    members = write_members(tmp_path, lambda k: without(air.wrf(k), "T"), attributes={"TITLE": WRF["TITLE"]})
    rows = [row("air_temperature", *IN_WRF[0], 4000, "altitude")]
    with pytest.raises(InputError, match=r"no 'T'\. Add it.*USE_THETA_M"):
        observe(tmp_path, members, rows)
    result = observe(tmp_path, members, rows, job=write_job(tmp_path, "[ensemble.derived]\nUSE_THETA_M = 1"))
    assert_allclose(result.column("prior_mean"), air.temperature(4000), atol=0.02)


def test_that_spectral_elements_are_observed(tmp_path):
    def elements(k):
        (lon, lat), levels = air.mesh(), {name: air.cam(k)[name] for name in ("lev", "hyam", "hybm")}
        _, edges, *layered = air._columns(lon, lat, k)
        fields = {name: ("lev ncol", own) for name, own in zip("TQUV", layered, strict=True)}
        fields |= {"PS": ("ncol", air.pressure(edges[-1])), "PHIS": ("ncol", 9.80616 * edges[-1])}
        return levels | fields | {"lon": ("ncol", lon, EAST), "lat": ("ncol", lat, NORTH)}

    rows = [row("air_temperature", *ON_MESH[0], 4000, "altitude")]
    result = observe(tmp_path, write_members(tmp_path, elements), rows)
    assert_allclose(result.column("prior_mean"), air.temperature(4000), atol=0.02)


@pytest.mark.long
def test_that_hybrid_levels_are_found_from_attributes_and_each_way_to_them_is_named(tmp_path):
    named = {"units": "hybrid_sigma_pressure", "A_var": "a", "B_var": "b", "P0_var": "P0", "PS_var": "PS"}

    def old(k):
        own = air.cam(k)
        fields = {"a": own["hyam"], "b": own["hybm"], "lev": ("lev", air.LAYERS, named)}
        return without(own, "hyam hybm") | fields

    def predicted(fields, **attributes):
        members = write_members(tmp_path, fields, attributes=attributes)
        return observe(tmp_path, members, [row("air_temperature", 33, 41, 6e4, "pressure")]).column(
            "prior_mean"
        )

    wanted = air.temperature(-air.SCALE * np.log(0.6))
    assert_allclose(predicted(old), wanted, atol=0.01)
    found = predicted(lambda k: without(gfs(k), "dpres"), ak=0 * air.EDGES, bk=air.EDGES[::-1])
    assert_allclose(found, wanted, atol=0.01)
    with pytest.raises(InputError, match=r"no 'ak'.*pressfc"):
        predicted(lambda k: without(gfs(k), "pressfc"))


@pytest.mark.parametrize(("model", "radius"), [(air.mpas, "2 km"), (air.mpas, "200 hPa"), (air.icon, "2 km")])
def test_that_layered_meshes_are_observed_on_every_kind_of_level(tmp_path, model, radius):
    assert_true_to_the_air(tmp_path, write_members(tmp_path, model), ON_MESH, vertical_radius=radius)


@pytest.mark.parametrize("grid", ["grid_spec", "oro_data", "supergrid"])
@pytest.mark.long
def test_that_fv3_tiles_are_observed_across_their_edges_and_at_a_corner(tmp_path, grid):
    dims, names, index = {
        "grid_spec": ("grid_yt grid_xt", ("grid_lont", "grid_latt"), np.mgrid[:24, :24]),
        "oro_data": ("lat lon", ("geolon", "geolat"), np.mgrid[:24, :24]),
        "supergrid": ("nyp nxp", ("x", "y"), np.mgrid[:49, :49] / 2 - 0.5),
    }[grid]
    for tile in range(6):
        pairs = zip(names, air.cube_face(tile)(*index), (EAST, NORTH), strict=True)
        write_nc(tmp_path / f"grid.tile{tile + 1}.nc", {name: (dims, *own) for name, *own in pairs})
        for k in range(4):
            for kind, fields in zip(("core", "tracer"), air.fv3_tile(tile, k), strict=True):
                write_nc(tmp_path / f"mem{k}/fv_{kind}.res.tile{tile + 1}.nc", fields)
    for k in range(4):
        write_nc(tmp_path / f"mem{k}/fv_core.res.nc", {"ak": ("xaxis_1", np.zeros(21))})
    places = [(10, 5), (45.3, 10), (44, 35), (200, 70), (300, -60)]
    radius = "2 km" if grid == "grid_spec" else "200 hPa"  # every cell's altitude takes seconds
    members, grids = str(tmp_path / "mem*/*.nc"), str(tmp_path / "grid.tile?.nc")
    assert_true_to_the_air(tmp_path, members, places, slack=3, grid=grids, vertical_radius=radius)


def plain(k, names="ps orog tas"):
    flat = np.zeros((4, 5))
    fields = {
        "ps": ("lat lon", flat + 95000 + 10 * k - 15, {"units": "Pa"}),
        "orog": ("lat lon", flat + 500, {"units": "m"}),
        "tas": ("lat lon", flat + 290, {"units": "K"}),
    }
    return lon_lat() | {name: fields[name] for name in names.split()}


STATIONS = [row("surface_air_pressure", 20, 0, z, "altitude" if z else "") for z in (400, 800, "")]


def test_that_a_station_is_brought_to_its_altitude_within_a_limit(team, mpi_tmp_path):
    def make():
        return {
            "ensemble": write_members(mpi_tmp_path, plain),
            "obs": write_rows(mpi_tmp_path / "o.csv", STATIONS),
        }

    files, dz = on_root(team, make), np.array([-100, 300, 0])
    statuses = analyze(mpi_tmp_path, team, **files).column("status")
    assert team.broadcast(statuses) == ["used", "far from ground", "used"]
    found = analyze(mpi_tmp_path, team, **files, station_limit=400).column("prior_mean")
    assert_allclose(found, 95000 * (1 - 0.0065 * dz / 290) ** 5.256, atol=1)


@pytest.mark.parametrize(
    ("held", "lacking", "remedy"),
    [("ps tas", "surface_altitude", 500), ("ps orog", "surface_virtual_temperature", 290)],
)
def test_that_what_a_station_needs_is_asked_for_only_with_an_altitude(tmp_path, held, lacking, remedy):
    members = write_members(tmp_path, lambda k: plain(k, held))
    assert observe(tmp_path, members, STATIONS[2:]).column("prior_mean") == 95000
    with pytest.raises(InputError, match=lacking):
        observe(tmp_path, members, STATIONS)
    job = write_job(tmp_path, f'[ensemble.derived]\n{lacking} = "{remedy}"')
    assert_allclose(observe(tmp_path, members, STATIONS, job=job).column("prior_mean")[0], 96124, atol=1)


def test_that_an_altitude_or_a_limit_that_would_do_nothing_is_not_passed_over(tmp_path):
    members = write_members(tmp_path, lambda k: plain(k, "ps"))
    assert observe(tmp_path, members, [row("ps", 20, 0, 400, "altitude")]).warned("has an altitude")
    with pytest.raises(InputError, match="station_limit does nothing"):
        observe(tmp_path, members, STATIONS[2:], station_limit=50)


def test_that_winds_from_grib_are_turned_if_their_flag_says_so(tmp_path):
    def fields(k):
        own, said = air.wrf(k), {"GRIB_uvRelativeToGrid": 1, "units": "m s**-1"}
        u, v = (own["U"][1][0, :, 1:] + own["U"][1][0, :, :-1]), (own["V"][1][0, 1:] + own["V"][1][0, :-1])
        return {
            "lon": ("y x", *own["XLONG"][1:]),
            "lat": ("y x", *own["XLAT"][1:]),
            "u": ("y x", u / 2, said | {"standard_name": "eastward_wind"}),
            "v": ("y x", v / 2, said | {"standard_name": "northward_wind"}),
        }

    result = observe(tmp_path, write_members(tmp_path, fields), [row("windEastward", *IN_WRF[0], "", "")])
    wanted = air.wind(*IN_WRF[0], air.altitudes(*IN_WRF[0], air.LAYERS)[0])[0]
    assert_allclose(result.column("prior_mean"), wanted, atol=0.02)
