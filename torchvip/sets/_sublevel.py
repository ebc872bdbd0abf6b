"""Sets given by smooth convex inequalities."""

import torch
from torch import Tensor

from .._core import Map, is_any, no_derivatives, value_and_gradient
from ._base import ConvexSet
from ._prepared import Parts, PreparedSet, flat_shape, item_axes
from ._projections import BoundaryNewton, prepared_parts


class SublevelSet(ConvexSet):
    """{x : c(x) <= 0}, for a convex c with a continuous gradient that is negative somewhere.

    `c` is written in torch. It returns one number, or a vector of constraints that all hold. In a batch its first axis
    counts the items. `Result.multipliers.nonlinear` has one multiplier for each entry of c.

    The default method solves for the point and these multipliers together. For the other methods, the projection onto
    one constraint solves z + m grad c(z) = x, c(z) = 0 by damped Newton steps, and onto several is that of an
    `Intersection`. Both read from the device. The two-subgradient methods need only one c and its gradient. Linear
    constraints are better stated as a `Box` or a `Polyhedron`.

    >>> SublevelSet(lambda x: x.square().sum() - 25).project(torch.tensor([6.0, 8.0]))
    tensor([3., 4.])
    >>> SublevelSet(lambda x: x.square() - 4).project(torch.tensor([6.0, 1.0]))
    tensor([2., 1.])
    """

    def __init__(self, c: Map) -> None:
        if not callable(c):
            raise TypeError(f"c must be a function, not {c!r}")
        self._c = c

    def project(self, x: Tensor, *, batched: bool = False) -> Tensor:
        point = super().project(x, batched=batched)
        if is_any(point.isnan().all() & torch.as_tensor(x).isfinite().all()):
            raise ValueError("found no nearest point: the set {c <= 0} is empty, or c is not smooth and convex")
        return point

    def _values(self, x: Tensor, batched: bool) -> Tensor:
        """c(x), of shape (items, m)."""
        items = flat_shape(x, batched)[0]
        value = self._c(x)
        if not isinstance(value, Tensor):
            raise ValueError(f"c must return a tensor, with one number per constraint, not {type(value).__name__}")
        if value.numel() == 0 or (items > 1 and value.numel() != items and value.shape[:1] != (items,)):
            raise ValueError(f"c must return one number per point, or one row: here {items}, not {tuple(value.shape)}")
        return value.reshape(items, -1).to(x.dtype)

    def _parts(self, like: Tensor, batched: bool) -> Parts:
        return Parts(inequalities=(lambda x: self._values(x, batched),))

    def _has_several_constraints(self, like: Tensor, batched: bool) -> bool:
        return True

    def _has_multipliers(self) -> bool:
        return True

    def _prepare(self, like: Tensor, batched: bool) -> PreparedSet:
        item_axes(like, batched)
        with no_derivatives():
            count = self._values(like, batched).shape[1]
        if count > 1:
            return prepared_parts(self._parts(like, batched), like, batched)
        shape = like.shape
        items = flat_shape(like, batched)[0]

        def flat_constraint(flat: Tensor) -> tuple[Tensor, Tensor]:
            return value_and_gradient(lambda z: self._values(z.reshape(shape), batched), flat)

        def constraint(x: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = flat_constraint(x.reshape(items, -1))
            return value, gradient.reshape(shape)

        newton = BoundaryNewton(flat_constraint)
        return PreparedSet(lambda x: newton.project(x.reshape(items, -1)).reshape(shape), constraint)
