"""Checks of a caller's arrays. None of them communicates."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsmenkf.api.labels import check_order
from parsmenkf.errors import InputError
from parsmenkf.kernels.arrays import Array, Indices, first_non_finite
from parsmenkf.kernels.covariance import BlockDiagonal, BlockGroup, Covariance, Diagonal
from parsmenkf.observations.operators import Function, Given, Linear, Operator, Select


def real_array(given: Any, name: str, finite: bool = True, keep_type: bool = False) -> NDArray[Any]:
    """Return the argument as float64, or with `keep_type` as any real type, without a copy if possible."""
    if type(given) not in (np.ndarray, float) and _is_masked(given):
        raise InputError(f"{name} has masked entries. Leave those rows out, or fill them.")
    try:
        array = np.asarray(given)
    except (ValueError, TypeError):
        raise InputError(f"{name} is ragged. It must be a rectangular array of real numbers.") from None
    if array.dtype.kind not in "fiu":
        hint = " For a mask, give np.flatnonzero(mask)." if array.dtype == bool else ""
        raise InputError(f"{name} must hold real numbers, not {array.dtype}.{hint}")
    if not keep_type:
        array = array.astype(np.float64, copy=not array.flags.aligned)  # MPI and compiled code need that
    if finite and (place := first_non_finite(array)) is not None:
        where = f"{name}{list(place) or ''}"
        raise InputError(f"{where} is {array[place]}, but must be finite. Replace it, or leave it out.")
    return array


def _is_masked(given: Any) -> bool:
    listed = isinstance(given, list | tuple) and np.ma.MaskedArray in set(map(type, given))
    return np.ma.is_masked(given) or (listed and any(map(np.ma.is_masked, given)))


def matrix(given: Any, name: str, rows: int | None = None, columns: int | None = None) -> NDArray[Any]:
    check_order(given, name, "state or observations", "members")
    array = real_array(given, name, keep_type=True)
    if array.ndim != 2 or rows not in (None, len(array)) or columns not in (None, array.shape[1]):
        wanted = f"({'rows' if rows is None else rows}, {'members' if columns is None else columns})"
        raise InputError(f"{name} has shape {array.shape}, but must be {wanted}, with members as columns.")
    return array


def state_indices(given: Any, name: str, n_state: int) -> Indices:
    real_array(given, name, keep_type=True)
    indices = np.asarray(given)
    if indices.ndim != 1 or (indices.size and indices.dtype.kind == "f"):
        raise InputError(f"{name} must be a list of integer state indices. Give a matrix two dimensions.")
    if len(indices) and not 0 <= np.minimum.reduce(indices) <= np.maximum.reduce(indices) < n_state:
        outside = np.flatnonzero((indices < 0) | (indices >= n_state))
        raise InputError(
            f"{name}[{outside[0]}] is {indices[outside[0]]}, but state indices run from 0 to {n_state - 1}. "
            "The state runs down the ensemble's rows, and its members are columns."
        )
    return indices.astype(np.intp, copy=False)


def operator_of(given: Any, predicted: Any, n_obs: int, n_state: int, n_members: int) -> Operator:
    if (given is None) == (predicted is None):
        raise InputError("Give either operator or predicted, and not both.")
    if predicted is not None:
        return Given(matrix(predicted, "predicted", n_obs, n_members))
    if callable(given):
        return Function(lambda members: _call(given, members, n_obs))
    operator: Operator
    if hasattr(given, "tocsr"):
        operator = Linear(given.tocsr())
        if np.iscomplexobj(operator.matrix.data) or not np.isfinite(operator.matrix.data).all():
            raise InputError("operator must hold finite real numbers. Replace its other entries.")
        shape = given.shape
    elif real_array(given, "operator", finite=False, keep_type=True).ndim == 1:
        operator = Select(state_indices(given, "operator", n_state))
        if len(operator.indices) != n_obs:
            raise InputError(
                f"operator lists {len(operator.indices)} state indices, but there are {n_obs} values. "
                "Give one index for each, or a matrix with two dimensions."
            )
        shape = (n_obs, n_state)
    else:
        check_order(given, "operator", "observations", "state")
        operator = Linear(real_array(given, "operator"))
        shape = operator.matrix.shape
    if shape != (n_obs, n_state):
        raise InputError(
            f"operator has shape {shape}, but {n_obs} values and {n_state} state rows need {n_obs, n_state}."
        )
    return operator


def covariance_of(given: Any, n_obs: int) -> Covariance:
    """Read R: a variance, variances, a full matrix, or diagonal blocks as a list or a 3-D array."""
    if hasattr(given, "tocsr"):
        raise InputError("covariance cannot be a sparse matrix. Give its variances, or a list of its blocks.")
    if isinstance(given, list | tuple) and _holds_blocks(given):
        return _from_blocks(_stacks_by_size(given), n_obs, lambda i: f"block {i} of covariance")
    array = real_array(given, "covariance")
    if array.ndim in (2, 3):
        stack = array.reshape(-1 if array.size else 0, *array.shape[-2:])
        name = "covariance" if array.ndim == 2 else "block {} of covariance"
        return _from_blocks([(np.arange(len(stack)), stack)], n_obs, name.format)
    if array.ndim and array.shape != (n_obs,):
        raise InputError(f"covariance has shape {array.shape}, but there are {n_obs} observations.")
    if array.size and not np.minimum.reduce(array, None) > 0:
        place = np.argmin(array > 0)
        raise InputError(
            f"covariance{f'[{place}]' if array.ndim else ''} is {array.flat[place]:g}, but a variance must "
            "be positive. Give the squared error, or leave the observation out."
        )
    return Diagonal(array if array.ndim else np.full(n_obs, array))


def _call(function: Callable[[Array], Any], members: NDArray[Any], n_obs: int) -> Array:
    if not members.shape[1]:
        return np.empty((n_obs, 0))
    view = np.asarray(members, np.float64).view()
    view.flags.writeable = False  # the ensemble is an input, and stays as it is
    return matrix(function(view), "The operator's result", n_obs, members.shape[1])


def _holds_blocks(items: list[Any] | tuple[Any, ...]) -> bool:
    if set(map(type, items)) <= {float, int, np.float64}:
        return False
    return any(real_array(item, "A block of covariance", finite=False).ndim == 2 for item in items)


def _stacks_by_size(blocks: list[Any] | tuple[Any, ...]) -> list[tuple[Indices, Array]]:
    """Return for each size the blocks' numbers and their stack, with no Python loop over valid blocks."""
    try:
        sizes = np.fromiter(map(len, blocks), np.intp, len(blocks))
    except TypeError:  # a bare variance among the blocks
        blocks = [np.atleast_2d(block) for block in blocks]
        sizes = np.fromiter(map(len, blocks), np.intp, len(blocks))
    stacks = []
    for size in np.unique(sizes):
        numbers = np.flatnonzero(sizes == size)
        chosen = itemgetter(*numbers.tolist())(blocks) if len(numbers) > 1 else [blocks[numbers[0]]]
        try:
            stack = real_array(chosen, "covariance")
        except InputError:
            stack = np.empty(0)
        if stack.shape != (len(numbers), size, size):
            for number in numbers:
                shape = real_array(blocks[number], f"covariance[{number}]").shape
                if shape != (size, size):
                    raise InputError(f"block {number} of covariance has shape {shape}, but must be square.")
        stacks.append((numbers, stack))
    return stacks


def _from_blocks(stacks: list[tuple[Indices, Array]], n_obs: int, name: Callable[[int], str]) -> Covariance:
    sizes = np.zeros(sum(len(numbers) for numbers, _ in stacks), np.intp)
    for numbers, stack in stacks:
        sizes[numbers] = stack.shape[1]
        if stack.shape[1] != stack.shape[2]:
            raise InputError(f"{name(0)} has shape {stack.shape[1:]}, but must be square.")
    if sizes.sum() != n_obs:
        raise InputError(f"covariance covers {sizes.sum()} observations, but there are {n_obs}.")
    starts, variances, groups, correlated = np.cumsum(sizes) - sizes, np.empty(n_obs), [], False
    for numbers, stack in stacks:
        if stack.size:
            groups.append(BlockGroup(starts[numbers], _roots(stack, numbers, name)))
            variances[groups[-1].rows] = np.einsum("bii->bi", stack)
            correlated |= np.count_nonzero(stack) > len(stack) * stack.shape[1]
    return BlockDiagonal(groups, variances) if correlated else Diagonal(variances)


def _roots(stack: Array, numbers: Indices, name: Callable[[int], str]) -> Array:
    scale = np.sqrt(np.abs(np.einsum("bii->bi", stack)))
    skew = (np.abs(stack - stack.mT) > 1e-10 * scale[:, :, None] * scale[:, None]).any(axis=(1, 2))
    if skew.any():
        raise InputError(
            f"{name(numbers[skew.argmax()])} is not symmetric. Give both triangles, "
            "or (R + R.T) / 2 if rounding is the cause."
        )
    try:
        roots = np.asarray(np.linalg.cholesky(stack), np.float64)
        # A singular matrix can pass by rounding, with a pivot that is only noise.
        if (np.einsum("bii->bi", roots) ** 2 > 2e-15 * stack.shape[1] * scale**2).all():
            return roots
    except np.linalg.LinAlgError:
        pass
    if len(stack) == 1:
        raise InputError(
            f"{name(numbers[0])} is not positive definite. Check that its variances are positive and its "
            "correlations possible, or add a small variance to its diagonal."
        )
    half = len(stack) // 2  # one of the halves raises
    return np.concatenate(
        [_roots(stack[part], numbers[part], name) for part in (slice(half), slice(half, None))]
    )
