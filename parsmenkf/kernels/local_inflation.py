"""What the observations near each location say about lambda, the factor on its prior covariance.

For taper weights w, whitened innovations d and variances s^2, and e = lambda s^2 + 1:

    score = sum w (s^2 / e) (d^2 / e - 1) / 2        information = sum w (s^2 / e)^2 / 2
"""

import numpy as np

from parsmenkf.kernels.arrays import Array, Indices
from parsmenkf.kernels.compiled import compiled
from parsmenkf.kernels.neighbours import LEAF, Tree, enclose, search, weight


@compiled
def sum_evidence(
    tree: Tree, variances: Array, d: Array, points: Array, order: Indices, squares: Array, sums: Array
) -> None:
    """Add the score and the information of the locations in `order` to the (2, locations) `sums`."""
    found, box, group = np.empty(len(tree.points) + 1, np.intp), np.empty(8), np.empty((LEAF, 4))
    for first in range(0, len(order), LEAF):
        locations = order[first : first + LEAF]
        for i in range(len(locations)):
            for axis in range(4):
                group[i, axis] = points[locations[i], axis]
        enclose(group, 0, len(locations), box)
        for k in range(search(tree, box, found)):
            row = tree.labels[found[k]]
            for i in range(len(locations)):
                w = weight(group, i, tree.points, found[k], tree.taper)
                if w > 0:
                    expected = squares[locations[i]] * variances[row] + 1
                    share = variances[row] / expected
                    sums[0, locations[i]] += w * share * (d[row] ** 2 / expected - 1) / 2
                    sums[1, locations[i]] += w * share * share / 2
