"""Sets with nonlinear constraints, in the two forms that make them polyhedral."""

import math

import torch
from torch import Tensor

from .._core import Map, no_derivatives, widest
from .._lcp import Facets, intersected
from .._linalg import dot, norm, probe_vectors, quotient
from ._base import ConvexSet, Intersection
from ._blocks import Reshaped, Shrunk
from ._box import Orthant, Reals
from ._prepared import flat_items, flat_shape, prepare
from ._product import Product
from ._projections import jacobian_transposed_times

_PROBES = 3
_REACH = 0.1  # of the unknowns' size: long enough for neither rounding nor a noisy F to pass for a slope


def has_several_constraints(C: ConvexSet, like: Tensor, batched: bool) -> bool:
    return C._has_several_constraints(like, batched)


class JointForm:
    """The problem over {x in B : c(x) <= 0, A x in D}, as one in (x, m, y, z) over B x {m >= 0} x R x D:

        (F(x) + L c'(x)' m + L A' y,   -L c(x),   L (z - A x),   -L y)

    It is monotone if F is. Its points are flat, with the parts end to end along the last axis. Each constraint is first
    divided by its slope, and L is the slope of F, so all unknowns have the units of x and all rows those of F.
    """

    evaluations = 2  # of F, for its slope

    def __init__(self, F: Map, C: ConvexSet, like: Tensor, batched: bool) -> None:
        parts = C._parts(like, batched)
        self._maps = [*parts.inequalities, *(linear_map for linear_map, _ in parts.preimages)]
        self._shape = like.shape
        self._items = like.shape[: int(batched)]
        self.n = flat_shape(like, batched)[1]
        polyhedron = Intersection(*parts.polyhedra) if parts.polyhedra else Reals()
        with no_derivatives():
            project = prepare(polyhedron, like, batched).project
            self._slope = _power_of_two(self._slope_of_operator(F, project, project(like)))
            inequality_slopes = [_power_of_two(self._boundary_slopes(c, like)) for c in parts.inequalities]
            images = [linear_map(like).shape[int(batched) :] for linear_map, _ in parts.preimages]
            # A set's entries share one slope, or its projection would change.
            image_slopes = [
                _power_of_two(self._boundary_slopes(linear_map, like).amax(-1, keepdim=True))
                for linear_map, _ in parts.preimages
            ]
        sizes = [math.prod(shape) for shape in images]
        repeated = [slope.expand(*self._items, size) for slope, size in zip(image_slopes, sizes, strict=True)]
        self._slopes = torch.cat([*inequality_slopes, *repeated], -1)
        self._inequalities = self._slopes.shape[-1] - sum(sizes)
        self._sizes = [self.n, self._slopes.shape[-1], sum(sizes)]
        self.has_slacks = bool(sizes)
        self.units = self._slope / self._slopes  # the stated multipliers over these

        factors: list[tuple[ConvexSet, int]] = [
            (Reshaped(polyhedron, like.shape[int(batched) :]), self.n),
            (Orthant(), self._inequalities),
            (Reals(), sum(sizes)),
        ]
        for (_, D), shape, slope in zip(parts.preimages, images, image_slopes, strict=True):
            factors.append((Shrunk(Reshaped(D, shape), slope), math.prod(shape)))
        self.set = Product([part for part, size in factors if size], [size for _, size in factors if size])

    def _flat(self, value: Tensor) -> Tensor:
        return value.reshape(*self._items, -1)

    def _moves(self, x: Tensor) -> Tensor:
        """A few short moves, whose entries all have about one size."""
        flat = self._flat(x)
        size = flat.abs().mean(-1, keepdim=True)
        directions = probe_vectors(flat, _PROBES).reshape(_PROBES, *[1] * len(self._items), -1)
        return _REACH * torch.where(size > 0, size, 1) * directions

    def _slope_of_operator(self, F: Map, project: Map, x: Tensor) -> Tensor:
        """If F is constant, its size over that of x."""
        move = self._moves(x)[0]
        y = project(x + move.reshape(x.shape))
        fx = self._flat(F(x))
        slope = quotient(norm(self._flat(F(y)) - fx), norm(self._flat(y - x)))
        return torch.where(slope > 0, slope, _REACH * norm(fx) / norm(move))

    def _boundary_slopes(self, g: Map, x: Tensor) -> Tensor:
        """|g'| where g = 0, if g were quadratic. At a ball's centre the slope itself says nothing."""
        value = self._flat(g(x))
        squares = []
        for move in self._moves(x):
            ahead, behind = (self._flat(g(x + side * move.reshape(x.shape))) for side in (1, -1))
            curvature = (ahead + behind - 2 * value).abs() / dot(move, move)
            squares.append(self.n * ((ahead - behind) / 2).square() / dot(move, move) + 2 * value.abs() * curvature)
        return torch.stack(squares).mean(0).sqrt()

    def _constraints(self, flat: Tensor) -> Tensor:
        x = flat.reshape(self._shape)
        return torch.cat([self._flat(part(x)) for part in self._maps], -1) / self._slopes

    def start(self, x: Tensor) -> Tensor:
        """x with zero multipliers."""
        flat = self._flat(x)
        values = self._constraints(flat)
        return torch.cat([flat, torch.zeros_like(values), values[..., self._inequalities :]], -1)

    def point(self, w: Tensor) -> Tensor:
        """The x of a joint point, in the shape of x0."""
        return w[..., : self.n].reshape(self._shape)

    def value(self, w: Tensor, fx: Tensor) -> Tensor:
        x, multipliers, slacks = w.split_with_sizes(self._sizes, -1)
        normal = jacobian_transposed_times(self._constraints, x, multipliers)
        gaps = torch.nn.functional.pad(slacks, (self._inequalities, 0)) - self._constraints(x)
        rest = self._slope * torch.cat([gaps, -multipliers[..., self._inequalities :]], -1)
        return torch.cat([fx.reshape(x.shape) + self._slope * normal, rest], -1)


def _power_of_two(scale: Tensor) -> Tensor:
    """The nearest one, which changes no digit. A scale that could not be measured is one."""
    return scale.log2().round().nan_to_num(0, 0, 0).exp2()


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
