import tracemalloc

import numpy as np
import pytest

from parsmenkf.analysis.footprint import working_bytes
from parsmenkf.analysis.pipeline import assimilate
from parsmenkf.kernels.covariance import Diagonal
from parsmenkf.kernels.streams import Streams
from parsmenkf.kernels.tapers import Taper
from parsmenkf.observations.operators import Given
from parsmenkf.observations.vector import Observations
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.matrices import ByMember
from parsmenkf.settings.method import Method
from parsmenkf.state.geometry import geometry_at
from tests.support.reference import GLOBAL_FILTERS

SIDE, MEMBERS = 60, 40


def allocated(team, method, n_obs, traced=True):
    """Return the peak bytes of one analysis of scattered observations, with their predictions."""
    members, rows = Blocks.even(MEMBERS, team.size), Blocks.even(n_obs, team.size)
    rng, own = np.random.default_rng(team.rank), rows.counts[team.rank]
    state = ByMember(team, rng.normal(size=(SIDE**2, members.counts[team.rank])), members)
    cells = np.indices((SIDE, SIDE), float).reshape(2, -1).T
    if traced:
        tracemalloc.start()
    try:
        geometry = geometry_at(Taper(0.2), cells, rng.uniform(0, SIDE, (own, 2)))
        predicted = Given(rng.normal(size=(own, MEMBERS)))
        observations = Observations(rng.normal(size=own), Diagonal(np.full(own, 1e4)), predicted, dealt=True)
        geometry = None if method.filter in GLOBAL_FILTERS else geometry
        assimilate(state, state, observations, method, Streams(0), geometry=geometry)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "method",
    [*map(Method, ("enkf", "etkf", "lenkf", "enkf-partial", "enkf-serial", "eakf")), Method(layout="rows")],
    ids=lambda method: f"{method.filter}-{method.layout}",
)
@pytest.mark.long
def test_that_the_estimate_bounds_what_is_allocated_and_is_not_far_above(team, method):
    allocated(team, method, 10, traced=False)  # loads or compiles the code, which tracing would slow tenfold
    n_obs = 100_000
    estimate = working_bytes(method, n_obs, MEMBERS, team.size, 1.3 / team.size, SIDE**2)
    peak = max(team.allgather(allocated(team, method, n_obs)))
    assert peak <= estimate <= 1.6 * peak + 2**26


@pytest.mark.parametrize("method", [Method("letkf"), Method("eakf"), Method(layout="rows")])
def test_that_ten_million_observations_need_under_a_gigabyte_on_each_of_1024_ranks(method):
    assert working_bytes(method, 10**7, 100, 1024, n_locations=10**9) < 2**30
