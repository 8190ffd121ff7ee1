"""Our whole analysis beside a peer's, in one process. speed.py runs this where the peers are installed.

python benchmarks/peers.py G1 G2 G3 L L3
"""

import sys
from functools import partial
from importlib.metadata import version
from types import SimpleNamespace

import cases
import numpy as np
from timing import best_times, verdict

import parsmenkf

TARGETS = {"G1": 4, "G2": 2.5, "G3": 2}
TILE = 16  # NEDAS's fastest tile, with its fastest solver


def require_same(ours, theirs, prior, peer):
    difference = np.abs(ours - theirs).max() / np.abs(theirs - prior).max()
    if not difference < 1e-8:
        sys.exit(f"{peer} solves another problem: the increments differ by {difference:.1e}.")
    return f"increments agree to {difference:.0e}"


def matrix_product_rate():
    square = np.random.default_rng(0).random((2000, 2000))
    return 2 * 2000**3 / best_times({"product": lambda: lambda: square @ square}, 20)["product"]


def compare_global(name, rate):
    from iterative_ensemble_smoother import ESMDA

    n, m, size = cases.GLOBAL[name]
    prior, rows, values = cases.global_case(n, m, size)
    variances = np.full(m, cases.ERROR**2)

    def ours(**options):
        x = prior.copy()
        return lambda: parsmenkf.analyze(x, values, variances, rows, seed=1, inplace=True, **options).ensemble

    def peer(noise=None):
        x, predicted = prior.copy(), prior[rows]  # we apply H within our time, and the peer need not

        def work():
            smoother = ESMDA(variances, values, alpha=1, seed=1)
            smoother.prepare_assimilation(
                Y=predicted, truncation=1.0, overwrite=True, observation_perturbations=noise
            )
            return smoother.assimilate_batch(X=x, overwrite=True)

        return work

    noise = cases.ERROR * np.random.default_rng(5).standard_normal((m, size))
    agreement = require_same(ours(perturbations=noise)(), peer(noise)(), prior, "IES")
    del noise
    contenders = {"IES": peer, "columns": ours}
    if name == "G1":
        contenders["rows"] = partial(ours, layout="rows", draws="ensemble")
    seconds = best_times(contenders, {"G1": 3, "G2": 25, "G3": 7}[name])
    print(f"{name} (n {n}, m {m}, N {size}): IES {seconds['IES']:.3f} s, {agreement}")
    # The least that the products cost: factoring V, V^T D and the update; or V^T V and the update.
    flops = {"columns": (4 * m + 2 * n) * size**2, "rows": (m + 2 * n) * size**2}
    for layout in list(contenders)[1:]:
        ratio, share = seconds["IES"] / seconds[layout], flops[layout] / seconds[layout] / rate
        goal = verdict(ratio, 15 if layout == "rows" else TARGETS[name])
        print(
            f"  enkf, {layout}: {seconds[layout]:.3f} s, {ratio:.2f}x IES ({goal}), "
            f"{share:.0%} of the product rate"
        )


def nedas_tile(prior, predicted, values, obs_at, corner):
    """Return a function that analyses one tile by NEDAS's own search and local analysis, and the columns."""
    from NEDAS.assim_tools.assimilators.ETKF.core import ETKFAssimilator
    from NEDAS.assim_tools.localization.distance_based import gaspari_cohn_func, step_func
    from NEDAS.grid import Grid

    filter_ = ETKFAssimilator.__new__(ETKFAssimilator)  # its constructor wants a whole experiment's files
    filter_.transform_solver, filter_.rotation_matrix = "eigen", np.eye(cases.MEMBERS)
    context = SimpleNamespace(
        nens=cases.MEMBERS, localization_funcs={"vertical": step_func, "temporal": step_func}
    )
    grid = Grid.regular_grid(None, 0, cases.SIDE, 0, cases.SIDE, 1.0)
    cells = corner + np.indices((TILE, TILE)).reshape(2, -1).T
    columns, levels = cells[:, 1] * cases.SIDE + cells[:, 0], prior.shape[1]
    near = np.flatnonzero((np.abs(obs_at - corner - (TILE - 1) / 2) < TILE / 2 + cases.RADIUS).all(axis=1))
    zeros, (obs_x, obs_y) = np.zeros(len(near)), obs_at[near].T.copy()
    observations = {
        "obs": values[near],
        "obs_prior": predicted[near].T.copy(),
        "err_std": zeros + cases.ERROR,
        "obs_rec_id": zeros.astype(int),
        "impact_on_variable": np.ones((1, 1)),
        **dict.fromkeys(("z", "t"), zeros),
        **dict.fromkeys(("vroi", "troi"), np.ones(1)),
    }
    state = {"var_id": np.zeros(levels, int), "t": np.zeros(levels), "z": np.zeros((levels, len(cells)))}

    def work():
        state["state_prior"] = prior[columns].T.copy()
        for place, (x, y) in enumerate(cells.astype(float)):
            distance = grid.distance(x, obs_x, y, obs_y, p=2)
            inside = np.flatnonzero(distance < cases.RADIUS)
            weights = gaspari_cohn_func(distance[inside], zeros[inside] + cases.RADIUS)
            # NEDAS tapers the anomalies, so the root gives it our problem.
            filter_.local_analysis(context, place, inside, np.sqrt(weights), state, observations)
        return state["state_prior"].T

    return work, columns


def compare_local(name, rate):
    levels, columns = cases.LOCAL[name], cases.SIDE**2
    prior, rows, values, coords = cases.local_case(levels)
    where = parsmenkf.Localization(coords, coords[rows], cases.RADIUS)

    def ours(name):
        x = prior.copy()
        options = {"filter": name, "localization": where, "seed": 1, "inplace": True}
        return lambda: parsmenkf.analyze(x, values, cases.ERROR**2, rows, **options).ensemble

    by_column = prior.reshape(columns, levels, -1)
    corners = [np.array([corner, corner]) for corner in range(0, cases.SIDE, TILE)]  # the diagonal's tiles
    tiles = [nedas_tile(by_column, prior[rows], values, coords[rows], corner) for corner in corners]
    sample = np.concatenate([part for _, part in tiles])
    theirs = np.concatenate([work() for work, _ in tiles])
    agreement = require_same(
        ours("letkf")().reshape(by_column.shape)[sample], theirs, by_column[sample], "NEDAS"
    )
    names = ["letkf", "lenkf", "ldenkf"] if name == "L" else ["letkf"]
    contenders = {
        "NEDAS": lambda: lambda: [work() for work, _ in tiles],
        **{n: partial(ours, n) for n in names},
    }
    seconds = best_times(contenders, 5)
    peer, letkf = seconds["NEDAS"] / len(sample), seconds["letkf"] / columns
    print(f"{name} ({columns} columns of {levels}): NEDAS {peer * 1e6:.0f} us a column, {agreement}")
    size, nearby = cases.MEMBERS, np.pi * cases.RADIUS**2 / 4
    flops = nearby * size**2 + 4 / 3 * size**3 + 4 * levels * size**2  # S^T S, its reduction, and the rows
    print(
        f"  letkf: {letkf * 1e6:.1f} us, {peer / letkf:.1f}x NEDAS ({verdict(peer / letkf, 15)}), "
        f"{flops / letkf / rate:.0%} of the product rate"
    )
    for other in names[1:]:
        ratio = seconds["letkf"] / seconds[other]
        print(f"  {other}: {seconds[other] / columns * 1e6:.1f} us, {ratio:.2f}x letkf ({verdict(ratio, 1)})")


def main():
    rate = matrix_product_rate()
    libraries = ("numpy", "numba", "iterative-ensemble-smoother", "NEDAS")
    print(
        f"A square matrix product: {rate / 1e9:.1f} GFlop/s.",
        ", ".join(f"{n} {version(n)}" for n in libraries),
    )
    for name in sys.argv[1:]:
        (compare_global if name in cases.GLOBAL else compare_local)(name, rate)


if __name__ == "__main__":
    main()
