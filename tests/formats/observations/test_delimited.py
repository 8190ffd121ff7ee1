import gzip
import re
import tracemalloc
from fractions import Fraction

import numpy as np
import pytest

from parsmenkf.errors import InputError
from tests.support.observations import columns, read, save, seconds

HEADER = "variable,lon,lat,level,time,value,error\n"
FIRST = "t,47.3447,-6.5,850,2018-04-15T06:30:00Z,1291.25,0.09\n"
SECOND = "z,-12.5,36.84,500,2018-04-02T00:00:00Z,-2.125,1.5\n"
ROWS = FIRST + SECOND
CLEAN = HEADER + ROWS
EXPECTED = {
    "variable": ["t", "z"],
    "lon": [47.3447, -12.5],
    "lat": [-6.5, 36.84],
    "level": [850, 500],
    "time": [seconds(2018, 4, 15, 6, 30), seconds(2018, 4, 2)],
    "value": [1291.25, -2.125],
    "error": [0.09, 1.5],
    "status": ["used", "used"],
}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
QUOTED = re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN)
VARIANTS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligning tabs": CLEAN.replace(",", "\t").replace("lon\t", "lon\t\t"),
    "bars": CLEAN.replace(",", "|"),
    "blanks": CLEAN.replace(",", "   "),
    "blanks with a blank in the time": CLEAN.replace(",", " ").replace("T0", " 0"),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": QUOTED.replace(".", ","),
    "grouped thousands": CLEAN.replace("1291.25", '"1,291.25"'),
    "European thousands": EUROPEAN.replace("1291,25", "1.291,25"),
    "spaced thousands": EUROPEAN.replace("1291,25", "1\N{NO-BREAK SPACE}291,25"),
    "Fortran exponent": CLEAN.replace("0.09", "9.0D-02"),
    "typographic minus": CLEAN.replace(",-", ",\N{MINUS SIGN}"),
    "hemispheres": CLEAN.replace("-12.5", "12.5°W").replace("-6.5", "6.5 S"),
    "quoted": QUOTED,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "Windows-1252": ("Température\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "capitals": HEADER.upper() + ROWS,
    "synonyms": "Var,Longitude,Latitude,Lev,Date Time,Obs Value,Error_Std\n" + ROWS,
    "units in the header": "variable,lon (deg),lat [°N],level_hPa,time (UTC),value (K),error (K)\n" + ROWS,
    "title": "Observations of 2018, with lon and lat,,,,,,\nMade on 3 May\n\n" + CLEAN,
    "separator hint": "sep=;\n" + EUROPEAN,
    "commented header": "# " + CLEAN,
    "comment that lists columns": "# id, value, error, variable, level, time, lat, lon\n" + CLEAN,
    "units line": HEADER + ",degrees_east,degrees_north,hPa,UTC,K,K\n" + ROWS,
    "comments": HEADER + '# it is, "odd\n' + FIRST + "  % t,1,2,3,,5,6\n" + SECOND.replace("\n", " # ok\n"),
    "empty rows": HEADER + "\n" + FIRST + ",,,,,,\n  \n" + SECOND + "\n\n",
    "repeated header": HEADER + FIRST + HEADER + SECOND,
    "repeated header with blanks": ("#" + HEADER + FIRST + "#" + HEADER + SECOND).replace(",", " "),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "index column": "," + HEADER + "0," + FIRST + "1," + SECOND,
    "remark of two lines": HEADER[:-1] + ",remark\n" + FIRST[:-1] + ',"a,\nb"\n' + SECOND[:-1] + ",\n",
    "Markdown": re.sub(r"(?m)^.+$", r"| \g<0> |", HEADER + "---," * 6 + "--:\n" + ROWS).replace(",", " | "),
    "total row": CLEAN + "Total,34.8,30.3,1350,,1289.1,1.59\n",
    "variance": CLEAN.replace("error", "error_variance").replace("0.09", "0.0081").replace(",1.5", ",2.25"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_that_a_table_reads_alike_however_it_was_saved(tmp_path, name):
    found = columns(read(save(tmp_path, VARIANTS[name])))
    assert {key: found[key] for key in EXPECTED} == EXPECTED


REFUSED = {
    "zero error": (CLEAN.replace("0.09", "0"), "line 2: the error is 0"),
    "negative error": (CLEAN.replace(",1.5", ",-1.5"), "line 3: the error is -1.5"),
    "absent error": (CLEAN.replace("0.09", ""), "line 2: the error is absent"),
    "infinite error": (CLEAN.replace("0.09", "inf"), "line 2: the error is inf"),
    "error whose square is zero": (CLEAN.replace("0.09", "1e-200"), "line 2: the error is 1e-200"),
    "negative variance": ("variable,x,value,variance\nt,1,2,-4\n", "line 2: the error variance is -4"),
    "no error column": ("variable,x,value\nt,1,2\n", "line 1: the header has no column 'error'"),
    "two errors": ("variable,x,value,error,error_variance\n", "both 'error' and 'error_variance'"),
    "two values": ("variable,x,value,Value,error\n", "both 'value' and 'Value'"),
    "word for a number": (CLEAN.replace("850", "high"), "line 2: level is 'high'"),
    "underscore in a number": (CLEAN.replace("850", "8_50"), "line 2: level is '8_50'"),
    "no variable": (CLEAN.replace("z,", ","), "line 3: the variable is empty"),
    "cut short": (CLEAN[:-12], "line 3 has 5 cells, but the header has 7"),
    "bare decimal commas": (CLEAN.replace(".", ","), "line 2 has 11 cells.*Quote"),
    "open quotation": (CLEAN.replace("t,47", '"t,47'), "line 2: a quotation mark is not closed"),
    "comma of either kind": ("variable;x;value;error\np;1;1,013;2\n", "line 2: value is '1,013'.*decimal"),
    "point of either kind": ("variable;x;value;error\np;1,5;1.013;0,5\n", "value is '1.013'.*thousands"),
    "no header": (ROWS, "has no header"),
    "header in the middle": (FIRST + HEADER + SECOND, "line 1 looks like data"),
    "empty": ("", "is empty"),
    "zeros at the end": (CLEAN + "\0" * 50, "line 4 holds binary data"),
    "long line": (CLEAN + "9" * 3_000_000, "line 4 is longer than the limit of 100,000"),
    "cut gzip": (gzip.compress(CLEAN.encode())[:-20], "damaged or cut short"),
    "spreadsheet": (b"PK\x03\x04" + bytes(40), "Save the table as CSV"),
    "error in other units": ("variable,x,value (m),error (cm)\nh,1,2,3\n", "in m but its error is in cm"),
    "relative error": ("variable,x,value (K),error (%)\nh,1,2,3\n", "in K but its error is in %"),
    "local time": (CLEAN.replace("time", "time (CEST)"), "times are in CEST"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_that_a_faulty_table_is_refused_with_its_place_and_cause(tmp_path, name):
    content, message = REFUSED[name]
    with pytest.raises(InputError, match=f"obs.csv.*{message}"):
        read(save(tmp_path, content))


@pytest.mark.parametrize(("decimal", "value"), [(",", 1.013), (".", 1013)])
def test_that_the_job_file_settles_an_ambiguous_mark(tmp_path, decimal, value):
    path = save(tmp_path, "variable;x;value;error\np;1;1,013;2\n")
    assert read(path, decimal=decimal).value.tolist() == [value]


def test_that_other_columns_show_a_comma_to_be_decimal(tmp_path):
    assert read(save(tmp_path, "variable;x;value;error\np;1;286,550;0,5\n")).value.tolist() == [286.55]


def test_that_numbers_are_rounded_correctly(tmp_path):
    rng = np.random.default_rng(1)
    texts = [f"{a}.{b:018}e-{c}" for a, b, c in rng.integers(1, [10, 10**18, 200], (2000, 3)).tolist()]
    table = read(save(tmp_path, "variable,value,error\n" + "".join(f"t,{text},1\n" for text in texts)))
    assert table.value.tolist() == [float(Fraction(text)) for text in texts]


def test_that_unusable_rows_are_marked_and_the_rest_are_used(tmp_path):
    rows = {
        "t,1,2,3,1": "used",
        "t,1,2,,": "missing value",
        "t,1,2,NaN,0": "missing value",
        "t,1,2,-inf,1": "missing value",
        "t,1,2,#N/A,1": "missing value",
        "t,1,2,9.96921e36,1": "missing value",
        "t,,2,3,1": "missing position",
        "t,-999,2,3,1": "missing position",
        "t,1.0,2.0,3.0,1.0": "duplicate",
        "t,1,2,3,2": "used",
        "u,1,2,3,1": "used",
    }
    table = read(save(tmp_path, "variable,lon,lat,value,error\n" + "\n".join(rows)))
    assert table.status.tolist() == list(rows.values())
    rejected = {"missing value": 5, "missing position": 2, "duplicate": 1}
    assert table.counts() == {"read": 11, "used": 3, "rejected": rejected}


def test_that_duplicates_are_found_across_files_but_another_id_is_another_observation(tmp_path):
    first = save(tmp_path, "variable,x,value,error,id\nt,1,2,3,a\n", "a.csv")
    second = save(tmp_path, "id;x;variable;error;value\nb;1;t;3;2\na;1;t;3;2\n", "b.csv")
    table = read([first, second])
    assert table.status.tolist() == ["used", "used", "duplicate"]
    assert table.place(2) == f"{second}, line 3"


def test_that_a_header_alone_is_an_empty_table(tmp_path):
    assert read(save(tmp_path, HEADER)).counts() == {"read": 0, "used": 0, "rejected": {}}


def test_that_the_grids_own_axes_serve_as_positions(tmp_path):
    table = read(save(tmp_path, "variable,XC,z,value,error\nt,1,2,3,4\n"), axes=("xc", "z"))
    assert {axis: at.tolist() for axis, at in table.position.items()} == {"xc": [1], "z": [2]}
    assert np.isnan(table.level).all()


def test_that_declared_units_and_the_kind_of_level_are_kept(tmp_path):
    table = read(save(tmp_path, "variable,lon,lat,depth,value,error\n,rad,rad,m,mm,mm\nt,1,0.5,5,3,4\n"))
    assert (table.units[0], table.level_units[0], table.level_kind[0]) == ("mm", "m", "depth")
    assert table.position["lon"][0] == pytest.approx(180 / np.pi)


def test_that_an_undeclared_missing_code_earns_a_warning_and_a_near_value_does_not(tmp_path):
    warnings = []
    read(save(tmp_path, "variable,value,error\np,999,1\np,1003,1\nt,14,1\nt,-999,1\n"), warnings=warnings)
    assert len(warnings) == 1
    assert "line 5" in warnings[0]
    assert "missing = [-999]" in warnings[0]


def test_that_an_id_which_reads_as_a_comment_earns_a_warning(tmp_path):
    warnings = []
    path = save(tmp_path, 'id,variable,value,error\n"#1",t,1,1\n#2,t,2,1\n#3,t,3,1\n4,t,4,1\n')
    assert read(path, warnings=warnings).id.tolist() == ["#1", "4"]
    assert len(warnings) == 1
    assert "line 3 is read as a comment" in warnings[0]


@pytest.mark.parametrize("interruption", ["", "# note\n\n", 't,0,"0",1\n'])
def test_that_lines_are_counted_across_blocks(tmp_path, interruption):
    rows = [f"t,{n}.123456789012345,{n}.5,1\n" for n in range(70_000)]
    text = "variable,x,value,error\n" + "".join(rows[:40_000]) + interruption + "".join(rows[40_000:])
    table = read(save(tmp_path, text))
    assert table.value[table.value > 0].tolist() == [n + 0.5 for n in range(70_000)]
    assert table.number[-1] == text.count("\n")


def test_that_columns_which_are_not_wanted_take_no_memory(tmp_path):
    def peak(rows):
        lines = (f"t,{n},{n},1,{f'{n:0400}'}\n" for n in range(rows))
        path = save(tmp_path, "variable,x,value,error,remark\n" + "".join(lines))
        tracemalloc.start()
        read(path)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert (peak(40_000) - peak(10_000)) / 30_000 < 250  # bytes a row


@pytest.mark.parametrize(
    ("headings", "expected"),
    [
        ("lon_west,depth_ft,other", (-10, 20, "ft")),
        ("lon,depth_ft,depth_m", (10, 30, "m")),
        ("lon,depth\uff08m\uff09,other", (10, 20, "m")),
    ],
)
def test_that_a_headings_suffix_gives_its_sense_and_its_units(tmp_path, headings, expected):
    table = read(save(tmp_path, f"variable,value,error,lat,{headings}\nt,1,1,0,10,20,30\n"))
    assert (table.position["lon"][0], table.level[0], table.level_units[0]) == expected
