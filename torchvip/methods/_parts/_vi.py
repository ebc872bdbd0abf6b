"""The problem as a method sees it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core import Map
from ..._linalg import dot, norm
from ._structure import Structure


@dataclass
class Counts:
    """The only thing in a problem that changes. No decision depends on it."""

    evaluations: int = 0
    projections: int = 0


class VI:
    """A variational inequality, as `Method.init` and `Method.step` receive it.

    Points are flat: shape (n,), or (items, n) in a batch. A number per item, such as a norm or a step, has shape
    (1,) or (items, 1), so one formula serves both. Use `dot` and `norm` from here, which also span the shards of a
    distributed point.
    """

    def __init__(
        self, operator: Map, project: Map, structure: Structure, total: Map | None = None, counts: Counts | None = None
    ) -> None:
        self._operator = operator
        self._project = project
        self._structure = structure
        self._total = total
        self._counts = counts or Counts()

    def operator(self, x: Tensor) -> Tensor:
        """F(x)."""
        self._counts.evaluations += 1
        return self._operator(x)

    def project(self, x: Tensor) -> Tensor:
        """The point of C nearest to x."""
        self._counts.projections += 1
        return self._project(x)

    def prox(self, v: Tensor, step: Tensor | None) -> Tensor:
        """The projection of v, or for a penalty g the proximal map of `step` g. None is a step of one."""
        if self._structure.prox is None:
            return self.project(v)
        self._counts.projections += 1
        if step is None:
            step = v.new_ones(*v.shape[:-1], 1)
        return self._structure.prox(v, step)

    def fixed_point(self, x: Tensor) -> Tensor:
        """Q(x), for the `fixed_point` map of `solve`. Without one it is x."""
        if self._structure.fixed_point is None:
            return x
        return self._structure.fixed_point(x)

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        """`<a, b>`, per item."""
        return self._summed(dot(a, b))

    def norm(self, a: Tensor) -> Tensor:
        """|a|, per item."""
        if self._total is None:
            return norm(a)
        return self.dot(a, a).sqrt()

    def _summed(self, partial: Tensor) -> Tensor:
        if self._total is None:
            return partial
        return self._total(partial)

    def _any(self, flags: Tensor) -> Tensor:
        """Per item, over all shards."""
        return self.norm(flags.float()) > 0

    def _all(self, flags: Tensor) -> bool:
        """The one place where a first-order step reads from the device."""
        return bool(flags.all())


def relaxed(vi: VI) -> VI:
    """On the set in which F may be called, where that is larger than C and easier to project onto."""
    project = vi._structure.relaxed
    return vi if project is None else VI(vi.operator, project, vi._structure)


def descend(x: Tensor, step: Tensor | float, direction: Tensor) -> Tensor:
    """x - step * direction, in one pass over memory."""
    if isinstance(step, Tensor):
        return x.addcmul(step, direction, value=-1)
    return x.sub(direction, alpha=step)


def forward_backward(vi: VI, x: Tensor, step: Tensor, direction: Tensor) -> Tensor:
    """P(x - step * direction)."""
    return vi.prox(descend(x, step, direction), step)


def natural_residual(vi: VI, x: Tensor, fx: Tensor, step: Tensor | None = None) -> Tensor:
    """|x - P(x - step F(x))|."""
    return vi.norm(natural_residuals(vi, x, fx, step))


def natural_residuals(vi: VI, x: Tensor, fx: Tensor, step: Tensor | None = None) -> Tensor:
    """x - P(x - step F(x)). An entry of step F(x) that rounding swallows counts in full, so no false zero arises."""
    move = fx if step is None else step * fx
    shifted = x - move
    residual = x - vi.prox(shifted, step)
    is_swallowed = shifted == x
    if vi._structure.prox is not None:  # a penalty moves the point even where F is zero
        is_swallowed = is_swallowed & (residual == 0)
    return torch.where(is_swallowed, move, residual)
