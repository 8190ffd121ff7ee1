import numpy as np
import pytest

from parsmenkf import analyze
from parsmenkf.observations import space
from parsmenkf.parallel import matrices
from tests.support.exact import exact_increment
from tests.support.reference import assert_close, share


@pytest.mark.parametrize("name", ["enkf", "denkf", "etkf"])
@pytest.mark.parametrize("m", [1, 5, 9000])
@pytest.mark.parametrize("precise", [0, 3])
@pytest.mark.parametrize("by", ["members", "state"])
def test_that_rows_and_columns_agree_even_with_a_few_very_precise_observations(
    comm, name, m, precise, by, monkeypatch
):
    monkeypatch.setattr(space, "SLAB_VALUES", 2**13)
    monkeypatch.setattr(matrices, "SLAB_VALUES", 2**13)
    monkeypatch.setattr(matrices, "MESSAGE_VALUES", 1)
    rng, size = np.random.default_rng(4), 12
    x, predicted, values = (
        rng.normal(size=(30, size)),
        50 + rng.normal(size=(m, size)),
        50 + rng.normal(size=m),
    )
    variances = np.full(m, 4.0)
    variances[rng.permutation(m)[:precise]] *= 1e-16
    expected = analyze(x, values, variances, predicted=predicted, filter=name, seed=3)
    rows, obs, own = slice(None), slice(None), share(size, comm)
    if by == "state":
        rows, obs, own = share(30, comm), share(m, comm, uneven=True), slice(None)
    options = {"filter": name, "seed": 3, "layout": "rows", "comm": comm, "distributed": by}
    result = analyze(x[rows, own], values[obs], variances[obs], predicted=predicted[obs, own], **options)
    assert_close(result.ensemble, expected.ensemble[rows, own], 1e-9, scale=1)
    assert result.log_likelihood == pytest.approx(expected.log_likelihood, rel=1e-7)


@pytest.mark.parametrize("layout", ["columns", "rows"])
def test_that_both_layouts_are_right_with_a_few_very_precise_observations(comm, layout):
    rng, size, m = np.random.default_rng(9), 10, 40
    x, values, errors = rng.normal(size=(m, size)), rng.normal(size=m), np.ones(m)
    errors[[7, 22, 39]] = 1e-8
    noise, own = errors[:, None] * rng.normal(size=(m, size)), share(size, comm)
    result = analyze(
        x[:, own], values, errors**2, np.arange(m), layout=layout, perturbations=noise[:, own], comm=comm
    )
    assert_close(
        result.ensemble, (x + exact_increment(x, x, values, errors**2, noise))[:, own], 1e-12, scale=1
    )


def test_that_it_costs_no_digits_if_the_member_far_from_the_others_is_the_first():
    rng, size = np.random.default_rng(3), 1000
    x, values, noise = rng.normal(size=(53, size)), rng.normal(size=3), rng.normal(size=(3, size)) / 100
    x[:3, 0] *= 30
    anomalies = x - x.mean(axis=1, keepdims=True)
    system = anomalies[:3] @ anomalies[:3].T + (size - 1) * 1e-4 * np.eye(3)
    expected = x + anomalies @ anomalies[:3].T @ np.linalg.solve(system, values[:, None] + noise - x[:3])
    result = analyze(x, values, 1e-4, np.arange(3), perturbations=noise, layout="rows")
    assert_close(result.ensemble, expected, 3e-10, scale=1)


def test_that_barely_observed_directions_are_not_cut_off():
    rng, size = np.random.default_rng(1), 12
    predicted = rng.normal(size=(40, size)) * 0.1 ** np.arange(size) @ rng.normal(size=(size, size)) * 10
    arguments = rng.normal(size=(5, size)), rng.normal(size=40), 1.0
    results = [
        analyze(*arguments, predicted=predicted, seed=1, layout=layout) for layout in ("rows", "columns")
    ]
    assert_close(results[0].ensemble, results[1].ensemble, 1e-10)


@pytest.mark.parametrize("m", [3, 50])
@pytest.mark.parametrize("smallest", [1, 1e-8], ids=["gram", "qr"])
def test_that_ensemble_draws_do_not_depend_on_the_ranks(comm, m, smallest):
    rng = np.random.default_rng(2)
    x, values, variances, own = rng.normal(size=(m, 8)), rng.normal(size=m), np.ones(m), share(8, comm)
    variances[1] = smallest
    options = {"layout": "rows", "draws": "ensemble", "seed": 5}
    alone = analyze(x, values, variances, np.arange(m), **options).ensemble
    assert_close(
        analyze(x[:, own], values, variances, np.arange(m), comm=comm, **options).ensemble,
        alone[:, own],
        1e-10,
        1,
    )


@pytest.mark.parametrize("draws", ["observations", "ensemble"])
@pytest.mark.parametrize(("m", "smallest"), [(3, 1), (20, 1), (20, 1e-7)])
@pytest.mark.long
def test_that_the_draws_give_the_kalman_mean_and_covariance(draws, m, smallest):
    rng, size, trials = np.random.default_rng(7), 10, 600
    x, h, values = rng.normal(size=(4, size)), rng.normal(size=(m, 4)), rng.normal(size=m)
    variances = np.append(smallest, rng.uniform(1, 4, m - 1))
    prior = np.cov(x)
    gain = prior @ h.T @ np.linalg.inv(h @ prior @ h.T + np.diag(variances))
    mean, covariance = x.mean(axis=1) + gain @ (values - h @ x.mean(axis=1)), prior - gain @ h @ prior
    results = [
        analyze(x, values, variances, h, layout="rows", draws=draws, seed=seed).ensemble
        for seed in range(trials)
    ]
    for samples, expected in (
        ([r.mean(axis=1) for r in results], mean),
        ([np.cov(r) for r in results], covariance),
    ):
        standard_error = np.std(samples, axis=0) / np.sqrt(trials)
        assert (np.abs(np.mean(samples, axis=0) - expected) < 4 * standard_error).all()
        assert standard_error.max() < 0.03 * np.abs(expected).max()  # so the test has the power to fail


def test_that_the_chi_square_survives_when_all_observations_are_precise(comm):
    rng = np.random.default_rng(0)
    x, errors = 1e8 * rng.normal(size=(30, 5)), rng.normal(size=30)
    values = x[:, 0] + errors
    anomalies = x - x.mean(axis=1, keepdims=True)
    outside = errors - anomalies @ np.linalg.lstsq(anomalies, errors, rcond=1e-10)[0]
    result = analyze(x[:, share(5, comm)], values, 1.0, np.arange(30), layout="rows", seed=0, comm=comm)
    assert result.chi_square == pytest.approx(outside @ outside + 4 * (1 - 1 / 5), rel=1e-6)
