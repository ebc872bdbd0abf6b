"""Operators that come from differentiating a function."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from .._core import Data, Map, as_parameter, cast, checked_sizes, split, value_and_gradient
from .._linalg import dot, matrix_like, product
from ._base import GradientField, Operator, as_matrix, check_columns


class Gradient(GradientField):
    """F = grad f, by autograd. For a convex or pseudoconvex f, the solutions are its minimisers over C.

    `f` returns one number, or one per item of a batch.

    >>> Gradient(lambda x: x.square().sum())(torch.tensor([1.0, 2.0]))
    tensor([2., 4.])
    """

    def __init__(self, f: Map) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function, not {f!r}")
        self._f = f

    def __call__(self, x: Tensor) -> Tensor:
        return value_and_gradient(self._f, x)[1]

    @property
    def _objective(self) -> Map:
        return lambda x: value_and_gradient(self._f, x)[0]  # f may itself need autograd


class Saddle(Operator):
    """F(u, v) = (grad_u f, -grad_v f), for min over u, max over v, of f(u, v).

    The last axis of a point splits into u and v by `sizes`. F is monotone if f is convex in u and concave in v
    (Rockafellar, 1970).

    >>> Saddle(lambda u, v: (u * v).sum(), [1, 1])(torch.tensor([2.0, 3.0]))
    tensor([ 3., -2.])
    """

    def __init__(self, f: Callable[[Tensor, Tensor], Tensor], sizes: Sequence[int]) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function, not {f!r}")
        self._f = f
        self._sizes = checked_sizes(sizes)
        if len(self._sizes) != 2:
            raise ValueError(f"sizes must give the lengths of u and v, not {self._sizes}")

    def __call__(self, x: Tensor) -> Tensor:
        _, gradient = value_and_gradient(lambda z: self._f(*split(z, self._sizes)), x)
        descent, ascent = split(gradient, self._sizes)
        return torch.cat([descent, -ascent], -1)


class Nash(Operator):
    """F(x) = (grad of f_i in x_i), for a game in which player i chooses x_i to minimise f_i = `costs[i](x)`.

    The last axis of a point splits into the players' parts by `sizes`. Each cost is a function of the whole point, and
    returns one number, or one per item of a batch. If each cost is convex in its player's own part, the solutions over
    a `Product` of the players' sets are the Nash equilibria. Over a set that the players share they are the variational
    equilibria, at which all players have the same multipliers (Rosen, 1965).

    >>> costs = [lambda q: q[0] * (q.sum() - 9), lambda q: q[1] * (q.sum() - 6)]
    >>> Nash(costs, [1, 1])(torch.tensor([4.0, 1.0]))
    tensor([0., 0.])
    """

    def __init__(self, costs: Sequence[Map], sizes: Sequence[int]) -> None:
        if not isinstance(costs, Iterable) or not all(map(callable, costs := list(costs))):
            raise TypeError(f"costs must be a list of functions, one for each player, not {costs!r}")
        self._costs = costs
        self._sizes = checked_sizes(sizes)
        if len(self._costs) != len(self._sizes):
            raise ValueError(f"there are {len(self._costs)} costs but {len(self._sizes)} sizes")

    def __call__(self, x: Tensor) -> Tensor:
        split(x, self._sizes)
        gradients = [value_and_gradient(functools.partial(self._cost, i), x)[1] for i in range(len(self._costs))]
        return torch.cat([split(gradient, self._sizes)[i] for i, gradient in enumerate(gradients)], -1)

    def _cost(self, player: int, x: Tensor) -> Tensor:
        cost = self._costs[player](x)
        if not isinstance(cost, Tensor):
            raise TypeError(f"costs[{player}] must return a tensor, but it returned {type(cost).__name__}")
        if cost.numel() not in (1, x[..., 0].numel()):
            raise ValueError(f"costs[{player}] must return one number per point, not shape {tuple(cost.shape)}")
        return cost


def players_of(F: object, shape: Sequence[int]) -> np.ndarray | None:
    """For each entry of a point of this shape, the player who minimises in it. None unless F is made of gradients."""
    if isinstance(F, Nash):
        return np.broadcast_to(np.repeat(np.arange(len(F._sizes)), F._sizes), shape).ravel()
    return np.zeros(math.prod(shape), int) if isinstance(F, GradientField) else None


def quotient_gradient(top: Tensor, top_gradient: Tensor, bottom: Tensor, bottom_gradient: Tensor | float) -> Tensor:
    """The gradient of top / bottom."""
    return (top_gradient - top / bottom * bottom_gradient).div_(bottom)


class Fractional(GradientField):
    """F = grad f = ((Q + Q') x + a - f(x) b) / (b'x + b0), for f(x) = (x'Qx + a'x + a0) / (b'x + b0).

    If Q is positive semidefinite and the denominator is positive on C, then f is pseudoconvex, F is pseudomonotone,
    and every solution minimises f over C (Padcharoen and Kitkuan, 2025, Example 4.2).

    `Q` is a matrix, which acts on the last axis, or a function that applies a symmetric matrix. With a function, a
    point may have any shape: that of `a` or `b`, whichever has fewer axes. Axes before a point's count items, and so
    do the axes of `a0` and `b0`.

    >>> F = Fractional(torch.eye(2), a=[0.0, 0.0], a0=0, b=[1.0, 0.0], b0=1)
    >>> F.value(torch.tensor([1.0, 1.0])), F(torch.tensor([1.0, 1.0]))
    (tensor(1.), tensor([0.5000, 1.0000]))
    """

    def __init__(self, Q: Data | Map, a: Data, a0: Data, b: Data, b0: Data) -> None:
        self._Q = Q if callable(Q) else as_matrix(Q, "Q")
        self._a = as_parameter(a, "a")
        self._a0 = as_parameter(a0, "a0")
        self._b = as_parameter(b, "b")
        self._b0 = as_parameter(b0, "b0")

    def value(self, x: Tensor) -> Tensor:
        """f(x), one number per item."""
        top, _, bottom, _ = self._parts(x)
        return (top / bottom).squeeze(-1)

    def __call__(self, x: Tensor) -> Tensor:
        return quotient_gradient(*self._parts(x)).reshape(x.shape)

    @property
    def _objective(self) -> Map:
        return self.value

    def _parts(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The numerator, its gradient, the denominator and its gradient, with each item flattened."""
        if callable(self._Q):
            Qx = self._Q(x)
            # The coefficient with fewer axes tells a point's shape, since the other may hold a batch.
            shapes = [c.ndim for c in (self._a, self._b) if c.ndim] or [x.ndim]
            span = max(1, min(min(shapes), x.ndim - max(self._a0.ndim, self._b0.ndim)))
        else:
            check_columns(self._Q, x, "Q")
            Q = matrix_like(self._Q, x)
            span = 1
            Qx = (product(Q, x) + product(Q.mT, x)) / 2
        a, b, Qx, flat = (cast(part, x).expand_as(x).flatten(-span) for part in (self._a, self._b, Qx, x))
        top = dot(flat, Qx + a) + cast(self._a0, x).unsqueeze(-1)
        return top, 2 * Qx + a, dot(b, flat) + cast(self._b0, x).unsqueeze(-1), b
