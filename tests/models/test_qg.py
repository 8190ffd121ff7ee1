from dataclasses import replace

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from benchmarks.qg_step import PlainStep
from parsmenkf.models import qg_loops
from parsmenkf.models.qg import QuasiGeostrophic

IDLE = {"wind": 0.0, "r": 0.0, "beta": 0.0, "rkb": 0.0, "rkh": 0.0, "rkh2": 0.0}


def noise(model, members=1, seed=0):
    return np.random.default_rng(seed).normal(size=(members, model.size))


def tendency(model, q, psi=None):
    psi = model.scored(q[None])[0] if psi is None else psi
    q, psi = (np.pad(field.reshape(model.points - 2, -1), 1).ravel() for field in (q, psi))
    rate = np.zeros_like(q)
    qg_loops.tendency(q, psi, model._weights, model._forcing, model.points, np.zeros((2, len(q))), rate)
    return rate.reshape(model.points, -1)[1:-1, 1:-1].ravel()


@pytest.mark.parametrize("points", [3, 5, 15, 33, 65, 129])
@pytest.mark.parametrize("froude", [0.0, 1600.0])
def test_that_the_inversion_undoes_the_five_point_helmholtz_operator(points, froude):
    model = QuasiGeostrophic(points, length=0.4, froude=froude)
    psi = noise(model).reshape(points - 2, -1)
    f = np.pad(psi, 1)
    q = (f[2:, 1:-1] + f[:-2, 1:-1] + f[1:-1, 2:] + f[1:-1, :-2] - 4 * psi) / model.spacing**2 - froude * psi

    np.testing.assert_allclose(model.scored(q.reshape(1, -1))[0], psi.ravel(), rtol=0, atol=1e-12)


def test_that_the_jacobian_conserves_energy_and_enstrophy():
    model = QuasiGeostrophic(33, **IDLE | {"r": 1.0})
    (q,) = noise(model)
    jacobian = tendency(model, q)
    for field in (model.scored(q[None])[0], q):
        assert abs(field @ jacobian) < 1e-14 * (np.abs(field) @ np.abs(jacobian))


@pytest.mark.parametrize("term", IDLE)
def test_that_each_term_converges_to_the_printed_equation(term):
    errors = []
    for points in (33, 65):
        model = QuasiGeostrophic(points, length=2.0, froude=30.0, **IDLE | {term: 1.0})
        y, x = (axis.ravel() for axis in np.meshgrid(*model.domain.axes.values(), indexing="ij"))
        waves = [(np.pi / 2, np.pi), (3 * np.pi / 2, np.pi / 2)]

        def series(factor, along_x=np.sin, along_y=np.sin, x=x, y=y, waves=waves):
            return sum(factor(k, m, -(k**2) - m**2) * along_x(k * x) * along_y(m * y) for k, m in waves)

        psi_x = series(lambda k, m, lap: k, along_x=np.cos)
        psi_y = series(lambda k, m, lap: m, along_y=np.cos)
        q_x = series(lambda k, m, lap: k * (lap - 30), along_x=np.cos)
        q_y = series(lambda k, m, lap: m * (lap - 30), along_y=np.cos)
        expected = {
            "wind": np.sin(np.pi * y),
            "r": -(q_x * psi_y - q_y * psi_x),
            "beta": -psi_x,
            "rkb": -series(lambda k, m, lap: lap),
            "rkh": series(lambda k, m, lap: lap**2),
            "rkh2": -series(lambda k, m, lap: lap**3),
        }[term]
        found = tendency(model, series(lambda k, m, lap: lap - 30))
        errors.append(np.abs(found - expected).max() / np.abs(expected).max())

    assert errors[1] < 0.01
    assert errors[1] < errors[0] / 3.7 + 1e-14


def test_that_the_time_stepping_is_of_fourth_order():
    model = QuasiGeostrophic(17, length=0.4)
    start, ends = 1e4 * noise(model), []
    for steps in (8, 16, 32, 64):
        ends.append(start.copy())
        replace(model, dt=16 / steps).advance(ends[-1], steps)
    changes = np.linalg.norm(np.diff(ends, axis=0), axis=2)[:, 0]

    np.testing.assert_allclose(-np.diff(np.log2(changes)), 4, atol=0.1)


@pytest.mark.parametrize("points", [33, 129])
def test_that_the_compiled_step_equals_the_plain_one(points):
    model = QuasiGeostrophic(points)
    states = 1e3 * noise(model)
    expected = PlainStep(model).advance(states.reshape(points - 2, -1), 3)
    model.advance(states, 3)

    np.testing.assert_allclose(states[0], expected.ravel(), rtol=0, atol=1e-10)


@pytest.mark.parametrize("points", [33, 129])
def test_that_a_forecast_depends_on_neither_its_companions_nor_the_threads(points):
    model = QuasiGeostrophic(points)
    together = 1e3 * noise(model, members=4)
    together[1] = np.nan
    alone = together.copy()
    model.advance(together, 6)
    with threadpool_limits(1):
        for member in 2 * [3, 2, 1, 0]:
            model.advance(alone[member : member + 1], 3)

    assert np.isfinite(together[[0, 2, 3]]).all()
    np.testing.assert_array_equal(together, alone)
