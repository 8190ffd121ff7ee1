import numpy as np
import pytest
from scipy.integrate import solve_ivp

from parsmenkf.models.lorenz96 import Lorenz96


def printed_equation(_, x):
    return [(x[(i + 1) % len(x)] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(len(x))]


def test_that_the_steps_converge_to_the_printed_equation_at_fourth_order():
    start = 2 + 3 * np.random.default_rng(0).normal(size=11)
    exact = solve_ivp(printed_equation, (0, 0.4), start, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    errors = []
    for steps in (40, 80, 160):
        states = start[None].copy()
        Lorenz96(11, dt=0.4 / steps).advance(states, steps)
        errors.append(np.abs(states[0] - exact).max())

    np.testing.assert_allclose(-np.diff(np.log2(errors)), 4, atol=0.15)


def test_that_advection_conserves_energy():
    states = np.random.default_rng(1).normal(size=(3, 40))
    advection = Lorenz96(40).tendency(states) + states - 8

    assert np.abs(advection).max() > 1
    np.testing.assert_allclose((states * advection).sum(axis=1), 0, atol=1e-12)


def test_that_the_climate_has_the_mean_and_deviation_of_lorenz_and_emanuel():
    states = 8 + np.random.default_rng(2).normal(size=(400, 40))
    Lorenz96(40).advance(states, 300)

    assert (states.mean(), states.std()) == pytest.approx((2.3, 3.6), abs=0.12)


def test_that_a_forecast_does_not_depend_on_its_companions():
    together = 8 + np.random.default_rng(3).normal(size=(7, 41))
    alone = together.copy()
    Lorenz96(41).advance(together, 200)
    for member in range(7):
        Lorenz96(41).advance(alone[member : member + 1], 200)

    np.testing.assert_array_equal(together, alone)
