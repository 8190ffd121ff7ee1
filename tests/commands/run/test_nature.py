import csv
import os

import numpy as np
import pytest

from parsmenkf.commands.run.command import run_cycling
from parsmenkf.commands.start.simulate import run_simulate
from parsmenkf.errors import InputError
from parsmenkf.listener import Listener
from parsmenkf.parallel.team import Team
from parsmenkf.report.build import write_report
from tests.support.cycling import INITIAL, MATRIX, edit, kalman_filter, run, write_linear_job
from tests.support.files import on_root, read_nc, write_nc

TRUTH = 'truth = "nature/cycles/{cycle:06}/state.nc"'


def nature(job, team=None, **flags):
    given = {"nature": (str(job.parent / "init/mem002/state.nc"),), "out": str(job.parent / "nature")}
    return run_cycling(team or Team(), job, given | flags, Listener())


def true_state(cycle):
    return np.linalg.matrix_power(MATRIX, cycle) @ INITIAL[:, 1]


def test_that_a_nature_run_keeps_every_state_and_can_be_extended(team, mpi_tmp_path):
    job = on_root(
        team, lambda: write_linear_job(mpi_tmp_path, cycles=4, model="min_members = 4", top="keep = 1")
    )
    on_root(team, (mpi_tmp_path / "obs.csv").unlink)  # they are yet to be simulated
    nature(job, team, cycles=2)
    folder = nature(job, team, resume=True) / "cycles"
    for cycle in range(5):
        assert os.listdir(folder / f"{cycle:06}") == ["state.nc"]
        np.testing.assert_allclose(read_nc(folder / f"{cycle:06}" / "state.nc", "x"), true_state(cycle))


@pytest.mark.long
def test_that_simulate_and_run_take_a_nature_run_with_no_dates_as_the_truth(tmp_path):
    job = write_linear_job(tmp_path, cycles=2, top=TRUTH)
    times = ["2024-01-01T12:00", "2024-01-02", "2024-01-03", "2024-01-04"]
    (tmp_path / "plan.csv").write_text("\n".join(["variable,i,time,error", *(f"x,1,{t},1" for t in times)]))
    flags = {"obs": (str(tmp_path / "plan.csv"),), "out": str(tmp_path / "made.csv"), "noise": False}
    with pytest.raises(InputError, match=r"Make it with .* --nature"):
        run_simulate(Team(), job, flags, Listener())
    with pytest.raises(InputError, match="holds a nature run"):
        write_report(nature(job))
    with run_simulate(Team(), job, flags, Listener()).open() as file:
        *rows, late = csv.DictReader(file)
    first, second, third = (true_state(cycle)[1] for cycle in range(3))
    assert [float(row["value"]) for row in rows] == pytest.approx([(first + second) / 2, second, third])
    assert late["status"] == "outside window"
    errors = [np.sqrt(np.mean((kalman_filter(cycle)[0] - true_state(cycle)) ** 2)) for cycle in (1, 2)]
    assert run(job).series["rmse_analysis"] == pytest.approx(errors)


def test_that_a_nature_run_shares_its_noise_with_no_member(tmp_path):
    noted = "open(here / 'seeds', 'a').write(f'{member} {os.environ[\"SEED\"]}\\n')"
    job = write_linear_job(tmp_path, cycles=1, top=TRUTH, model='env = { SEED = "{seed}" }', fault=noted)
    nature(job)
    run(job)
    members, seeds = np.loadtxt(tmp_path / "seeds", int).T
    assert members[0] == 0 and len(set(seeds)) == len(seeds) == 7


def test_that_what_a_nature_run_cannot_use_is_refused(tmp_path):
    job = write_linear_job(tmp_path)
    with pytest.raises(InputError, match="--inflation does nothing in a nature run"):
        nature(job, inflation=1.1)
    with pytest.raises(InputError, match="--nature takes one state"):
        nature(job, nature=(str(tmp_path / "init/mem*/state.nc"),))
    edit(job, "cycles", 'out = "results"\ncycles')
    with pytest.raises(InputError, match="needs a folder other than"):
        run_cycling(Team(), job, {"nature": ("state.nc",)}, Listener())


def test_that_records_after_the_start_cannot_pass_for_the_truth(tmp_path):
    def state(*days):
        clock = ("time", np.array(days, float), {"units": "days since 2024-01-01"})
        variables = {"time": clock, "i": ("i", np.arange(len(INITIAL), dtype=float), {"axis": "X"})}
        return (str(write_nc(tmp_path / "s.nc", variables | {"x": ("time i", INITIAL[:, :2].T)})),)

    job = write_linear_job(tmp_path, "function", cycles=1)
    with pytest.raises(InputError, match="has records after the start, 2024-01-01"):
        nature(job, nature=state(0, 1))
    kept = nature(job, nature=state(-1, 0)) / "cycles/000001/s.nc"
    np.testing.assert_allclose(read_nc(kept, "x")[1], true_state(1))


def test_that_simulate_sees_every_tile_of_a_jobs_truth(tmp_path):
    job = write_linear_job(tmp_path, cycles=1, top='truth = "truth/{cycle}/s.tile1.nc"')
    for cycle, tile in np.ndindex(2, 2):
        lon, lat = np.meshgrid(np.arange(4.0) + 4 * tile, np.arange(4.0))
        places = {
            "lon": ("y x", lon, {"units": "degrees_east"}),
            "lat": ("y x", lat, {"units": "degrees_north"}),
        }
        field = ("y x", lon + 10 * cycle, {"coordinates": "lon lat"})
        write_nc(tmp_path / f"truth/{cycle}/s.tile{tile + 1}.nc", places | {"t": field})
    (tmp_path / "plan.csv").write_text(
        "variable,lon,lat,time,error\nt,1,1,2024-01-01,1\nt,6,1,2024-01-02,1\n"
    )
    flags = {"obs": (str(tmp_path / "plan.csv"),), "out": str(tmp_path / "made.csv"), "noise": False}
    with run_simulate(Team(), job, flags, Listener()).open() as file:
        assert [float(row["value"]) for row in csv.DictReader(file)] == pytest.approx([1, 16])
