import shutil

import netCDF4
import numpy as np
import pytest
import xarray as xr

from parsmenkf.formats import deflate
from parsmenkf.formats.reanalysis import Cycle, keep_cycle
from parsmenkf.observations.set import ObservationSet
from tests.support.cycling import (
    INITIAL,
    MATRIX,
    MEMBERS,
    OBSERVED,
    SIZE,
    VALUES,
    kalman_filter,
    run,
    write_linear_job,
)
from tests.support.files import on_root, write_nc

COLUMNS = ("prior_mean", "prior_spread", "posterior_mean", "posterior_spread")


def series(folder, name, dim):
    """As the manual does it."""
    paths = sorted(folder.glob(f"reanalysis/*/{name}.nc"))
    joined = xr.concat(map(xr.load_dataset, paths), dim, data_vars="minimal")
    assert joined.indexes[dim].is_monotonic_increasing and joined.indexes[dim].is_unique  # for open_mfdataset
    return joined


def days(*numbers):
    return np.datetime64("2024-01-01") + np.array(numbers, "timedelta64[D]")


def test_that_every_cycle_is_kept_as_one_series_of_the_kalman_filter(team, mpi_tmp_path, monkeypatch):
    monkeypatch.setattr(deflate, "CHUNK_BYTES", 24)  # so that chunks are ragged, and outnumber the ranks
    job = on_root(team, lambda: write_linear_job(mpi_tmp_path, cycles=4, skipped=(1, 3)))
    folder = run(job, team, keep=1).folder
    states, rows = series(folder, "statistics", "time"), series(folder, "observations", "obs")
    exact = [kalman_filter(cycle, skipped=(1, 3)) for cycle in range(5)]
    assert (states.time == days(1, 2, 3, 4)).all() and states.cycle.values.tolist() == [1, 2, 3, 4]
    assert states.x_mean.dims == ("time", "i") and states.i.values.tolist() == list(range(SIZE))
    np.testing.assert_allclose(states.x_mean, [mean for mean, _ in exact[1:]], atol=1e-9)
    np.testing.assert_allclose(states.x_spread**2, [np.diag(own) for _, own in exact[1:]], atol=1e-9)

    values = VALUES[[1, 3]].ravel()
    assert rows.obs.values.tolist() == list(range(6)) and rows.cycle.values.tolist() == [1, 2, 2, 3, 4, 4]
    blank = rows.status == "no observations"
    assert (rows.time[blank] == days(1, 3)).all() and rows.value[blank].isnull().all()
    rows = rows.isel(obs=~blank)
    assert (rows.time == days(2, 2, 4, 4)).all() and rows[rows.axes].values.tolist() == OBSERVED * 2
    assert (rows.status == "used").all() and (rows.type == "x").all() and (rows.value == values).all()
    before = np.ravel([(MATRIX @ exact[cycle - 1][0])[OBSERVED] for cycle in (2, 4)])
    after = np.ravel([exact[cycle][0][OBSERVED] for cycle in (2, 4)])
    np.testing.assert_allclose(rows.innovation, values - before, atol=1e-9)
    np.testing.assert_allclose(rows.residual, values - after, atol=1e-9)
    for name, variable in (("statistics", "x_mean"), ("observations", "value")):
        with netCDF4.Dataset(folder / "reanalysis" / "000002" / f"{name}.nc") as file:
            assert file.getncattr("format") == 1 and file[variable].filters()["zlib"]


@pytest.mark.long
def test_that_the_series_survives_a_failed_member_and_a_resume_from_an_earlier_checkpoint(tmp_path):
    fault = "if (cycle, member) == (2, 3): sys.exit(1)"
    job = write_linear_job(tmp_path, cycles=4, model="min_members = 3\nretries = 0", fault=fault)
    folder = run(job).folder
    whole = series(folder, "statistics", "time"), series(folder, "observations", "obs")
    assert whole[0].members.values.tolist() == [MEMBERS, *[MEMBERS - 1] * 3]
    shutil.rmtree(folder / "checkpoints" / "000004")  # as if it was killed just before that
    run(job, resume=True, cycles=3)
    assert sorted(path.name for path in (folder / "reanalysis").iterdir()) == ["000001", "000002", "000003"]
    run(job, resume=True)
    xr.testing.assert_identical(series(folder, "statistics", "time"), whole[0])
    xr.testing.assert_identical(series(folder, "observations", "obs"), whole[1])


@pytest.mark.long
def test_that_a_resumed_job_may_change_what_it_writes_and_keeps_its_ensemble(tmp_path):
    job = write_linear_job(tmp_path, top="radius = 3")
    expected = run(job, out="whole", filter="letkf").ensemble
    folder = run(job, filter="letkf", cycles=1, reanalysis=False).folder
    assert not (folder / "reanalysis").exists()
    run(job, filter="letkf", cycles=2, resume=True, increments=True, dfs=True)
    assert (folder / "increments").exists()
    result = run(job, filter="letkf", resume=True)
    np.testing.assert_array_equal(result.ensemble, expected)
    assert not (folder / "increments").exists()
    states = series(folder, "statistics", "time")
    assert states.cycle.values.tolist() == [2, 3] and np.isfinite(states.x_dfs[0]).all()
    assert series(folder, "observations", "obs").obs.values.tolist() == [2, 3, 4, 5]


def test_that_rejected_and_withheld_rows_are_kept_with_their_text_and_the_free_run(tmp_path):
    job = write_linear_job(tmp_path, cycles=1, top='truth = "truth{cycle}.nc"')
    write_nc(tmp_path / "truth1.nc", {"x": ("i", np.zeros(SIZE))})
    lines = ["variable,i,time,value,error,id", "x,1,2024-01-02,1,1,bøje 1", "x,9,2024-01-02,1,1,b"]
    (tmp_path / "held.csv").write_text("\n".join(lines), encoding="utf-8")
    with job.open("a") as file:
        file.write('[[observations]]\nfiles = "held.csv"\nname = "check"\nassimilate = false\n')
    rows = series(run(job).folder, "observations", "obs")
    assert rows.status.values.tolist() == ["used", "used", "withheld", "outside grid"]
    assert rows.id.values.tolist() == ["", "", "bøje 1", "b"] and rows.type[2] == "check"
    free = (MATRIX @ INITIAL.mean(axis=1))[1]
    np.testing.assert_allclose(rows.free_run, [np.nan, np.nan, free, np.nan])


@pytest.mark.parametrize("variables", ["x,p,odd", "x"])
def test_that_every_variable_of_the_truth_is_scored_on_its_own(tmp_path, variables):
    job = write_linear_job(tmp_path, "function", cycles=2, top='truth = "truth{cycle}.nc"')
    axis = {"i": ("i", np.arange(SIZE, dtype=float), {"axis": "X"})}
    for member, x in enumerate(INITIAL.T, 1):
        fields = {"x": ("i", x), "p": ("i", 100 * x, {"units": "Pa"}), "odd": ("i", x)}
        write_nc(tmp_path / "init" / f"mem{member:03}" / "state.nc", axis | fields)
    for cycle in (1, 2):
        fields = {"x": ("i", np.ones(SIZE)), "p": ("i", np.full(SIZE, 50.0), {"units": "Pa"})}
        write_nc(tmp_path / f"truth{cycle}.nc", axis | fields | {"odd": ("j", np.ones(2))})
    result = run(job, variables=variables)

    def rms(errors):
        return np.sqrt(np.mean(np.square(errors)))

    scores, still = result.summary["scores"], rms(100 * INITIAL.mean(axis=1) - 50)  # the model leaves p alone
    assert list(scores) == ["x", "p"] and scores["p"]["units"] == "Pa"
    assert result.series["rmse_forecast_p"][0] == pytest.approx(still)
    assert scores["p"]["free"] == pytest.approx(still if "p" in variables else rms(100 * INITIAL[:, 0] - 50))
    assert result.series["rmse_analysis_p"][1] == pytest.approx(rms(result.members("p").mean(axis=0) - 50))
    of_x = np.mean([rms(kalman_filter(cycle)[0] - 1) for cycle in (1, 2)])
    assert scores["x"]["analysis"] == pytest.approx(of_x) == result.summary["rmse"]["analysis"]
    assert [text for text in result.warnings if "odd is not scored" in text]


def test_that_groups_scalars_and_awkward_names_are_kept_in_a_form_that_joins(tmp_path):
    fields = {
        "layer": ("layer node", [[1.0, 2], [3, 4]]),
        "time": ("", 7.0),
        "sea/t_mean": ("layer node", [[5, np.nan], [6, 8]], {"coordinates": "layer time"}),
        "k_mean": ("", 9.0),
    }
    table, unknown = ObservationSet.blank(0), dict.fromkeys(COLUMNS, np.zeros(0))
    for cycle in (1, 2):
        folder = write_nc(tmp_path / str(cycle) / "statistics.nc", fields).parent
        keep_cycle(
            tmp_path, folder, Cycle(cycle, 86400.0 * cycle, 0, "360_day", 3, cycle - 1), table, (), unknown
        )
    states = series(tmp_path, "statistics", "time")
    np.testing.assert_array_equal(states["sea.t_mean"], [fields["sea/t_mean"][1]] * 2)
    assert states.k_mean.values.tolist() == [9, 9] and states.time_ == 7 and states.layer_[1, 0] == 3
    assert states.time.dt.day.values.tolist() == [2, 3] and states.time.dt.calendar == "360_day"
    assert series(tmp_path, "observations", "obs").time.dt.day.values.tolist() == [2, 3]
