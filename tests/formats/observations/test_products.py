"""Providers' files with no column mapping."""

import netCDF4
import numpy as np
import pytest

from parsmenkf.errors import InputError
from tests.support.files import write_nc
from tests.support.observations import columns, gathered, read, seconds, write_netcdf

EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
DAYS = {"units": "days since 2000-01-01"}
TEMPERATURE = {"standard_name": "sea_water_temperature", "units": "degC"}
DEPTH = {"standard_name": "depth", "units": "m"}


def used(table, variable):
    return table.select(table.used & table.variable.equals(variable))


def test_that_the_real_argo_file_reads_to_its_facts(shared_data):
    table = read(shared_data / "products" / "2902696_prof.nc", error={"sea_water_salinity": 0.1})
    found, levels = used(table, "sea_water_temperature"), [0, 20, 60, 90, 112]
    assert (len(found), found.level_kind[0], found.id[0]) == (5797, "depth", "2902696")
    assert (found.position["lon"][0], found.position["lat"][0]) == (114.521, 12.014)
    np.testing.assert_allclose(
        found.level[levels], [1.9885515, 102.18655, 403.67846, 886.7765, 1982.0528], 1e-7
    )
    np.testing.assert_allclose(
        found.value[levels], [29.452999, 22.066999, 10.167, 5.1279998, 2.4879999], 1e-7
    )
    assert set(used(table, "sea_water_salinity").error) == {0.1}


def test_that_the_real_ghrsst_file_reads_to_its_facts(shared_data):
    path = shared_data / "products" / "ghrsst_l2p_amsr2.nc"
    found = used(read(path), "sea_surface_temperature")
    assert (len(found), found.value.mean()) == (28739, pytest.approx(280.69944, abs=1e-4))
    with netCDF4.Dataset(path) as file:
        cells = found.number - 1
        np.testing.assert_allclose(found.error, file["sses_standard_deviation"][:].ravel()[cells], 1e-6)
        assert (
            found.time - seconds(1981, 1, 1) - file["time"][0] == file["sst_dtime"][:].ravel()[cells]
        ).all()
    assert used(read(path, subtract=False, variable="sst"), "sst").value.mean() == pytest.approx(
        280.7274, abs=1e-4
    )
    assert read(path, quality={"column": "quality_level", "min": 4}).used.sum() == 28739 + 3870


def test_that_the_real_altimeter_pass_gains_its_mean_topography(shared_data):
    path = shared_data / "products" / "jason1_pass.nc"
    anomaly, height = read(path, variable="sla", error=0.03), read(path, error=0.03)
    assert (anomaly.used.sum(), np.nanmean(anomaly.value)) == (1844, pytest.approx(0.005110, abs=1e-6))
    with netCDF4.Dataset(path) as file:
        assert height.value[998] == pytest.approx(-0.054 + file["mean_topography"][998])
    assert (height.variable[998], height.position["lon"][998]) == (
        "sea_surface_height",
        pytest.approx(271.192993),
    )


def test_that_the_real_sonde_reads_to_its_facts(shared_data):
    table = read(shared_data / "products" / "sgpsondewnpnC1.b1.20190101.053200.cdf", error=1)
    for name, expected in (("air_temperature", -17.885497), ("eastward_wind", 30.874075)):
        found = used(table, name)
        at_500 = [
            np.interp(-np.log(500), -np.log(found.level), x) for x in (found.value, found.position["lon"])
        ]
        assert at_500 == pytest.approx([expected, -97.374028], abs=1e-5)
        assert (found.level_kind[0], found.level_units[0]) == ("pressure", "hPa")


def flags(*rows):
    return np.array([list(row) for row in rows], "S1")


def argo(path, modes=True):
    cells, dbar = "N_PROF N_LEVELS", {"units": "decibar", "axis": "Z"}
    variables = {
        "LONGITUDE": ("N_PROF", [1.0, 2, 3, 4], EAST),
        "LATITUDE": ("N_PROF", [0.0] * 4, NORTH),
        "JULD": ("N_PROF", [0.0] * 4, DAYS),
        "POSITION_QC": ("N_PROF", flags("1141")[0]),
        "JULD_QC": ("N_PROF", flags("1813")[0]),
        "PRES": (cells, np.full((4, 3), 100.0), dbar),
        "PRES_QC": (cells, flags("411", "114", "111", "111")),
        "PRES_ADJUSTED": (cells, np.full((4, 3), 200.0), dbar),
        "PRES_ADJUSTED_QC": (cells, flags("114", "   ", "111", "111")),
        "TEMP": (cells, np.arange(12.0).reshape(4, 3)),
        "TEMP_QC": (cells, flags("411", "231", "111", "111")),
        "TEMP_ADJUSTED": (cells, np.arange(12.0).reshape(4, 3) + 0.5),
        "TEMP_ADJUSTED_QC": (cells, flags("141", "   ", "111", "111")),
    }
    return write_nc(path, variables | ({"DATA_MODE": ("N_PROF", flags("DRAD")[0])} if modes else {}))


@pytest.mark.parametrize("modes", [True, False])
def test_that_argo_values_pressures_and_flags_follow_the_data_mode(tmp_path, modes):
    table = read(argo(tmp_path / "argo.nc", modes), error=0.5)
    assert table.counts() == {"read": 12, "used": 2, "rejected": {"quality": 10}}
    assert table.value[table.used].tolist() == [0.5, 3]
    assert table.level[table.used] == pytest.approx([198.81, 99.43], abs=0.01)  # by UNESCO's formula of 1983


def test_that_a_level_4_analysis_gives_the_open_sea(tmp_path):
    variables = {
        "lat": ("lat", [5.0], NORTH),
        "lon": ("lon", [1.0, 2, 3], EAST),
        "analysed_sst": ("lat lon", [[280.0, 281, 271]], {"units": "kelvin"}),
        "analysis_error": ("lat lon", [[0.25, 0.5, 1]], {"units": "kelvin"}),
        "mask": ("lat lon", np.int8([[1, 2, 9]])),
    }
    found = columns(read(write_nc(tmp_path / "l4.nc", variables, attributes={"gds_version_id": "2.0"})))
    assert (found["status"], found["error"][0]) == (["used", "quality", "quality"], 0.25)


def test_that_an_anomaly_never_meets_a_height_without_a_mean_topography(tmp_path):
    variables = {
        "data_01/longitude": ("time", [1.0], EAST),
        "data_01/latitude": ("time", [2.0], NORTH),
        "data_01/ours": ("time", [50.0], {"units": "cm"}),
        "data_01/ku/ssha": ("time", [0.25], {"units": "m", "coordinates": "/data_01/longitude ../latitude"}),
    }
    path = write_netcdf(tmp_path / "pass.nc", variables)
    for keys in ({}, {"variable": "zeta"}, {"variable": "zeta", "columns": {"value": "data_01/ku/ssha"}}):
        with pytest.raises(InputError, match="needs a mean dynamic topography"):
            read(path, error=0.1, **keys)
    assert read(path, error=0.1, add="ours").value.tolist() == [0.75]
    assert read(path, error=0.1, add=False, variable="eta").value.tolist() == [0.25]


SAMPLES = {"z": ("obs", [1.0, 2, 3, 4, 5], DEPTH), "t": ("obs", [11.0, 12, 13, 14, 15], TEMPERATURE)}
STATIONS = {
    "lon": ("station", [10.0, 20, 30], EAST),
    "lat": ("station", [1.0, 2, 3], NORTH),
    "name": ("station", ["a", "b", "c"], {"cf_role": "timeseries_id"}),
}
RAGGED = {
    "contiguous": {"count": ("station", [2, 0, 3], {"sample_dimension": "obs"})},
    "indexed": {"index": ("obs", [0, 0, 2, 2, 2], {"instance_dimension": "station"})},
    "profiles at stations": {
        "index": ("profile", [0, 2, 2], {"instance_dimension": "station"}),
        "count": ("profile", [2, 1, 2], {"sample_dimension": "obs"}),
    },
}


def test_that_ragged_arrays_give_each_sample_its_station(team, common):
    for kind, links in RAGGED.items():
        if team.is_root:
            write_netcdf(common / f"{kind}.nc", SAMPLES | STATIONS | links)
        team.barrier()
        own = columns(read(common / f"{kind}.nc", error=1, team=team))
        found = {name: gathered(team, own[name]) for name in ("lon", "id", "level", "variable")}
        assert (found["lon"], found["id"]) == ([10, 10, 30, 30, 30], list("aaccc"))
        assert (found["level"], found["variable"]) == ([1, 2, 3, 4, 5], ["sea_water_temperature"] * 5)


@pytest.mark.parametrize(
    ("link", "message"),
    [
        (("station", [2, 2, 3], {"sample_dimension": "obs"}), "counts 7 samples"),
        (("obs", [1, 1, 3, 3, 3], {"instance_dimension": "station"}), "count them from 0"),
    ],
)
def test_that_a_ragged_array_which_does_not_add_up_is_refused(tmp_path, link, message):
    with pytest.raises(InputError, match=message):
        read(write_netcdf(tmp_path / "p.nc", SAMPLES | STATIONS | {"link": link}), error=1)


def test_that_each_standard_name_gives_rows_with_its_own_error_and_flags(tmp_path):
    cells, meanings = "station time", {"flag_values": [1, 2, 4], "flag_meanings": "pass not_evaluated fail"}
    variables = STATIONS | {
        "time": ("time", [0.0, 1], DAYS),
        "t": (cells, np.ones((3, 2)), {"standard_name": "air_temperature", "ancillary_variables": "qc dt"}),
        "qc": (cells, [[1, 2], [4, 1], [1, 1]], meanings | {"standard_name": "air_temperature status_flag"}),
        "dt": ("station", [1.0, 2, 3], {"standard_name": "air_temperature standard_error"}),
        "p": (cells, np.ones((3, 2)), {"standard_name": "air_pressure", "units": "hPa"}),
    }
    found = columns(read(write_netcdf(tmp_path / "stations.nc", variables)))
    assert found["variable"] == ["air_temperature"] * 6 + ["air_pressure"] * 6
    assert found["status"] == ["used", "used", "quality", "used", "used", "used"] + ["no error"] * 6
    assert (found["error"][:6], set(found["level"])) == ([1, 1, 2, 2, 3, 3], {None})


@pytest.mark.parametrize("listed", ["", "lon lat p"])
def test_that_a_sondes_pressure_is_its_level(tmp_path, listed):
    variables = {
        "lon": ("obs", [1.0, 2], EAST),
        "lat": ("obs", [1.0, 2], NORTH),
        "p": ("obs", [850.0, 500], {"standard_name": "air_pressure", "units": "hPa"}),
        "t": ("obs", [280.0, 250], {"standard_name": "air_temperature", "coordinates": listed}),
    }
    found = used(read(write_netcdf(tmp_path / "sonde.nc", variables), error=1), "air_temperature")
    assert (found.level.tolist(), found.level_kind[0]) == ([850, 500], "pressure")


POINTS = {"lon": ("obs", [1.0, 2], EAST), "lat": ("obs", [3.0, 4], NORTH), "value": ("obs", [5.0, 6])}
PACKED = {"units": "1", "scale_factor": 0.004, "flag_values": np.uint8([251, 254])}


@pytest.mark.parametrize(
    ("more", "name", "expected"),
    [
        ({"depth": ("obs", [50.0, 500], {"units": "m"})}, "level", [50, 500]),
        ({"depth": ("obs", [-50.0, -500], {"units": "m", "positive": "up"})}, "level", [50, 500]),
        ({"depth": ("obs", [50.0, 500], {"long_name": "bottom depth"})}, "level", [None, None]),
        ({"lon": ("obs", [1.0, 2], {"units": "degrees_west"})}, "lon", [-1, -2]),
        ({"lon": ("obs", [1.0, 2], {"units": "degrees", "long_name": "West longitude"})}, "lon", [-1, -2]),
        ({"lon": ("obs", [1.0, 2], {"long_name": "longitude, west negative"})}, "lon", [1, 2]),
        ({"lon": ("obs", [0, np.pi], {"units": "rad"})}, "lon", [0, 180]),
        ({"value": ("obs", np.uint8([250, 254]), PACKED)}, "value", [1, None]),
        ({"value": ("obs", [0, 1], {"units": "1", "flag_values": [0, 1]})}, "value", [0, 1]),
        ({"value": ("obs", np.float32([5, -99.9]), {"FillValue": "-99.9"})}, "value", [5, None]),
        ({"value": ("obs", np.float32([5, np.finfo("f4").max]))}, "value", [5, None]),
        ({"value": ("obs", np.float32([5, -3.3687953e38]))}, "value", [5, None]),
        ({"time": ("obs", [0.0, 0], DAYS | {"calendar": "utc"})}, "time", [seconds(2000, 1, 1)] * 2),
        ({"time": ("obs", [0.0, 0], DAYS | {"time_zone": "MST"})}, "time", [seconds(2000, 1, 1, 7)] * 2),
    ],
)
def test_that_what_a_file_says_of_its_numbers_is_applied(tmp_path, more, name, expected):
    assert (
        columns(read(write_netcdf(tmp_path / "p.nc", POINTS | more), variable="t", error=1))[name] == expected
    )


def test_that_a_value_takes_the_coordinates_of_its_own_group(tmp_path):
    variables = {
        f"{group}/{name}": ("obs", [at], said)
        for group, at in (("up", 1.0), ("down", 2.0))
        for name, said in (("lon", EAST), ("lat", NORTH), ("sst", {}))
    }
    path = write_netcdf(tmp_path / "p.nc", variables | {"other/sst": ("obs", [3.0])})
    assert read(path, columns={"value": "down/sst"}, error=1).position["lon"].tolist() == [2]
    with pytest.raises(InputError, match="both up/lon and down/lon could be its lon"):
        read(path, columns={"value": "other/sst"}, error=1)


def test_that_times_too_coarse_for_the_window_earn_a_warning(tmp_path):
    time = ("obs", np.float32([60462 + 1 / 24, 60462]), {"units": "days since 1858-11-17"})
    path, start = write_netcdf(tmp_path / "p.nc", POINTS | {"time": time}), seconds(2024, 6, 1)
    for end, count in ((start + 3600, 1), (start + 7200, 0)):
        read(path, variable="t", error=1, window=(start, end), warnings=(warnings := []))
        assert ["too coarse" in warning for warning in warnings] == [True] * count
