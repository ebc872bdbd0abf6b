"""Vectors (items, size) in float64, and their matrices: a dense stack, or SciPy's with a block for each item."""

from typing import Any, TypeAlias

import numpy as np

from .._core import cast
from .._linalg import Array, Matrix, as_dense, as_entries, as_numpy, as_tensor, cast_array, namespace, stack_times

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


def read(*numbers: Array) -> list[np.ndarray]:
    """Numbers for each item, brought to the host in one transfer."""
    if isinstance(numbers[0], np.ndarray):
        return list(numbers)
    return np.hsplit(as_numpy(namespace(numbers[0]).concatenate(numbers, 1)), len(numbers))


def sent(numbers: np.ndarray, like: Array) -> Array:
    """The inverse, which does not wait for the device."""
    return numbers if isinstance(like, np.ndarray) else cast(as_tensor(numbers), like)


def chosen(flags: np.ndarray, new: Array, old: Array) -> Array:
    return new if flags.all() else namespace(new).where(sent(flags, new) > 0, new, old)


def flat(pieces: list[Array]) -> Array:
    """Arrays with a first axis of items, end to end."""
    if len(pieces) == 1:
        return pieces[0].reshape(len(pieces[0]), -1)
    return namespace(pieces[0]).concatenate([piece.reshape(len(piece), -1) for piece in pieces], 1)


def transposed(A: Linear) -> Linear:
    return A.swapaxes(1, 2) if A.ndim == 3 else A.T
