import re
import struct

import numpy as np
import pytest

from parsmenkf.errors import InputError
from tests.support.observations import columns, obs_seq_text, read, save, seconds

ROWS = [(10.0, 20.0, 85000.0, 280.5, 0.5), (200.0, -45.0, 50000.0, 250.25, 2.0)]
CLEAN = obs_seq_text(ROWS)
DAY_ZERO = seconds(1601, 1, 1)
FACTS = {
    "obs_seq/tracer_1d.obs_seq.out": (
        (2, "RAW_TRACER_CONCENTRATION", "", DAY_ZERO),
        {"x": 0.0976320288609713, "level": None, "value": 2.072562515721287, "variance": 10.01},
    ),
    "obs_seq/cam_se.obs_seq.out": (
        (32, "RADIOSONDE_U_WIND_COMPONENT", "pressure", seconds(1986, 12, 27)),
        {"lon": 121.868123, "lat": -33.804510, "level": 50000, "value": 16.316530634395324, "variance": 1.96},
    ),
    "obs_seq/roms_external_fo.obs_seq.out": (
        (1, "FLOAT_TEMPERATURE", "height", seconds(2004, 1, 4)),
        {"lon": 229.1, "lat": 36.66, "level": 19, "value": 15.1, "variance": 1},
    ),
    "obs_seq/modis.obs_seq.out": (
        (58, "MODIS_FPAR", "surface", seconds(2000, 2, 27)),
        {"lon": 287.812, "lat": 42.532, "level": 0, "value": 0.32, "variance": 0.00065536},
    ),
    "obs_seq/aircraft.obs_seq.final": (
        (10, "ACARS_TEMPERATURE", "pressure", seconds(2019, 12, 1, 21, 0, 3)),
        {"lon": 274.46, "lat": 40.01, "level": 23950, "value": 230.16, "variance": 1},
    ),
    "obs_seq/acars_qc2.obs_seq.final": (
        (2, "ACARS_U_WIND_COMPONENT", "pressure", seconds(2007, 4, 25, 21, 0, 10)),
        {"lon": 280.405545, "lat": 26.184171, "level": 47510, "value": 1.5, "variance": 6.25},
    ),
    "lorenz96/original/obs_seq.1d.final": (
        (40, "RAW_STATE_VARIABLE", "", DAY_ZERO + 3600),
        {"x": 0.390042510120342, "value": 2.376282128987772, "variance": 1},
    ),
}


@pytest.mark.parametrize("name", FACTS)
def test_that_darts_own_files_read_to_their_facts(shared_data, name):
    table = read(shared_data / "dart" / name, drop_bad_errors=True)
    exact, numbers = FACTS[name]
    assert (len(table), table.variable[0], table.level_kind[0], table.time[0]) == exact
    first = {key: values[0] for key, values in columns(table).items()} | {"variance": table.error[0] ** 2}
    for key, number in numbers.items():
        assert first[key] == pytest.approx(number, abs=1e-6 if key in ("lon", "lat") else 1e-14)


def test_that_a_types_own_lines_and_missing_values_are_understood(shared_data):
    table = read(shared_data / "dart" / "obs_seq" / "cam_se.obs_seq.out")
    assert np.flatnonzero(~table.used).tolist() == [8]
    assert table.status[8] == "missing value"
    assert (table.variable[31], table.time[31]) == ("GPSRO_REFRACTIVITY", seconds(1986, 12, 27))
    assert table.error[31] ** 2 == pytest.approx(1.504648)
    assert len(table.level_kind.counts()) == 3


def test_that_the_lorenz96_sequence_equals_its_table(shared_data):
    folder = shared_data / "dart" / "lorenz96"
    expected = np.genfromtxt(folder / "obs.csv", delimiter=",", names=True)
    table = read(folder / "original" / "obs_seq.1d.final", axes=("location",))
    np.testing.assert_array_equal(table.position["location"], expected["x"])
    np.testing.assert_array_equal(table.value, expected["value"])


def test_that_poor_flags_earn_a_warning_until_a_filter_rejects_them(shared_data):
    path, warnings = shared_data / "dart" / "obs_seq" / "aircraft.obs_seq.final", []
    assert read(path, warnings=warnings).used.all()
    assert "quality = {" in warnings.pop()
    table = read(path, quality={"column": "DART quality control", "max": 3}, warnings=warnings)
    assert (table.status[9], warnings) == ("quality", [])


def test_that_another_copy_can_be_the_value(shared_data):
    table = read(shared_data / "dart" / "obs_seq" / "tracer_1d.obs_seq.out", columns={"value": "truth"})
    assert table.value.tolist() == [1.6488630019849135, 0.71515334314452661]


VARIANTS = {
    "clean": CLEAN,
    "older heading": CLEAN.replace("obs_type_", "obs_kind_"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "D exponents": CLEAN.replace("280.5", "2.805D+02").replace("\n 0.25", "\n 2.5d-001"),
    "exponent of three digits": CLEAN.replace("280.5", "2.805+002"),
    "commas and repeats": CLEAN.replace(" 1 -1 -1", " 1,  2*-1").replace("21600 ", "21600,  "),
    "wrapped location": CLEAN.replace(" 85000.0 2", " 85000.0\n 2"),
    "a type's own lines": CLEAN.replace(
        "kind\n 9\n", "kind\n 9\nplatform\nloc3d\n 1 2 3 4\ndir3d\n 1 2\n", 1
    ),
    "no QC": CLEAN.replace("num_qc: 1", "num_qc: 0").replace("Data QC\n", "").replace("\n 0.0\n", "\n"),
    "observation as the second copy": re.sub(r"(OBS \d\n)", r"\1 7.0\n", CLEAN)
    .replace("num_copies: 1", "num_copies: 2")
    .replace("observation\n", "truth\nNCEP BUFR observation\n"),
    "spare room": CLEAN.replace("max_num_obs: 2", "max_num_obs: 2000000000"),
    "blank lines": CLEAN.replace(" OBS", "\n OBS") + "\n\n",
}


@pytest.mark.parametrize("name", VARIANTS)
def test_that_a_sequence_reads_alike_whatever_wrote_it(tmp_path, name):
    table = read(save(tmp_path, VARIANTS[name], "obs_seq.out"))
    found = [table.position["lon"], table.position["lat"], table.level, table.value, table.error]
    np.testing.assert_allclose(np.transpose(found), ROWS, rtol=1e-15)
    assert table.time.tolist() == [seconds(2017, 1, 1, 6)] * 2
    assert (table.id.tolist(), table.level_units[0]) == (["1", "2"], "Pa")


REFUSED = {
    "binary": (struct.pack("<i12si", 12, b"obs_sequence", 12) + bytes(99), "binary.*obs_sequence_tool"),
    "cut in a record": (CLEAN[:-22], "observation 2 is cut short"),
    "cut between records": (CLEAN[: CLEAN.index(" OBS 2")], "holds 1 observations, but its header claims 2"),
    "cut in a type's own lines": (CLEAN[: CLEAN.rindex(" 21600")] + "extra\n 1 2 3\n", "2 is cut short"),
    "cut in the header": (CLEAN[:70], "header is damaged or cut short"),
    "absurd count": (CLEAN.replace(" num_obs: 2", " num_obs: 999999999999"), "claims 999,999,999,999"),
    "absurd copies": (CLEAN.replace("num_copies: 1", "num_copies: 2000000000"), "claims 2,000,000,001"),
    "absurd types": (CLEAN.replace("\n   1\n", "\n 999999999\n"), "table of types"),
    "unknown type": (CLEAN.replace("kind\n 9", "kind\n 8"), "observation 1: type 8"),
    "unknown vertical": (CLEAN.replace("50000.0 2", "50000.0 7"), "observation 2: 7 is none"),
    "unknown location": (CLEAN.replace("loc3d", "loc9"), "observation 1.*location"),
    "word for a number": (CLEAN.replace("250.25", "*****"), "observation 2 is damaged"),
    "zero variance": (CLEAN.replace("\n 4.0\n", "\n 0.0\n"), "observation 2: the error variance is 0"),
    "definitions only": (
        CLEAN.replace("num_copies: 1", "num_copies: 0").replace("observation\n", ""),
        "no val",
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_that_a_faulty_sequence_is_refused_with_its_place_and_cause(tmp_path, name):
    content, message = REFUSED[name]
    with pytest.raises(InputError, match=f"obs_seq.out.*{message}"):
        read(save(tmp_path, content, "obs_seq.out"))


def test_that_no_cut_passes_in_silence(tmp_path):
    for size in range(len(CLEAN)):
        warnings = []
        try:
            read(save(tmp_path, CLEAN[:size]), warnings=warnings)
        except InputError:
            continue
        assert "middle of a line" in warnings[0]


def test_that_identity_observations_and_undefined_levels_are_read(tmp_path):
    table = read(save(tmp_path, CLEAN.replace("kind\n 9", "kind\n -17").replace("85000.0 2", "0.0 -2")))
    assert table.variable.tolist() == ["RAW_STATE_VARIABLE"] * 2
    assert columns(table)["level"] == [None, 50000]


def test_that_a_repeat_under_another_key_is_a_duplicate(tmp_path):
    assert read(save(tmp_path, obs_seq_text(ROWS + ROWS[:1]))).status.tolist() == [
        "used",
        "used",
        "duplicate",
    ]


def test_that_an_empty_sequence_is_an_empty_table(tmp_path):
    assert len(read(save(tmp_path, obs_seq_text([])))) == 0


def test_that_records_are_whole_across_blocks(tmp_path):
    table = read(save(tmp_path, obs_seq_text([(n / 100, 1.0, 5e4, n + 0.5, 1.0) for n in range(20_000)])))
    assert table.value.tolist() == [n + 0.5 for n in range(20_000)]


def test_that_types_are_renamed_and_selected_by_pattern(shared_data):
    path, warnings = shared_data / "dart" / "obs_seq" / "cam_se.obs_seq.out", []
    types = {"*_TEMPERATURE": "T", "RADIOSONDE_TEMPERATURE": "Tsonde", "SAT_U_WIND": "U"}
    table = read(path, types=types, only=["T", "GPSRO_*"], warnings=warnings)
    assert set(table.select(table.used).variable.names) == {"T", "GPSRO_REFRACTIVITY"}
    assert set(table.select(table.variable.equals("Tsonde")).status.names) == {"not selected"}
    assert "holds no 'SAT_U_WIND'" in warnings[0]


def test_that_keys_for_tables_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"columns\.lon does nothing"):
        read(save(tmp_path, CLEAN), columns={"lon": "x"})


@pytest.mark.parametrize(
    ("location", "expected"),
    [
        ("loc2D\n 0.25 0.5", {"x": 0.25, "y": 0.5}),
        ("loc3Dxyz\n 1.0 2.0 3.0", {"x": 1, "y": 2, "level": 3}),
        ("loc2s\n 3.141592653589793 1.5707964", {"lon": 180, "lat": 90}),  # a pole in single precision
    ],
)
def test_that_the_other_kinds_of_location_are_read(tmp_path, location, expected):
    found = columns(read(save(tmp_path, re.sub(r"loc3d\n.*", location, CLEAN))))
    assert {name: found[name][0] for name in expected} == expected


TWO = [(10.0, 20.0, 85000.0, 280.5, 0.5)] * 2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (" -1 2 -1\n", " -1 1 -1\n", "no part of the sequence"),
        ("loc3d", "loc3Dchan", "location type loc3Dchan"),
    ],
)
def test_that_unlinked_records_and_other_locations_are_refused_by_name(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read(save(tmp_path, obs_seq_text(TWO).replace(old, new)))


def test_that_the_advice_on_the_filters_flags_leaves_out_what_was_only_evaluated(tmp_path):
    text = obs_seq_text(TWO).replace("Data QC", "DART quality control").replace("\n 0.0\n", "\n 1.0\n", 1)
    read(save(tmp_path, text), warnings=(warnings := []))
    assert "for 1 of its" in warnings[0] and "keep = [0, 2]" in warnings[0]
