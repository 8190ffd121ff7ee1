import re
from pathlib import Path

import numpy as np
import pytest

from parsmenkf.errors import RunError
from tests.support.cycling import assert_kalman, edit, run, write_linear_job, write_model
from tests.support.files import on_root
from tests.support.processes import is_alive

EITHER = [
    ("os.kill(os.getpid(), signal.SIGKILL)", "ended by signal 9"),
    ("x[1] = float('nan')", "x has become NaN, infinite or missing in 1 of 4"),
    ("x[1] = float('inf')", "x has become NaN, infinite or missing in 1 of 4"),
]
FAULTS = [
    *((kind, *fault) for kind in ("program", "function") for fault in EITHER),
    ("program", "sys.exit(3)", "ended with status 3"),
    ("program", "return", "wrote no output.nc"),
    ("program", "return open(target, 'w').close()", "output.nc is empty"),
    ("program", "return open(target, 'wb').write(content[:-8])", "output.nc is truncated"),
    ("program", "content = content.replace(b'x', b'y')", "output.nc has no variable x"),
    ("function", "1 / 0", "raised ZeroDivisionError at line 13 of model.py"),
    ("function", "sys.exit(0)", "raised SystemExit"),
    ("function", "return", "returned nothing"),
    ("function", "return x", "returned a ndarray"),
    ("function", "return {'y': x}", "returned 'y', but the fields are x"),
    ("function", "x = x[:1]", r"of shape \(1,\)"),
]


@pytest.mark.parametrize(("kind", "fault", "reason"), FAULTS)
def test_that_a_failed_forecast_is_retried_and_leaves_no_trace_in_the_result(tmp_path, kind, fault, reason):
    result = run(write_linear_job(tmp_path, kind, cycles=1, fault=f"if member == 2 and first_try: {fault}"))
    assert_kalman(result.ensemble, 1)
    (warning,) = result.warnings
    assert re.search(f"mem002 failed: .*{reason}", warning)
    assert re.search(reason, Path(warning.rpartition("log is ")[2]).read_text())
    assert result.series["failed_forecasts"].tolist() == [1]


def test_that_a_model_in_place_which_writes_nothing_has_failed(tmp_path):
    job = write_linear_job(tmp_path, model='input = "a.nc"\noutput = "a.nc"', fault="if member == 3: return")
    with pytest.raises(RunError, match=r"mem003 failed 2 times in cycle 1: it left a\.nc untouched"):
        run(job)


def test_that_a_dropped_member_leaves_a_smaller_ensemble_whose_numbers_stay(team, mpi_tmp_path):
    fault = "(here / f'ran-{cycle}-{member}').touch()\nassert (cycle, member) != (2, 2), 'no luck'"
    job = on_root(
        team, lambda: write_linear_job(mpi_tmp_path, cycles=4, fault=fault, model="min_members = 4")
    )
    first = run(job, team, cycles=1).ensemble
    team.barrier()
    run(job, team, cycles=3, resume=True)
    result = run(job, team, resume=True)
    assert_kalman(result.ensemble, 4, np.delete(first, 1, axis=1), first=2)
    assert sorted(path.name for path in mpi_tmp_path.glob("ran-4-*")) == [f"ran-4-{k}" for k in (1, 3, 4, 5)]
    assert sorted(p.name for p in (result.folder / "members").iterdir()) == [
        f"mem00{k}" for k in (1, 3, 4, 5)
    ]
    assert result.series["members"].tolist() == [5, 4, 4, 4]
    (dropped,) = result.summary["dropped"]
    assert (dropped["member"], dropped["name"], dropped["cycle"]) == (2, "mem002", 2)
    assert "no luck" in Path(dropped["log"]).read_text()


@pytest.mark.long
def test_that_too_few_members_stop_the_job_at_once_and_a_mended_model_resumes_it(team, mpi_tmp_path):
    fault = "if cycle == 3: sys.exit('no luck') if member == 1 else time.sleep(600)"
    job = on_root(team, lambda: write_linear_job(mpi_tmp_path, cycles=4, fault=fault, model="retries = 2"))
    with pytest.raises(RunError, match="member mem001 failed 3 times in cycle 3") as caught:
        run(job, team, checkpoint_every=10)  # the first two cycles are saved all the same
    assert "no luck" in Path(re.search(r"log is (\S+)", str(caught.value))[1]).read_text()
    assert not (mpi_tmp_path / "out" / "summary.json").exists()
    on_root(team, lambda: write_model(mpi_tmp_path, "program", "assert cycle >= 3"))
    on_root(team, lambda: edit(job, "retries = 2", 'timeout = "1h"'))
    assert_kalman(run(job, team, resume=True).ensemble, 4)


@pytest.mark.skipif(not Path("/proc/self").exists(), reason="looks at processes through /proc")
@pytest.mark.parametrize("kind", ["program", "function"])
def test_that_a_timeout_ends_the_model_and_all_its_children(tmp_path, kind):
    fault = """if member == 1 and first_try:
    children = [subprocess.Popen(["sleep", "600"], start_new_session=apart).pid for apart in (False, True)]
    (here / "pids").write_text(" ".join(map(str, [os.getpid(), *children])))
    time.sleep(600)"""
    result = run(write_linear_job(tmp_path, kind, cycles=1, fault=fault, model='timeout = "2s"'))
    assert "mem001 failed: it ran past the timeout of 2 s" in result.warnings[0]
    assert list(map(is_alive, (tmp_path / "pids").read_text().split())) == [False] * 3
    assert_kalman(result.ensemble, 1)


def test_that_observations_spoilt_during_the_job_end_it_as_a_failed_run(tmp_path):
    fault = "if cycle == 2: (here / 'obs.csv').write_text('variable,i,time,value,error\\nx,1,2024-01-03,1,0')"
    with pytest.raises(RunError, match=r"Cycle 2: .*obs\.csv, line 2.*--resume"):
        run(write_linear_job(tmp_path, fault=fault))
