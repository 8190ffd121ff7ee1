import numpy as np
import pytest
from numpy.testing import assert_allclose

from parsmenkf.errors import InputError, RunError
from tests.support.files import (
    analyze,
    kalman_mean,
    lon_lat,
    on_root,
    random_members,
    write_job,
    write_members,
    write_obs,
)

T, Q = random_members(3, 4, 5), random_members(seed=2)
OPERATOR = """
import numpy as np

def brightness(member, observations):
    column = np.searchsorted(member["lon"], observations["lon"])
    gain = np.array([float(name[-1]) for name in observations["id"]])
    assert set(observations["variable"]) == {"T"}
    values = gain * member["warm"][:, 1, column].mean(axis=0) * np.exp(member["q"][1, column])
    return np.where(gain > 0, values, np.nan)
"""


def make(folder, source=OPERATOR, reference="radiance.py:brightness"):
    (folder / "radiance.py").write_text(source)
    axes = {**lon_lat(), "depth": ("depth", [1.0, 2, 3])}
    members = write_members(folder, lambda k: {**axes, "t": ("depth lat lon", T[k]), "q": ("lat lon", Q[k])})
    write_obs(folder, [(20, 0, "channel 2", 1), (30, 0, "c0", 5), (40, 0, "c1", -1)], "lon,lat,id", "T")
    text = '[ensemble.derived]\nwarm = "t + 1"\n[[observations]]\nfiles = "obs.csv"\nname = "sounder"\n'
    text += f'operator = "{reference}"'
    return {"ensemble": members, "job": write_job(folder, text), "variables": "t"}


def predicted(t):
    return [2, 1] * (t + 1)[:, :, 1, [1, 3]].mean(axis=1) * np.exp(Q[:, 1, [1, 3]])


@pytest.mark.parametrize(
    "method", [{}, {"filter": "letkf", "taper": "box", "radius": 2e4}], ids=["global", "local"]
)
def test_that_an_operator_in_one_file_outside_the_package_is_assimilated(team, mpi_tmp_path, method):
    result = analyze(mpi_tmp_path, team, **on_root(team, lambda: make(mpi_tmp_path)), **method)

    assert result.column("status") == ["used", "no prediction", "used"]
    assert result.column("type") == ["sounder"] * 3
    assert_allclose(result.members().mean(axis=0), kalman_mean(T, predicted(T), [1, -1]))
    assert_allclose(result.column("posterior_mean")[[0, 2]], predicted(result.members()).mean(axis=0))
    assert not list(mpi_tmp_path.glob("__pycache__"))


def test_that_an_operator_may_come_from_an_entry_point(tmp_path, monkeypatch):
    (tmp_path / "radiance-1.dist-info").mkdir()
    (tmp_path / "radiance-1.dist-info/METADATA").write_text("Name: radiance\nVersion: 1\n")
    (tmp_path / "radiance-1.dist-info/entry_points.txt").write_text(
        "[parsmenkf.operators]\nsounder = radiance:brightness"
    )
    flags = make(tmp_path, reference="sounder")
    monkeypatch.syspath_prepend(tmp_path)
    assert_allclose(analyze(tmp_path, **flags).members().mean(axis=0), kalman_mean(T, predicted(T), [1, -1]))


@pytest.mark.parametrize(
    ("body", "kind", "message"),
    [
        (
            "return member['nothing']",
            RunError,
            r"for the member mem1, failed: KeyError at .*radiance.py, line 2",
        ),
        ("return [1.0] * 9", RunError, r"returned the shape \(9,\) for 3 observations"),
        ("return (", InputError, "operator cannot be .*SyntaxError"),
    ],
)
def test_that_a_faulty_operator_stops_every_rank_with_one_message(team, mpi_tmp_path, body, kind, message):
    flags = on_root(team, lambda: make(mpi_tmp_path, f"def brightness(member, observations):\n    {body}\n"))
    with pytest.raises(kind, match=message):
        analyze(mpi_tmp_path, team, **flags)


@pytest.mark.parametrize(
    "body",
    [None, "member['q'][1, 1] + 10 * member['buckets'][1, 1]", "member['q'].fill(0) or member['T'][1, 1]"],
    ids=["formula", "operator", "operator that overwrites an array"],
)
def test_that_each_member_is_observed_with_its_own_whole_numbers(tmp_path, body):
    buckets = np.arange(Q.size, dtype="i4").reshape(Q.shape) % 7
    fields = lambda k: {**lon_lat(), "q": ("lat lon", Q[k]), "buckets": ("lat lon", buckets[k])}  # noqa: E731
    write_obs(tmp_path, [(20, 0, 30)], variable="T")
    (tmp_path / "rain.py").write_text(f"def rain(member, observations):\n    return [{body}]")
    text = '[ensemble.derived]\nT = "q + 10 * buckets"\n[[observations]]\nfiles = "obs.csv"\n'
    job = write_job(tmp_path, text + 'operator = "rain.py:rain"' * bool(body))
    result = analyze(tmp_path, ensemble=write_members(tmp_path, fields), job=job)

    expected = kalman_mean(Q, (Q + 10 * buckets)[:, 1, 1:2], [30])
    assert_allclose(result.members("q").mean(axis=0), expected)
    assert (result.members("buckets") == buckets).all()
