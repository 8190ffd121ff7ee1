"""The three solvers side by side, and the growth of our time with m and N.

OPENBLAS_NUM_THREADS=1 python benchmarks/solvers.py
"""

from functools import partial

import cases
import numpy as np
from timing import best_times

import parsmenkf

SOLVERS = {
    "sherman-morrison": {},
    "pivoted": {"pivot": True},
    "cholesky": {"solver": "cholesky"},
    "svd": {"solver": "svd"},
}


def timed(m, size, names):
    prior, rows, values = cases.global_case(m, m, size)

    def prepare(name):
        x = prior.copy()
        return lambda: parsmenkf.analyze(
            x, values, cases.ERROR**2, rows, seed=1, inplace=True, **SOLVERS[name]
        )

    return best_times({name: partial(prepare, name) for name in names}, 3)


def growth(label, sizes, shape):
    seconds = [timed(*shape(size), ["sherman-morrison"])["sherman-morrison"] for size in sizes]
    slopes = np.diff(np.log(seconds)) / np.diff(np.log(sizes))
    print(label, ", ".join(f"{size}: {s:.3f} s" for size, s in zip(sizes, seconds, strict=True)))
    print("  exponents from one size to the next:", ", ".join(f"{slope:.2f}" for slope in slopes))


def main():
    print("Seconds for a whole analysis, with n = m")
    for m, size in [(14516, 100), (4000, 100), (1000, 1000), (500, 400)]:
        print(
            f"m {m}, N {size}:", ", ".join(f"{name} {s:.3f}" for name, s in timed(m, size, SOLVERS).items())
        )
    growth("N 100, m", [30_000, 100_000, 300_000, 1_000_000], lambda m: (m, 100))
    growth("m 20000, N", [100, 200, 400, 800, 1600], lambda size: (20_000, size))


if __name__ == "__main__":
    main()
