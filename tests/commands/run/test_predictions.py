"""A model that predicts the observations itself, among them a quantity that is not in its state."""

import csv
import re
from datetime import timedelta

import numpy as np
import pytest

from parsmenkf.errors import InputError, RunError
from tests.support.cycling import ERROR, INITIAL, MATRIX, START, VALUES, edit, run, write_linear_job
from tests.support.files import on_root, write_nc

FLUX = np.array([[1.0, -2, 0, 0.5], [0, 1, 1, 3], [2, 0, -1, 0]])  # at i = 0, 1 and 2
H = np.vstack([FLUX, np.eye(4)[3]])
ROWS = [("flux", 0, "a"), ("flux", 1, "a"), ("flux", 2, ""), ("x", 3, "b")]
# It answers in the reverse order, so only the ids can match the rows.
PREDICT = f"""import csv
rows = list(csv.DictReader(open(TABLE)))
h = {H.tolist()}
lines = [f"{{r['id']}},{{float(sum(a * b for a, b in zip(h[int(float(r['i']))], x)))!r}}" for r in rows]
lines = ["id,predicted", *reversed(lines)]
FAULT
if rows and member and lines: open("obs/hx.csv", "w").write("\\n".join(lines))"""


def values_of(cycle):
    return VALUES[2 * cycle : 2 * cycle + 2].ravel()


def predicting_job(folder, kind="program", fault="pass", model="", skipped=(), **options):
    code = PREDICT.replace("TABLE", "sys.argv[6]" if kind == "program" else "observations")
    model = f'predictions = "obs/hx.csv"\n{model}'
    job = write_linear_job(folder, kind, fault=code.replace("FAULT", fault), model=model, **options)
    if kind == "program":
        edit(job, '"{attempt}"]', '"{attempt}", "{observations}"]')
    else:
        edit(folder / "model.py", "end, member)", "end, member, observations)")
    lines = [
        f"{variable},{i},{(START + timedelta(days=cycle)).isoformat()},{value!r},{ERROR},{name}"
        for cycle in range(1, 5)
        for (variable, i, name), value in zip(ROWS, values_of(cycle).tolist(), strict=True)
        if cycle not in skipped
    ]
    unusable = "flux,0,2024-01-02T00:00:00,,1,c"
    (folder / "obs.csv").write_text("\n".join(["variable,i,time,value,error,id", unusable, *lines]) + "\n")
    return job


def assert_kalman(ensemble, cycles, initial=INITIAL, skipped=(), inflation=1.0):
    mean, covariance = initial.mean(axis=1), np.cov(initial)
    for cycle in cycles:
        mean, covariance = MATRIX @ mean, MATRIX @ covariance @ MATRIX.T
        if cycle not in skipped:
            covariance *= inflation**2
            gain = covariance @ H.T @ np.linalg.inv(H @ covariance @ H.T + ERROR**2 * np.eye(len(H)))
            mean, covariance = mean + gain @ (values_of(cycle) - H @ mean), covariance - gain @ H @ covariance
    np.testing.assert_allclose(ensemble.mean(axis=1), mean, rtol=0, atol=1e-9)
    np.testing.assert_allclose(np.cov(ensemble), covariance, rtol=0, atol=1e-9)


@pytest.mark.parametrize("kind", ["program", "function"])
@pytest.mark.long
def test_that_own_predictions_give_the_kalman_filter_across_an_empty_cycle_and_a_resume(
    team, mpi_tmp_path, kind
):
    def write():
        clock = ("time", np.arange(5.0), {"units": "days since 2024-01-01"})
        write_nc(mpi_tmp_path / "truth.nc", {"time": clock, "x": ("time i", np.zeros((5, 4)))})
        return predicting_job(mpi_tmp_path, kind, skipped=[2], top='truth = "truth.nc"\ninflation = 1.1')

    job = on_root(team, write)
    folder = run(job, team, cycles=2).folder
    full, empty = ((folder / f"cycles/00000{k}/observations.csv").read_text().split() for k in (1, 2))
    team.barrier()
    result = run(job, team, resume=True)

    assert_kalman(result.ensemble, [1, 2, 3], skipped=[2], inflation=1.1)
    assert (
        result.summary["observations"].items()
        >= {"read": 9, "used": 8, "rejected": {"missing value": 1}}.items()
    )
    assert (result.warnings, np.isfinite(result.series["rmse_free"]).all()) == ([], True)
    ids = [row["id"] for row in csv.DictReader(full)]
    assert (len(set(ids) - {""}), ids[3]) == (4, "b")
    assert len(empty) == 1 and set(empty[0].split(",")) >= set(full[0].split(","))


def test_that_predictions_stay_with_their_members_whatever_the_names_and_whoever_is_dropped(
    team, mpi_tmp_path
):
    def write():
        fault = "if (cycle, member) == (2, 2): lines = []"
        job = predicting_job(mpi_tmp_path / "a [1]", fault=fault, model="min_members = 4")
        for number, name in enumerate(["a5", "b4", "c1", "d3", "e2"], 1):
            (job.parent / f"init/mem00{number}").rename(job.parent / f"init/mem{name}")
        return job

    job = on_root(team, write)
    first = run(job, team, cycles=1).ensemble
    team.barrier()
    result = run(job, team, resume=True)

    assert_kalman(first, [1])
    assert_kalman(result.ensemble, [2, 3], np.delete(first, 1, axis=1))
    assert [lost["reason"] for lost in result.summary["dropped"]] == ["it wrote no obs/hx.csv"]


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("lines = ['']", "obs/hx.csv has no header"),
        ("lines[1] += 'x'", "obs/hx.csv, line 2: .* is not a plain number"),
        ("lines += lines[1:2]", "obs/hx.csv has the id 'b' twice"),
        ("lines[1:] = ['other,1']", "obs/hx.csv has none of the ids"),
    ],
)
def test_that_unreadable_predictions_are_a_failed_forecast(tmp_path, fault, reason):
    result = run(predicting_job(tmp_path, cycles=1, fault=f"if member == 3 and first_try: {fault}"))

    assert_kalman(result.ensemble, [1])
    (warning,) = result.warnings
    assert re.search(f"mem003 failed: {reason}.* tried again", warning)


def test_that_predictions_may_be_netcdf_and_the_path_may_come_by_the_environment(tmp_path):
    fault = """import netCDF4
with netCDF4.Dataset("obs/hx.csv", "w") as file:
    file.createDimension("n", 4)
    ids, numbers = zip(*(line.split(",") for line in lines[1:]))
    file.createVariable("id", str, "n")[:] = np.array(ids, object)
    file.createVariable("predicted", "f8", "n")[:] = np.array(numbers, float)
lines = []"""
    job = predicting_job(tmp_path, "function", fault, 'env.TABLE = "{observations}"', cycles=1)
    edit(tmp_path / "model.py", ", observations)", ")")
    edit(tmp_path / "model.py", "open(observations)", "open(os.environ['TABLE'])")

    assert_kalman(run(job).ensemble, [1])


def test_that_a_local_filter_takes_them_and_a_row_that_nobody_lists_is_interpolated(tmp_path):
    job = predicting_job(tmp_path, fault="del lines[1]", cycles=2)

    result = run(job, filter="letkf", radius=1e9)

    assert_kalman(result.ensemble, [1, 2])
    (warning,) = result.warnings
    assert "1 of 4 observations are not listed" in warning


def test_that_a_file_cut_short_earns_a_warning(tmp_path):
    result = run(predicting_job(tmp_path, fault="if member == 1: del lines[2:]", cycles=1))

    assert result.summary["observations"]["rejected"]["no prediction"] == 3
    assert "3 of 4 observations are rejected" in result.warnings[0]


def test_that_a_quantity_which_is_neither_predicted_nor_in_the_state_ends_the_job(tmp_path):
    with pytest.raises(RunError, match="no variable 'flux'"):
        run(predicting_job(tmp_path, fault="del lines[2:]"))


@pytest.mark.parametrize(
    ("kind", "new", "message"),
    [
        ("program", "", "It needs predictions under"),
        ("function", "", "may take observations too if"),
        ("program", 'predictions = "../hx.csv"', "inside the member's folder"),
        ("program", 'predictions = "input.nc"', "names the model's input"),
        ("program", 'predictions = "obs.csv"\nlinks = ["obs.csv"]', "claimed twice"),
    ],
)
def test_that_a_mistake_is_refused_before_the_first_forecast(tmp_path, kind, new, message):
    job = predicting_job(tmp_path, kind)
    edit(job, 'predictions = "obs/hx.csv"', new)

    with pytest.raises(InputError, match=message):
        run(job)
    assert not (tmp_path / "out/cycles").exists()


@pytest.mark.parametrize("answers", [True, False])
def test_that_the_free_runs_own_predictions_are_scored_if_it_makes_any(tmp_path, answers):
    clock = ("time", np.arange(5.0), {"units": "days since 2024-01-01"})
    write_nc(tmp_path / "truth.nc", {"time": clock, "x": ("time i", np.zeros((5, 4)))})
    job = predicting_job(tmp_path, "function", f"member += {answers}", top='truth = "truth.nc"', cycles=1)
    (tmp_path / "held.csv").write_text("variable,i,time,value,error\nflux,1,2024-01-02,2,1\n")
    job.write_text(job.read_text() + '[[observations]]\nfiles = "held.csv"\nassimilate = false\n')
    result = run(job)
    assert_kalman(result.ensemble, [1])
    withheld = result.summary["observations"]["types"]["flux"]["withheld"]
    assert withheld["posterior"]["bias"] == pytest.approx(2 - FLUX[1] @ result.ensemble.mean(axis=1))
    if answers:
        assert withheld["free"]["bias"] == pytest.approx(2 - FLUX[1] @ MATRIX @ INITIAL.mean(axis=1))
    assert any("free run cannot be compared" in text for text in result.warnings) != answers
