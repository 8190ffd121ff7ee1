"""The stochastic analysis in 60 digits."""

import mpmath
import numpy as np

from parsmenkf.parallel.team import Team

_KNOWN = {}


def once(comm, exact, *arrays):
    """Return exact(*arrays) on every rank. It is slow, so one rank works it out, and only the first time."""
    key = (exact, *((array.shape, array.tobytes()) for array in arrays))
    if key not in _KNOWN:
        _KNOWN[key] = Team(comm).broadcast(exact(*arrays) if comm.rank == 0 else None)
    return _KNOWN[key].copy()


def exact_increment(x, predicted, values, variances, noise):
    """Return S (I + V^T R^-1 V)^-1 V^T R^-1 D, taking the doubles as exact."""
    with mpmath.workdps(60):
        x, predicted, values, variances, noise = (
            np.vectorize(mpmath.mpf, otypes=[object])(a) for a in (x, predicted, values, variances, noise)
        )
        size = x.shape[1]
        s, v = (a - a.sum(axis=1, keepdims=True) / size for a in (x, predicted))
        weighted = (v / variances[:, None]).T
        system = mpmath.matrix((weighted @ v).tolist()) + (size - 1) * mpmath.eye(size)
        inverse = np.array(mpmath.inverse(system).tolist())
        return (s @ (inverse @ (weighted @ (values[:, None] + noise - predicted)))).astype(float)


def exact_solution(r, v, d):
    with mpmath.workdps(60):
        r, v, d = (mpmath.matrix(a.tolist()) for a in (r, v, d))
        return np.array((mpmath.inverse(r + v * v.T) * d).tolist(), float)
