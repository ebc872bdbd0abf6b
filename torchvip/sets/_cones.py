"""The second-order cone, and the cone of semidefinite matrices."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._core import (
    Data,
    as_parameter,
    broadcasts_to,
    cast,
    has_derivative,
    refuse,
    refuse_nonfinite,
    up_to_second_order,
    widest,
)
from ._base import ConvexSet
from ._blocks import Blocks
from ._prepared import Fault, PreparedSet, stacked


class SecondOrderCone(ConvexSet):
    """{x : |x[1:]| <= slope x[0]}, along the last axis: each row of x lies in a cone of its own.

    `slope` is one number, or one per row. In Coulomb's law it is the coefficient of friction. A point (t, v) outside
    both the cone and its polar goes to a (1, slope v / |v|), with a = (t + slope |v|) / (1 + slope^2).

    >>> SecondOrderCone().project(torch.tensor([[6.0, 3.0, 4.0], [1.0, 3.0, 4.0]]))
    tensor([[6.0000, 3.0000, 4.0000],
            [3.0000, 1.8000, 2.4000]])
    """

    def __init__(self, slope: Data = 1.0) -> None:
        self._slope = as_parameter(slope, "slope")
        self._faults()

    def _faults(self) -> list[Fault]:
        refuse_nonfinite(self._slope, "slope")
        refuse(self._slope < 0, "the slope of a cone must not be negative")
        return []

    def _prepare(self, like: Tensor, batched: bool) -> PreparedSet:
        if like.ndim <= batched:
            raise ValueError(f"a cone needs an axis of its own, but x has shape {tuple(like.shape)}")
        slope = cast(self._slope, like)
        slope = slope.squeeze(-1) if slope.ndim == like.ndim and slope.shape[-1] == 1 else slope
        if not broadcasts_to(slope.shape, like.shape[:-1]):
            raise ValueError(f"slope has shape {tuple(slope.shape)}, but x has rows of shape {tuple(like.shape[:-1])}")
        slope = slope.unsqueeze(-1)
        tiny = torch.finfo(like.dtype).tiny

        def project(x: Tensor) -> Tensor:
            # Dividing by the largest entry keeps the squares from overflowing, and the root away from zero.
            height = x[..., :1]
            rest = x[..., 1:]
            if rest.shape[-1] == 0:
                return x.relu()
            largest = rest.detach().abs().amax(-1, keepdim=True)
            scaled = rest / largest.clamp_min(tiny)
            length = scaled.square().sum(-1, keepdim=True).clamp_min(0.25).sqrt()
            radius = length * largest
            rim = ((height + slope * radius) / (1 + slope.square())).relu()
            is_inside = (radius <= slope * height) & (height > 0) & (slope > 0)
            return torch.where(is_inside, x, torch.cat([rim, scaled * (slope * rim / length)], -1))

        return PreparedSet(project)

    def _kind(self, size: int) -> object:
        return SecondOrderCone, size

    @classmethod
    def _merged(cls, parts: Sequence["SecondOrderCone"], sizes: list[int], like: Tensor) -> ConvexSet:
        rows = cls.__new__(cls)  # its parts have been checked
        rows._slope = stacked([part._slope.squeeze() for part in parts], like, like.shape[:-1]).flatten()
        return Blocks(rows, sizes[0])


class Semidefinite(ConvexSet):
    """The symmetric matrices with no negative eigenvalue, along the last two axes.

    The projection makes x symmetric and sets its negative eigenvalues to zero (Higham, 1988). Its first and second
    derivatives are right at equal eigenvalues too, where those of `torch.linalg.eigh` are not finite.

    >>> Semidefinite().project(torch.tensor([[0.0, 2.0], [2.0, 0.0]])).round()
    tensor([[1., 1.],
            [1., 1.]])
    """

    def _prepare(self, like: Tensor, batched: bool) -> PreparedSet:
        if like.ndim < 2 + batched or like.shape[-1] != like.shape[-2]:
            raise ValueError(f"a semidefinite matrix must be square, but x has shape {tuple(like.shape)}")
        return PreparedSet(_without_negative_part)


def _without_negative_part(x: Tensor) -> Tensor:
    wide = x.to(widest(x))  # eigh errs by several eps |x| in every entry, which float32 cannot spare
    A = (wide + wide.mT) / 2
    is_finite = A.detach().isfinite().all(-1, keepdim=True).all(-2, keepdim=True)  # eigh would fail the whole batch
    values, vectors = torch.linalg.eigh(torch.where(is_finite, A.detach(), 0))
    inner = torch.diag_embed(values.relu())
    if has_derivative(x):
        inner = inner + _change_of_positive_part(values, vectors.mT @ (A - A.detach()) @ vectors)
    point = vectors @ inner @ vectors.mT
    return torch.where(is_finite, (point + point.mT) / 2, math.nan).to(x.dtype)


def _change_of_positive_part(values: Tensor, change: Tensor) -> Tensor:
    """To second order, for diag(values) + change. The positive part of B is (B + X) / 2, where X X = B B."""
    row = values[..., :, None]
    column = values[..., None, :]
    spread = row.abs() + column.abs()
    inverse = torch.where(spread > 0, 1 / spread, 0)
    first = (row + column) * inverse * change
    return (change + first + inverse * (change @ change - first @ first)) / 2 + up_to_second_order(change)
