"""The shift that makes a Newton step's problem monotone, so that the steps lead to minima and away from saddles.

For one player it is the correction of the inertia of Waechter and Biegler (2006).
"""

from typing import Any

import numpy as np
import torch

from .._linalg import Array, as_numpy, as_tensor, total
from ._condensed import WeightedRows, dense_matrix, sparse_matrix
from ._maps import times
from ._model import probes_like
from ._point import Point
from ._systems import eliminated_slopes, weighted_rows

_FLAT = {torch.float32: 1e-4, torch.float64: 1e-6}  # of the stiffness: a lesser curvature may be rounding
_PROBES = 4
_ROUNDING = 30  # times eps: what rounding may leave of a sum that is zero
_LADDER = 4.0 ** np.arange(12)  # times that: the shifts that are tried on a sparse matrix


def may_be_convex(point: Point, eps: float) -> Array:
    """Whether <y, c> shows no negative curvature, along a few directions."""
    H = point.model.H
    is_convex = point.scales.size > 0
    if H is None:
        return is_convex
    for probe in probes_like(point.x, _PROBES):
        d = probe * point.scales.sizes
        is_convex = is_convex & (total(d * times(H, d)) >= -_ROUNDING * eps * total(abs(d) * times(abs(H), abs(d))))
    return is_convex


def negative_curvature(point: Point, is_each_alone: np.ndarray) -> np.ndarray:
    """Its size along the constraints, over the stiffness. `is_each_alone` counts only moves of one player."""
    program = point.program
    players = program.field.players
    if players is None or not (program.rows.m and program.is_listed) or point.model.products:
        return np.zeros(is_each_alone.shape)
    rows = weighted_rows(point, eliminated_slopes(point), point.model.normals)
    flat = _FLAT[program.field.anchor.dtype]
    if program.is_sparse:
        return _by_pivots(point, rows, players, is_each_alone, flat)
    K = as_tensor(dense_matrix(point.model.jacobian, 0 * point.x, rows, rows))
    scale = as_tensor(point.scales.stiffness) ** -0.5
    K = ((K + K.mT) / 2 * scale[:, None] * scale[..., None]).nan_to_num(0, 0, 0)
    if players.any() and is_each_alone.any():
        K = K * as_tensor((players[:, None] == players) | ~is_each_alone[..., None]).to(K.device)
    if not torch.linalg.cholesky_ex(K + flat * torch.eye(K.shape[1], device=K.device)).info.any():
        return np.zeros(is_each_alone.shape)
    least = as_numpy(torch.linalg.eigvalsh(K)[:, :1])
    return -least * (least < -flat)


def _by_pivots(
    point: Point, rows: WeightedRows, players: np.ndarray, is_each_alone: np.ndarray, flat: float
) -> np.ndarray:
    """The pivots have the signs of the eigenvalues, by Sylvester's law. A bordered row adds one of known sign."""
    from scipy import sparse

    items, n = point.x.shape
    K, signs = sparse_matrix(point.model.jacobian, 0 * point.x, rows, rows)
    is_inside = (K.row < items * n) & (K.col < items * n)
    is_dropped = is_inside & (players[K.row % n] != players[K.col % n]) & is_each_alone[K.row // n % items, 0]
    flips = np.r_[np.ones(items * n), np.where(signs > 0, -1.0, 1.0)]
    K = sparse.coo_array((np.nan_to_num(K.data) * flips[K.row] * ~is_dropped, (K.row, K.col)), K.shape).tocsr()
    K = (K + K.T) / 2
    # A bordered row belongs to the item of its first entry, which is its own diagonal one if it has no other.
    owners = np.r_[np.arange(items * n), K.indices[K.indptr[items * n : -1]]] // n % items
    expected = np.bincount(owners, flips < 0, items)
    found = np.zeros((items, 1))
    for shift in flat * _LADDER:
        diagonal = np.r_[(shift * point.scales.stiffness).ravel(), 0 * signs]
        is_curved = np.bincount(owners, _pivots(K + sparse.diags_array(diagonal)) <= 0, items) > expected
        if not is_curved.any():
            break
        found[is_curved] = 2 * shift  # between this one and the next
    return found


def _pivots(K: Any) -> np.ndarray:
    from scipy.sparse.linalg import splu

    try:
        factors = splu(K.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:  # a pivot is zero
        return np.zeros(K.shape[0])
    return factors.U.diagonal()[factors.perm_c]
