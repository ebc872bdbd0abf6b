"""The matrix J + N' T G / a that is left of Newton's equations once the cones are eliminated."""

from typing import Any, NamedTuple

import numpy as np

from .._linalg import LARGEST_SMALL, Array, as_tensor, like_array, namespace
from ._maps import Linear

_LONG_ROW = 40  # entries, from which a row borders a sparse matrix and does not fill it


class WeightedRows(NamedTuple):
    """A diagonal, and a sum of B' diag(c) B."""

    diagonal: Array
    blocks: list[Linear]
    weights: list[Array]


def dense_matrix(J: Array, damping: Array, normals: WeightedRows, rows: WeightedRows) -> Array:
    like = as_tensor(damping) if J.shape[1] > LARGEST_SMALL // 2 else damping  # NumPy's calls cost less, its work more
    J = like_array(J, like)
    for left, right, c in zip(normals.blocks, rows.blocks, rows.weights, strict=True):
        J = like_array(left, like).swapaxes(1, 2) @ (like_array(c, like)[..., None] * like_array(right, like)) + J
    own = namespace(J).einsum("ijj->ij", J)  # a view
    own += like_array(rows.diagonal + damping, like)
    return J


def sparse_matrix(J: Linear, damping: Array, normals: WeightedRows, rows: WeightedRows) -> tuple[Any, np.ndarray]:
    """With the long rows as a border, and their weights' signs. Negative ones come first: it is quasi-definite."""
    from scipy import sparse

    right = sparse.csr_array(sparse.vstack(rows.blocks))
    left = right if normals is rows else sparse.csr_array(sparse.vstack(normals.blocks))
    c = np.nan_to_num(np.concatenate(rows.weights, None), posinf=0, neginf=0)  # a failed item must not spoil the others
    is_long = np.diff(left.indptr) * np.diff(right.indptr) > _LONG_ROW**2
    K = J + sparse.diags_array(np.nan_to_num(rows.diagonal + damping, nan=1, posinf=1).ravel())
    K = K + left.T @ (sparse.diags_array(c * ~is_long) @ right)
    long = np.flatnonzero(is_long)[c[is_long].argsort()]
    signs = np.sign(c[long])
    if len(long):
        roots = abs(c[long]) ** 0.5
        top = (sparse.diags_array(roots) @ left[long]).T
        K = sparse.bmat([[K, top], [sparse.diags_array(-signs * roots) @ right[long], sparse.eye_array(len(long))]])
    return K.tocoo(), signs
