import pytest

from parsmenkf.errors import InputError
from parsmenkf.formats.jobfile import read_job
from parsmenkf.formats.paths import expand
from tests.support.files import write_job

CYCLING = """
filter = "letkf"
radius = 100
start = 2024-01-01T00:00:00Z
step = "1d"
cycles = 30

[ensemble]
files = "init/mem*.nc"
grid = "grid.nc"
coordinates.u = { lon = "lon_u", lat = "lat_u", mask = "mask_u" }

[model]
command = ["model"]

[[observations]]
files = "profiles.csv"
"""


def test_that_paths_are_relative_to_the_job_whatever_its_folder_is_called(tmp_path):
    folder = tmp_path / "case[1]"
    (folder / "init").mkdir(parents=True)
    (folder / "init/mem1.nc").touch()
    job = read_job(write_job(folder, CYCLING), "run")

    assert expand(job.members) == [folder / "init/mem1.nc"]
    assert (job.keys["grid"], job.keys["step"]) == (str(folder / "grid.nc"), 86400)
    assert job.sources[0].base_dir == folder
    assert job.hints.coordinates == {"u": {"lon": "lon_u", "lat": "lat_u", "mask": "mask_u"}}
    assert job.model == {"command": ["model"]}


def test_that_one_analysis_takes_its_time_and_window_from_a_cycling_job(tmp_path):
    job = read_job(write_job(tmp_path, CYCLING), "analyze")
    assert (job.keys["time"], job.keys["window"]) == ("2024-01-01T00:00:00+00:00", 86400)
    assert job.unused == ("cycles", "[model]")


@pytest.mark.parametrize("start", ["\ufeff", ""])
def test_that_a_job_saved_on_windows_reads_the_same(tmp_path, start):
    expected = read_job(write_job(tmp_path, CYCLING), "run")
    (tmp_path / "job.toml").write_bytes((start + CYCLING.replace("\n", "\r\n")).encode())
    assert read_job(tmp_path / "job.toml", "run") == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("raduis = 3", "Did you mean 'radius'"),
        ("cycles = 3", "analyze has no setting 'cycles'"),
        ("filter = ", "is not a TOML file.*line 1|is not a TOML file.*end of document"),
        ("ensemble = 3", "must be a table"),
        ("observations = 'a.csv'", "must be tables"),
        ("[ensemble]\nfile = 'a'", "Did you mean 'files'"),
        ("[ensemble]\nfiles = 'a'\nradius = 3", "at the top of the file"),
        ("grid = 'a'\n[ensemble]\ngrid = 'b'", "gives grid both"),
        ("[ensemble]\ncoordinates.u = { long = 'a' }", "Did you mean 'lon'"),
        ("[ensemble]\ncoordinates.u = { lon = 'a', y = 'b' }", "Keep one pair"),
        ("[ensemble]\nperiod.x = -1", "period.x cannot be -1"),
    ],
)
def test_that_a_faulty_job_is_refused_with_its_place(tmp_path, text, message):
    with pytest.raises(InputError, match=message) as refusal:
        read_job(write_job(tmp_path, text), "analyze")
    assert "job.toml" in str(refusal.value)
