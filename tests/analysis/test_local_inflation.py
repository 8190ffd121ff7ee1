"""An inflation factor for each location, in the API and the twins."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import parsmenkf
from parsmenkf import InputError, Localization, analyze, cycle
from parsmenkf.models.lorenz96 import Lorenz96
from parsmenkf.parallel.team import Team
from tests.support import reference
from tests.support.files import on_root
from tests.support.twins import assert_same_results, twin

RANDOM = np.random.default_rng(2)
X, NOISE = RANDOM.normal(size=(30, 5)), RANDOM.normal(size=(8, 5))
PLACES = np.tile(np.arange(15.0), 2)  # two variables, whose last places are out of reach
ROWS, VALUES = np.array([0, 1, 2, 3, 4, 17, 18, 8]), 2 * RANDOM.normal(size=8)
WEIGHTS = reference.taper_weights(reference.distances(PLACES, PLACES[ROWS]), 4)
NEAR = Localization(PLACES, PLACES[ROWS], 4)


@pytest.mark.parametrize(
    ("name", "distributed", "least"),
    [
        ("letkf", "members", 0.5),
        ("ldenkf", "state", 0.5),
        ("lenkf", "members", 0.5),
        ("letkf", "state", 1e-8),
    ],
)
def test_that_each_location_is_inflated_by_its_own_smoothed_estimate(comm, name, distributed, least):
    errors, state, carried = np.array([least, *[0.5] * 7]), None, None
    rows, seen, own = (reference.share(n, comm) for n in (30, 8, 5))
    rows, seen, own = (
        (slice(None), slice(None), own) if distributed == "members" else (rows, seen, slice(None))
    )
    options = {"filter": name, "inflation": "local", "comm": comm, "distributed": distributed}
    options |= {"localization": Localization(PLACES[rows], PLACES[ROWS][seen], 4)}
    options |= {"predicted": X[ROWS][seen, own], "perturbations": NOISE[:, own] if name == "lenkf" else None}
    for values in (VALUES, VALUES[::-1]):
        result = analyze(X[rows, own], values[seen], errors[seen], inflation_state=carried, **options)
        problem = (X[ROWS], values, errors, WEIGHTS)
        state, carried = reference.local_inflation(*problem, state), result.inflation_state
        wanted = reference.locally_inflated_filter(name[1:], X, *problem, state[0], NOISE)
        assert_allclose(result.ensemble, wanted[rows, own], atol=1e-6 if least < 0.5 else 1e-11)
        assert_allclose([carried["factor"], carried["variance"]], np.array(state)[:, rows], atol=1e-12)
        assert result.inflation == pytest.approx(state[0][WEIGHTS.any(axis=1)].mean())
    assert len(np.unique(state[0])) > 5


def test_that_with_every_observation_in_reach_it_is_adaptive_inflation():
    options = {"filter": "letkf", "localization": Localization(PLACES, PLACES[ROWS], 99, "box"), "rtps": 0.5}
    local, single = (
        analyze(X, VALUES, 0.5, ROWS, inflation=kind, **options) for kind in ("local", "adaptive")
    )
    assert single.inflation > 1.1
    assert_allclose(local.ensemble, single.ensemble, atol=1e-12)
    assert_allclose(local.prior_spread, single.prior_spread)


def test_that_a_continued_cycle_equals_the_whole_across_an_empty_cycle():
    items, options = [VALUES, None, -VALUES, VALUES], {"filter": "lenkf", "localization": NEAR, "seed": 1}

    def cycled(start, items, **more):
        return cycle(start, lambda x, *_: x, items, 0.5, ROWS, inflation="local", **options, **more)

    whole, half = cycled(X, items), cycled(X, items[:2])
    rest = cycled(half.ensemble, items[2:], first_cycle=3, inflation_state=half.inflation_state)
    assert_array_equal(rest.ensemble, whole.ensemble)
    assert whole.statistics["inflation"][1] == 1 < whole.statistics["inflation"][2]


def test_that_a_twin_resumes_with_its_factors_on_other_ranks(team, mpi_tmp_path):
    flags = {"filter": "letkf", "radius": 8.0, "members": 8, "inflation": "local"}
    twin(mpi_tmp_path / "whole", team=team, cycles=8, **flags)
    on_root(team, lambda: twin(mpi_tmp_path / "parts", team=Team(), cycles=4, **flags))
    twin(mpi_tmp_path / "parts", team=team, cycles=8, resume=True, **flags)
    assert_same_results(mpi_tmp_path / "parts", mpi_tmp_path / "whole", 1e-9 * (team.size > 1))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"filter": "eakf"}, "needs a solve at each location"),
        ({"filter": "etkf", "localization": None}, "Use the filter letkf"),
        ({"inflate_everywhere": True}, "no estimate where no observation reaches"),
        ({"static": X}, "cannot go with a static ensemble"),
        ({"inflation_state": {"square": 1.2, "variance": 0.1}}, "earlier result with inflation 'local'"),
        ({"inflation_state": {"factor": np.ones(3), "variance": np.ones(3)}}, "has shape"),
    ],
)
def test_that_what_cannot_go_with_it_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        analyze(
            X, VALUES, 0.5, ROWS, inflation="local", **{"filter": "letkf", "localization": NEAR, **options}
        )


def unevenly_observed(inflation, seed=0, cycles=700):
    """Return the error on Lorenz-96, with all of one half observed and a quarter of the other."""
    model, random, rows = Lorenz96(40), np.random.default_rng(seed), np.r_[0:20, 20:40:4]
    truth, carried, errors = 8 + random.normal(size=(1, 40)), None, []
    model.advance(truth, 500)
    members, near = truth + random.normal(size=(10, 40)), Localization(np.arange(40), rows, 12, period=40)
    options = {"filter": "letkf", "localization": near, "inflation": inflation, "inplace": True}
    for _ in range(cycles):
        model.advance(truth, 1)
        model.advance(members, 1)
        values = truth[0, rows] + random.normal(size=len(rows))
        carried = analyze(members.T, values, 1.0, rows, inflation_state=carried, **options).inflation_state
        errors.append(np.sqrt(np.mean((members.mean(axis=0) - truth[0]) ** 2)))
    return np.mean(errors[200:])


@pytest.mark.long
def test_that_untuned_it_is_about_as_good_as_the_best_constant_on_an_uneven_network():
    assert unevenly_observed("local") < 1.05 * min(map(unevenly_observed, (1.02, 1.03, 1.04, 1.06)))


def test_that_missing_cells_do_not_count_in_the_mean_factor():
    prior = np.random.default_rng(3).normal(size=(4, 12)) * [
        [1],
        [1],
        [0],
        [0],
    ]
    places = parsmenkf.Localization(radius=1.5, state_coords=[0, 5, 5, 5], obs_coords=[0, 5])
    options = {"filter": "letkf", "localization": places, "inflation": "local"}
    result = parsmenkf.analyze(prior, [9, 0], 0.1, [0, 1], **options)
    factors = result.inflation_state["factor"]
    assert factors[0] > factors[1] + 0.01
    assert result.inflation == pytest.approx(factors[:2].mean())
