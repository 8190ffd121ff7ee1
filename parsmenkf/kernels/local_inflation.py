"""What the observations near each location say about lambda, the factor on its prior covariance.

For taper weights w, whitened innovations d and variances s^2, and e = lambda s^2 + 1:

    score = sum w (s^2 / e) (d^2 / e - 1) / 2        information = sum w (s^2 / e)^2 / 2
"""

from parsmenkf.kernels.arrays import Array, Indices
from parsmenkf.kernels.compiled import compiled
from parsmenkf.kernels.lanes import WIDTH, address, aligned, as_numbers, as_vector, if_below, splat
from parsmenkf.kernels.local_solve import in_lanes
from parsmenkf.kernels.neighbours import GROUP, Tree, near_group, room_to_search, weight


def sum_evidence(
    tree: Tree, variances: Array, d: Array, points: Array, order: Indices, squares: Array, sums: Array
) -> None:
    """Put the score and the information of the locations in `order` into the (2, locations) `sums`."""
    _sum(tree, variances, d, points, order, squares, sums, aligned(GROUP + 2), room_to_search(tree))


@compiled
def _sum(
    tree: Tree,
    variances: Array,
    d: Array,
    points: Array,
    order: Indices,
    squares: Array,
    sums: Array,
    space: Array,
    found: Indices,
) -> None:
    group, width = as_vector(address(space)), tree.points.shape[1]
    spare = group + GROUP
    for first in range(0, len(order), WIDTH):
        locations, lanes = address(order) + first, min(len(order) - first, WIDTH)
        square = in_lanes(address(squares), locations, lanes, spare)
        score = information = splat(0.0)
        for k in range(near_group(tree, address(points), locations, lanes, group, address(found))):
            row = tree.labels[found[k]]
            w = weight(group, address(tree.points) + found[k] * width, width, address(tree.taper))
            expected = square * variances[row] + 1.0
            share = variances[row] / expected
            score += if_below(0.0, w, w * share * (d[row] * d[row] / expected - 1.0), 0.0)
            information += if_below(0.0, w, w * share * share, 0.0)
        spare[0], spare[1] = 0.5 * score, 0.5 * information
        for lane in range(lanes):
            sums[0, locations[lane]] = as_numbers(spare)[lane]
            sums[1, locations[lane]] = as_numbers(spare)[WIDTH + lane]
