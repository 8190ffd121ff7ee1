"""The pipeline as the commands call it: dealt observations, lazy columns, and a watcher of the slabs."""

import numpy as np
import pytest

from parsmenkf.analysis.pipeline import assimilate
from parsmenkf.filters import domains
from parsmenkf.kernels.covariance import Diagonal
from parsmenkf.kernels.streams import Streams
from parsmenkf.kernels.tapers import Taper
from parsmenkf.observations.operators import Given
from parsmenkf.observations.vector import Observations
from parsmenkf.parallel import matrices
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.matrices import ByMember
from parsmenkf.settings.filters import FILTERS
from parsmenkf.settings.method import Method
from parsmenkf.state.geometry import Geometry
from tests.support.reference import GLOBAL_FILTERS, any_filter, assert_close, distances, taper_weights

VALUES, LAYERS, COLUMNS, MEMBERS, OBSERVATIONS = 2, 3, 37, 5, 29
LOCATED = VALUES * LAYERS * COLUMNS  # then come a row of land and a parameter


class Line:
    """Columns at 0, 1, 2, ... whose layers slope. The look-ups hang unless all ranks make them together."""

    count, shape = COLUMNS, (VALUES, LAYERS)

    def __init__(self, team):
        self.team, self.asked = team, []

    def rows(self, columns):
        return COLUMNS * np.arange(VALUES * LAYERS).reshape(VALUES, LAYERS, 1) + columns

    def coords(self, columns):
        self.team.barrier()
        return columns[:, None] * 1.0

    def levels(self, columns):
        self.asked += np.concatenate(self.team.allgather(columns)).tolist()
        return np.arange(LAYERS)[:, None] + columns / 20


class Stored:
    """A store that is no array, as a scratch file."""

    def __init__(self, array):
        self.array, self.shape = array, array.shape

    def __getitem__(self, rows):
        return self.array[rows].copy()

    def __setitem__(self, rows, block):
        self.array[rows] = block


@pytest.mark.parametrize(
    ("name", "layout", "store"),
    [
        *((name, "columns", np.asarray) for name in FILTERS),
        ("enkf", "rows", Stored),
        ("lenkf", "columns", Stored),
    ],
)
def test_that_uneven_blocks_of_observations_and_lazy_columns_give_the_dense_result(
    team, monkeypatch, name, layout, store
):
    for module in (domains, matrices):
        monkeypatch.setattr(module, "SLAB_VALUES", 60)
    monkeypatch.setattr(matrices, "MESSAGE_VALUES", 1)
    monkeypatch.setattr(domains, "_SAMPLES", 4)
    rng = np.random.default_rng(5)
    x, predicted = rng.normal(size=(LOCATED + 2, MEMBERS)), rng.normal(size=(OBSERVATIONS, MEMBERS))
    values, variances = rng.normal(size=OBSERVATIONS), rng.uniform(2, 4, OBSERVATIONS)
    values[[3, 20]] = 90
    used = values < 90
    obs_at, obs_levels = rng.uniform(0, 30, (OBSERVATIONS, 1)), rng.uniform(0, 4, OBSERVATIONS)
    draws = Streams(7).normal("observations", range(MEMBERS), slice(0, OBSERVATIONS)).T

    def weigh(at, levels):
        heights = np.abs(levels[:, None] - obs_levels[used])
        return taper_weights(distances(at, obs_at[used]), 6) * taper_weights(heights, 2.5)

    layer, column = np.divmod(np.arange(LOCATED) % (LAYERS * COLUMNS), COLUMNS)
    weights = np.vstack([weigh(column, layer + column / 20), np.outer([0, 1], np.ones(used.sum()))])
    kept = predicted[used], values[used], variances[used]
    noise = (draws * np.sqrt(variances)[:, None])[used]
    expected = any_filter(name, x, *kept, weights, weigh(obs_at, obs_levels)[used], noise)

    cuts = [0, 0, 2, 25, 25, 26, 26][: team.size]
    own = slice(*[*cuts, OBSERVATIONS][team.rank : team.rank + 2])
    members, line = Blocks.even(MEMBERS, team.size), Line(team)
    local, given = x[:, members[team.rank]].copy(), predicted[own]
    given.flags.writeable = False
    geometry = None
    if name not in GLOBAL_FILTERS:
        taper = Taper(6.0, vertical_radius=2.5)
        geometry = Geometry(taper, [line], obs_at[own], obs_levels[own], np.array([LOCATED + 1]))
    seen = np.zeros((2, *x.shape))

    def watch(rows, before, after, signal):
        team.barrier()
        seen[:, rows] += (before, after)

    state = ByMember(team, store(local), members)
    observations = Observations(values[own], Diagonal(variances[own]), Given(given), dealt=True)
    method = Method(name, layout=layout, outlier=10)
    outcome = assimilate(state, state, observations, method, Streams(7), geometry=geometry, watch=watch)

    assert_close(local, expected[:, members[team.rank]], 2e-12, scale=np.abs(expected).max())
    assert outcome.used.tolist() == used[own].tolist()
    np.testing.assert_allclose(outcome.prior_mean, predicted[own].mean(axis=1), atol=1e-14)
    assert outcome.statistics["observations_used"] == used.sum()
    assert sorted(line.asked) == list(range(COLUMNS if geometry else 0))
    both = np.stack([x, expected])
    both[:, LOCATED] *= geometry is None
    assert_close(team.reduce(seen), both, 2e-12)
