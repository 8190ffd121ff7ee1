"""The fixed cost of a tiny analysis, and of a tiny cycle: Lorenz-96 with 40 values, observations and members.

python benchmarks/small.py
"""

import numpy as np
from timing import best_times

import parsmenkf
from parsmenkf.models.lorenz96 import Lorenz96

SIZE, CALLS, CYCLES, TARGET = 40, 20, 100, 4


def plain_enkf(x, values, variance, rng):
    """The stochastic EnKF as a textbook has it, for a state that is observed whole."""
    anomalies = x - x.mean(axis=1, keepdims=True)
    covariance = anomalies @ anomalies.T / (x.shape[1] - 1)
    innovations = values[:, None] + np.sqrt(variance) * rng.standard_normal(x.shape) - x
    return x + covariance @ np.linalg.solve(covariance + variance * np.eye(len(x)), innovations)


def repeated(work):
    return lambda: lambda: [work() for _ in range(CALLS)]


def main():
    rng, rows, model = np.random.default_rng(0), np.arange(SIZE), Lorenz96(SIZE)
    x, values = 2 + rng.standard_normal((SIZE, SIZE)), 2 + rng.standard_normal(SIZE)
    contenders = {
        "numpy": repeated(lambda: plain_enkf(x, values, 1.0, rng)),
        "ours": repeated(lambda: parsmenkf.analyze(x, values, 1.0, rows, seed=1)),
    }
    plain, ours = (seconds / CALLS * 1e3 for seconds in best_times(contenders, 50).values())
    print(
        f"A {SIZE} x {SIZE} x {SIZE} analysis: {ours:.3f} ms, NumPy {plain:.3f} ms, {ours / plain:.1f} times "
        f"as long (target {TARGET} {'met' if ours <= TARGET * plain else 'MISSED'})"
    )

    def step(states, cycle, members):
        model.advance(np.atleast_2d(states.T), 1)
        return states

    truth, observations = x[:, 0].copy(), []
    for _ in range(CYCLES):
        observations.append(step(truth, 0, 0) + rng.standard_normal(SIZE))

    def cycling(vectorized):
        options = {"inflation": 1.06, "seed": 1, "vectorized": vectorized}
        return lambda: lambda: parsmenkf.cycle(x, step, observations, 1.0, rows, **options)

    seconds = best_times({flag: cycling(flag) for flag in (False, True)}, 3)
    single, together = (seconds[flag] / CYCLES * 1e3 for flag in (False, True))
    print(
        f"A cycle: {single:.2f} ms, and {together:.2f} ms with vectorized=True, {single / together:.1f}x "
        f"(target: faster, {'met' if together < single else 'MISSED'})"
    )


if __name__ == "__main__":
    main()
