"""The problem as a method sees it."""

from typing import Any

import torch
from torch import Tensor

from ..._core import Map
from ..._linalg import dot, norm
from ._structure import Structure


class VI:
    """A variational inequality, as `Method.init` and `Method.step` receive it.

    Points are flat: shape (n,), or (items, n) in a batch. A number per item, such as a norm or a step, has shape
    (1,) or (items, 1), so one formula serves both. Use `dot` and `norm` from here, which also span the shards of a
    distributed point.
    """

    def __init__(self, operator: Map, project: Map, structure: Structure, total: Map | None = None) -> None:
        self._operator, self._project, self._structure, self._total = operator, project, structure, total
        self._notes: Any = None  # the method's own, on the host

    def operator(self, x: Tensor) -> Tensor:
        """F(x)."""
        self._structure.evaluations += 1
        return self._operator(x)

    def project(self, x: Tensor) -> Tensor:
        """The point of C nearest to x."""
        self._structure.projections += 1
        return self._project(x)

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        """<a, b>, per item."""
        return self._summed(dot(a, b))

    def norm(self, a: Tensor) -> Tensor:
        """|a|, per item."""
        return norm(a) if self._total is None else self.dot(a, a).sqrt()

    def _summed(self, partial: Tensor) -> Tensor:
        return partial if self._total is None else self._total(partial)

    def _fixed_point(self, x: Tensor) -> Tensor:
        return x if self._structure.fixed_point is None else self._structure.fixed_point(x)

    def _all(self, flags: Tensor) -> bool:
        """The one place where a step reads from the device."""
        return bool(flags.all())


def descend(x: Tensor, step: Tensor | float, direction: Tensor) -> Tensor:
    """x - step * direction, in one pass over memory."""
    if isinstance(step, Tensor):
        return x.addcmul(step, direction, value=-1)
    return x.sub(direction, alpha=step)


def natural_residual(vi: VI, x: Tensor, push: Tensor) -> Tensor:
    """|x - P(x - push)|. An entry of `push` that rounding swallows counts in full, so that no false zero arises."""
    shifted = x - push
    return vi.norm(torch.where(shifted == x, push, x - vi.project(shifted)))
