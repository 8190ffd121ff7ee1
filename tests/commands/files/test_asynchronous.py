"""Observations at their own times, in analyze."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from parsmenkf.errors import InputError
from parsmenkf.formats.ensemble import loading
from tests.support.files import (
    EAST,
    LAT,
    LON,
    N_MEMBERS,
    NORTH,
    analyze,
    kalman_mean,
    lon_lat,
    on_root,
    random_members,
    write_job,
    write_members,
    write_nc,
    write_obs,
)
from tests.support.models import expected_rows, perturbed_copies, write_rows

HOURS = np.array([0.0, 2, 3, 6])
SIZE = len(LAT) * len(LON)
STEP = np.eye(SIZE) + 0.1 * np.random.default_rng(2).normal(size=(SIZE, SIZE))  # the model, for an hour
FIRST = random_members().reshape(N_MEMBERS, SIZE)
MOVED = np.array([np.linalg.matrix_power(STEP, int(hour)) for hour in HOURS])
RECORDS = np.einsum("tij,nj->nti", MOVED, FIRST).reshape(N_MEMBERS, len(HOURS), len(LAT), len(LON))
OTHER = random_members(*RECORDS.shape[1:], seed=5)
# The row, the column, the hour and the value
ROWS = [(0, 1, 0, 0.3), (2, 3, 0.5, -1.0), (1, 1, 2, 0.7), (3, 0, 5, 1.2), (2, 4, 6, -0.4), (1, 2, 2.25, 0.1)]
VALUES = [row[3] for row in ROWS]


def clock(hours, **more):
    return {"time": ("time", hours, {"units": "hours since 2024-01-01", **more})}


def records(k, which=slice(None), names="t", **more):
    fields = {name: ("time lat lon", {"t": RECORDS, "s": OTHER}[name][k, which]) for name in names}
    return {**lon_lat(), **clock(HOURS[which]), **fields, **more}


def date(hour):
    return "" if hour is None else (datetime(2024, 1, 1) + timedelta(hours=hour)).isoformat()


def observations(folder, rows=ROWS, **options):
    lines = [(LON[i], LAT[j], date(hour), value) for j, i, hour, value in rows]
    return write_obs(folder, lines, "lon,lat,time", **options)


def predicted(rows=ROWS, values=RECORDS, hours=HOURS):
    return np.array([[np.interp(hour, hours, own[:, j, i]) for j, i, hour, _ in rows] for own in values])


def files(folder, history=records, name="his_{}.nc", rows=ROWS):
    return {
        "ensemble": write_members(folder, lambda k: records(k, slice(3, 4), "ts")),
        "history": write_members(folder, history, name),
        "obs": observations(folder, rows),
    }


def test_that_the_etkf_is_the_kalman_filter_that_takes_each_observation_at_its_time(team, mpi_tmp_path):
    rows = [row for row in ROWS if row[2] in HOURS] + [(3, 3, 3, 0.9), (0, 0, 2, -0.2)]
    result = analyze(mpi_tmp_path, team, **on_root(team, lambda: files(mpi_tmp_path, rows=rows)))
    mean, covariance = FIRST.mean(axis=0), np.cov(FIRST.T)
    for hour in range(7):
        if hour:
            mean, covariance = STEP @ mean, STEP @ covariance @ STEP.T
        for cell, value in [(j * len(LON) + i, value) for j, i, when, value in rows if when == hour]:
            gain = covariance[cell] / (covariance[cell, cell] + 0.25)
            mean, covariance = (
                mean + gain * (value - mean[cell]),
                covariance - np.outer(gain, covariance[cell]),
            )
    members = result.members().reshape(N_MEMBERS, SIZE)
    assert_allclose(members.mean(axis=0), mean, rtol=0, atol=1e-9)
    assert_allclose(np.cov(members.T), covariance, rtol=0, atol=1e-9)
    assert not result.summary["warnings"]


@pytest.mark.parametrize(
    "flags", [{}, {"filter": "letkf", "radius": 1e9}, {"memory": "4G", "inflation": 1.2}]
)
def test_that_the_members_own_records_serve_and_only_one_is_changed(tmp_path, flags):
    rows = [*ROWS, (0, 0, 3, 0.5), (0, 2, None, 0.2), (0, 0, -1, 0), (0, 0, 6.01, 0)]
    given = {"ensemble": write_members(tmp_path, records), "obs": observations(tmp_path, rows)}
    result = analyze(tmp_path, **given, asynchronous=True, time=date(3), **flags)
    prior, hx = RECORDS[:, 2], predicted([*rows[:7], (0, 2, 3, 0)])
    prior, hx = (x + (flags.get("inflation", 1) - 1) * (x - x.mean(axis=0)) for x in (prior, hx))
    values = [row[3] for row in rows[:8]]
    assert result.column("status") == ["used"] * 8 + ["outside window"] * 2
    assert_allclose(result.members()[:, 2].mean(axis=0), kalman_mean(prior, hx, values), atol=1e-8)
    assert_array_equal(result.members()[:, [0, 1, 3]], RECORDS[:, [0, 1, 3]])
    assert_allclose(result.column("prior_mean")[:8], hx.mean(axis=0), atol=1e-5)
    assert_allclose(result.column("posterior_mean")[:8], kalman_mean(hx, hx, values), atol=1e-5)


def by_date(folder):
    for k in range(N_MEMBERS):
        for at in range(4):  # the hours 1 to 4 in the names could be the members too
            write_nc(folder / "his" / f"mem{k + 1:03}_{at + 1}.nc", records(k, slice(at, at + 1)))
    return str(folder / "his")


def overlapping(folder):
    for name, which in (("a", slice(0, 3)), ("b", slice(2, 4))):
        write_members(folder, lambda k, which=which: records(k, which), f"{name}/{{}}/his.nc")
    return str(folder / "prior/*/*/his.nc")


def stacked(folder):
    stack = {**lon_lat(), **clock(HOURS[::-1]), "t": ("member time lat lon", RECORDS[:, ::-1])}
    return str(write_nc(folder / "his.nc", stack))


@pytest.mark.parametrize("layout", [by_date, overlapping, stacked])
def test_that_histories_may_be_laid_out_in_several_ways(tmp_path, layout):
    result = analyze(tmp_path, **files(tmp_path) | {"history": layout(tmp_path)})
    assert_allclose(
        result.members("s").mean(axis=0), kalman_mean(OTHER[:, 3:], predicted(), VALUES), atol=1e-9
    )


def test_that_each_type_goes_through_its_operator_at_the_records_that_hold_its_fields(tmp_path):
    depth = 2 + random_members(seed=7)[0]
    write_members(tmp_path, lambda k: records(k, slice(3, 4), "ts", h=("lat lon", depth)), "m{}/rst.nc")
    write_members(tmp_path, records, "m{}/his_often.nc")
    write_members(tmp_path, lambda k: records(k, slice(0, 4, 3), "s"), "m{}/his_seldom.nc")
    (tmp_path / "own.py").write_text(
        "def cube(member, at):\n"
        "    return (member['t'] ** 3 + member['h'])[(at['lat'] / 10 + 1).astype(int), 0]\n"
    )
    column = [(2, 0, 0.5, 0), (1, 0, 4, 0)]
    for name, rows in (("q", ROWS), ("s", ROWS), ("c", column)):
        observations(tmp_path, rows, variable=name, name=f"{name}.csv")
    text = """
        [ensemble]
        files = "prior/m*/rst.nc"
        history = "prior/m*/his*.nc"
        derived.q = "h * t**2"
        [[observations]]
        files = "q.csv"
        [[observations]]
        files = "s.csv"
        assimilate = false
        [[observations]]
        files = "c.csv"
        operator = "own.py:cube"
    """
    result = analyze(tmp_path, job=write_job(tmp_path, text))
    squares, cubes = predicted(values=depth * RECORDS**2), predicted(column, RECORDS**3 + depth)
    seldom = predicted(values=OTHER[:, ::3], hours=HOURS[::3])
    taken, every = np.hstack([squares, cubes]), np.hstack([squares, seldom, cubes])
    assert result.column("status")[6:12] == ["withheld"] * 6
    assert_allclose(result.column("prior_mean"), every.mean(axis=0), rtol=1e-5)
    assert_allclose(result.column("posterior_mean"), kalman_mean(every, taken, [*VALUES, 0, 0]), rtol=1e-5)


def test_that_a_level_is_sought_in_each_records_own_column(tmp_path):
    def member(k, which=slice(None)):
        depths = np.multiply.outer(1 + HOURS + k, np.array([1.0, 5])[:, None, None] + 0 * RECORDS[0, 0])[
            which
        ]
        dims = "time layer lat lon"
        return {
            **lon_lat(),
            **clock(HOURS[which]),
            "t": (dims, depths * 0 + [[[0]], [[4]]]),
            "d": (dims, depths),
        }

    write_members(tmp_path, member)
    write_obs(tmp_path, [(LON[0], LAT[0], date(hour), 5, 1) for hour in (0, 1)], "lon,lat,time,depth")
    text = (
        'asynchronous = true\nobs = "obs.csv"\n[ensemble]\nfiles = "prior/*.nc"\ncoordinates.t.depth = "d"\n'
    )
    result = analyze(tmp_path, job=write_job(tmp_path, text), dry_run=True)
    assert result.column("status") == ["used", "used"]
    start, later = 5 / (1 + np.arange(4)) - 1, np.maximum(5 / (3 + np.arange(4)) - 1, 0)
    assert_allclose(result.column("prior_mean"), [start.mean(), (start + later).mean() / 2], rtol=1e-5)


def test_that_only_the_needed_records_and_fields_are_read(tmp_path, monkeypatch):
    read, original = set(), loading.View.read

    def spy(view, piece):
        read.update([(view.file.record.index["time"], piece.field)] * ("his" in view.file.path.name))
        return original(view, piece)

    monkeypatch.setattr(loading.View, "read", spy)
    analyze(tmp_path, **files(tmp_path, lambda k: records(k, names="ts"), rows=[ROWS[2], ROWS[5]]))
    assert read == {(1, "t"), (2, "t")}


def test_that_a_superobservations_time_slot_is_the_nearest_record(tmp_path):
    rows = [(1, 1, hour, value) for hour, value in [(0.2, 1), (0.8, 2), (1.5, -1), (2.4, 0), (5, 0.5)]]
    result = analyze(tmp_path, **files(tmp_path, rows=rows), superob=True)
    means = np.array([[0.5, 0.5, 0, 0, 0], [0, 0, 0.5, 0.5, 0], [0, 0, 0, 0, 1]])
    scales = np.sqrt([2, 2, 1])
    expected = kalman_mean(RECORDS[:, 3:], predicted(rows) @ means.T * scales, [1.5, -0.5, 0.5] * scales)
    assert result.summary["observations"]["assimilated"] == 3
    assert_allclose(result.members().mean(axis=0), expected, atol=1e-9)


def test_that_a_single_state_is_compared_at_each_time_and_corrected_by_the_static_covariance(tmp_path):
    static = OTHER[:, 0]
    result = analyze(
        tmp_path,
        ensemble=str(write_nc(tmp_path / "state.nc", records(0, slice(3, 4)))),
        history=str(write_nc(tmp_path / "his" / "run.nc", records(0))),
        static=write_members(tmp_path, lambda k: {**lon_lat(), "t": ("lat lon", static[k])}),
        obs=observations(tmp_path),
    )
    x = static - static.mean(axis=0)
    hx = predicted()[0] + np.array([x[:, j, i] for j, i, *_ in ROWS]).T
    assert_allclose(result.members()[0, 0], kalman_mean(RECORDS[0, 3] + x, hx, VALUES), atol=1e-9)
    assert_allclose(result.column("posterior_mean"), kalman_mean(hx, hx, VALUES), atol=1e-5)


@pytest.mark.parametrize(
    ("history", "words"),
    [
        (
            lambda k: records(k, slice(0, 4 - (k == 2))),
            "at 2024-01-01T06:00:00, but the member mem3 has none",
        ),
        (lambda k: records(k) | lon_lat(lat=LAT[:: -1 if k == 1 else 1]), "his_2.nc: the coordinate lat"),
        (lambda k: records(k, names="s"), "need t at their own times"),
        (lambda k: records(k, names="s" if k == 3 else "t"), "his_4.nc has no variable t"),
        (lambda k: records(k) | {"time": ("time", HOURS)}, "has no dated record"),
        (lambda k: records(k) | clock(HOURS, calendar="360_day"), "360_day calendar"),
        (lambda k: records(k) | clock(np.float32(HOURS + 1e6 + 0.1)), "float32"),
    ],
)
def test_that_histories_that_do_not_fit_are_refused(tmp_path, history, words):
    with pytest.raises(InputError, match=words):
        analyze(tmp_path, **files(tmp_path, history))


def test_that_histories_that_do_not_pair_up_or_are_absent_are_refused(tmp_path):
    given = files(tmp_path)
    (tmp_path / "prior/his_2.nc").rename(tmp_path / "prior/his_5.nc")
    with pytest.raises(InputError, match="do not pair up with the 4 members"):
        analyze(tmp_path, **given)
    del given["history"]
    with pytest.raises(InputError, match="needs records at several dates"):
        analyze(tmp_path, **given, asynchronous=True)


@pytest.mark.long
def test_that_roms_profiles_lie_between_those_of_the_two_records(tmp_path, shared_data):
    def change(member, name, variable):
        return variable[...] + 0.05 * member if name in ("temp", "zeta") else None

    members = perturbed_copies([shared_data / "models/roms/norfjords_his.nc"], tmp_path, 2, change)
    rows = expected_rows(shared_data / "models/roms/expected-profiles.csv")
    obs = write_rows(tmp_path / "obs.csv", [row | {"time": "2015-09-07T05:15:00"} for row in rows])
    early, late, own = (
        analyze(tmp_path, ensemble=members, obs=obs, dry_run=True, **flags).column("prior_mean")
        for flags in ({"time": "2015-09-07T05:00"}, {"time": "2015-09-07T06:00"}, {"asynchronous": True})
    )
    assert np.nanmax(np.abs(late - early)) > 0.01
    assert_allclose(own, 0.75 * early + 0.25 * late, rtol=1e-5)


def test_that_histories_may_come_in_tiles(tmp_path):
    def tile(k, number, which):
        lon, lat = np.meshgrid(LON + 100 * number, LAT)
        places = {"lon": ("y x", lon, EAST), "lat": ("y x", lat, NORTH)}
        return {**places, **clock(HOURS[which]), "t": ("time y x", (OTHER, RECORDS)[number == 0][k, which])}

    for name, which in (("rst", slice(3, 4)), ("his", slice(None))):
        for k, number in np.ndindex(N_MEMBERS, 2):
            write_nc(tmp_path / f"m{k}" / f"{name}.tile{2 - number}.nc", tile(k, number, which))
    given = {"ensemble": str(tmp_path / "m*/rst*"), "obs": observations(tmp_path), "dry_run": True}
    result = analyze(tmp_path, **given, history=str(tmp_path / "m*/his*"))
    assert_allclose(result.column("prior_mean"), predicted().mean(axis=0), rtol=1e-5)
    with pytest.raises(InputError, match="comes in 1 tile"):
        analyze(tmp_path, **given, history=str(tmp_path / "m*/his.tile1.nc"))


def test_that_the_models_own_predictions_stand_beside_those_from_records(team, mpi_tmp_path):
    theirs = random_members(2, seed=9)

    def make():
        given = files(mpi_tmp_path)
        lines = [(f"o{n}", LON[i], LAT[j], date(hour), value) for n, (j, i, hour, value) in enumerate(ROWS)]
        write_obs(mpi_tmp_path, lines, "id,lon,lat,time")
        for k, (one, other) in enumerate(theirs.tolist()):
            (mpi_tmp_path / f"hx_mem{k + 1}.csv").write_text(f"id,predicted\no1,{one}\no4,{other}\n")
        return given | {"predicted": str(mpi_tmp_path / "hx_*.csv")}

    result, hx = analyze(mpi_tmp_path, team, **on_root(team, make)), predicted()
    hx[:, [1, 4]] = theirs
    assert_allclose(result.members().mean(axis=0), kalman_mean(RECORDS[:, 3:], hx, VALUES), atol=1e-9)
    assert_allclose(result.column("posterior_mean"), kalman_mean(hx, hx, VALUES), atol=1e-5)
