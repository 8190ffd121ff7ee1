"""Observation files through a whole analysis, on any number of ranks."""

import csv
import json

import netCDF4
import numpy as np
import pytest

from parsmenkf.commands.analyze import run_analyze
from parsmenkf.errors import InputError
from parsmenkf.listener import Listener
from tests.support.observations import obs_seq_text, save, write_ioda, write_netcdf

PRIOR = np.random.default_rng(3).normal(280, 2, (5, 2, 3, 4))
NODES = [(0, 0, 1), (1, 2, 3), (0, 1, 2)]
LEVEL, LAT, LON = [850.0, 500.0], [-10.0, 0.0, 10.0], [-20.0, -10.0, 0.0, 10.0]
ROWS = [(LON[i], LAT[j], 100 * LEVEL[k], 279.5 + i, 0.5 * i) for k, j, i in NODES]
HEADER = "variable,lon,lat,level,value,error\n"
TABLE = HEADER + "".join(f"t,{lon},{lat},{p / 100},{value},{error}\n" for lon, lat, p, value, error in ROWS)
WRITERS = {
    "table": lambda folder: save(folder, TABLE, "obs"),
    "obs_seq": lambda folder: save(folder, obs_seq_text(ROWS), "obs"),
    "IODA": lambda folder: write_ioda(folder / "obs", ROWS),
}


def analyse(team, folder, write):
    with team.together():
        if team.is_root:
            write(folder)
            variables = {
                "level": ("level", LEVEL, {"units": "hPa"}),
                "lat": ("lat", LAT, {"units": "degrees_north"}),
                "lon": ("lon", LON, {"units": "degrees_east"}),
                "t": ("member level lat lon", PRIOR, {"units": "K", "standard_name": "air_temperature"}),
            }
            write_netcdf(folder / "prior.nc", variables)
    flags = {"ensemble": (str(folder / "prior.nc"),), "obs": (str(folder / "obs"),), "member_dim": "member"}
    return run_analyze(team, None, flags | {"filter": "etkf", "out": str(folder / "out")}, Listener())


def assert_kalman_mean(out):
    states = PRIOR.reshape(5, -1)
    mean, covariance = states.mean(axis=0), np.cov(states.T)
    at = np.ravel_multi_index(np.transpose(NODES), PRIOR.shape[1:])
    values, errors = np.array(ROWS)[:, 3:].T
    weights = np.linalg.solve(covariance[np.ix_(at, at)] + np.diag(errors**2), values - mean[at])
    with netCDF4.Dataset(out / "statistics.nc") as dataset:
        np.testing.assert_allclose(
            dataset["t_mean"][...].ravel(), mean + covariance[:, at] @ weights, rtol=1e-13
        )


@pytest.mark.parametrize("kind", WRITERS)
def test_that_one_set_of_observations_gives_one_analysis_in_any_format(team, mpi_tmp_path, kind):
    assert_kalman_mean(analyse(team, mpi_tmp_path, WRITERS[kind]))


def test_that_rejected_rows_are_marked_and_counted_and_change_nothing(team, mpi_tmp_path):
    text = TABLE + "t,0,0,850,NaN,1\nt,,0,850,280,1\n" + TABLE.splitlines()[1]
    out = analyse(team, mpi_tmp_path, lambda folder: save(folder, text, "obs"))
    assert_kalman_mean(out)
    reasons = ["missing value", "missing position", "duplicate"]
    rows = csv.DictReader((out / "observations.csv").read_text().splitlines())
    assert [row["status"] for row in rows] == ["used"] * 3 + reasons
    counts = json.loads((out / "summary.json").read_text())["observations"]
    assert (counts["read"], counts["used"], counts["rejected"]) == (6, 3, dict.fromkeys(reasons, 1))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TABLE + "t,0,0,850,280,0\n", "line 5: the error is 0"),
        (TABLE + "t,0,0,850,280,-1\n", "line 5: the error is -1"),
        (TABLE + "t,0,0,850,280,\n", "line 5: the error is absent"),
        (TABLE + "t,0,0,8", "line 5 has 4 cells"),
        (TABLE + "0" * 200_000, "line 5 is longer than the limit"),
        (obs_seq_text(ROWS)[:-30], "observation 3 is cut short"),
        (obs_seq_text([(0.0, 0.0, 5e4, 280.0, 0.0)]), "observation 1: the error variance is 0"),
        (obs_seq_text(ROWS).replace(" num_obs: 3", " num_obs: 99999999999"), "claims 99,999,999,999"),
        (obs_seq_text(ROWS, "GPSRO_REFRACTIVITY"), "observation 1.*GPSRO_REFRACTIVITY"),
    ],
    ids=lambda text: text[-25:],
)
def test_that_a_faulty_file_is_refused_on_every_rank_with_no_result(team, mpi_tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        analyse(team, mpi_tmp_path, lambda folder: save(folder, content, "obs"))
    team.broadcast(None)  # the root has tidied up
    assert not list(mpi_tmp_path.glob("out/*"))
