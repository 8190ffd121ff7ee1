"""Small dense algebra on 8 independent problems at once. No step branches on the data, so lanes stay in step.

A vector is an array of shape (length, 8). A symmetric matrix is its lower triangle, row after row, in
one such array: entry (i, j) is at i (i + 1) / 2 + j.
"""

import math
from functools import cache

import numpy as np

from parsmenkf.kernels.arrays import Array, Indices
from parsmenkf.kernels.compiled import inlined, internal
from parsmenkf.kernels.lanes import WIDTH, Lanes, copysign, load, splat, splat_at, sqrt, store

OCTAVES = 24  # the inverse square root serves spectra within [1, 2^OCTAVES]
MOST_TERMS = 36
PADDING = 3  # `combine` reads and writes up to this many entries too far


@inlined
def dot(x: Array, x_at: int, y: Array, y_at: int, length: int) -> Lanes:
    even = odd = splat(0.0)  # two sums hide the latency of a multiply-add
    for i in range(0, length - 1, 2):
        even += load(x, x_at + i) * load(y, y_at + i)
        odd += load(x, x_at + i + 1) * load(y, y_at + i + 1)
    if length % 2:
        even += load(x, x_at + length - 1) * load(y, y_at + length - 1)
    return even + odd


@inlined
def add_multiple(y: Array, y_at: int, factor: Lanes, x: Array, x_at: int, length: int) -> None:
    for i in range(length):
        store(y, y_at + i, load(y, y_at + i) + factor * load(x, x_at + i))


@internal
def combine(
    t: Array, terms: int, shared: Array, step_k: int, step_j: int, out: Array, at: int, count: int
) -> None:
    """out[at + j] = sum over k < terms of t[k] shared.flat[k step_k + j step_j], for j < count."""
    for j in range(0, count, 4):
        a = b = c = d = splat(0.0)
        place = j * step_j
        for k in range(terms):
            factor = load(t, k)
            a += factor * splat_at(shared, place)
            b += factor * splat_at(shared, place + step_j)
            c += factor * splat_at(shared, place + 2 * step_j)
            d += factor * splat_at(shared, place + 3 * step_j)
            place += step_k
        store(out, at + j, a)
        store(out, at + j + 1, b)
        store(out, at + j + 2, c)
        store(out, at + j + 3, d)


@internal
def cholesky(a: Array, size: int) -> None:
    """A = L L^T in place, with the reciprocals of L's diagonal on the diagonal."""
    for i in range(size):
        row = i * (i + 1) // 2
        for j in range(i):
            above = j * (j + 1) // 2
            store(a, row + j, (load(a, row + j) - dot(a, row, a, above, j)) * load(a, above + j))
        store(a, row + i, splat(1.0) / sqrt(load(a, row + i) - dot(a, row, a, row, i)))


@internal
def cholesky_solve(a: Array, size: int, x: Array) -> None:
    for i in range(size):
        row = i * (i + 1) // 2
        store(x, i, (load(x, i) - dot(a, row, x, 0, i)) * load(a, row + i))
    for i in range(size - 1, -1, -1):
        row = i * (i + 1) // 2
        value = load(x, i) * load(a, row + i)
        store(x, i, value)
        add_multiple(x, 0, splat(0.0) - value, a, row, i)


@internal
def tridiagonalize(a: Array, size: int, below: Array, work: Array) -> None:
    """A = Q T Q^T by Householder's reflections I - u u^T, from the last row up.

    T's diagonal stays on A's, below[i] = T[i, i - 1], and row i's own u replaces the rest of that row.
    """
    zero = splat(0.0)
    store(below, 0, zero)
    for i in range(size - 1, 0, -1):
        u = i * (i + 1) // 2
        last = load(a, u + i - 1)
        last += copysign(splat(1e-100), last)  # a zero row then needs no branch
        store(a, u + i - 1, last)
        norm = copysign(sqrt(dot(a, u, a, u, i)), last)
        store(below, i, zero - norm)
        store(a, u + i - 1, last + norm)
        scale = splat(1.0) / sqrt(norm * (last + norm))
        for r in range(i):
            store(a, u + r, load(a, u + r) * scale)
        for r in range(i):  # work = A u
            row, weight = r * (r + 1) // 2, load(a, u + r)
            total = load(a, row + r) * weight
            for c in range(r):
                entry = load(a, row + c)
                total += entry * load(a, u + c)
                store(work, c, load(work, c) + entry * weight)
            store(work, r, total)
        add_multiple(work, 0, splat(-0.5) * dot(a, u, work, 0, i), a, u, i)
        for r in range(i):
            row, weight, product = r * (r + 1) // 2, load(a, u + r), load(work, r)
            for c in range(r + 1):
                store(a, row + c, load(a, row + c) - weight * load(work, c) - product * load(a, u + c))


@internal
def reflect(a: Array, size: int, x: Array, transposed: bool) -> None:
    """x <- Q^T x or Q x, for the Q that `tridiagonalize` left in A."""
    if size < 2:
        return
    step, i = (-1, size - 1) if transposed else (1, 1)
    u = i * (i + 1) // 2
    product = dot(a, u, x, 0, i)
    for _ in range(size - 2):  # one pass applies a reflection and takes the next one's product
        following = (i + step) * (i + step + 1) // 2
        even = odd = splat(0.0)
        shared = min(i, i + step) // 2 * 2
        for r in range(0, shared, 2):
            first, second = (
                load(x, r) - product * load(a, u + r),
                load(x, r + 1) - product * load(a, u + r + 1),
            )
            store(x, r, first)
            store(x, r + 1, second)
            even += first * load(a, following + r)
            odd += second * load(a, following + r + 1)
        add_multiple(x, shared, splat(0.0) - product, a, u + shared, i - shared)
        i, u = i + step, following
        product = even + odd + dot(a, u + shared, x, shared, i - shared)
    add_multiple(x, 0, splat(0.0) - product, a, u, i)


@internal
def spectrum_octaves(a: Array, size: int, below: Array) -> int:
    """Return k such that no lane's T has an eigenvalue above 2^k, by Gershgorin's discs."""
    largest = 2.0
    for i in range(size):
        for lane in range(WIDTH):
            after = abs(below[i + 1, lane]) if i + 1 < size else 0.0
            largest = max(largest, a[i * (i + 3) // 2, lane] + abs(below[i, lane]) + after)
    return min(math.ceil(math.log2(largest)), OCTAVES)


@internal
def factor_shifted(a: Array, size: int, below: Array, shifts: Array, terms: int, pivots: Array) -> None:
    """pivots[i terms + j] is the reciprocal of pivot i of T + shifts[j] I."""
    for i in range(size):
        diagonal, square = load(a, i * (i + 3) // 2), load(below, i) * load(below, i)
        for j in range(terms):
            pivot = diagonal + splat_at(shifts, j)
            if i:
                pivot -= square * load(pivots, (i - 1) * terms + j)
            store(pivots, i * terms + j, splat(1.0) / pivot)


@internal
def solve_shifted(
    size: int, below: Array, pivots: Array, weights: Array, terms: int, x: Array, work: Array
) -> None:
    """x <- sum over j of weights[j] (T + shifts[j] I)^-1 x, with the pivots of `factor_shifted`."""
    for i in range(size):
        value, link = load(x, i), load(below, i)
        for at in range(i * terms, (i + 1) * terms):
            store(work, at, (value - link * load(work, at - terms) if i else value) * load(pivots, at))
    for i in range(size - 1, -1, -1):
        total = splat(0.0)
        for j in range(terms):
            at = i * terms + j
            value = load(work, at)
            if i + 1 < size:
                value -= load(below, i + 1) * load(pivots, at) * load(work, at + terms)
                store(work, at, value)
            total += splat_at(weights, j) * value
        store(x, i, total)


@cache
def inverse_root_table() -> tuple[Array, Indices]:
    """Return (table, terms): on [1, 2^k], z^(-1/2) = sum over j < terms[k] of w_j / (z + s_j) to 1e-14.

    table[k] holds the rows s, w and w / (1 + s). The sum is the midpoint rule for the integral of
    (2 / pi) dt / (t^2 + z) after the substitution t = sc(u), a Jacobi elliptic function.
    """
    from scipy.special import ellipj, ellipkm1

    table, terms = np.zeros((OCTAVES + 1, 3, MOST_TERMS)), np.zeros(OCTAVES + 1, np.intp)
    table[0, 1, 0] = 1  # one term with no shift: the plain inverse
    for k in range(1, OCTAVES + 1):
        top = 2.0**k
        half = math.ceil(math.log(4e14) * math.log(16 * top) / (4 * math.pi**2))
        step = ellipkm1(1 / top) / (2 * half)
        sn, cn, _, _ = ellipj((np.arange(half) + 0.5) * step, 1 - 1 / top)
        shifts = np.concatenate([(sn / cn) ** 2, top * (cn / sn) ** 2])  # the far half by symmetry
        weights = 2 / math.pi * step * np.sqrt((1 + shifts) * (1 + shifts / top))
        table[k, :, : 2 * half], terms[k] = (shifts, weights, weights / (1 + shifts)), 2 * half
    return table, terms
