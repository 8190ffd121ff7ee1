"""Our whole analysis beside a peer's, in one process. speed.py runs this where the peers are installed.

python benchmarks/peers.py G1 G2 G3 L L3          # G1/5 is G1 with a fifth of the rows
"""

import sys
from functools import partial
from importlib import import_module
from importlib.metadata import version
from itertools import product
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import cases
import numpy as np
from timing import best_times, verdict

import parsmenkf

TARGETS = {"G1": 4.5, "G2": 2.3, "G3": 2.1}
IES = "iterative_ensemble_smoother"
TILE = 16  # NEDAS's fastest tile, with its fastest solver


def require_same(ours, theirs, prior, peer):
    difference = np.abs(ours - theirs).max() / np.abs(theirs - prior).max()
    if not difference < 1e-8:
        sys.exit(f"{peer} solves another problem: the increments differ by {difference:.1e}.")
    return f"increments agree to {difference:.0e}"


def matrix_product_rate():
    square = np.random.default_rng(0).random((2000, 2000))
    return 2 * 2000**3 / best_times({"product": lambda: lambda: square @ square}, 3)["product"]


def smoothers():
    """Return ESMDA by release: the installed one, and any in a folder ies-RELEASE of this environment."""
    found = {}
    for folder in [None, *sorted(Path(sys.prefix).glob("ies-*"))]:
        with mock.patch.object(sys, "path", [str(folder), *sys.path] if folder else sys.path):
            found[version("iterative-ensemble-smoother")] = import_module(IES).ESMDA
        for name in [name for name in sys.modules if name.partition(".")[0] == IES]:
            del sys.modules[name]
    return found


def compare_global(name, rate, share=1):
    """Our default call, which returns a new array. The peer may overwrite its inputs, as its fastest does."""
    n, m, size = cases.GLOBAL[name]
    n, m = n // share, m // share
    prior, rows, values = cases.global_case(n, m, size)
    variances, releases = np.full(m, cases.ERROR**2), smoothers()
    priors = {"C": prior, "Fortran": np.asfortranarray(prior)}

    def ours(order, **options):
        return lambda: parsmenkf.analyze(priors[order], values, variances, rows, seed=1, **options).ensemble

    def peer(release, order, noise=None):
        x = priors[order].copy("K")
        predicted = np.asarray(prior[rows], order=order[0])  # we apply H within our time, and it need not

        def work():
            smoother = releases[release](variances, values, alpha=1, seed=1)
            smoother.prepare_assimilation(
                Y=predicted, truncation=1.0, overwrite=True, observation_perturbations=noise
            )
            return smoother.assimilate_batch(X=x, overwrite=True)

        return work

    noise = cases.ERROR * np.random.default_rng(5).standard_normal((m, size))
    agreement = require_same(
        ours("C", perturbations=noise)(), peer(max(releases), "C", noise)(), prior, "IES"
    )
    del noise
    layouts = {"columns": {}} | ({"rows": {"layout": "rows", "draws": "ensemble"}} if name == "G1" else {})
    contenders = {(release, order): partial(peer, release, order) for order in priors for release in releases}
    contenders |= {(key, order): partial(ours, order, **layouts[key]) for order in priors for key in layouts}
    seconds = best_times(contenders, {"G1": 2, "G2": 15, "G3": 4}[name])
    print(f"{name} (n {n}, m {m}, N {size}): {agreement}")
    # The least that the products cost: factoring V, V^T D and the update; or V^T V and the update.
    flops = {"columns": (4 * m + 2 * n) * size**2, "rows": (m + 2 * n) * size**2}
    for layout, order in product(layouts, priors):
        own, theirs = seconds[layout, order], {release: seconds[release, order] for release in releases}
        ratios = ", ".join(f"{time / own:.2f}x IES {key} ({time:.3f} s)" for key, time in theirs.items())
        goal = verdict(min(theirs.values()) / own, 12 if layout == "rows" else TARGETS[name])
        print(
            f"  enkf, {layout}, {order} order: {own:.3f} s, {ratios}; {goal}; "
            f"{flops[layout] / own / rate:.0%} of the product rate"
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
    libraries = ("numpy", "numba", "NEDAS") if set(sys.argv) & set(cases.LOCAL) else ("numpy",)
    print(
        f"A square matrix product: {rate / 1e9:.1f} GFlop/s.",
        ", ".join(f"{n} {version(n)}" for n in libraries),
    )
    for word in sys.argv[1:]:
        name, _, share = word.partition("/")
        if name in cases.GLOBAL:
            compare_global(name, rate, int(share or 1))
        else:
            compare_local(name, rate)


if __name__ == "__main__":
    main()
