"""Sets given by smooth inequalities and equations."""

import functools

from torch import Tensor

from .._conic import Functions, Piece, whole_space
from .._core import Map, no_derivatives, value_and_gradient
from ._base import Composite, Unprojectable
from ._prepared import PreparedSet, flat_items, flat_shape, item_axes
from ._projections import prepared_form


class SublevelSet(Composite):
    """{x : c(x) <= 0}, for a smooth c that is negative somewhere. Unless c is convex, a solution is only a local one.

    `c` is written in torch. It returns one number, or a vector of constraints that all hold. In a batch its first axis
    counts the items. `Result.multipliers.nonlinear` has one multiplier for each entry of c.

    It is solved over and projected onto as an `Intersection` is, with the slopes and the curvature of c from autograd.
    The two-subgradient methods need only one c and its gradient. Linear constraints are better stated as a `Box` or a
    `Polyhedron`.

    >>> import torch
    >>> SublevelSet(lambda x: x.square().sum() - 25).project(torch.tensor([6.0, 8.0])).round(decimals=4)
    tensor([3., 4.])
    >>> SublevelSet(lambda x: x.square() - 4).project(torch.tensor([6.0, 1.0]))
    tensor([2., 1.])
    """

    def __init__(self, c: Map) -> None:
        if not callable(c):
            raise TypeError(f"c must be a function, not {c!r}")
        self._c = c

    def _prepare(self, like: Tensor, batched: bool) -> PreparedSet:
        part = _part_of(self._c, "c", "nonlinear", like, batched)
        prepared = prepared_form(whole_space(flat_items(like, batched), part), like, batched)
        if part.pieces[0].m > 1:
            return prepared
        return prepared._replace(constraint=functools.partial(value_and_gradient, lambda x: part.c(x, x)))


class LevelSet(Unprojectable):
    """{x : h(x) = 0}, for a smooth h in torch that returns one number or a vector, as a `SublevelSet`'s c does.

    The set need not be convex. A solution meets the first-order conditions F(x) + h'(x)' y = 0 and h(x) = 0, and
    `Result.multipliers.nonlinear_eq` is y. The rows of h' should be independent there. Only the default method takes
    it, and it has no `project`.

    >>> import torch, torchvip as vip
    >>> circle = LevelSet(lambda x: x @ x - 25)
    >>> vip.solve(lambda x: x - torch.tensor([0.6, 0.8]), circle, torch.ones(2)).x.round(decimals=4)
    tensor([3., 4.])
    """

    def __init__(self, h: Map) -> None:
        if not callable(h):
            raise TypeError(f"h must be a function, not {h!r}")
        self._h = h

    def _prepare(self, like: Tensor, batched: bool) -> PreparedSet:
        part = _part_of(self._h, "h", "nonlinear_eq", like, batched)
        return prepared_form(whole_space(flat_items(like, batched), part), like, batched)


def _part_of(function: Map, symbol: str, name: str, like: Tensor, batched: bool) -> Functions:
    item_axes(like, batched)
    shape = like.shape
    items = flat_shape(like, batched)[0]

    def c(z: Tensor, _: Tensor) -> Tensor:
        value = function(z.reshape(shape))
        if not isinstance(value, Tensor):
            kind = type(value).__name__
            raise ValueError(f"{symbol} must return a tensor, with one number per constraint, not {kind}")
        if value.numel() == 0 or (items > 1 and value.numel() != items and value.shape[:1] != (items,)):
            found = tuple(value.shape)
            raise ValueError(f"{symbol} must return one number per point, or one row: here {items}, not {found}")
        return value.reshape(items, -1).to(z.dtype)

    with no_derivatives():
        return Functions(c, (Piece(name, c(like, like).shape[1]),))
