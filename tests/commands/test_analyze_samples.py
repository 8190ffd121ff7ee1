"""Real ensembles whose analyses are known."""

import numpy as np
import pytest

from tests.support.files import Result, analyze, read_nc, write_job

FORGETTING = 1 / np.sqrt(0.8)
BOX = {"taper": "box", "radius": 5, "inflation": FORGETTING}
PDAF = {
    "tutorial_global": {"filter": "etkf"},
    "tutorial_local": {"filter": "letkf", "taper": "box", "radius": 0.5},
    "global_etkf": {"filter": "etkf", "inflation": FORGETTING},
    "local_etkf": {"filter": "letkf", **BOX, "inflate_everywhere": True},
    "local_estkf": {"filter": "letkf", **BOX},
    "serial": {"filter": "eakf", **BOX, "inflate_everywhere": True},
}


@pytest.mark.long
def test_that_the_command_halves_the_error_of_the_sst_and_leaves_land_alone(shared_data, cli, tmp_path):
    sst = shared_data / "sst"
    files = ("--ensemble", sst / "prior.nc", "--member-dim", "time", "--obs", sst / "obs.csv")
    done = cli("analyze", *files, "--seed", 1, "--out", "out", ranks=2)

    assert (done.returncode, done.stderr) == (0, "")
    assert "45 read, 45 used" in done.stdout
    result = Result(tmp_path / "out")
    prior, (posterior,) = read_nc(sst / "prior.nc", "sst", raw=True), result.members("sst", raw=True)
    land = prior[0] == 1e20
    assert (posterior[:, land] == 1e20).all()
    assert result.summary["variables"]["sst"]["missing"] == 90
    errors = (posterior.mean(axis=0) - read_nc(sst / "truth.nc", "sst")[0])[~land]
    assert np.sqrt(np.mean(errors**2)) < 0.20


def test_that_the_sst_mean_is_the_expected_one(shared_data, team, mpi_tmp_path):
    sst = shared_data / "sst"
    result = analyze(
        mpi_tmp_path, team, ensemble=str(sst / "prior.nc"), member_dim="time", obs=str(sst / "obs.csv")
    )

    expected = read_nc(sst / "expected/etkf_mean.nc", "sst")
    np.testing.assert_allclose(result.statistic("sst_mean"), expected, rtol=0, atol=1e-12)
    np.testing.assert_allclose(result.members("sst")[0].mean(axis=0), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("case", PDAF)
def test_that_every_member_equals_pdafs(shared_data, team, mpi_tmp_path, case):
    pdaf, tutorial = shared_data / "pdaf", case.startswith("tutorial")
    members = pdaf / "prior" / ("mem*.nc" if tutorial else "mem00[1-8].nc")
    obs = pdaf / ("obs.csv" if tutorial else "obs_suite.csv")
    result = analyze(mpi_tmp_path, team, ensemble=str(members), obs=str(obs), **PDAF[case])

    expected = read_nc(pdaf / "expected" / f"{case}.nc", "field")
    np.testing.assert_allclose(result.members("field"), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    "method", [{"filter": "etkf"}, {"filter": "letkf", "radius": 500}], ids=["global", "local"]
)
@pytest.mark.parametrize(("folder", "when"), [("prior", {}), ("with-time", {"time": "2017-01-01T00:00Z"})])
def test_that_era5_gives_the_expected_means(shared_data, tmp_path, method, folder, when):
    era5 = shared_data / "era5"
    result = analyze(
        tmp_path, ensemble=str(era5 / folder / "*.nc"), obs=str(era5 / "obs.csv"), **method, **when
    )

    assert result.summary["observations"].items() >= {"read": 2000, "used": 2000, "rejected": {}}.items()
    for name in ("t", "z"):
        expected = read_nc(era5 / "expected" / f"{method['filter']}_mean.nc", name)
        np.testing.assert_allclose(result.statistic(f"{name}_mean"), expected, rtol=1e-9)
        stored = result.members(name).mean(axis=0)
        np.testing.assert_allclose(stored[0] if when else stored, expected, rtol=1e-7)


def test_that_a_period_in_the_job_file_gives_darts_posterior(shared_data, tmp_path):
    dart = shared_data / "dart" / "lorenz96"
    job = write_job(tmp_path, "[ensemble]\nperiod = { x = 1 }")
    files = {"ensemble": str(dart / "prior.nc"), "obs": str(dart / "obs.csv")}
    result = analyze(tmp_path, job=job, filter="eakf", radius=0.04, **files)

    darts = read_nc(dart / "expected.nc", "obs_posterior")
    np.testing.assert_allclose(result.column("posterior_mean"), darts.mean(axis=0), rtol=0, atol=1e-12)
    np.testing.assert_allclose(
        result.column("posterior_spread"), darts.std(axis=0, ddof=1), rtol=0, atol=1e-12
    )
