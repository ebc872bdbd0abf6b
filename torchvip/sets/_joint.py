"""Sets with nonlinear constraints, in the two forms that make them polyhedral."""

import math

import torch
from torch import Tensor

from .._core import no_derivatives, widest
from .._lcp import Facets, intersected
from .._linalg import dot
from ._base import ConvexSet, flat_items, flat_shape, prepare
from ._blocks import Reshaped
from ._box import Orthant, Reals
from ._intersection import Intersection
from ._product import Product
from ._projections import jacobian_transposed_times


def has_several_constraints(C: ConvexSet, like: Tensor, batched: bool) -> bool:
    return C._has_several_constraints(like, batched)


class JointForm:
    """The problem over {x in B : c(x) <= 0, A x in D}, as one in (x, m, y, z) over B x {m >= 0} x R x D:

        (F(x) + c'(x)' m + A' y,   -c(x),   z - A x,   -y)

    It is monotone if F is. Its points are flat, with the parts end to end along the last axis.
    """

    def __init__(self, C: ConvexSet, like: Tensor, batched: bool) -> None:
        self._parts = C._parts(like, batched)
        self._shape = like.shape
        self._items = like.shape[: int(batched)]
        with no_derivatives():
            inequalities = sum(c(like).shape[1] for c in self._parts.inequalities)
            images = [linear_map(like).shape[int(batched) :] for linear_map, _ in self._parts.preimages]
        slacks = sum(map(math.prod, images))
        self.n = flat_shape(like, batched)[1]
        self._sizes = [self.n, inequalities + slacks, slacks]
        self._inequalities = inequalities
        self.has_slacks = slacks > 0

        polyhedron = Intersection(*self._parts.polyhedra) if self._parts.polyhedra else Reals()
        factors = [
            (Reshaped(polyhedron, like.shape[int(batched) :]), self.n),
            (Orthant(), inequalities),
            (Reals(), slacks),
        ]
        factors += [
            (Reshaped(D, shape), math.prod(shape)) for (_, D), shape in zip(self._parts.preimages, images, strict=True)
        ]
        self.set = Product([part for part, size in factors if size], [size for _, size in factors if size])

    def _constraints(self, flat: Tensor) -> Tensor:
        x = flat.reshape(self._shape)
        maps = [*self._parts.inequalities, *(linear_map for linear_map, _ in self._parts.preimages)]
        return torch.cat([part(x).reshape(*self._items, -1) for part in maps], -1)

    def start(self, x: Tensor) -> Tensor:
        """x with zero multipliers."""
        flat = x.reshape(*self._items, -1)
        values = self._constraints(flat)
        return torch.cat([flat, torch.zeros_like(values), values[..., self._inequalities :]], -1)

    def point(self, w: Tensor) -> Tensor:
        """The x of a joint point, in the shape of x0."""
        return w[..., : self.n].reshape(self._shape)

    def value(self, w: Tensor, fx: Tensor) -> Tensor:
        x, multipliers, slacks = w.split_with_sizes(self._sizes, -1)
        balance = fx.reshape(x.shape) + jacobian_transposed_times(self._constraints, x, multipliers)
        gaps = torch.nn.functional.pad(slacks, (self._inequalities, 0)) - self._constraints(x)
        return torch.cat([balance, gaps, -multipliers[..., self._inequalities :]], -1)


def tangent_facets(C: ConvexSet, x: Tensor, batched: bool) -> tuple[Facets, int] | None:
    """The polyhedron of C's constraints linearised at x, and how many of its last rows are the nonlinear ones.

    A solution over C has the same multipliers over this polyhedron. None if some part of C has no such form.
    """
    if not C._has_multipliers() or (batched and x.ndim == 1):
        return None
    parts = C._parts(x, batched)
    if parts.preimages or not parts.inequalities:
        return None
    flat = x.reshape(flat_shape(x, batched))

    def c(point: Tensor) -> Tensor:
        return torch.cat([part(point.reshape(x.shape)) for part in parts.inequalities], 1)

    values = c(flat)
    count = values.shape[1]
    units = torch.eye(count, dtype=x.dtype, device=x.device)[:, None].expand(-1, len(flat), -1)
    gradients = [jacobian_transposed_times(c, flat, unit) for unit in units]
    sides = torch.cat([dot(gradient, flat) for gradient in gradients], 1) - values
    zeros = flat_items(x, batched)
    rows = torch.stack(gradients, 1).to(widest(x))
    no_equalities = torch.zeros(count, dtype=torch.bool, device=x.device)
    tangent = Facets(
        zeros - math.inf, zeros + math.inf, rows, sides.to(rows.dtype), no_equalities, torch.finfo(x.dtype).eps
    )
    others = [prepare(polyhedron, x, batched).facets for polyhedron in parts.polyhedra]
    return intersected([*(facets() for facets in others if facets), tangent]), count
