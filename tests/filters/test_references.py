"""The Python API against DART's own numbers and the ERA5 sample's known means."""

import netCDF4
import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from parsmenkf import Localization, analyze
from tests.support.reference import assert_close, share


def read(path, *names):
    with netCDF4.Dataset(path) as file:
        return [np.array(file[name][:], float) for name in names]


def test_that_eakf_gives_darts_posterior(comm, shared_data):
    folder = shared_data / "dart" / "lorenz96"
    state, at = read(folder / "prior.nc", "state", "x")
    posterior, obs_at = read(folder / "expected.nc", "obs_posterior", "obs_x")
    table = np.genfromtxt(folder / "obs.csv", delimiter=",", names=True)
    h = np.transpose([np.interp(obs_at, at, unit, period=1) for unit in np.eye(40)])
    where, own = Localization(at, obs_at, 0.04, period=1), share(20, comm)
    result = analyze(
        state.T[:, own], table["value"], table["error"] ** 2, h, filter="eakf", localization=where, comm=comm
    )
    assert_close(h @ result.ensemble, posterior.T[:, own], 1e-12, scale=1)


@pytest.mark.parametrize("name", ["etkf", "letkf"])
def test_that_the_era5_means_are_the_expected_ones(comm, shared_data, name):
    folder = shared_data / "era5"
    x = np.column_stack([np.ravel(read(path, "t", "z")) for path in sorted(folder.glob("prior/*.nc"))])
    level, lat, lon = read(folder / "truth.nc", "level", "latitude", "longitude")
    table = np.genfromtxt(folder / "obs.csv", delimiter=",", names=True)
    t = x[: len(x) // 2].reshape(2, 61, 120, 9)
    wrapped = RegularGridInterpolator(
        (level, lat, np.append(lon, 360)), np.concatenate([t, t[:, :, :1]], axis=2)
    )
    predicted, own = wrapped((table["level"], table["lat"], table["lon"] % 360)), share(9, comm)
    coords = np.tile(np.column_stack([axis.ravel() for axis in np.meshgrid(lon, lat)]), (4, 1))
    where = Localization(coords, np.column_stack([table["lon"], table["lat"]]), 500, sphere=True)
    options = {"filter": name, "localization": where if name == "letkf" else None, "comm": comm}
    result = analyze(x[:, own], table["value"], table["error"] ** 2, predicted=predicted[:, own], **options)
    expected = np.ravel(read(folder / "expected" / f"{name}_mean.nc", "t", "z"))
    np.testing.assert_allclose(comm.allreduce(result.ensemble.sum(axis=1)) / 9, expected, rtol=1e-9)
    assert any("collapsed" in warning for warning in result.warnings) == (name == "etkf")
