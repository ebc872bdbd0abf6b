"""The semidefinite matrices, with all their entries. Between eigenvectors the slope is (p_i + p_j) / (r_i + r_j)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core import has_derivative, up_to_second_order, widest
from ..._linalg import Array, namespace
from ._base import Slope, Smoothed, lift


@dataclass(frozen=True)
class PositiveSemidefinite:
    size: int
    rank: int

    def project(self, v: Tensor, step: Tensor) -> Tensor:
        return without_negative_part(_square(v)).reshape(v.shape)

    def smoothed(self, v: Array, t: Array, step: Array) -> Smoothed:
        """The skew part of v is all normal."""
        xp = namespace(v)
        symmetric = _symmetric_part(_square(v))
        values, Q = xp.linalg.eigh(xp.where(xp.isfinite(symmetric), symmetric, 0.0))
        lifts, roots = lift(values, t)
        positive = values.clip(0)
        diagonals = xp.stack([positive + lifts, values - positive - lifts, 2 * t / roots])
        point, normal, drift = ((Q * diagonals[..., None, :]) @ Q.swapaxes(-1, -2)).reshape(3, *v.shape)
        between = (1 + (values[..., None] + values[..., None, :]) / (roots[..., None] + roots[..., None, :])) / 2

        def slope() -> Slope:
            pairs = Q.swapaxes(-1, -2)[..., :, None, :, None] * Q.swapaxes(-1, -2)[..., None, :, None, :]
            return Slope(0 * t, _symmetric_part(pairs).reshape(*v.shape, -1), between.reshape(v.shape))

        def slope_times(u: Array) -> Array:
            return (
                Q @ (between * (Q.swapaxes(-1, -2) @ _symmetric_part(_square(u)) @ Q)) @ Q.swapaxes(-1, -2)
            ).reshape(u.shape)

        return Smoothed(point, normal + (v - symmetric.reshape(v.shape)), drift, slope, slope_times)


def _square(v: Array) -> Array:
    return v.reshape(*v.shape[:-1], -1, math.isqrt(v.shape[-1]))


def _symmetric_part(A: Array) -> Array:
    return (A + A.swapaxes(-1, -2)) / 2


def without_negative_part(x: Tensor) -> Tensor:
    """The projection, along the last two axes (Higham, 1988)."""
    A = _symmetric_part(x.to(widest(x)))  # eigh errs by several eps |x| in every entry, which float32 cannot spare
    is_finite = A.detach().isfinite().all(-1, keepdim=True).all(-2, keepdim=True)  # eigh would fail the whole batch
    values, vectors = torch.linalg.eigh(torch.where(is_finite, A.detach(), 0))
    inner = torch.diag_embed(values.relu())
    if has_derivative(x):
        inner = inner + _change_of_positive_part(values, vectors.mT @ (A - A.detach()) @ vectors)
    return torch.where(is_finite, _symmetric_part(vectors @ inner @ vectors.mT), math.nan).to(x.dtype)


def _change_of_positive_part(values: Tensor, change: Tensor) -> Tensor:
    """To second order, for diag(values) + change. The positive part of B is (B + X) / 2, where X X = B B."""
    row = values[..., :, None]
    column = values[..., None, :]
    spread = row.abs() + column.abs()
    inverse = torch.where(spread > 0, 1 / spread, 0)
    first = (row + column) * inverse * change
    return (change + first + inverse * (change @ change - first @ first)) / 2 + up_to_second_order(change)
