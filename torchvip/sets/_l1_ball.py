"""The ball of the 1-norm."""

import torch
from torch import Tensor

from .._core import Data, as_parameter, refuse_nonfinite
from ._base import ConvexSet
from ._prepared import Fault, PreparedSet, item_axes, per_item
from ._simplex import Simplex


class L1Ball(ConvexSet):
    """{x : sum(|x|) <= radius}, over all entries of a point.

    Outside it, the projection is that of |x| onto a simplex, with the signs of x (Duchi et al., 2008).

    >>> L1Ball(2).project(torch.tensor([3.0, -2.0, 0.25]))
    tensor([ 1.5000, -0.5000,  0.0000])
    """

    def __init__(self, radius: Data = 1) -> None:
        self._radius = as_parameter(radius, "radius")
        self._refuse_if_all_empty()

    def _faults(self) -> list[Fault]:
        refuse_nonfinite(self._radius, "radius")
        return [Fault(self._radius.reshape(-1) < 0, "the radius is negative")]

    def _prepare(self, like: Tensor, batched: bool) -> PreparedSet:
        axes = item_axes(like, batched)
        radius = per_item(self._radius, like, batched, "radius").clamp_min(0)
        onto_simplex = Simplex(self._radius.clamp_min(0))._prepare(like, batched).project

        def project(x: Tensor) -> Tensor:
            sizes = x.abs()
            return torch.where(sizes.sum(axes, keepdim=True) <= radius, x, x.sign() * onto_simplex(sizes))

        return PreparedSet(project)
