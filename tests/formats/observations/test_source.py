import numpy as np
import pytest

from parsmenkf.errors import InputError
from tests.support.observations import columns, read, save, seconds, source

BUOY = {"variable": "sst", "lon": -124.3, "lat": 44.6, "error": 0.2}


@pytest.mark.parametrize(
    ("name", "column", "missing", "count", "first", "mean"),
    [
        ("historical", "WTMP", [999], 198, 13.5, 14.0434),
        ("historical", "WVHT", [99], 33, 1.07, 0.8891),
        ("realtime", "WTMP", ["MM"], 198, 11.1, 11.0859),
        ("realtime", "WVHT", [99], 66, 1.5, 1.7939),
    ],
)
def test_that_ndbc_files_read_to_their_facts(shared_data, name, column, missing, count, first, mean):
    path = shared_data / "stations" / f"ndbc_46097_{name}.txt"
    table = read(path, columns={"value": column}, missing=missing, **BUOY)
    values = table.value[table.used]
    assert (len(table), len(values), values[0]) == (198, count, first)
    assert values.mean() == pytest.approx(mean, abs=5e-5)
    assert table.units[0] == {"WTMP": "degC", "WVHT": "m"}[column]
    ends = {
        "historical": [seconds(2019, 8, 1), seconds(2019, 8, 2, 8, 50)],
        "realtime": [seconds(2019, 4, 2, 13, 50), seconds(2019, 4, 1, 5)],
    }
    assert table.time[[0, -1]].tolist() == ends[name]


@pytest.mark.parametrize(("name", "column", "used"), [("historical", "DEWP", 0), ("realtime", "WDIR", 196)])
def test_that_ndbc_gaps_are_counted(shared_data, name, column, used):
    path = shared_data / "stations" / f"ndbc_46097_{name}.txt"
    table = read(path, columns={"value": column, "time": ["YY", "MM", "DD", "hh", "mm"]}, missing=999, **BUOY)
    assert table.counts() == {"read": 198, "used": used, "rejected": {"missing value": 198 - used}}


def test_that_erddap_zero_errors_are_refused_unless_dropped(shared_data):
    path = shared_data / "stations" / "erddap_kelp_forest.csv"
    mapping = {"value": "Aplysia_californica_Mean_Density", "error": "Aplysia_californica_StdErr"}
    with pytest.raises(InputError, match=r"line 4: the error is 0.*13 rows"):
        read(path, columns=mapping, variable="slugs")
    table = read(path, columns=mapping, variable="slugs", drop_bad_errors=True)
    assert table.counts() == {"read": 37, "used": 20, "rejected": {"missing value": 4, "bad error": 13}}
    first = {name: values[0] for name, values in columns(table).items()}
    facts = {"lon": -119.416666666667, "lat": 34, "level": 16, "value": 0.009722223, "error": 0.0032166007}
    assert first.items() >= (facts | {"level_kind": "depth", "units": "m-2"}).items()
    assert set(table.time) == {seconds(2007, 7, 1)}


@pytest.mark.parametrize("time", ["time", "timestamp"])
def test_that_constants_replace_kotzebues_empty_position(shared_data, time):
    path = shared_data / "stations" / "kotzebue_water_level.csv"
    mapping = {"value": "sea_surface_height_above_sea_level", "time": time}
    table = read(path, columns=mapping, variable="ssh", lon=-162.566752, lat=66.895035, error=0.05)
    assert (table.counts()["used"], table.value[0], table.position["lon"][0]) == (199, 0.4785, -162.566752)
    assert table.value.mean() == pytest.approx(0.1440, abs=5e-5)
    assert table.time[[0, -1]].tolist() == [seconds(2018, 9, 5, 21), seconds(2018, 9, 14, 10)]


def test_that_scale_acts_on_the_files_errors_and_voids_its_units(tmp_path):
    path = save(tmp_path, "variable,value (degF),error\nt,212,1.8\nt,-99,1.8\n")
    table = read(path, scale=5 / 9, offset=-160 / 9, missing=-99)
    assert (table.value[0], table.error[0], table.units[0]) == (pytest.approx(100), pytest.approx(1), "")
    assert table.status[1] == "missing value"
    stated = read(path, scale=5 / 9, error_variance=4, units="degC")
    assert (stated.error[0], stated.units[0]) == (2, "degC")


@pytest.mark.parametrize(
    ("quality", "used"),
    [
        ({"column": "flag", "keep": [1, 4]}, [0, 2]),
        ({"column": "flag", "min": 2}, [1, 2]),
        ({"column": "flag", "min": 1, "max": 2}, [0, 1]),
        ({"column": "grade", "keep": "A"}, [0, 1, 3]),
        ([{"column": "grade", "keep": "A"}, {"column": "flag", "min": 2}], [1]),
    ],
)
def test_that_the_quality_filter_keeps_only_the_good_rows(tmp_path, quality, used):
    path = save(tmp_path, "variable,value,error,flag,grade\nt,0,1,1,A\nt,1,1,2,A\nt,2,1,4.0,B\nt,3,1,,A\n")
    table = read(path, quality=quality)
    assert np.flatnonzero(table.used).tolist() == used
    assert table.counts()["rejected"] == {"quality": 4 - len(used)}


def test_that_a_row_of_poor_quality_may_have_a_bad_error(tmp_path):
    path = save(tmp_path, "variable,value,error,flag\nt,0,0,4\n")
    assert read(path, quality={"column": "flag", "max": 1}).status[0] == "quality"


def test_that_thinning_keeps_some_of_each_variable(tmp_path):
    path = save(tmp_path, "variable,value,error\n" + "".join(f"{'uv'[n % 2]},{n},1\n" for n in range(10)))
    assert read(path, thin=2).value.tolist() == [0, 1, 4, 5, 8, 9]


def test_that_a_column_can_be_ignored(tmp_path):
    path = save(tmp_path, "variable,value,error,depth,time\nt,0,1,4000,0.05\n")
    table = read(path, columns={"level": False, "time": False})
    assert np.isnan([table.level[0], table.time[0]]).all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"ofset": 1}, "no key 'ofset'. Did you mean 'offset'"),
        ({"error": 0}, "error cannot be 0"),
        ({"error": 1, "columns": {"error_variance": "v"}}, "error twice"),
        ({"lon": 1, "columns": {"lon": "x"}}, "lon both as a constant"),
        ({"columns": {"value": ["a", "b"]}}, "Only time"),
        ({"error": 1, "drop_bad_errors": True}, "drop_bad_errors does nothing"),
        ({"variable": "t", "types": {"a": "b"}}, "types does nothing"),
        ({"quality": {"column": "q"}}, "either keep or a range"),
        ({"quality": {"column": "q", "minimum": 1}}, "no key 'minimum'"),
        ({"thin": 0}, "thin cannot be 0"),
        ({"scale": 0}, "scale cannot be 0"),
    ],
)
def test_that_an_unknown_or_idle_key_is_refused(keys, message):
    with pytest.raises(InputError, match=f"job.toml.*{message}"):
        source("obs.csv", **keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"columns": {"value": "valu"}}, "no column 'valu'.*Did you mean 'value'"),
        ({"columns": {"vlaue": "value"}}, "'vlaue' is neither a canonical column nor an axis"),
        ({"columns": {"vlaue": "value"}, "axes": ("x",)}, "'vlaue' is neither"),
        ({"quality": {"column": "flag", "max": 1}}, "no column 'flag'"),
        ({"quality": {"column": "variable", "max": 1}}, "line 2: variable is 't'"),
        ({"time_format": "%Y"}, "time_format does nothing"),
        ({"time": "soon"}, "time cannot be 'soon'"),
    ],
)
def test_that_a_key_which_does_not_fit_the_file_is_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        read(save(tmp_path, "variable,x,value,error\nt,1,2,3\n"), **keys)
