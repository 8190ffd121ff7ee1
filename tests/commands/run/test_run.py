import json
import os
from datetime import timedelta

import numpy as np
import pytest

from tests.support.cycling import (
    INITIAL,
    MATRIX,
    MEMBERS,
    START,
    assert_kalman,
    edit,
    kalman_filter,
    run,
    write_linear_job,
)
from tests.support.files import on_root, read_nc, write_nc


@pytest.mark.parametrize("kind", ["function", "program"])
def test_that_a_linear_model_gives_the_kalman_filter(team, mpi_tmp_path, kind):
    job = on_root(team, lambda: write_linear_job(mpi_tmp_path, kind, cycles=4, skipped=[2]))
    result = run(job, team, inflation=1.1)
    assert_kalman(result.ensemble, 4, skipped=[2], inflation=1.1)
    mean, covariance = kalman_filter(4, skipped=[2], inflation=1.1)
    np.testing.assert_allclose(result.statistic("x_mean"), mean, rtol=0, atol=1e-9)
    np.testing.assert_allclose(result.series["spread_analysis"][-1] ** 2, np.diag(covariance).mean())
    assert result.series["observations_used"].tolist() == [2, 0, 2, 2]
    assert result.summary["observations"].items() >= {"read": 6, "used": 6, "rejected": {}}.items()
    assert (result.summary["ranks"], result.summary["time"]) == (team.size, "2024-01-05T00:00:00")


def test_that_an_observation_on_the_edge_of_two_windows_is_used_once_by_the_earlier(tmp_path):
    job = write_linear_job(tmp_path)
    hours = [12, 12.001, 36, 36, 60, 60.001, 84, 84.001]
    rows = [f"x,1,{(START + timedelta(hours=h)).isoformat()},{k},1" for k, h in enumerate(hours)]
    (tmp_path / "obs.csv").write_text("\n".join(["variable,i,time,value,error", *rows]))
    assert run(job).series["observations_used"].tolist() == [3, 1, 2]


def test_that_the_rank_histogram_counts_the_forecasts_below_each_observation(team, mpi_tmp_path):
    forecast = np.sort((MATRIX @ INITIAL)[1])
    values = [forecast[0] - 1, forecast[1:3].mean(), forecast[1:3].mean() + 1e-6, forecast[-1] + 1]
    rows = ["variable,i,time,value,error", *(f"x,1,2024-01-02,{value},1e-9" for value in values)]
    job = on_root(team, lambda: write_linear_job(mpi_tmp_path, cycles=2))
    on_root(team, lambda: (mpi_tmp_path / "obs.csv").write_text("\n".join(rows)))
    assert run(job, team).series["rank_histogram"].tolist() == [[1, 0, 2, 0, 0, 1], [0] * 6]


@pytest.mark.long
def test_that_keep_bounds_the_cycles_on_disk_and_the_inputs_stay_as_they_were(tmp_path):
    job = write_linear_job(tmp_path, cycles=4, fault="pathlib.Path(source).write_text('spoilt')")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    result = run(job, keep=1)
    assert sorted(os.listdir(result.folder / "cycles")) == ["000004"]
    assert sorted(os.listdir(result.folder / "members")) == [f"mem00{k}" for k in range(1, MEMBERS + 1)]
    assert {path: path.read_bytes() for path in before} == before
    assert_kalman(result.ensemble, 4)


def test_that_parallel_keeps_that_many_commands_going_and_no_more(tmp_path):
    fault = """(here / f"began-{member}").touch()
while len(list(here.glob("began-*"))) < 3: time.sleep(0.01)
began = len(list(here.glob("began-*")))
assert began - len(list(here.glob("ended-*"))) <= 3
(here / f"ended-{member}").touch()"""
    job = write_linear_job(tmp_path, cycles=1, fault=fault, model='timeout = "30s"\nretries = 0')
    assert_kalman(run(job, parallel=3).ensemble, 1)


def test_that_a_command_gets_its_folder_templates_links_and_words_as_they_are(tmp_path):
    fault = """import json
seen = {"words": sys.argv[6:], "namelist": list(pathlib.Path("run/namelist").read_bytes())}
seen |= {"wind": open("wind.txt").read(), "env": os.environ["RUN_NAME"], "cwd": os.getcwd()}
seen |= {"input": os.path.relpath(source), "output": os.path.relpath(target)}
(here / f"seen-{cycle}-{member}").write_text(json.dumps(seen))
print("to the log")"""
    model = """input = "restart.nc"
output = "out/{end:%Y%m%d}.nc"
templates = { "run/namelist" = "namelist.in" }
links = { "wind.txt" = "wind{start:%d}.txt" }
env = { RUN_NAME = "m{member:02d}" }"""
    folder = tmp_path / "a {cycle}; $(b) [c]"
    job = write_linear_job(folder, cycles=2, fault=fault, model=model)
    edit(job, '"{attempt}"]', '"{attempt}", "{start}", "a b; touch $X *", "{{member}}", 7]')
    (folder / "namelist.in").write_bytes(b"&t \xe9 n={seconds} ${HOME} {1: 2} to={end:%d.%m} /\r\n")
    for day in (1, 2):
        (folder / f"wind0{day}.txt").write_text(f"day {day}")
    assert_kalman(run(job).ensemble, 2)
    seen = json.loads((folder / "seen-2-4").read_text())
    assert seen["words"] == ["2024-01-02T00:00:00Z", "a b; touch $X *", "{member}", "7"]
    assert bytes(seen["namelist"]) == b"&t \xe9 n=86400 ${HOME} {1: 2} to=03.01 /\r\n"
    assert [seen[key] for key in ("wind", "env", "input", "output")] == [
        "day 2",
        "m04",
        "restart.nc",
        "out/20240103.nc",
    ]
    assert "mem004" in os.path.basename(seen["cwd"])
    assert (folder / seen["cwd"] / "model.log").read_text() == "to the log\n"


def test_that_a_model_may_start_mpi_itself_under_our_launcher(team, mpi_tmp_path):
    fault = "from mpi4py import MPI\nassert MPI.COMM_WORLD.size == 1"
    model = 'timeout = "60s"\nretries = 0'
    job = on_root(
        team, lambda: write_linear_job(mpi_tmp_path, "function", cycles=1, fault=fault, model=model)
    )
    assert_kalman(run(job, team).ensemble, 1)


@pytest.mark.parametrize("model", ['command = ["./go"]', 'command = ["./made"]\ntemplates = { made = "go" }'])
def test_that_a_program_is_found_beside_the_job_file_or_among_the_templates(tmp_path, model):
    job = write_linear_job(tmp_path, "other", cycles=1, skipped=[1], model=model)
    (tmp_path / "go").write_text("#!/bin/sh\nln -s input.nc output.nc\n")
    (tmp_path / "go").chmod(0o755)
    np.testing.assert_array_equal(run(job).ensemble, INITIAL)


def test_that_a_model_may_work_in_place(tmp_path):
    job = write_linear_job(tmp_path, model='input = "state.nc"\noutput = "state.nc"')
    assert_kalman(run(job).ensemble, 3)


def test_that_each_cycle_draws_its_own_noise_even_with_no_observations(tmp_path):
    job = write_linear_job(tmp_path, cycles=1, skipped=[1, 2])
    first = run(job, model_noise=1).ensemble
    second = run(job, model_noise=1, cycles=2, resume=True).ensemble
    draws = first - MATRIX @ INITIAL, second - MATRIX @ first
    assert all(0.5 < noise.std() < 1.5 for noise in draws)
    assert np.abs(draws[0] - draws[1]).min() > 1e-6


def test_that_a_truth_scores_the_analysis_and_a_free_run_across_a_resume(team, mpi_tmp_path):
    truth = np.random.default_rng(8).normal(size=(5, 4))
    clock = ("time", np.arange(5.0), {"units": "days since 2024-01-01"})
    on_root(team, lambda: write_nc(mpi_tmp_path / "truth.nc", {"time": clock, "x": ("time i", truth)}))
    job = on_root(team, lambda: write_linear_job(mpi_tmp_path, top='truth = "truth.nc"'))
    run(job, team, cycles=2)
    result = run(job, team, resume=True)
    estimates = {
        "analysis": kalman_filter(3)[0],
        "forecast": MATRIX @ kalman_filter(2)[0],
        "free": np.linalg.matrix_power(MATRIX, 3) @ INITIAL.mean(axis=1),
    }
    for name, estimate in estimates.items():
        assert result.series[f"rmse_{name}"][-1] == pytest.approx(
            np.sqrt(np.mean((estimate - truth[3]) ** 2))
        )
    assert result.ensemble.shape == (4, MEMBERS)


@pytest.mark.long
def test_that_a_file_with_a_member_dimension_is_split_for_the_model_and_joined_again(team, mpi_tmp_path):
    def write():
        fault = "assert (cycle, member) != (3, 2)"
        job = write_linear_job(mpi_tmp_path, "function", fault=fault, model="min_members = 4")
        edit(job, "init/mem*/state.nc", "all.nc")
        variables = {
            "member": ("member", np.arange(10, 15)),
            "name": ("member", np.array(list("abcde"))),
            "i": ("i", np.arange(4.0), {"axis": "X"}),
            "x": ("i member", INITIAL, {"units": "K"}, {"zlib": True}),
        }
        write_nc(mpi_tmp_path / "all.nc", variables)
        return job

    job = on_root(team, write)
    path = run(job, team, cycles=2).folder / "members" / "all.nc"
    second = read_nc(path, "x")
    assert_kalman(second, 2)
    run(job, team, resume=True)
    assert read_nc(path, "member").tolist() == [10, 12, 13, 14]
    assert read_nc(path, "name", raw=True).tolist() == list("acde")
    assert_kalman(read_nc(path, "x"), 3, np.delete(second, 1, axis=1), first=3)
