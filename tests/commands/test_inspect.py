"""What `inspect` says of files whose meaning is known by construction."""

import json

import numpy as np
import pytest

from parsmenkf.cli.main import main
from tests.support.files import LAT, LON, lon_lat, write_job, write_nc

SURFACE, LAYERED = ("lat lon", np.ones((len(LAT), len(LON)))), np.ones((3, len(LAT), len(LON)))


@pytest.fixture
def member(tmp_path):
    variables = {
        **lon_lat(),
        "z": ("z", [5.0, 20.0, 80.0], {"units": "m", "positive": "down"}),
        "ssh": (*SURFACE, {"units": "m"}),
        "thetao": ("z lat lon", LAYERED, {"units": "degC", "standard_name": "sea_water_temperature"}),
        "ice": ("category lat lon", LAYERED),
        "floor": SURFACE,
        "basin": ("lat lon", SURFACE[1].astype("i4")),
    }
    write_nc(tmp_path / "grid.nc", {"wet": SURFACE})
    write_nc(tmp_path / "member.nc", variables)
    return tmp_path / "member.nc"


def printed(capsys, *words):
    assert main(["inspect", *map(str, words)]) == 0
    return capsys.readouterr().out


def test_that_one_member_is_enough_to_tell_roles_places_and_what_can_be_observed(member, capsys):
    text = '[ensemble]\nfiles = "member.nc"\ngrid = "grid.nc"\nfixed = ["floor"]\n'
    job = write_job(member.parent, text + 'derived.twice = { formula = "2 * thetao", units = "K" }')
    found = json.loads(printed(capsys, "--job", job, "--json"))

    roles = {name: own["role"] for name, own in found["variables"].items()}
    assert roles == dict.fromkeys(["lon", "lat", "z"], "coordinate") | {
        **dict.fromkeys(["ssh", "thetao", "ice"], "analysed"),
        "floor": "fixed",
        "basin": "unfit",
    }
    thetao = found["variables"]["thetao"]
    assert thetao["position"]["coordinates"]["lon"] == {"name": "lon", "range": [LON.min(), LON.max()]}
    assert (thetao["levels"]["axis"]["kind"], thetao["levels"]["axis"]["range"]) == ("depth", [5, 80])
    assert thetao["levels"]["axis"]["evidence"] == "positive down"
    assert thetao["mask"] == {"name": "wet", "land": "where it is 0", "evidence": "its name"}
    observable = found["observable"]
    assert observable["twice"]["from"] == observable["sea_water_temperature"]["from"] == ["thetao"]
    assert observable["twice"]["level_kinds"] == ["depth", "model level"]
    assert "category" in found["not_observable"]["ice"] and "ice" not in observable
    assert (found["members"], found["axes"]) == (1, ["lon", "lat"])


def test_that_variables_which_are_not_chosen_are_shown_as_left_alone(member, capsys):
    text = printed(capsys, "--ensemble", member, "--variables", "ssh")
    assert "Analysed\n  ssh: grid 1\n" in text and "not among --variables: thetao, ice, floor\n" in text


@pytest.mark.long
def test_that_hundreds_of_like_variables_take_one_line(tmp_path, capsys):
    write_nc(tmp_path / "many.nc", {**lon_lat(), **{f"tracer{k}": SURFACE for k in range(300)}})
    text = printed(capsys, "--ensemble", tmp_path / "many.nc")
    assert len(text.splitlines()) < 20 and "and 288 more: grid 1" in " ".join(text.split())


def test_that_inspect_asks_for_a_file(capsys):
    assert main(["inspect"]) == 2
    assert "--ensemble FILE" in capsys.readouterr().err


def test_that_what_is_lacking_takes_a_line_and_radians_are_shown_in_degrees(tmp_path, capsys):
    lon, lat = (np.radians(own) for own in ([10.0, 20, 15], [0.0, 0, 5]))
    variables = {"clon": ("ncells", lon, {"units": "radian"}), "clat": ("ncells", lat, {"units": "radian"})}
    write_nc(tmp_path / "icon.nc", variables | {"zos": ("ncells", np.ones(3))})
    text = printed(capsys, "--ensemble", tmp_path / "icon.nc")
    assert "lon = clon 10 to 20" in text and "\n  sea_water_salinity: lacks so, s_acc, S, ...\n" in text


def test_that_a_bare_file_shows_its_records_and_the_spacing_of_its_grid(tmp_path, capsys):
    clock = {"time": ("time", [0.0, 1, 2], {"units": "days since 2020-01-01"})}
    grid = lon_lat(np.arange(5) / 10, 60 + np.arange(4) / 10)
    path = write_nc(tmp_path / "state.nc", grid | clock | {"t": ("time lat lon", LAYERED)})
    text = " ".join(printed(capsys, path).split())
    assert "one of 3 records from 2020-01-01T00:00:00 to 2020-01-03T00:00:00" in text
    assert "points about 5.5 km apart" in text  # 11.1 km times cos(60.15 degrees)
