"""EnKF-C's own analyses of a small ocean, from the job files that come with them."""

import numpy as np
import pytest

from parsmenkf.commands.analyze import run_analyze
from parsmenkf.listener import Listener
from tests.support.files import Result, read_nc


@pytest.mark.parametrize("case", ["denkf", "etkf", "radii", "superob", "hybrid", "enoi", "stride"])
def test_that_the_members_are_those_of_enkf_c(team, shared_data, mpi_tmp_path, case):
    folder = shared_data / "enkfc"
    result = Result(
        run_analyze(team, folder / f"{case}.toml", {"out": str(mpi_tmp_path / "out")}, Listener())
    )
    paths = [folder / "background.nc"] if case == "enoi" else sorted(folder.glob("prior/*.nc"))
    for name in ("eta", "temp"):
        expected = read_nc(folder / "expected" / f"{case}.nc", name)
        largest = np.nanmax(np.abs(expected - [read_nc(path, name) for path in paths]))
        np.testing.assert_allclose(result.members(name), expected, rtol=0, atol=5e-5 * largest)
