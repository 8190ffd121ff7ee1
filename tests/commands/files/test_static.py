"""A static ensemble in files, for analyze and run."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from parsmenkf.errors import InputError
from tests.support import cycling
from tests.support.files import (
    LAT,
    LON,
    analyze,
    lon_lat,
    on_root,
    random_members,
    write_job,
    write_members,
    write_nc,
    write_obs,
)

STATE, STATIC = random_members()[0], 5 + random_members(seed=4)
ROWS = [(LON[1], LAT[2], 1.5), (LON[3], LAT[0], -1.0)]


def interpolated(state, static, picked, values, weight=1.0):
    covariance = weight * np.cov(static.reshape(len(static), -1).T)
    total = covariance[np.ix_(picked, picked)] + 0.25 * np.eye(len(picked))
    change = covariance[:, picked] @ np.linalg.solve(total, values - state.ravel()[picked])
    return state + change.reshape(state.shape)


EXPECTED = interpolated(STATE, STATIC, [2 * len(LON) + 1, 3], [1.5, -1.0])


def files(folder, static=lambda k: {**lon_lat(), "t": ("lat lon", STATIC[k])}, **options):
    background = write_nc(folder / "state.nc", {**lon_lat(), "t": ("lat lon", STATE)})
    pattern = write_members(folder, static, **options)
    return {"ensemble": str(background), "static": pattern, "obs": write_obs(folder, ROWS)}


def test_that_static_members_may_be_the_records_of_one_file(team, mpi_tmp_path):
    def make():
        days = ("day", np.arange(len(STATIC)) * 1.0, {"units": "days since 2001-01-01"})
        records = {**lon_lat(), "day": days, "t": ("day lon lat", STATIC.transpose(0, 2, 1))}
        return files(mpi_tmp_path, lambda _: records, count=1)

    result = analyze(mpi_tmp_path, team, **on_root(team, make), member_dim="day", filter="enkf")
    assert_allclose(result.members(), [EXPECTED], atol=1e-12)
    assert_allclose(result.column("prior_spread"), STATIC[:, [2, 0], [1, 3]].std(axis=0, ddof=1), rtol=1e-5)
    assert (result.summary["members"], result.summary["static_members"]) == (1, len(STATIC))
    assert not result.summary["warnings"]


def test_that_static_members_may_be_of_any_date_and_hold_the_variables_in_other_files(tmp_path):
    def static(k):
        days = ("time", [k, k + 0.5], {"units": "days since 2001-01-01"})
        return {**lon_lat(), "time": days, **dict.fromkeys("ts", ("time lat lon", [STATE, STATIC[k]]))}

    given = files(tmp_path, static)
    for name in "st":
        write_nc(tmp_path / "split" / f"{name}.nc", {**lon_lat(), name: ("lat lon", STATE)})
    result = analyze(tmp_path, **given | {"ensemble": str(tmp_path / "split")})
    for name in "st":
        assert_allclose(result.members(name, f"**/{name}.nc"), [EXPECTED], atol=1e-12)
    assert not result.summary["warnings"]


def test_that_a_withheld_row_is_judged_by_the_same_spread(tmp_path):
    given = files(tmp_path)
    write_obs(tmp_path, [(LON[0], LAT[1], 3)], name="other.csv")
    text = '[[observations]]\nfiles = "other.csv"\nassimilate = false\n[[observations]]\nfiles = "obs.csv"\n'
    del given["obs"]
    result = analyze(tmp_path, job=write_job(tmp_path, text), **given)
    assert_allclose(result.members(), [EXPECTED], atol=1e-12)
    assert_allclose(result.column("prior_spread")[0], STATIC[:, 1, 0].std(ddof=1), rtol=1e-5)


@pytest.mark.parametrize(
    ("static", "words"),
    [
        (lambda k: {**lon_lat(lat=LAT[::-1]), "t": ("lat lon", STATIC[k])}, "coordinate lat differs"),
        (lambda k: {**lon_lat(lon=LON[1:]), "t": ("lat lon", STATIC[k, :, 1:])}, "one shape"),
        (lambda k: {**lon_lat(), "u": ("lat lon", STATIC[k])}, "has no variable t"),
        (lambda k: {**lon_lat(), "t": ("lat lon", np.where(STATE > 0, np.nan, STATIC[k]))}, "members' mask"),
        (lambda k: {**lon_lat(), "t": ("lat lon", np.where(STATE > 0, -999, STATIC[k]))}, "members' mask"),
    ],
)
def test_that_static_members_on_another_grid_are_refused(tmp_path, static, words):
    with pytest.raises(InputError, match=words):
        analyze(tmp_path, **files(tmp_path, static))


def test_that_one_static_member_and_the_models_own_predictions_are_refused(tmp_path):
    given = files(tmp_path, count=1)
    with pytest.raises(InputError, match="static ensemble has one member"):
        analyze(tmp_path, **given)
    with pytest.raises(InputError, match="predicted cannot go with static"):
        analyze(tmp_path, **given, predicted=given["obs"])


def test_that_one_state_is_cycled_and_resumed_without_its_static_ensemble(team, mpi_tmp_path):
    def make():
        job = cycling.write_linear_job(mpi_tmp_path, top='static = "init/mem*/state.nc"\nstatic_weight = 2')
        cycling.edit(job, 'files = "init/mem*', 'files = "init/mem001')
        return job

    job, expected = on_root(team, make), cycling.INITIAL[:, 0]
    cycling.run(job, team, cycles=2)
    result = cycling.run(job, team, resume=True)
    for values in cycling.VALUES[:3]:
        expected = interpolated(cycling.MATRIX @ expected, cycling.INITIAL.T, cycling.OBSERVED, values, 2)
    assert_allclose(result.ensemble[:, 0], expected, atol=1e-12)
    assert not result.warnings
    assert len(list(result.folder.glob("cycles/000003/analysis/members/**/*.nc"))) == 1
    with pytest.raises(InputError, match="static was"):
        cycling.run(job, team, resume=True, cycles=4, static=str(job.parent / "init/mem00[1-3]/state.nc"))
