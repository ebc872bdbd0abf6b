"""Sets given by smooth convex inequalities."""

import functools

from torch import Tensor

from .._conic import Inequalities, whole_space
from .._core import Map, no_derivatives, value_and_gradient
from ._base import Composite
from ._prepared import PreparedSet, flat_items, flat_shape, item_axes
from ._projections import prepared_form


class SublevelSet(Composite):
    """{x : c(x) <= 0}, for a convex c with a continuous gradient that is negative somewhere.

    `c` is written in torch. It returns one number, or a vector of constraints that all hold. In a batch its first axis
    counts the items. `Result.multipliers.nonlinear` has one multiplier for each entry of c.

    It is solved over and projected onto as an `Intersection` is, with the slopes and the curvature of c from autograd.
    The two-subgradient methods need only one c and its gradient. Linear constraints are better stated as a `Box` or a
    `Polyhedron`.

    >>> import torch
    >>> SublevelSet(lambda x: x.square().sum() - 25).project(torch.tensor([6.0, 8.0]))
    tensor([3., 4.])
    >>> SublevelSet(lambda x: x.square() - 4).project(torch.tensor([6.0, 1.0]))
    tensor([2., 1.])
    """

    def __init__(self, c: Map) -> None:
        if not callable(c):
            raise TypeError(f"c must be a function, not {c!r}")
        self._c = c

    def _values(self, x: Tensor, batched: bool) -> Tensor:
        """c(x), of shape (items, m)."""
        items = flat_shape(x, batched)[0]
        value = self._c(x)
        if not isinstance(value, Tensor):
            raise ValueError(f"c must return a tensor, with one number per constraint, not {type(value).__name__}")
        if value.numel() == 0 or (items > 1 and value.numel() != items and value.shape[:1] != (items,)):
            raise ValueError(f"c must return one number per point, or one row: here {items}, not {tuple(value.shape)}")
        return value.reshape(items, -1).to(x.dtype)

    def _prepare(self, like: Tensor, batched: bool) -> PreparedSet:
        item_axes(like, batched)
        with no_derivatives():
            count = self._values(like, batched).shape[1]
        shape = like.shape

        def c(x: Tensor) -> Tensor:
            return self._values(x.reshape(shape), batched)

        prepared = prepared_form(whole_space(flat_items(like, batched), Inequalities(c, count)), like, batched)
        return prepared._replace(constraint=functools.partial(value_and_gradient, c) if count == 1 else None)
