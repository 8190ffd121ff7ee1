from pathlib import Path

import numpy as np
import pytest

from parsmenkf.errors import RunError
from tests.support.cycling import INITIAL, Run, assert_kalman, run, write_linear_job, write_model
from tests.support.files import on_root
from tests.support.processes import is_alive


def test_that_a_wild_forecast_is_tried_again_and_then_dropped(team, mpi_tmp_path):
    fault = "if member == 2 or (member == 4 and first_try): x[1] = 1e12"
    job = on_root(
        team, lambda: write_linear_job(mpi_tmp_path, cycles=1, fault=fault, model="min_members = 4")
    )
    result = run(job, team)
    assert_kalman(result.ensemble, 1, np.delete(INITIAL, 1, axis=1))
    assert [(lost["name"], lost["reason"][:15]) for lost in result.summary["dropped"]] == [
        ("mem002", "x reaches 1e+12")
    ]
    assert result.series["failed_forecasts"].tolist() == [3]


def test_that_a_functions_wild_forecast_counts_against_min_members(tmp_path):
    with pytest.raises(RunError, match=r"mem003 failed 2 times .* x reaches -999"):
        run(write_linear_job(tmp_path, "function", fault="if member == 3: x[0] = -999"))


@pytest.mark.long
def test_that_the_children_of_a_function_never_answer_for_it(tmp_path):
    fault = """for leave in (lambda: None, sys.exit, lambda: 1 / 0):
    if not (child := os.fork()):
        leave()
        time.sleep(0.01)
        return {"x": x + 1}
    if member % 2:
        os.waitpid(child, 0)
import multiprocessing
with multiprocessing.get_context("fork").Pool(1) as pool:
    x = np.array(pool.map(float, x))"""
    result = run(write_linear_job(tmp_path, "function", cycles=2, fault=fault))
    assert result.series["failed_forecasts"].tolist() == [0, 0]
    assert_kalman(result.ensemble, 2)


@pytest.mark.skipif(not Path("/proc/self").exists(), reason="looks at processes through /proc")
def test_that_a_child_with_no_environment_and_a_session_of_its_own_ends_with_the_job(tmp_path):
    fault = """child = subprocess.Popen(["/bin/sleep", "60"], env={}, start_new_session=True)
(here / f"pid{member}").write_text(str(child.pid))"""
    run(write_linear_job(tmp_path, cycles=1, fault=fault))
    assert [is_alive(path.read_text()) for path in tmp_path.glob("pid*")] == [False] * 5


@pytest.mark.parametrize("inflation", [1.5, "adaptive"])
@pytest.mark.long
def test_that_a_cycle_of_outliers_reports_no_inflation(tmp_path, inflation):
    result = run(
        write_linear_job(tmp_path, cycles=1, fault="x = [v + 99 for v in x]"), inflation=inflation, outlier=3
    )
    assert result.series["inflation"].tolist() == [1]
    assert result.series["spread_analysis"] == result.series["spread_forecast"]
    assert "observations of x do not fit" in result.warnings[0]


@pytest.mark.long
def test_that_a_failed_overwrite_keeps_the_old_results_and_can_be_resumed(tmp_path):
    job = write_linear_job(tmp_path)
    old = run(job).fingerprint()
    write_model(tmp_path, "program", "assert cycle < 3")
    with pytest.raises(RunError, match=r"--resume --out \S*/out$"):
        run(job, overwrite=True, inflation=1.1)
    assert Run(tmp_path / "out").fingerprint() == old
    write_model(tmp_path, "program", "assert cycle == 3")
    assert_kalman(run(job, resume=True, inflation=1.1).ensemble, 3, inflation=1.1)
    assert not list((tmp_path / "out").glob(".*"))
