"""Sets given by one smooth convex inequality."""

import torch
from torch import Tensor

from .._core import Map, is_found, value_and_gradient
from ._base import Bound, ConvexSet, item_axes
from ._boundary_newton import BoundaryNewton


class SublevelSet(ConvexSet):
    """{x : c(x) <= 0}, for a convex c with a continuous gradient that is negative somewhere.

    `c` is written in torch and returns one number, or one per item of a batch. The two-subgradient methods need only
    c and its gradient. The exact projection solves z + m grad c(z) = x, c(z) = 0 by damped Newton steps, and reads
    from the device. A set with corners is better stated as a `Box` or a `Polyhedron`.

    >>> SublevelSet(lambda x: x.square().sum() - 25).project(torch.tensor([6.0, 8.0]))
    tensor([3., 4.])
    """

    def __init__(self, c: Map) -> None:
        if not callable(c):
            raise TypeError(f"c must be a function, not {c!r}")
        self._c = c

    def project(self, x: Tensor, *, batched: bool = False) -> Tensor:
        point = super().project(x, batched=batched)
        if is_found(point.isnan().all() & torch.as_tensor(x).isfinite().all()):
            raise ValueError("found no nearest point: the set {c <= 0} is empty, or c is not smooth and convex")
        return point

    def _bind(self, like: Tensor, batched: bool) -> Bound:
        item_axes(like, batched)
        shape, items = like.shape, len(like) if batched else 1

        def values(flat: Tensor) -> Tensor:
            value = self._c(flat.reshape(shape))
            if not isinstance(value, Tensor) or value.numel() != items:
                raise ValueError(f"c must return a tensor of one number per point, here {items}")
            return value.reshape(items, 1).to(flat.dtype)

        def flat_constraint(flat: Tensor) -> tuple[Tensor, Tensor]:
            return value_and_gradient(values, flat)

        def constraint(x: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = flat_constraint(x.reshape(items, -1))
            return value, gradient.reshape(shape)

        newton = BoundaryNewton(flat_constraint)
        return Bound(lambda x: newton.project(x.reshape(items, -1)).reshape(shape), constraint)
