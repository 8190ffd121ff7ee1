"""Recursive coordinate bisection: compact regions of equal weight, one for each rank."""

import numpy as np

from parsmenkf.kernels.arrays import Array, Indices


class Bisection:
    """Made from a weighted sample of (count, axes) points. Cut k parts the ranks below k from the others."""

    def __init__(self, points: Array, weights: Array, ranks: int) -> None:
        self._axes, self._cuts = np.zeros(ranks, np.intp), np.zeros(ranks)
        regions = [(0, ranks, points, weights)]
        while regions:
            first, last, points, weights = regions.pop()
            if last - first > 1 and len(points):
                middle, axis = (first + last) // 2, np.ptp(points, axis=0).argmax()
                order = np.argsort(points[:, axis], kind="stable")
                sums = np.cumsum(weights[order])
                split = sums.searchsorted(sums[-1] * (middle - first) / (last - first), "right")
                self._axes[middle], self._cuts[middle] = axis, points[order[split], axis]
                for ends, part in (((first, middle), order[:split]), ((middle, last), order[split:])):
                    regions.append((*ends, points[part], weights[part]))

    def owners(self, points: Array) -> Indices:
        ranks, each = len(self._cuts), np.arange(len(points))
        first, last = np.zeros(len(points), np.intp), np.full(len(points), ranks)
        for _ in range((ranks - 1).bit_length()):
            middle = (first + last) // 2
            above = points[each, self._axes[middle]] >= self._cuts[middle]
            first, last = np.where(above, middle, first), np.where(above, last, middle)
        return first
