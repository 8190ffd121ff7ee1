import numpy as np
import pytest

from parsmenkf import Localization, RunError, analyze
from parsmenkf.filters import domains
from parsmenkf.kernels.tapers import Taper
from parsmenkf.parallel import matrices
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.matrices import ByMember
from parsmenkf.settings.filters import FILTERS
from parsmenkf.state.geometry import geometry_at
from tests.support.reference import (
    GLOBAL_FILTERS,
    any_filter,
    assert_close,
    distances,
    global_filter,
    inflated,
    share,
    taper_weights,
)

LOCALIZED = [name for name in FILTERS if name not in GLOBAL_FILTERS]


def check(
    comm, name, state_at, obs_at, radius, *, members=6, where=None, by="members", factors=1.0, **options
):
    """Compare one analysis on all ranks with the dense formulas. `factors` is the expected inflation."""
    where = where or {}
    rng = np.random.default_rng(3)
    n, m = len(state_at), len(obs_at)
    x = 10 + rng.normal(size=(n, members))
    predicted = rng.normal(size=(m, n)) @ x / n**0.5
    variances, noise = rng.uniform(2, 4, m), rng.normal(size=(m, members))
    values = predicted.mean(axis=1) + rng.normal(size=m)

    def weigh(points, levels):
        gaps = distances(points, obs_at, where.get("period"), where.get("sphere", False))
        weights = taper_weights(gaps, radius, where.get("taper", "gaspari-cohn"), where.get("length"))
        if levels is not None:
            heights = np.nan_to_num(np.abs(levels[:, None] - where["obs_levels"]))
            weights = weights * taper_weights(heights, where["vertical_radius"])
        return weights

    weights, obs_weights = weigh(state_at, where.get("state_levels")), weigh(obs_at, where.get("obs_levels"))
    weights[list(where.get("unlocated", []))] = 1
    factor = options.get("inflation", 1)
    factors = np.where(weights.any(axis=1) | options.get("inflate_everywhere", False), factor, 1)[:, None]
    prior = inflated(x, factors), inflated(predicted, factor)
    expected = any_filter(name, *prior, values, variances, weights, obs_weights, noise)

    rows, obs, own = slice(None), slice(None), share(members, comm)
    if by == "state":
        rows, obs, own = share(n, comm, uneven=True), share(m, comm), slice(None)
        if "unlocated" in where:
            where = {**where, "unlocated": np.flatnonzero(np.isin(np.arange(n), where["unlocated"])[rows])}
    if name not in GLOBAL_FILTERS:
        options["localization"] = Localization(state_at[rows], obs_at[obs], radius, **where)
    if name in ("enkf", "enkf-partial", "enkf-serial", "lenkf"):
        options["perturbations"] = noise[obs, own]
    arguments = x[rows, own], values[obs], variances[obs]
    result = analyze(
        *arguments, predicted=predicted[obs, own], filter=name, comm=comm, distributed=by, **options
    )
    assert_close(result.ensemble, expected[rows, own], 2e-12, scale=np.abs(expected).max())
    untouched = ~weights.any(axis=1) & (factors[:, 0] == 1) & (name not in GLOBAL_FILTERS)
    assert (result.ensemble == x[rows, own])[untouched[rows]].all()


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("by", ["members", "state"])
@pytest.mark.parametrize(
    ("obs_at", "radius"),
    [([], 5), ([3.3], 5), ([31.5, 15.5, 16, 32], 3), (np.linspace(0, 63, 23)[::-1], 40)],
    ids=["none", "one", "on-the-edge-between-ranks", "radius-spans-ranks"],
)
def test_that_every_filter_gives_the_dense_result(comm, name, by, obs_at, radius):
    check(comm, name, np.arange(64.0), np.array(obs_at), radius, by=by)


def scattered(count, seed, low, high):
    return np.random.default_rng(seed).uniform(low, high, (count, len(low)))


GLOBE = np.array([(lon, lat) for lat in (90, 80, 30, 0, -85, -90) for lon in range(0, 360, 30)], float)
SPACES = {
    "ring": (np.arange(40.0), scattered(25, 1, [-40], [80]), 7, {"period": 40}),
    "plane": (scattered(90, 2, [0, 0], [9, 9]), scattered(40, 3, [0, 0], [9, 9]), 2.5, {}),
    "channel": (scattered(90, 2, [0, 0], [9, 9]), scattered(40, 3, [0, 0], [9, 9]), 4, {"period": (9, None)}),
    "cube": (scattered(70, 2, [0] * 3, [5] * 3), scattered(40, 3, [0] * 3, [5] * 3), 3, {"period": 5}),
    "sphere": (
        GLOBE,
        np.vstack([scattered(40, 4, [-180, -90], [180, 90]), [[180, 0], [7, 90]]]),
        3000,
        {"sphere": True},
    ),
    "whole-sphere": (GLOBE, scattered(9, 5, [-180, -90], [180, 90]), 50000, {"sphere": True}),
}


@pytest.mark.parametrize("name", LOCALIZED)
@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("taper", ["gaspari-cohn", "box", "exponential"])
def test_that_distances_and_tapers_are_right_in_every_space(comm, name, space, taper):
    state_at, obs_at, radius, where = SPACES[space]
    length = radius / 2 if taper == "exponential" else None
    check(comm, name, state_at, obs_at, radius, where={**where, "taper": taper, "length": length})


@pytest.mark.parametrize("name", LOCALIZED)
@pytest.mark.parametrize("by", ["members", "state"])
@pytest.mark.parametrize("everywhere", [False, True])
def test_that_inflation_acts_where_observations_reach_and_parameters_are_not_localized(
    comm, name, by, everywhere
):
    state_at = np.concatenate([np.tile(np.arange(30.0), 2), np.repeat([2.0, 25], 3), [0, 0]])
    options = {"inflation": 1.2, "inflate_everywhere": everywhere, "where": {"unlocated": [66, 67]}}
    check(comm, name, state_at, np.array([1.0, 4.5, 3, 12]), 4, by=by, **options)


@pytest.mark.parametrize("name", LOCALIZED)
def test_that_a_vertical_radius_tapers_levels_and_spares_values_without_one(comm, name):
    levels, obs_levels = (
        np.repeat([1000.0, 850, 500, np.nan], 20),
        np.array([990.0, 700, np.nan, 500, 100] * 4),
    )
    where = {"vertical_radius": 320, "state_levels": levels, "obs_levels": obs_levels}
    check(comm, name, np.tile(np.arange(20.0), 4), scattered(20, 1, [0], [20]), 6, where=where)


@pytest.mark.parametrize("name", ["letkf", "enkf-serial"])
def test_that_many_small_slabs_give_the_same_analysis(comm, name, monkeypatch):
    monkeypatch.setattr(domains, "SLAB_VALUES", 30)
    monkeypatch.setattr(domains, "_SAMPLES", 4)
    monkeypatch.setattr(matrices, "SLAB_VALUES", 30)
    monkeypatch.setattr(matrices, "MESSAGE_VALUES", 1)
    check(comm, name, *SPACES["plane"][:3])


def test_that_columns_of_several_depths_in_any_order_are_dealt_over_the_sphere(comm):
    places = scattered(300, 6, [0, -90], [360, 90])
    state_at = np.random.default_rng(0).permutation(np.repeat(places, 1 + (places[:, 0] > 250), axis=0))
    check(comm, "letkf", state_at, scattered(150, 7, [0, -30], [200, 90]), 2000, where={"sphere": True})


def test_that_the_box_includes_its_radius_whatever_the_rounding():
    x = np.random.default_rng(0).normal(size=(11, 4))
    where = Localization(0.1 * np.arange(11), [0.4], 0.3, "box")
    moved = analyze(x, [5.0], 1.0, [4], filter="letkf", localization=where).ensemble != x
    assert np.flatnonzero(moved.any(axis=1)).tolist() == [1, 2, 3, 4, 5, 6, 7]


def test_that_eakf_without_a_radius_is_the_serial_filter_with_weight_one(comm):
    rng = np.random.default_rng(1)
    x, h, values, variances = (
        rng.normal(size=(9, 5)),
        rng.normal(size=(12, 9)),
        rng.normal(size=12),
        np.ones(12),
    )
    x_inflated, own = inflated(x, 1.1), share(5, comm)
    expected = any_filter(
        "eakf", x_inflated, h @ x_inflated, values, variances, np.ones((9, 12)), np.ones((12, 12)), None
    )
    result = analyze(x[:, own], values, variances, h, filter="eakf", inflation=1.1, comm=comm)
    assert_close(result.ensemble, expected[:, own], 1e-12, scale=1)


@pytest.mark.parametrize("solver", ["sherman-morrison", "cholesky", "svd"])
@pytest.mark.parametrize("members", [5, 14])
def test_that_partial_localization_tapers_the_unwhitened_product(comm, solver, members):
    rng = np.random.default_rng(2)
    x, noise, values = rng.normal(size=(20, members)), rng.normal(size=(10, members)), rng.normal(size=10)
    at, own = np.arange(0, 20, 2), share(members, comm)
    r = 3 * 0.6 ** distances(at / 2, at / 2)
    expected = global_filter(
        "enkf", x, x[at], values, r, noise, taper_weights(distances(np.arange(20), at), 12)
    )
    options = {
        "localization": Localization(np.arange(20), at, 12),
        "perturbations": noise[:, own],
        "comm": comm,
    }
    result = analyze(x[:, own], values, r, at, filter="enkf-partial", solver=solver, **options)
    assert_close(result.ensemble, expected[:, own], 1e-12, scale=1)


def test_that_a_partial_blow_up_stops_every_rank_and_recommends_lenkf(comm):
    rng = np.random.default_rng(0)
    x, at = rng.normal(size=(40, 8)), np.arange(40)
    options = {"filter": "enkf-partial", "localization": Localization(at, at, 5), "seed": 1, "comm": comm}
    with pytest.raises(RunError, match=r"blew up.*lenkf"):
        analyze(x[:, share(8, comm)], rng.normal(size=40), 1e-4, at, **options)


def test_that_ranks_share_clustered_work_and_hold_only_nearby_observations(team):
    at, obs_at = np.arange(8000.0)[:, None], np.linspace(0, 1500, 3000)[:, None]
    held = np.arange(3000)[Blocks.even(3000, team.size)[team.rank]]
    geometry = geometry_at(Taper(10.0), at, obs_at[held])
    members = Blocks.even(4, team.size)
    state = ByMember(team, np.zeros((8000, members.counts[team.rank])), members)
    land = domains.LocalDomains(state, geometry, lambda nearby, _: 1 + nearby)
    own = np.concatenate([np.arange(8000)[step.round_[team.rank]] for step in land.steps(None, None)])
    assert sorted(np.concatenate(team.allgather(own))) == list(range(8000))
    near = distances(at[own], obs_at) <= 10
    assert near.sum() <= 1.35 * sum(team.allgather(near.sum())) / team.size
    halo = land.halo.share(held >= 0, held[:, None] * 1.0)[1]
    assert halo.ravel().tolist() == np.flatnonzero(near.any(axis=0)).tolist()
