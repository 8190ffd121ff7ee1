import numpy as np
import pytest

from parsmenkf.cycling.scores import own_errors, scores
from parsmenkf.models.lorenz96 import Lorenz96
from parsmenkf.parallel.blocks import Blocks


@pytest.mark.parametrize("spread", [1, 1e-4, 1e-9])
def test_that_the_scores_are_right_however_far_the_ensemble_has_collapsed(team, spread):
    rng, model = np.random.default_rng(3), Lorenz96(40)
    truth = rng.normal(size=40)
    states = truth + rng.normal(size=40) + spread * rng.normal(size=(5, 40))
    own = states[Blocks.even(5, team.size)[team.rank]]

    (score,) = scores(team, model, [own_errors(model, own, truth)], truth, 5)

    expected = np.sqrt((states - states[0]).var(axis=0, ddof=1).mean())
    assert score.spread == pytest.approx(expected, rel=0, abs=1e-15)
    assert score.rmse == pytest.approx(np.sqrt(np.mean((states.mean(axis=0) - truth) ** 2)), rel=1e-14)
    np.testing.assert_allclose(score.mean, states.mean(axis=0), rtol=0, atol=1e-14)
    assert score.rank_histogram.tolist() == [((states < truth).sum(axis=0) == k).sum() for k in range(6)]
