import netCDF4
import numpy as np
import pytest

from parsmenkf.errors import InputError
from tests.support.files import write_nc
from tests.support.observations import columns, read, seconds, write_ioda, write_netcdf

ROWS = [(10.0, 20.0, 85000.0, 280.5, 0.5), (200.0, -45.0, np.nan, 250.25, 2.0)]


@pytest.mark.parametrize(("version", "name"), [(2, "virtual_temperature"), (3, "virtualTemperature")])
def test_that_ioda_files_read_to_their_facts(shared_data, version, name):
    path = shared_data / "ioda" / f"sfc_tv_2018041500_v{version}.nc4"
    table = read(path)
    assert table.counts() == {"read": 39, "used": 39, "rejected": {}}
    assert table.value.mean() == pytest.approx(284.0244, abs=1e-4)
    assert set(table.error) == {2.5}
    assert (table.variable[0], table.id[0], table.units[0], table.level_units[0]) == (name, "DABB", "K", "Pa")
    first = [table.position["lon"][0], table.position["lat"][0], table.level[0], table.value[0]]
    assert first == np.float32([7.82, 36.84, 100250, 286.55]).tolist()
    times = [table.time[0], table.time.min(), table.time.max()]
    assert times == [seconds(2018, 4, 14, 22, 30), seconds(2018, 4, 14, 21), seconds(2018, 4, 15, 2, 30)]
    assert read(path, quality={"column": "PreQC", "max": 3}).counts()["rejected"] == {"quality": 3}
    other = read(
        path, columns={"error": "GsiFinalObsError", "level": "MetaData/height"}, drop_bad_errors=True
    )
    assert other.counts()["rejected"] == {"bad error": 10}
    assert (other.level[0], other.level_kind[0]) == (4, "height")


def test_that_ioda_quantities_follow_each_other_and_a_height_stands_in_for_a_pressure(tmp_path):
    more = {
        "MetaData/height": ("Location", [1500.0, 5500.0]),
        "ObsValue/windEastward": ("Location", [-1.0, 7.0], {"_FillValue": -1.0}),
        "ObsError/windEastward": ("Location", [-1.0, 3.0], {"_FillValue": -1.0}),
    }
    found = columns(read(write_ioda(tmp_path / "obs.nc", ROWS, more=more)))
    assert found["variable"] == ["airTemperature"] * 2 + ["windEastward"] * 2
    assert (found["value"], found["status"][2]) == ([280.5, 250.25, None, 7], "missing value")
    assert (found["level"], found["level_kind"]) == ([85000, 5500] * 2, ["pressure", "height"] * 2)


def test_that_an_ioda_quantity_with_no_error_is_refused_unless_it_is_left_out(tmp_path):
    path = write_ioda(tmp_path / "obs.nc", ROWS, more={"ObsValue/ozone": ("Location", [1.0, 2.0])})
    with pytest.raises(InputError, match="variable ObsValue/ozone, cell 1: the error is absent"):
        read(path)
    assert read(path, only="airTemperature").counts()["rejected"] == {"not selected": 2}


def test_that_each_ioda_channel_is_a_variable(tmp_path):
    more = {"Channel": ("Channel", [7, 9])} | {
        f"{group}/brightnessTemperature": ("Location Channel", [[1.0, 2.0], [3.0, 4.0]])
        for group in ("ObsValue", "ObsError")
    }
    table = read(write_ioda(tmp_path / "obs.nc", ROWS, more=more), only="brightnessTemperature_9")
    assert (table.value[table.used].tolist(), table.position["lat"][table.used].tolist()) == (
        [2, 4],
        [20, -45],
    )


LAT, LON = np.array([40.0, 30, 20]), np.array([-10.0, 0, 10, 20])
STORED = np.arange(12, dtype=np.int16).reshape(1, 3, 4)
MAPPING = {"value": "analysed_sst", "error": "analysis_error"}


def product(path, more=(), format="NETCDF4"):
    packed = {"scale_factor": 0.5, "add_offset": 273.15, "_FillValue": 2, "units": "kelvin"}
    variables = {
        "time": ("time", [86400.0], {"units": "seconds since 1981-01-01 00:00:00"}),
        "nj": ("nj", LAT, {"units": "degrees_north"}),
        "ni": ("ni", LON, {"standard_name": "longitude"}),
        "analysed_sst": ("time nj ni", STORED, packed),
        "analysis_error": ("ni nj", STORED[0].T + 1.0, {"units": "K"}),
        "quality_level": ("time nj ni", (STORED % 6).astype(np.int8)),
        "sst_dtime": ("time nj ni", STORED, {"units": "seconds"}),
        "depth": ("nj ni", STORED[0] * 100.0, {"units": "m", "positive": "down"}),
    }
    return write_netcdf(path, variables | dict(more), format)


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_that_a_gridded_product_is_unpacked_and_matched_by_dimension_name(tmp_path, format):
    table = read(
        product(tmp_path / "sst.nc", format=format), columns=MAPPING, variable="temp", offset=-273.15
    )
    np.testing.assert_allclose(table.value, np.where(STORED == 2, np.nan, STORED / 2).ravel(), atol=1e-12)
    assert table.error.tolist() == list(range(1, 13))
    assert table.position["lon"].tolist() == np.tile(LON, 3).tolist()
    assert table.position["lat"].tolist() == np.repeat(LAT, 4).tolist()
    assert (set(table.time), table.variable[0], table.units[0]) == ({seconds(1981, 1, 2)}, "temp", "")
    assert table.counts()["rejected"] == {"missing value": 1}
    assert np.isnan(table.level).all()  # the sea floor is no level


def test_that_a_grid_is_thinned_along_each_horizontal_axis_and_then_filtered(tmp_path):
    mapping = MAPPING | {"time": ["time", "sst_dtime"]}
    quality = {"column": "quality_level", "min": 2}
    table = read(product(tmp_path / "sst.nc"), columns=mapping, thin=2, quality=quality)
    assert (table.time - seconds(1981, 1, 2)).tolist() == [0, 2, 8, 10]
    assert table.status.tolist() == ["quality", "missing value", "used", "used"]
    assert table.place(3).endswith("sst.nc, variable analysed_sst, cell 11")


def test_that_a_swath_takes_its_position_from_the_coordinates_attribute(tmp_path):
    variables = {
        "sub_lon": ("scan", [0.0, 0.0], {"units": "degrees_east"}),
        "glon": ("scan pixel", [[1.0, 2], [3, 4]], {"units": "degrees_east"}),
        "glat": ("scan pixel", [[5.0, 6], [7, 8]], {"units": "degrees_north"}),
        "z": ("", 10.0, {"positive": "up", "units": "m"}),
        "t": ("scan", [59.0, 60.0], {"units": "days since 2000-01-01", "calendar": "360_day"}),
        "wind": ("scan pixel", [[1.0, 2], [3, 4]], {"coordinates": "glon glat z"}),
    }
    found = columns(read(write_netcdf(tmp_path / "swath.nc", variables), variable="wind", error=1))
    assert (found["lon"], found["level"], found["level_kind"]) == ([1, 2, 3, 4], [10] * 4, ["height"] * 4)
    assert found["time"] == [None, None, seconds(2000, 3, 1), seconds(2000, 3, 1)]
    assert found["status"][0] == "date not in calendar"


def test_that_canonical_columns_in_netcdf_need_no_job_file(tmp_path):
    variables = {name: ("obs", [1.0, 2.0]) for name in ("x", "y", "value", "error")} | {
        "variable": ("obs", ["u", "v"]),
        "id": ("obs length", np.array([[b"a", b"1"], [b"b", b" "]])),
    }
    found = columns(read(write_netcdf(tmp_path / "obs.nc", variables)))
    assert (found["variable"], found["id"], found["y"]) == (["u", "v"], ["a1", "b"], [1, 2])


def test_that_a_real_field_gives_its_ocean_cells(shared_data):
    table = read(shared_data / "sst" / "truth.nc", variable="sst", error=0.3)
    assert table.counts() == {"read": 540, "used": 450, "rejected": {"missing value": 90}}
    expected = np.genfromtxt(shared_data / "sst" / "obs.csv", delimiter=",", names=True)
    found = columns(table.select(np.flatnonzero(table.used)[::10]))
    assert all(found[name] == expected[name].tolist() for name in ("lon", "lat", "value"))


@pytest.mark.parametrize(
    ("more", "keys", "message"),
    [
        ({}, {}, "must say what it observes.*analysed_sst"),
        ({}, {"columns": {"value": "analyzed_sst"}}, "Did you mean 'analysed_sst'"),
        ({"sigma": ("", 0.995)}, {"columns": {"value": "analysed_sst"}}, "gives no error"),
        ({"analysis_error": ("other", [1.0, 2.0])}, {"columns": MAPPING}, "do not fit"),
        ({"ni": ("ni", LON)}, {"columns": MAPPING}, "no coordinate was found along its dimension ni"),
        (
            {"time": ("time", [1.0], {"units": "months since 2000-01-01"})},
            {"columns": MAPPING},
            "fixed length",
        ),
        ({}, {"columns": MAPPING, "decimal": ","}, "decimal does nothing"),
    ],
)
def test_that_a_product_which_is_not_understood_is_refused(tmp_path, more, keys, message):
    with pytest.raises(InputError, match=message):
        read(product(tmp_path / "sst.nc", more), **keys)


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_that_a_truncated_product_is_refused(tmp_path, format):
    path = product(tmp_path / "sst.nc", format=format)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match=r"sst\.nc is truncated"):
        read(path, columns=MAPPING)


def test_that_an_absurd_size_is_refused_before_it_is_allocated(tmp_path):
    with netCDF4.Dataset(tmp_path / "obs.nc", "w") as dataset:
        dataset.createDimension("Location", 10**12)
        for name in ("MetaData/latitude", "ObsValue/airTemperature"):
            dataset.createVariable(name, "f4", ["Location"], chunksizes=[100])
    with pytest.raises(InputError, match="claims the shape"):
        read(tmp_path / "obs.nc")


@pytest.mark.parametrize("test", [{"keep": [1, 2]}, {"max": 2}])
def test_that_argo_profiles_have_a_pressure_and_a_quality_character_for_each_cell(tmp_path, test):
    cells = "N_PROF N_LEVELS"
    variables = {
        "LONGITUDE": ("N_PROF", [1.0, 2.0], {"units": "degree_east"}),
        "LATITUDE": ("N_PROF", [3.0, 4.0], {"units": "degree_north"}),
        "PRES": (cells, [[5.0, 100], [6, 90]], {"units": "decibar", "axis": "Z"}),
        "TEMP": (cells, [[20.0, 10], [21, 11]]),
        "TEMP_QC": (cells, np.array([["1", "4"], [" ", "2"]], "S1")),
    }
    path = write_nc(tmp_path / "argo.nc", variables, format="NETCDF3_CLASSIC")
    found = columns(read(path, variable="TEMP", error=0.1, quality={"column": "TEMP_QC", **test}))
    assert found["status"] == ["used", "quality", "quality", "used"]
    assert (found["level"], found["level_kind"]) == ([5, 100, 6, 90], ["pressure"] * 4)
