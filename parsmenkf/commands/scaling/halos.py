"""The halos that a localized analysis would have on other numbers of ranks, from its own geometry."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from parsmenkf.kernels.arrays import Array
from parsmenkf.parallel.bisection import Bisection
from parsmenkf.parallel.team import Team
from parsmenkf.state.geometry import Geometry

DOUBLINGS = 12  # up to 4096 ranks
_SAMPLE, _DOMAINS, _BOXES = 2**15, 32, 64


@contextmanager
def surveying_halos(localized: bool) -> Iterator[dict[str, Any]]:
    """Yield a record that the analyses within the block fill in, if they are localized.

    Its `copies` tell how many halos an observation lies in, on 1, 2, 4, ... ranks. `sets` has the count
    of columns for each group of variables, and `position` is the numbers that place an observation.
    """
    found: dict[str, Any] = {}
    if not localized:
        yield found
        return
    from parsmenkf.filters.domains import WATCH  # it loads the compiler

    def watch(team: Team, geometry: Geometry, cost: Any) -> None:
        if count := team.blocks(len(geometry.obs_coords)).total:
            rows, position = _halo_rows(team, geometry, cost)
            found["copies"] = (found.get("copies", 0) + rows / count).tolist()
            found["sets"] = [*found.get("sets", ()), sum(located.count for located in geometry.sets)]
            found["position"] = position

    token = WATCH.set(watch)
    try:
        yield found
    finally:
        WATCH.reset(token)


def _halo_rows(team: Team, geometry: Geometry, cost: Any) -> tuple[Array, int]:
    """Halve a sample of the columns again and again, as the filter would, and follow some of the domains."""
    from parsmenkf.filters.halo import OwnObservations
    from parsmenkf.kernels.neighbours import build_tree, covering_boxes

    own, random = OwnObservations(geometry), np.random.default_rng(0)
    total, places, costs = sum(located.count for located in geometry.sets), [np.zeros((0, 4))], [np.zeros(0)]
    for located in geometry.sets:
        if size := min(-(-_SAMPLE * located.count // max(total, 1)), located.count):
            columns = np.sort(random.choice(located.count, size, replace=False))
            places.append(geometry.taper.embed(located.coords(columns), None))
            nearby = team.reduce(own.count_near(places[-1]).astype(float))
            costs.append(located.shape[1] * cost(nearby, located.shape[0]) * located.count / size)
    points, weights = np.concatenate(places), np.concatenate(costs)
    weights += weights.sum() / (16 * max(len(weights), 1))
    keys = points[:, :3] + 1e-6 * geometry.taper.straight_radius * random.random((len(points), 1))
    domains, rows = [np.arange(len(points))], np.zeros(DOUBLINGS + 1)
    for doubling in range(DOUBLINGS + 1):
        halves = []
        for domain in filter(len, domains):
            boxes = covering_boxes(build_tree(points[domain], domain, own.taper), _BOXES)
            rows[doubling] += len(own.rows_near(boxes)) * 2**doubling / len(domains)
            upper = Bisection(keys[domain], weights[domain], 2).owners(keys[domain]) > 0
            halves += [domain[~upper], domain[upper]]
        halves += [np.zeros(0, np.intp)] * (2 * len(domains) - len(halves))
        domains = [halves[k] for k in random.permutation(len(halves))[:_DOMAINS]]
    return team.reduce(rows), own.points.shape[1]
