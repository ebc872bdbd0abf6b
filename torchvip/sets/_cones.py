"""The second-order cone, and the cone of semidefinite matrices."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._conic import (
    Block,
    Form,
    PositiveSemidefinite,
    SecondOrder,
    on_all_entries,
    onto_cone,
    whole_space,
    without_negative_part,
)
from .._core import Data, as_parameter, broadcasts_to, cast, refuse, refuse_nonfinite
from .._linalg import Entries
from ._base import ConvexSet
from ._blocks import Blocks
from ._prepared import Fault, PreparedSet, flat_items, stacked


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

        def form() -> Form:
            """(slope x[0], x[1:]) lies in the cone of slope one. A slope of zero needs the bound x[0] >= 0 too."""
            zeros = flat_items(like, batched)
            n = zeros.shape[1]
            size = like.shape[-1]
            is_first = torch.arange(size, device=like.device) == 0
            factors = torch.where(is_first, slope, 1).to(zeros.dtype)
            is_shared = slope.ndim < like.ndim or not batched
            factors = (
                factors.expand(like.shape[batched:]).flatten() if is_shared else factors.expand(like.shape).flatten(1)
            )
            places = torch.arange(n, device=like.device)
            form = whole_space(zeros, Block(SecondOrder(size), Entries(places, places, factors, (n, n)), zeros))
            return form._replace(facets=form.facets._replace(lower=torch.where(factors == 0, zeros, -math.inf)))

        return PreparedSet(lambda x: onto_cone(x, slope), form=form)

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
        cone = PositiveSemidefinite(like.shape[-1] ** 2, like.shape[-1] ** 2)
        return PreparedSet(without_negative_part, form=lambda: on_all_entries(cone, flat_items(like, batched)))
