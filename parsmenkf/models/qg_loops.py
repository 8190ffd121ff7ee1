"""The compiled loops of the quasi-geostrophic model.

A field is flat and includes its boundary, so that a stencil is one long loop that vectorizes. That loop also
writes to the side boundaries, which are then set back to zero. Its indices are unsigned, because numba's
test for a negative index would stop the vectorizer.
"""

import numpy as np

from parsmenkf.kernels.arrays import Array
from parsmenkf.kernels.compiled import compiled

# r / 12h^2, beta / 2h, froude, rkb, rkh / h^2, rkh2 / h^4
Weights = tuple[float, float, float, float, float, float]

_ONE = np.uint64(1)
_STRIP = 64  # rows in a product that is too small for OpenBLAS to thread, which could change its rounding


@compiled
def _multiply(rows: Array, matrices: Array, products: Array) -> None:
    for parity in range(2):
        for start in range(0, rows.shape[1], _STRIP):
            stop = start + _STRIP
            np.dot(rows[parity, start:stop], matrices[parity], products[parity, start:stop])


@compiled
def invert(q: Array, psi: Array, forward: Array, pivots: Array, backward: Array, work: Array) -> None:
    """Solve (lap - froude) psi = q: a sine transform along x, then each mode's tridiagonal system along y.

    With n interior points a side and m = (n + 1) / 2, odd modes see only x_j + x_(n+1-j) and even modes only
    x_j - x_(n+1-j). So a transform is two products of (n, m) by (m, m), and the solve takes 2 n^3 flops,
    a quarter of those of matrix transforms along both axes.

        forward, backward  (2, m, m)     the transform and its inverse
        pivots             (2, n, m)     reciprocal pivots of psi_(j-1) + diagonal psi_j + psi_(j+1) = q_j
        work               (2, 2, n, m)
    """
    _, n, half = pivots.shape
    width = np.uint64(n + 2)
    folded, modes = work[0], work[1]
    for row in range(n):
        first = np.uint64(row + 1) * width + _ONE
        last = first + np.uint64(n - 1)
        for j in range(np.uint64(half)):
            left, right = q[first + j], q[last - j]
            folded[0, row, j], folded[1, row, j] = left + right, left - right
    _multiply(folded, forward, modes)
    for parity in range(2):
        for j in range(half):
            modes[parity, 0, j] *= pivots[parity, 0, j]
        for row in range(1, n):
            here, below, pivot = modes[parity, row], modes[parity, row - 1], pivots[parity, row]
            for j in range(half):
                here[j] = (here[j] - below[j]) * pivot[j]
        for row in range(n - 2, -1, -1):
            here, above, pivot = modes[parity, row], modes[parity, row + 1], pivots[parity, row]
            for j in range(half):
                here[j] -= pivot[j] * above[j]
    _multiply(modes, backward, folded)
    for row in range(n):
        first = np.uint64(row + 1) * width + _ONE
        last = first + np.uint64(n - 1)
        for j in range(np.uint64(half)):
            psi[first + j] = folded[0, row, j] + folded[1, row, j]
        for j in range(np.uint64(half)):
            psi[last - j] = folded[0, row, j] - folded[1, row, j]


@compiled
def _zero_sides(field: Array, width: int) -> None:
    for edge in range(width, len(field), width):
        field[edge - 1] = field[edge] = 0.0


@compiled
def tendency(
    q: Array, psi: Array, weights: Weights, forcing: Array, width: int, work: Array, rate: Array
) -> None:
    """Write q_t into `rate`. `work` holds two fields with zero boundaries."""
    advection, drift, froude, bottom, laplacian, biharmonic = weights
    zeta, stress = work[0], work[1]
    w = np.uint64(width)
    start, stop = w + _ONE, np.uint64(len(q)) - w - _ONE
    for i in range(len(q)):
        zeta[i] = q[i] + froude * psi[i]
    # Both horizontal frictions are the Laplacian of one field, rkh zeta - rkh2 lap(zeta).
    for i in range(start, stop):
        around = zeta[i - _ONE] + zeta[i + _ONE] + zeta[i - w] + zeta[i + w]
        stress[i] = laplacian * zeta[i] - biharmonic * (around - 4 * zeta[i])
    _zero_sides(stress, width)
    for i in range(start, stop):
        around = stress[i - _ONE] + stress[i + _ONE] + stress[i - w] + stress[i + w]
        rate[i] = forcing[i] - bottom * zeta[i] + (around - 4 * stress[i])
    for i in range(start, stop):
        east, west, north, south = psi[i + _ONE], psi[i - _ONE], psi[i + w], psi[i - w]
        north_east, north_west = psi[i + w + _ONE], psi[i + w - _ONE]
        south_east, south_west = psi[i - w + _ONE], psi[i - w - _ONE]
        # The sum of Arakawa's three forms, collected by the neighbour of q that each term multiplies.
        jacobian = (
            q[i + _ONE] * ((north - south) + (north_east - south_east))
            - q[i - _ONE] * ((north - south) + (north_west - south_west))
            - q[i + w] * ((east - west) + (north_east - north_west))
            + q[i - w] * ((east - west) + (south_east - south_west))
        ) + (
            q[i + w + _ONE] * (north - east)
            + q[i + w - _ONE] * (west - north)
            + q[i - w + _ONE] * (east - south)
            + q[i - w - _ONE] * (south - west)
        )
        rate[i] -= advection * jacobian + drift * (east - west)
    _zero_sides(rate, width)


@compiled
def _pad(state: Array, field: Array, n: int) -> None:
    for row in range(n):
        for j in range(n):
            field[(row + 1) * (n + 2) + j + 1] = state[row * n + j]


@compiled
def _unpad(field: Array, state: Array, n: int) -> None:
    for row in range(n):
        for j in range(n):
            state[row * n + j] = field[(row + 1) * (n + 2) + j + 1]


@compiled
def advance(
    states: Array,
    steps: int,
    dt: float,
    weights: Weights,
    forcing: Array,
    forward: Array,
    pivots: Array,
    backward: Array,
) -> None:
    """Take classical Runge-Kutta steps with each row of `states`, in place."""
    _, n, half = pivots.shape
    fields, work = np.zeros((7, (n + 2) ** 2)), np.zeros((2, 2, n, half))
    q, stage, total, psi, rate = fields[0], fields[1], fields[2], fields[3], fields[4]
    for member in range(len(states)):
        _pad(states[member], q, n)
        for i in range(len(q)):
            stage[i] = total[i] = q[i]
        for _ in range(steps):
            for share, reach in ((dt / 6, dt / 2), (dt / 3, dt / 2), (dt / 3, dt)):
                invert(stage, psi, forward, pivots, backward, work)
                tendency(stage, psi, weights, forcing, n + 2, fields[5:], rate)
                for i in range(len(q)):
                    total[i] += share * rate[i]
                    stage[i] = q[i] + reach * rate[i]
            invert(stage, psi, forward, pivots, backward, work)
            tendency(stage, psi, weights, forcing, n + 2, fields[5:], rate)
            for i in range(len(q)):
                q[i] = stage[i] = total[i] = total[i] + dt / 6 * rate[i]
        _unpad(q, states[member], n)


@compiled
def stream_functions(states: Array, forward: Array, pivots: Array, backward: Array) -> Array:
    _, n, half = pivots.shape
    fields, work = np.zeros((2, (n + 2) ** 2)), np.zeros((2, 2, n, half))
    result = np.zeros(states.shape)
    for member in range(len(states)):
        _pad(states[member], fields[0], n)
        invert(fields[0], fields[1], forward, pivots, backward, work)
        _unpad(fields[1], result[member], n)
    return result
