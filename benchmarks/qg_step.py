"""Time the quasi-geostrophic model's step beside a plain NumPy version, on one core.

python benchmarks/qg_step.py [POINTS ...]
"""

import argparse
import time
from collections.abc import Callable

import numpy as np
from scipy.fft import dstn, idstn
from threadpoolctl import threadpool_limits

from parsmenkf.kernels.arrays import Array
from parsmenkf.models.qg import QuasiGeostrophic


class PlainStep:
    """The model's equations as one would first write them, for a square array of interior values."""

    def __init__(self, model: QuasiGeostrophic) -> None:
        self.model, self.h = model, model.spacing
        interior = np.arange(1, model.points - 1) / (model.points - 1)
        eigenvalues = -4 / self.h**2 * np.sin(np.pi * interior / 2) ** 2
        self.divisor = eigenvalues[:, None] + eigenvalues - model.froude
        self.forcing = model.wind * np.sin(2 * np.pi * interior)[:, None]

    @staticmethod
    def padded(field: Array) -> Array:
        result = np.zeros((len(field) + 2, len(field) + 2))
        result[1:-1, 1:-1] = field
        return result

    def laplacian(self, field: Array) -> Array:
        f = self.padded(field)
        return (f[1:-1, 2:] + f[1:-1, :-2] + f[2:, 1:-1] + f[:-2, 1:-1] - 4 * field) / self.h**2

    def jacobian(self, a: Array, b: Array) -> Array:
        """Arakawa's form of a_x b_y - a_y b_x, for padded fields."""
        e, w, n, s = np.s_[1:-1, 2:], np.s_[1:-1, :-2], np.s_[2:, 1:-1], np.s_[:-2, 1:-1]
        ne, nw, se, sw = np.s_[2:, 2:], np.s_[2:, :-2], np.s_[:-2, 2:], np.s_[:-2, :-2]
        plain = (a[e] - a[w]) * (b[n] - b[s]) - (a[n] - a[s]) * (b[e] - b[w])
        a_flux = (
            a[e] * (b[ne] - b[se]) - a[w] * (b[nw] - b[sw]) - a[n] * (b[ne] - b[nw]) + a[s] * (b[se] - b[sw])
        )
        b_flux = (
            b[n] * (a[ne] - a[nw]) - b[s] * (a[se] - a[sw]) - b[e] * (a[ne] - a[se]) + b[w] * (a[nw] - a[sw])
        )
        return (plain + a_flux + b_flux) / (12 * self.h**2)

    def tendency(self, q: Array) -> Array:
        model = self.model
        psi = self.padded(idstn(dstn(q, type=1) / self.divisor, type=1))
        zeta = q + model.froude * psi[1:-1, 1:-1]
        curvature = self.laplacian(zeta)
        return (
            -model.r * self.jacobian(self.padded(q), psi)
            - model.beta * (psi[1:-1, 2:] - psi[1:-1, :-2]) / (2 * self.h)
            - model.rkb * zeta
            + model.rkh * curvature
            - model.rkh2 * self.laplacian(curvature)
            + self.forcing
        )

    def advance(self, q: Array, steps: int) -> Array:
        dt = self.model.dt
        for _ in range(steps):
            first = self.tendency(q)
            second = self.tendency(q + dt / 2 * first)
            third = self.tendency(q + dt / 2 * second)
            q = q + dt / 6 * (first + 2 * (second + third) + self.tendency(q + dt * third))
        return q


def _seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def measure(points: int = 129, steps: int = 10, repeats: int = 15) -> dict[str, float]:
    """Return each version's best milliseconds a step, their ratio, and how far their results differ."""
    model = QuasiGeostrophic(points)
    plain = PlainStep(model)
    start = np.random.default_rng(0).normal(size=(points - 2, points - 2))
    with threadpool_limits(1):
        ours, expected = start.reshape(1, -1).copy(), plain.advance(start, steps)
        model.advance(ours, steps)
        difference = np.abs(ours[0] - expected.ravel()).max() / np.abs(expected).max()
        pairs = [
            (_seconds(lambda: model.advance(ours, steps)), _seconds(lambda: plain.advance(start, steps)))
            for _ in range(repeats)
        ]
    ours_ms, plain_ms = (1000 * np.min(pairs, axis=0) / steps).tolist()
    return {
        "points": points,
        "ours_ms": ours_ms,
        "plain_ms": plain_ms,
        "speedup": plain_ms / ours_ms,
        "difference": float(difference),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("points", nargs="*", type=int, default=[33, 65, 129], help="odd grid sizes")
    print("points  ours, ms  NumPy, ms  speed-up  relative difference")
    for points in parser.parse_args().points:
        print("{:6}  {:8.3f}  {:9.3f}  {:8.1f}  {:19.1e}".format(*measure(points).values()))


if __name__ == "__main__":
    main()
