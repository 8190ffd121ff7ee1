"""Observations at their own times, in run."""

from datetime import timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose

from parsmenkf.errors import InputError, RunError
from tests.support.cycling import ERROR, INITIAL, MATRIX, SIZE, START, edit, run, write_linear_job
from tests.support.files import on_root, write_nc

# The model takes STEPS steps a day. Its history has the records after the `written` ones.
MODEL = """
import netCDF4, numpy as np

def forecast(fields, start, end, member):
    states = [fields["x"]]
    for _ in range(STEPS):
        states.append(ADVANCE(states[-1]))
    written = list(WRITTEN)
    if written:
        with netCDF4.Dataset("his_1.nc", "w", format="NETCDF3_CLASSIC") as file:
            file.createDimension("time", None), file.createDimension("i", len(states[0]))
            time = file.createVariable("time", "f8", "time")
            time.units, time[:] = f"days since {start:%Y-%m-%d}", np.array(written) / STEPS
            file.createVariable("x", "f8", ("time", "i"))[:] = np.array(states)[written]
    return {"x": states[-1]}
"""
LINEAR = f"STEPS, ADVANCE = 4, np.array({MATRIX.tolist()}).dot\n"
VALUES = np.random.default_rng(8).normal(size=13)  # of x[k % SIZE] after k steps


def write_obs(folder, rows, steps, error=ERROR):
    lines = [f"x,{i},{(START + timedelta(k / steps)).isoformat()},{value},{error}" for k, i, value in rows]
    (folder / "obs.csv").write_text("\n".join(["variable,i,time,value,error", *lines]) + "\n")


def linear_job(folder, written="range(1, 4)", model='history = "his_*.nc"', **options):
    job = write_linear_job(folder, "function", model=model, **options)
    (folder / "model.py").write_text(MODEL.replace("WRITTEN", written) + LINEAR)
    write_obs(folder, [(k, k % SIZE, value) for k, value in enumerate(VALUES)], 4)
    return job


def assert_kalman(ensemble, steps):
    mean, covariance = INITIAL.mean(axis=1), np.cov(INITIAL)
    for k in range(1, steps + 1):
        mean, covariance, i = MATRIX @ mean, MATRIX @ covariance @ MATRIX.T, k % SIZE
        gain = covariance[i] / (covariance[i, i] + ERROR**2)
        mean, covariance = mean + gain * (VALUES[k] - mean[i]), covariance - np.outer(gain, covariance[i])
    assert_allclose(ensemble.mean(axis=1), mean, rtol=0, atol=1e-9)
    assert_allclose(np.cov(ensemble), covariance, rtol=0, atol=1e-9)


def test_that_cycles_are_the_kalman_filter_that_takes_each_observation_at_its_time(team, mpi_tmp_path):
    result = run(on_root(team, lambda: linear_job(mpi_tmp_path, cycles=2)), team, keep=1)
    assert_kalman(result.ensemble, 8)
    assert result.series["observations_used"].tolist() == [4, 4]


@pytest.mark.long
def test_that_a_resumed_job_with_a_free_run_begins_its_records_at_the_checkpoint(tmp_path):
    job = linear_job(tmp_path, "range(2, 5)", top='truth = "truth.nc"\nkeep = 1')
    days = ("time", [1.0, 2, 3], {"units": "days since 2024-01-01"})
    write_nc(tmp_path / "truth.nc", {"time": days, "x": ("time i", np.zeros((3, SIZE)))})
    whole = run(job, out="whole")
    run(job, cycles=1)
    assert run(job, resume=True).fingerprint() == whole.fingerprint()
    assert whole.series["observations_used"].tolist() == [4, 4, 4]
    edit(job, "his_*.nc", "his_1.nc")
    with pytest.raises(InputError, match="history was"):
        run(job, resume=True)


def test_that_with_no_history_a_cycle_interpolates_between_its_start_and_its_forecast(tmp_path):
    result = run(linear_job(tmp_path, "()", "", top="asynchronous = true", cycles=1))
    forecast = np.linalg.matrix_power(MATRIX, 4) @ INITIAL
    hx = np.array([((4 - k) * INITIAL + k * forecast)[k % SIZE] / 4 for k in range(1, 5)])
    both = np.cov(forecast, hx)
    weights = np.linalg.solve(both[SIZE:, SIZE:] + ERROR**2 * np.eye(4), VALUES[1:5] - hx.mean(axis=1))
    assert_allclose(result.ensemble.mean(axis=1), forecast.mean(axis=1) + both[:SIZE, SIZE:] @ weights)


@pytest.mark.parametrize(
    ("written", "words"),
    [
        ("[2] * (member != 2)", r"it wrote no his_\*.nc"),
        ("[0]", "his_1.nc has no record after 2024-01-01T00:00:00"),
        ("[1, 2][: 2 - (member == 3)]", "the member mem003 has none"),
    ],
)
def test_that_a_history_that_is_lacking_stops_the_job(tmp_path, written, words):
    with pytest.raises(RunError, match=words):
        run(linear_job(tmp_path, written))


@pytest.mark.parametrize(
    ("top", "words"), [("asynchronous = false", "does nothing"), ('history = "his.nc"', r"under \[model\]")]
)
def test_that_contrary_keys_are_refused(tmp_path, top, words):
    with pytest.raises(InputError, match=words):
        run(linear_job(tmp_path, top=top))


LORENZ = """
STEPS = 8

def ADVANCE(x, dt=0.025):
    def slope(x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8

    a = slope(x)
    b = slope(x + dt / 2 * a)
    c = slope(x + dt / 2 * b)
    return x + dt / 6 * (a + 2 * b + 2 * c + slope(x + dt * c))
"""


def lorenz_errors(folder, size=12, members=10, cycles=6):
    """Return the mean RMSE of the analyses with each observation at its time, and at the cycle's end."""
    rng, model = np.random.default_rng(1), {"np": np}
    exec(LORENZ, model)  # noqa: S102
    truth = [8 + rng.normal(size=size)]
    for _ in range(400 + 8 * cycles):
        truth.append(model["ADVANCE"](truth[-1]))
    truth, axis = np.array(truth[400:]), {"i": ("i", np.arange(size) * 1.0, {"axis": "X"})}
    job = write_linear_job(folder, "function", cycles=cycles, top='truth = "truth.nc"\ninflation = 1.1')
    (folder / "model.py").write_text(MODEL.replace("WRITTEN", "range(1, 8)") + LORENZ)
    for k in range(members):
        state = {**axis, "x": ("i", truth[0] + 0.5 * rng.normal(size=size))}
        write_nc(folder / f"init/mem{k + 1:03}/state.nc", state, format="NETCDF3_CLASSIC")
    days = ("time", np.arange(cycles + 1.0), {"units": "days since 2024-01-01"})
    write_nc(folder / "truth.nc", {**axis, "time": days, "x": ("time i", truth[::8])})
    cells = [(k, i) for k in range(1, len(truth)) for i in range(k % 4, size, 4)]
    rows = [(k, i, truth[k, i] + ERROR * rng.normal()) for k, i in cells]
    write_obs(folder, rows, 8)
    at_once = run(job, out="at_once")  # its window is centred, which is its best
    edit(job, "[model]", '[model]\nhistory = "his_1.nc"')
    return run(job).summary["rmse"]["analysis"], at_once.summary["rmse"]["analysis"]


@pytest.mark.long
def test_that_lorenz_96_is_tracked_far_better_with_each_observation_at_its_time(tmp_path):
    own, at_once = lorenz_errors(tmp_path)
    assert own < 0.6 * at_once
    assert own < ERROR


PROGRAM = """
import sys, netCDF4, numpy as np

with netCDF4.Dataset(sys.argv[1]) as file:
    states = [file["x"][:].reshape(-1, len(file["i"]))[-1]]
for _ in range(STEPS):
    states.append(ADVANCE(states[-1]))
with netCDF4.Dataset(sys.argv[2], "w") as file:
    file.createDimension("time", None), file.createDimension("i", len(states[0]))
    time = file.createVariable("time", "f8", "time")
    time.units, time[:] = "days since 2024-01-01", int(sys.argv[3]) - 1 + np.arange(1, 5) / STEPS
    file.createVariable("i", "f8", "i")[:] = np.arange(len(states[0]))
    file.createVariable("x", "f8", ("time", "i"))[:] = states[1:]
"""


@pytest.mark.long
def test_that_a_programs_output_may_hold_the_records(tmp_path):
    job = write_linear_job(tmp_path, cycles=2, top="asynchronous = true")
    edit(job, '"-S", ', "")
    (tmp_path / "model.py").write_text(f"import numpy as np\n{LINEAR}{PROGRAM}")
    write_obs(tmp_path, [(k, k % SIZE, value) for k, value in enumerate(VALUES)], 4)
    assert_kalman(run(job, parallel=2).members("x")[:, -1].T, 8)


@pytest.mark.long
def test_that_the_free_run_is_compared_with_withheld_observations_at_their_times(tmp_path):
    job = linear_job(tmp_path, top='truth = "truth.nc"', cycles=2)
    job.write_text(job.read_text() + "assimilate = false\n")
    days = ("time", [1.0, 2], {"units": "days since 2024-01-01"})
    write_nc(tmp_path / "truth.nc", {"time": days, "x": ("time i", np.zeros((2, SIZE)))})
    free = [(np.linalg.matrix_power(MATRIX, k) @ INITIAL.mean(axis=1))[k % SIZE] for k in range(1, 9)]
    fit = run(job).summary["observations"]["types"]["x"]["withheld"]
    assert_allclose(
        [fit[when]["rms"] for when in ("free", "prior")], np.sqrt(np.mean((VALUES[1:9] - free) ** 2))
    )
