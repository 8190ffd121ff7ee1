"""Small dense algebra on 8 independent problems at once. No step branches on the data, so lanes stay in step.

A symmetric matrix is its lower triangle, with entry (i, j) at i step + j.
"""

import math
from functools import cache

import numpy as np

from parsmenkf.kernels.arrays import Array, Indices
from parsmenkf.kernels.compiled import inlined, internal
from parsmenkf.kernels.lanes import Lanes, Numbers, Vector, absolute, copysign, if_below, splat, sqrt

OCTAVES = 24  # the inverse square root serves spectra within [1, 2^OCTAVES]
MOST_TERMS = 36
BLOCK = 4  # sums that are taken at once, to share their loads and hide the latency of a multiply-add


@inlined
def dot(x: Vector, y: Vector, length: int) -> Lanes:
    even = odd = splat(0.0)
    i = 0
    while i + 1 < length:
        even += x[i] * y[i]
        odd += x[i + 1] * y[i + 1]
        i += 2
    if i < length:
        even += x[i] * y[i]
    return even + odd


@inlined
def add_multiple(y: Vector, factor: Lanes, x: Vector, length: int) -> None:
    for i in range(length):
        y[i] += factor * x[i]


@internal
def combine(
    t: Vector, terms: int, shared: Numbers, step_k: int, step_j: int, out: Vector, count: int, add: bool
) -> None:
    """Set out[j] to, or add to it, the sum over k < terms of t[k] shared[k step_k + j step_j].

    j runs up to `count`, rounded up to a whole BLOCK.
    """
    for j in range(0, count, BLOCK):
        a = b = c = d = splat(0.0)
        place = shared + j * step_j
        for k in range(terms):
            factor = t[k]
            a += factor * place[0]
            b += factor * place[step_j]
            c += factor * place[2 * step_j]
            d += factor * place[3 * step_j]
            place += step_k
        if add:
            a, b, c, d = a + out[j], b + out[j + 1], c + out[j + 2], d + out[j + 3]
        out[j], out[j + 1], out[j + 2], out[j + 3] = a, b, c, d


@inlined
def _eliminate(t: Vector, t_step: int, x: Vector, pitch: int, length: int, at: int, scale: Lanes) -> None:
    """For a BLOCK of x that lie `pitch` apart: x[at] <- (x[at] - sum over k of t[k t_step] x[k]) scale."""
    second, third, fourth = x + pitch, x + 2 * pitch, x + 3 * pitch
    a, b, c, d = x[at], second[at], third[at], fourth[at]
    for k in range(length):
        factor = t[k * t_step]
        a -= factor * x[k]
        b -= factor * second[k]
        c -= factor * third[k]
        d -= factor * fourth[k]
    x[at], second[at], third[at], fourth[at] = a * scale, b * scale, c * scale, d * scale


@internal
def cholesky(a: Vector, step: int, size: int) -> None:
    """A = L L^T in place, with the reciprocals of L's diagonal on it. It spoils a BLOCK more rows."""
    for j in range(size):
        row = a + j * step
        row[j] = 1.0 / sqrt(row[j] - dot(row, row, j))
        for i in range(j + 1, size, BLOCK):
            _eliminate(row, 1, a + i * step, step, j, j, row[j])


@internal
def cholesky_solve(a: Vector, step: int, size: int, x: Vector, pitch: int) -> None:
    """x <- A^-1 x, for a BLOCK of x that lie `pitch` apart."""
    for i in range(size):
        _eliminate(a + i * step, 1, x, pitch, i, i, a[i * step + i])
    for i in range(size - 1, -1, -1):
        _eliminate(a + ((i + 1) * step + i), step, x + (i + 1), pitch, size - 1 - i, -1, a[i * step + i])


@internal
def tridiagonalize(a: Vector, step: int, size: int, below: Vector, work: Vector) -> Lanes:
    """A = Q T Q^T by Householder's reflections I - u u^T, from the last row up.

    T's diagonal stays on A's, below[i] = T[i, i - 1], and row i's own u replaces the rest of that row.
    Return a bound on the eigenvalues.
    """
    below[0] = below[size] = bound = splat(0.0)
    for i in range(size - 1, 0, -1):
        u = a + i * step
        u[i - 1] = last = u[i - 1] + copysign(1e-100, u[i - 1])  # a zero row then needs no branch
        norm = copysign(sqrt(dot(u, u, i)), last)
        below[i], u[i - 1] = 0.0 - norm, last + norm
        scale = 1.0 / sqrt(norm * (last + norm))
        for r in range(i):  # work = A u
            row, weight = a + r * step, u[r] * scale
            u[r], total = weight, row[r] * weight
            for c in range(r):
                entry = row[c]
                total += entry * u[c]
                work[c] += entry * weight
            work[r] = total
        add_multiple(work, -0.5 * dot(u, work, i), u, i)
        for r in range(i):
            row, weight, product = a + r * step, u[r], work[r]
            for c in range(r + 1):
                row[c] = row[c] - weight * work[c] - product * u[c]
    for i in range(size):  # Gershgorin's discs
        edge = a[i * step + i] + absolute(below[i]) + absolute(below[i + 1])
        bound = if_below(bound, edge, edge, bound)
    return bound


@internal
def reflect(a: Vector, step: int, size: int, x: Vector, direction: int) -> None:
    """x <- Q x for a `direction` of 1, or Q^T x for -1, with the Q that `tridiagonalize` left in A."""
    if size < 2:
        return
    i = 1 if direction > 0 else size - 1
    u = a + i * step
    product = dot(u, x, i)
    for _ in range(size - 2):  # one pass applies a reflection and takes the next one's product
        following, shared = u + direction * step, (i if direction > 0 else i - 1) & -2
        even = odd = splat(0.0)
        for r in range(0, shared, 2):
            x[r] = first = x[r] - product * u[r]
            x[r + 1] = second = x[r + 1] - product * u[r + 1]
            even += first * following[r]
            odd += second * following[r + 1]
        if shared < i:
            x[shared] -= product * u[shared]
        if shared + 1 < i:
            x[shared + 1] -= product * u[shared + 1]
        i, u = i + direction, following
        if shared < i:
            even += u[shared] * x[shared]
        if shared + 1 < i:
            odd += u[shared + 1] * x[shared + 1]
        product = even + odd
    add_multiple(x, 0.0 - product, u, i)


@internal
def factor_shifted(
    a: Vector, step: int, size: int, below: Vector, shifts: Numbers, terms: int, pivots: Vector
) -> None:
    """pivots[i terms + j] is the reciprocal of pivot i of T + shifts[j] I."""
    for i in range(size):
        diagonal, square = a[i * step + i], below[i] * below[i]
        for j in range(terms):
            pivot = diagonal + shifts[j]
            pivots[j] = 1.0 / (pivot - square * pivots[j - terms] if i else pivot)
        pivots += terms


@internal
def solve_shifted(
    size: int, below: Vector, pivots: Vector, weights: Numbers, terms: int, x: Vector, work: Vector
) -> None:
    """x <- sum over j of weights[j] (T + shifts[j] I)^-1 x, with the pivots of `factor_shifted`."""
    for i in range(size):
        value, link = x[i], below[i]
        for at in range(i * terms, (i + 1) * terms):
            work[at] = (value - link * work[at - terms] if i else value) * pivots[at]
    for i in range(size - 1, -1, -1):
        total, link = splat(0.0), below[i + 1]
        for j in range(terms):
            at = i * terms + j
            value = work[at]
            if i + 1 < size:
                work[at] = value = value - link * pivots[at] * work[at + terms]
            total += weights[j] * value
        x[i] = total


def _quarter_period(complement: float) -> float:
    """Return the complete elliptic integral K(1 - complement), by the arithmetic-geometric mean."""
    a, b = 1.0, math.sqrt(complement)
    for _ in range(10):
        a, b = (a + b) / 2, math.sqrt(a * b)
    return math.pi / (2 * a)


@cache
def inverse_root_table() -> tuple[Array, Indices]:
    """Return (table, terms): on [1, 2^k], z^(-1/2) = sum over j < terms[k] of w_j / (z + s_j) to 1e-14.

    table[k] holds the rows s, w and w / (1 + s). The sum is the midpoint rule for the integral of
    (2 / pi) dt / (t^2 + z) after the substitution t = sc(u), a Jacobi elliptic function. That is a ratio of
    theta series here, since importing SciPy's takes longer than most analyses.
    """
    table, terms = np.zeros((OCTAVES + 1, 3, MOST_TERMS)), np.zeros(OCTAVES + 1, np.intp)
    table[0, 1, 0] = 1  # one term with no shift: the plain inverse
    n = np.arange(-5, 6)[:, None]
    for k in range(1, OCTAVES + 1):
        top = 2.0**k
        half = math.ceil(math.log(4e14) * math.log(16 * top) / (4 * math.pi**2))
        period, u = _quarter_period(1 / top), (np.arange(half) + 0.5) / (2 * half)
        nome = math.exp(-math.pi * period / _quarter_period(1 - 1 / top))
        odd, even = (((-1.0) ** n * nome ** (m * (m - u))).sum(axis=0) for m in (n + 0.5, n))
        shifts = math.sqrt(top) * np.concatenate([odd / even, even / odd]) ** 2  # the far half by symmetry
        weights = period / (math.pi * half) * np.sqrt((1 + shifts) * (1 + shifts / top))
        table[k, :, : 2 * half], terms[k] = (shifts, weights, weights / (1 + shifts)), 2 * half
    return table, terms
