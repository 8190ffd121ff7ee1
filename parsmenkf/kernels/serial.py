"""One observation at a time. Each leaves a record [r | c] of 2 N numbers, to be replayed on other values:

    x += w (r . anomalies of x) c,      w the taper's weight

For whitened predictions less the observed value, with mean u, anomalies h and q = 1 / (1 + var h):

    r = h / (N - 1)        eakf:  c = -q u - q h / (1 + sqrt q)        enkf-serial:  c = q (e - u - h)

Nothing divides by the variance, so an observation with no spread changes nothing.
"""

import math

import numpy as np

from parsmenkf.kernels.arrays import Array, Indices, Mask
from parsmenkf.kernels.compiled import compiled, internal, vectorized
from parsmenkf.kernels.neighbours import Tree, in_reach


@vectorized
def _replay(x: Array, regressed: Array, record: Array, weight: float) -> None:
    members, origin, product = len(x), regressed[0], 0.0
    for j in range(members):
        product += (regressed[j] - origin) * record[j]
    changes = record[members:]
    for j in range(members):
        x[j] += weight * product * changes[j]


@internal
def _make_record(predicted: Array, noise: Array, record: Array) -> None:
    members, mean, variance = len(predicted), 0.0, 0.0
    for j in range(members):
        mean += (predicted[j] - predicted[0]) / members
    for j in range(members):
        record[j] = predicted[j] - predicted[0] - mean
        variance += record[j] ** 2 / (members - 1)
    q, mean = 1 / (1 + variance), mean + predicted[0]
    for j in range(members):
        own = noise[j] - record[j] if len(noise) else -record[j] / (1 + math.sqrt(q))
        record[members + j] = q * (own - mean)
        record[j] /= members - 1


@compiled
def assimilate_in_turn(predicted: Array, noise: Array, points: Array, tree: Tree, records: Array) -> None:
    """Make the records of (K, N) predictions in order, each after the earlier ones that reach it.

    The tree's labels are the rows of `predicted`.
    """
    room = len(tree.points) + 1
    found, labels, weights = np.empty(room, np.intp), np.empty(room, np.intp), np.empty(room)
    for i in range(len(predicted)):
        for k in range(in_reach(tree, points, i, found, labels, weights)):
            if labels[k] >= i:
                break
            _replay(predicted[i], predicted[i], records[labels[k]], weights[k])
        _make_record(predicted[i], noise[i], records[i])


@compiled
def replay_locations(
    values: Array,
    reached: Mask,
    points: Array,
    order: Indices,
    tree: Tree,
    records: Array,
    inflation: float,
    in_turn: bool,
) -> None:
    """Inflate and update (values, locations, N) in place, at the locations in `order` that are reached.

    The tree's labels are rows of `records`. Unless `in_turn`, every record regresses the prior.
    """
    room, members = len(tree.points) + 1, values.shape[2]
    found, labels, weights = np.empty(room, np.intp), np.empty(room, np.intp), np.empty(room)
    prior, x = np.empty(members), np.empty(members)
    for i in order:
        count = in_reach(tree, points, i, found, labels, weights)
        reached[i] = count > 0
        for value in range(len(values) if count else 0):
            row, mean = values[value, i], 0.0
            origin = row[0]  # working on differences keeps a large mean out of the many small sums
            for j in range(members):
                mean += (row[j] - origin) / members
            for j in range(members):
                prior[j] = x[j] = row[j] - origin + (inflation - 1) * (row[j] - origin - mean)
            for k in range(count):
                _replay(x, x if in_turn else prior, records[labels[k]], weights[k])
            for j in range(members):
                row[j] = origin + x[j]


@compiled
def replay_everywhere(values: Array, records: Array) -> None:
    """Update (rows, N) values in place by all records in turn, with weight 1."""
    for record in records:
        for row in values:
            _replay(row, row, record, 1.0)


@compiled
def assimilate_unlocalized(predicted: Array, noise: Array, transform: Array) -> None:
    """Take (K, N) predictions in order through the N x N transform so far, and update that instead."""
    members = len(transform)
    current, record = np.empty(members), np.empty((1, 2 * members))
    for i in range(len(predicted)):
        for j in range(members):
            current[j] = predicted[i, 0]
        for k in range(1, members):
            difference = predicted[i, k] - predicted[i, 0]
            for j in range(members):
                current[j] += difference * transform[k, j]
        _make_record(current, noise[i], record[0])
        replay_everywhere(transform, record)
