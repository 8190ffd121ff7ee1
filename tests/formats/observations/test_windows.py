import pytest

from parsmenkf.errors import InputError
from parsmenkf.formats.observations import read as reader
from parsmenkf.formats.observations.read import ObservationFeed, source_files
from tests.support.observations import read, save, seconds, source

HOUR, START = 3600, seconds(2024, 1, 1)


def hourly(hours):
    """Each row's value is its hour after START."""
    rows = (f"t,{h},1,2024-01-{1 + h // 24:02}T{h % 24:02}:00:00Z\n" for h in hours)
    return "variable,value,error,time\n" + "".join(rows)


def test_that_a_window_holds_its_end_but_not_its_start(tmp_path):
    table = read(save(tmp_path, hourly(range(4)) + "t,9,1,\n"), window=(START, START + 2 * HOUR))
    assert table.status.tolist() == ["outside window", "used", "used", "outside window", "missing time"]


def test_that_a_file_with_no_times_is_in_any_window_but_cannot_be_cycled(tmp_path):
    path = save(tmp_path, "variable,value,error\nt,1,1\n")
    warnings = []
    assert read(path, window=(0, 1), warnings=warnings).used.all()
    assert "the window leaves none of them out" in warnings[0]
    with pytest.raises(InputError, match="gives no times"):
        ObservationFeed([source(path)]).between(0, 1)


def lay_out(folder, layout):
    if layout == "one file":
        return save(folder, hourly(range(96)))
    if layout == "daily":
        for day in range(4):
            save(folder, hourly(range(24 * day, 24 * day + 24)), f"2024/202401{day + 1:02}_v{day}.csv")
        return folder / "{time:%Y}/{time:%Y%m%d}*.csv"
    for middle in range(0, 97, 6):
        hours = range(max(middle - 3, 0), min(middle + 3, 96))
        save(folder, hourly(hours), f"obs.2024{1 + middle // 24:03}{middle % 24:02}")
    return folder / "./obs.{time:%Y%j%H}"


@pytest.mark.parametrize("layout", ["one file", "daily", "named for the middle"])
@pytest.mark.parametrize("step", [1, 7, 24, 50])
def test_that_cycles_use_each_observation_once_and_read_each_file_once(tmp_path, monkeypatch, layout, step):
    opened, real = [], reader.read_file
    monkeypatch.setattr(reader, "read_file", lambda request: opened.append(request.path) or real(request))
    feed = ObservationFeed([source(lay_out(tmp_path, layout))])
    for start in range(-1, 96, step):
        table = feed.between(START + start * HOUR, START + (start + step) * HOUR)
        assert table.value[table.used].tolist() == list(range(start + 1, min(start + step + 1, 96)))
        table.reject(slice(None), "outlier")
    assert len(opened) == len(set(opened))


def test_that_one_analysis_finds_its_rows_in_neighbouring_files(tmp_path):
    table = read(lay_out(tmp_path, "named for the middle"), window=(START + 7 * HOUR, START + 10 * HOUR))
    assert table.value[table.used].tolist() == [8, 9, 10]


def test_that_a_name_dates_the_rows_that_have_no_time(tmp_path):
    for day in (1, 2, 4):
        save(tmp_path, f"variable,value,error\nt,{day},1\n", f"2024-01-0{day}.csv")
    sources = [source(tmp_path / "{time:%Y-%m-%d}.csv")]
    feed = ObservationFeed(sources)
    middles = [START + 24 * HOUR * day for day in range(4)]
    assert [feed.between(t - 12 * HOUR, t + 12 * HOUR).value.tolist() for t in middles] == [[1], [2], [], [4]]
    assert len(source_files(sources)) == 3


def test_that_a_faulty_file_stops_its_own_cycle_only_and_is_read_again_when_mended(tmp_path):
    feed = ObservationFeed([source(lay_out(tmp_path, "daily"))])
    save(tmp_path, hourly(range(24, 48))[:-25], "2024/20240102_v1.csv")
    assert len(feed.between(START, START + 12 * HOUR)) == 12
    with pytest.raises(InputError, match=r"20240102_v1\.csv, line 25"):
        feed.between(START + 12 * HOUR, START + 36 * HOUR)
    save(tmp_path, hourly(range(24, 48)), "2024/20240102_v1.csv")
    assert len(feed.between(START + 12 * HOUR, START + 36 * HOUR)) == 24


def test_that_names_are_dated_in_the_models_calendar(tmp_path):
    save(tmp_path, "variable,value,error\nt,1,1\n", "19700230.csv")
    assert read(tmp_path / "{time:%Y%m%d}.csv", calendar="360_day").time.tolist() == [59 * 24 * HOUR]


@pytest.mark.parametrize(
    ("pattern", "message"),
    [
        ("{time:%Y%m%d}.csv", "matches no file of any date"),
        ("{time:%Y%b}.csv", "not %b"),
        ("{time:%m%d}.csv", "from the year down"),
        ("{time}.csv", "from the year down"),
        ("absent.csv", "does not exist"),
        (".", "is a folder"),
    ],
)
def test_that_a_name_which_finds_no_file_is_refused(tmp_path, pattern, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path / pattern)
