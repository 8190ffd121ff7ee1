"""The observation error covariance R = L L^T. Its methods work in place, along an array's last axis."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parsmenkf.kernels.arrays import Array, Indices, Mask, pieces, row_pieces

_LARGEST_BATCHED = 64  # a larger block is worth a LAPACK call of its own


@dataclass(frozen=True)
class Diagonal:
    variances: Array
    rejected: Mask | None = None

    @property
    def _weights(self) -> Array:
        weights = 1 / np.sqrt(self.variances)
        return weights if self.rejected is None else np.where(self.rejected, 0, weights)

    def whiten(self, x: Array, factor: float = 1.0) -> None:
        """x <- factor L^-1 x, and zero at rejected observations."""
        x *= self._weights * factor

    def unwhiten(self, x: Array) -> None:
        """x <- L x."""
        x *= np.sqrt(self.variances)

    def unwhiten_solution(self, z: Array) -> None:
        """z <- L^-T z, which turns the solution of a whitened system into that of the original."""
        z *= self._weights

    def whiten_draws(self, normals: Array) -> None:
        """Turn standard normals into whitened draws from R as it was before any rejection."""

    def without(self, rejected: Mask) -> "Diagonal":
        return replace(self, rejected=rejected)

    def part(self, rows: slice) -> "Diagonal":
        if rows == slice(0, len(self.variances)):
            return self
        return Diagonal(self.variances[rows], None if self.rejected is None else self.rejected[rows])

    def cut(self, row: int) -> int:
        """Return the first place at or after `row` where R can be split."""
        return row

    def log_det(self) -> float:
        return float(
            np.log(self.variances if self.rejected is None else self.variances[~self.rejected]).sum()
        )


@dataclass(frozen=True)
class BlockGroup:
    """All blocks of one size, so that a million small blocks cost a few array operations."""

    starts: Indices  # (blocks,), ascending
    roots: Array  # (blocks, size, size), lower triangular

    @property
    def size(self) -> int:
        return self.roots.shape[1]

    @property
    def rows(self) -> Indices:
        return self.starts[:, None] + np.arange(self.size)

    def multiply(self, x: Array) -> None:
        self._transform(x, self.roots)

    def solve(self, x: Array, transposed: bool) -> None:
        if self.size <= _LARGEST_BATCHED:
            self._transform(x, self._inverses.mT if transposed else self._inverses)
            return
        from scipy.linalg import solve_triangular

        for start, root in zip(self.starts, self.roots, strict=True):
            part = x[..., start : start + self.size]
            part[...] = solve_triangular(root, part.T, int(transposed), lower=True, check_finite=False).T

    @cached_property
    def _inverses(self) -> Array:
        # Forward substitution keeps its accuracy when a block's variances span many decades.
        inverses = np.zeros_like(self.roots)
        for i in range(self.size):
            inverses[:, i] = -np.einsum("bj,bjk->bk", self.roots[:, i, :i], inverses[:, :i])
            inverses[:, i, i] = 1
            inverses[:, i] /= self.roots[:, i, i, None]
        return inverses

    def _transform(self, x: Array, matrices: Array) -> None:
        by_row, rows = np.atleast_2d(x).T, self.rows
        for blocks in row_pieces(len(rows), self.size * by_row.shape[1]):
            by_row[rows[blocks]] = matrices[blocks] @ by_row[rows[blocks]]


@dataclass(frozen=True)
class BlockDiagonal:
    """Correlated errors. A full matrix is one block. The methods are those of Diagonal."""

    groups: list[BlockGroup]
    variances: Array
    rejected: Mask | None = None
    unscreened: "BlockDiagonal | None" = None

    @classmethod
    def of(cls, groups: list[BlockGroup]) -> "BlockDiagonal":
        variances = np.empty(sum(len(group.starts) * group.size for group in groups))
        for group in groups:
            variances[group.rows] = np.einsum("bij,bij->bi", group.roots, group.roots)
        return cls(groups, variances)

    def whiten(self, x: Array, factor: float = 1.0) -> None:
        x *= factor if self.rejected is None else factor * ~self.rejected
        for group in self.groups:
            group.solve(x, transposed=False)

    def unwhiten(self, x: Array) -> None:
        for group in self.groups:
            group.multiply(x)

    def unwhiten_solution(self, z: Array) -> None:
        for group in self.groups:
            group.solve(z, transposed=True)

    def whiten_draws(self, normals: Array) -> None:
        if self.unscreened is not None:
            self.unscreened.unwhiten(normals)
            self.whiten(normals)

    def without(self, rejected: Mask) -> "BlockDiagonal":
        """Cut each rejected observation loose from its block. The rest keep their marginal covariance."""
        groups = []
        for group in self.groups:
            gone = rejected[group.rows]
            hit = np.flatnonzero(gone.any(axis=1))
            kept = group.roots[hit] * ~gone[hit, :, None]
            roots = group.roots.copy()
            roots[hit] = np.linalg.cholesky(kept @ kept.mT + gone[hit, :, None] * np.eye(group.size))
            groups.append(BlockGroup(group.starts, roots))
        return BlockDiagonal(groups, self.variances, rejected, self)

    def part(self, rows: slice) -> "BlockDiagonal":
        if rows == slice(0, len(self.variances)):
            return self
        groups = []
        for group in self.groups:
            first, last = np.searchsorted(group.starts, [rows.start, rows.stop])
            if first < last:
                groups.append(BlockGroup(group.starts[first:last] - rows.start, group.roots[first:last]))
        rejected = None if self.rejected is None else self.rejected[rows]
        return BlockDiagonal(
            groups, self.variances[rows], rejected, self.unscreened and self.unscreened.part(rows)
        )

    def cut(self, row: int) -> int:
        return int(self._edges[np.searchsorted(self._edges, row)])

    def log_det(self) -> float:
        return float(sum(2 * np.log(np.einsum("bii->bi", group.roots)).sum() for group in self.groups))

    @cached_property
    def _edges(self) -> Indices:
        return np.sort(np.concatenate([*(group.starts for group in self.groups), [len(self.variances)]]))


Covariance = Diagonal | BlockDiagonal


def whole_blocks(covariance: Covariance, rows: int) -> list[slice]:
    """Cut the observations into pieces of about `rows` that split no block."""
    if len(covariance.variances) <= rows:
        return pieces(len(covariance.variances), rows)
    cut = covariance.cut
    parts = (slice(cut(part.start), cut(part.stop)) for part in pieces(len(covariance.variances), rows))
    return [part for part in parts if part.start < part.stop]


def concatenate(parts: list[Covariance]) -> Covariance:
    """Return the covariance of several independent sets of observations."""
    if all(isinstance(part, Diagonal) for part in parts):
        return Diagonal(np.concatenate([part.variances for part in parts]))
    groups, first = [], 0
    for part in parts:
        rows = len(part.variances)
        if isinstance(part, Diagonal):
            groups.append(BlockGroup(first + np.arange(rows), np.sqrt(part.variances)[:, None, None]))
        else:
            groups += [BlockGroup(first + group.starts, group.roots) for group in part.groups]
        first += rows
    return BlockDiagonal.of(groups)
