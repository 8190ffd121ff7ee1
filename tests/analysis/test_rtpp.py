"""Relaxation to the prior's anomalies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from parsmenkf import InputError, Localization, analyze
from tests.support import reference

X = np.random.default_rng(2).normal(size=(12, 5))
ROWS, VALUES = np.array([1, 3]), np.array([1.0, -2.0])


@pytest.mark.parametrize("name", ["etkf", "ldenkf"])
def test_that_rtpp_mixes_the_inflated_prior_s_anomalies_into_the_analysis(comm, name):
    own, places, local = reference.share(5, comm), np.arange(12.0), name == "ldenkf"
    options = {"filter": name, "localization": Localization(places, places[ROWS], 3) if local else None}
    found = analyze(X[:, own], VALUES, 0.5, ROWS, inflation=1.2, rtpp=0.7, comm=comm, **options).ensemble
    weights = reference.taper_weights(reference.distances(places, places[ROWS]), 3 if local else np.inf)
    prior, reached = reference.inflated(X, 1.2), weights.any(axis=1)
    plain = reference.any_filter(name, prior, prior[ROWS], VALUES, np.full(2, 0.5), weights, None, None)
    mean = plain.mean(axis=1, keepdims=True)
    wanted = mean + 0.3 * (plain - mean) + 0.7 * (prior - prior.mean(axis=1, keepdims=True))
    assert_allclose(found[reached], wanted[reached, own], atol=1e-12)
    assert_array_equal(found[~reached], X[~reached, own])


def test_that_rtpp_is_refused_beside_rtps_and_for_a_single_state():
    with pytest.raises(InputError, match="Keep one"):
        analyze(X, VALUES, 0.5, ROWS, rtpp=0.5, rtps=0.5)
    with pytest.raises(InputError, match="rtpp does nothing"):
        analyze(X[:, :1], VALUES, 0.5, ROWS, rtpp=0.5, static=X)
