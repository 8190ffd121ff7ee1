"""Whatever happens to a file, it gives a sound table or an InputError."""

import io
import os

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from parsmenkf.errors import InputError
from parsmenkf.formats.observations.write import write_observations
from tests.support.observations import obs_seq_text, read, save

SEEDS = {
    "table": "A title\nvariable,lon,lat,level,time,value,error,id\n,deg,deg,hPa,UTC,K,K,\n"
    't,1.5,-2,850,2018-04-15T06:30:00Z,280.5,0.5,"a,b"\nz,3,4.25,500,15/04/2018 6:30 PM,1e3,2,c\n',
    "European": "var;x;time (days since 2000-01-01);value;variance\nt;1,5;3;1.234,5;0,25\nt;2;4,5;7;1\n",
    "blanks": "#YY MM DD hh type value error\n#yr mo dy hr - m m\n2019 08 01 00 h 1.5 0.1\n",
    "obs_seq": obs_seq_text([(10.0, 20.0, 85000.0, 280.5, 0.5), (200.0, -45.0, 50000.0, 250.25, 2.0)]),
}
PIECES = st.one_of(
    st.binary(max_size=3),
    st.sampled_from(list(",;\t|\"'#\n\r .-+:*e0123456789²٣")).map(str.encode),
    st.sampled_from(
        ["", "nan", "inf", "1e308", "9" * 30, "9" * 5000, "OBS 1", "kind", "value", "-888888"]
    ).map(str.encode),
)
EDITS = st.lists(st.tuples(st.integers(0, 500), st.sampled_from([0, 1, 1, 2, 4, 9, 999]), PIECES), max_size=4)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", SEEDS)
@settings(
    max_examples=int(os.environ.get("PARSMENKF_EXAMPLES", 250)),
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(edits=EDITS)
def test_that_a_mangled_file_gives_a_sound_table_or_an_input_error(tmp_path, name, edits):
    content = SEEDS[name].encode()
    for at, cut, piece in edits:
        at %= len(content) + 1
        content = content[:at] + piece + content[at + cut :]
    try:
        table = read(save(tmp_path, content))
    except InputError as refusal:
        assert "obs.csv" in str(refusal)
        assert edits
        return
    used = table.select(table.used)
    assert np.isfinite([used.value, used.error]).all()
    assert (used.error > 0).all()
    assert "" not in used.variable.names
    write_observations(stream := io.StringIO(), table)
    assert stream.getvalue().count("\n") == len(table) + 1
