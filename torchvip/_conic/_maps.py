"""Matrices in float64, for vectors (items, size): a dense stack, or one SciPy matrix with a block for each item."""

from typing import Any, TypeAlias

import numpy as np

from .._linalg import Array, Matrix, as_dense, as_entries, as_numpy, cast_array, namespace, stack_times

Linear: TypeAlias = Any  # both kinds have `abs`, and `+` and `*` entry by entry


def linear_of(matrix: Matrix, like: Array, is_sparse: bool) -> Linear:
    if not is_sparse:
        stack = cast_array(as_dense(matrix), like)
        return stack if stack.ndim == 3 else stack[None]
    rows, columns, values, shape = as_entries(matrix)
    return sparse_blocks(as_numpy(rows), as_numpy(columns), cast_array(values, like), shape, len(like))


def sparse_blocks(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, shape: tuple[int, int], items: int) -> Any:
    from scipy import sparse

    height, width = shape
    numbers = np.arange(items)[:, None]
    places = (rows + height * numbers).ravel(), (columns + width * numbers).ravel()
    entries = np.broadcast_to(values, (items, len(rows))).ravel()
    return sparse.csr_array((entries, places), (items * height, items * width))


def times(A: Linear, x: Array) -> Array:
    if A.ndim == 3:
        return stack_times(A, x)
    return (A @ x.ravel()).reshape(len(x), -1)


def flat(pieces: list[Array]) -> Array:
    """Arrays with a first axis of items, end to end."""
    if len(pieces) == 1:
        return pieces[0].reshape(len(pieces[0]), -1)
    return namespace(pieces[0]).concatenate([piece.reshape(len(piece), -1) for piece in pieces], 1)


def transposed(A: Linear) -> Linear:
    return A.swapaxes(1, 2) if A.ndim == 3 else A.T
