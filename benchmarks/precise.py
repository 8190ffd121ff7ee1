"""How much 16 very precise observations among 1,024 slow the local filters down.

python benchmarks/precise.py
"""

from functools import partial

import cases
import numpy as np
from timing import best_times

import parsmenkf

SIDE, PRECISE, ERROR, TARGET = 64, 16, 1e-6, 25


def main():
    prior, rows, values, coords = cases.local_case(1, side=SIDE)
    where = parsmenkf.Localization(coords, coords[rows], cases.RADIUS)
    usual = np.full(len(rows), cases.ERROR**2)
    precise = usual.copy()
    precise[np.random.default_rng(5).choice(len(rows), PRECISE, replace=False)] = ERROR**2
    for name in ("letkf", "ldenkf", "lenkf"):
        analyze = partial(parsmenkf.analyze, prior, values, filter=name, localization=where, seed=1)
        slow = analyze(precise, rows).slow_locations  # this compiles both ways
        contenders = {
            "usual": lambda f=analyze: partial(f, usual, rows),
            "precise": lambda f=analyze: partial(f, precise, rows),
        }
        best = best_times(contenders, 5)
        ratio = best["precise"] / best["usual"]
        print(
            f"{name}: {best['usual']:.3f} s, and {best['precise']:.3f} s with {PRECISE} of {len(rows)} "
            f"errors at {ERROR:g}: {ratio:.1f}x "
            f"(target under {TARGET}x {'met' if ratio < TARGET else 'MISSED'}). "
            f"{slow} of {len(prior)} locations took the slow way.",
            flush=True,
        )


if __name__ == "__main__":
    main()
