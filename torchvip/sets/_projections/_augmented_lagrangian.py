"""Projection onto {x : g(x) lies in D}, where g stacks the constraints of a set's parts, and D is easy to project onto.

The augmented Lagrangian method (Rockafellar, 1976) minimises, by semismooth Newton steps,

    |x - v|^2 / 2 + weight dist(g(x) + y / weight, D)^2 / 2

and then updates the multipliers y. Its rate improves with the weight, which grows until the rate is good.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import (
    Linearised,
    Map,
    Transforms,
    has_derivative,
    implicit_root,
    is_late,
    no_derivatives,
    value_and_gradient,
    widest,
)
from ..._linalg import (
    MOST_HESSIAN_ENTRIES,
    KrylovInverse,
    conjugate_gradients,
    directional_difference,
    dot,
    norm,
    probe_vectors,
    quotient,
    solve_linear,
)
from .._prepared import Parts, PreparedSet, flat_shape, prepare

_ROUNDS = 60
_NEWTON_STEPS = 40
_BACKTRACKS = 40
_FIRST_WEIGHT = 1e2  # beside the weight of |x - v|^2, for constraints scaled to a slope of one
_WARM_WEIGHT = 1e5
_GROWTH = 30.0
_GOOD_RATE = 1e-3
_FAR = 0.35  # a set counts as empty if it has no point within eps to minus this power, times the problem's size


@dataclass(frozen=True)
class _Constraints:
    """g and the projection onto D, for flat points (items, n)."""

    maps: list[Map]
    projections: list[Map]
    sizes: list[int]
    is_inequality: list[bool]

    def __call__(self, x: Tensor) -> Tensor:
        return torch.cat([part(x) for part in self.maps], 1)

    def project(self, u: Tensor) -> Tensor:
        pieces = u.split_with_sizes(self.sizes, 1)
        return torch.cat([project(piece) for project, piece in zip(self.projections, pieces, strict=True)], 1)

    def transposed_times(self, x: Tensor, y: Tensor) -> Tensor:
        """g'(x)' y."""
        return jacobian_transposed_times(self, x, y)


def jacobian_transposed_times(g: Map, x: Tensor, y: Tensor) -> Tensor:
    """g'(x)' y for flat x and y, with derivatives in both, and in whatever g closes over."""
    n = x.shape[-1]
    return value_and_gradient(lambda w: dot(g(w[..., :n]), w[..., n:]), torch.cat([x, y], -1))[1][..., :n]


def _constraints_of(parts: Parts, like: Tensor, batched: bool) -> _Constraints:
    items = flat_shape(like, batched)[0]

    def flat(function: Map, shape: torch.Size) -> Map:
        return lambda x: function(x.reshape(shape)).reshape(items, -1)

    maps = [flat(c, like.shape) for c in parts.inequalities]
    projections: list[Map] = [lambda u: u.clamp_max(0)] * len(maps)
    for linear_map, image in (*parts.preimages, *((lambda x: x, polyhedron) for polyhedron in parts.polyhedra)):
        with no_derivatives():
            image_like = linear_map(like)
        maps.append(flat(linear_map, like.shape))
        projections.append(flat(prepare(image, image_like, batched).project, image_like.shape))
    with no_derivatives():
        sizes = [part(like).shape[1] for part in maps]
    return _Constraints(maps, projections, sizes, [i < len(parts.inequalities) for i in range(len(maps))])


def prepared_parts(parts: Parts, like: Tensor, batched: bool) -> PreparedSet:
    projector = _Projector(_constraints_of(parts, like, batched))
    shape = flat_shape(like, batched)

    def empty() -> Tensor:
        with no_derivatives():
            return projector.nearest(like.detach().reshape(shape)).is_empty[:, 0]

    return PreparedSet(lambda x: projector.project(x.reshape(shape)).reshape(x.shape), empty=empty)


class _Answer(NamedTuple):
    x: Tensor
    y: Tensor
    scales: Tensor  # for each entry of g, 1 / slope^2
    is_solved: Tensor
    is_empty: Tensor


class _Projector:
    """Projects points (items, n), each time from the last answer."""

    def __init__(self, g: _Constraints) -> None:
        self._g = g
        self._last: _Answer | None = None

    def project(self, v: Tensor) -> Tensor:
        """The projection, or NaN for an item that has none."""
        transforms = Transforms(v)
        if transforms.levels:
            raise NotImplementedError("vmap cannot run over the projection onto this set: use batched=True")
        with no_derivatives():
            found = self.nearest(v.detach())
        x = found.x
        if has_derivative(v) or (torch.is_grad_enabled() and has_derivative(self._g.project(self._g(x)))):
            x = self._with_derivatives(v, found, transforms)
        return torch.where(found.is_solved, x, math.nan)

    def nearest(self, v: Tensor) -> _Answer:
        g = self._g
        values = g(v)
        is_inside = (values == g.project(values)).all(1, keepdim=True)
        if is_inside.all():
            return _Answer(v, 0 * values, torch.ones_like(values), is_inside, ~is_inside)
        last = self._last
        found = None
        is_empty = torch.zeros_like(is_inside) if last is None else last.is_empty
        if last is not None and (last.is_solved | is_empty).all():
            found = _solved(g, v, last, is_warm=True)
        if found is None or not ((found.is_solved | is_empty).all() or is_late()):
            cold = _Answer(v, torch.zeros_like(values), _scales(g, v), ~is_empty, is_empty)
            found = _solved(g, v, cold, is_warm=False)
        self._last = found
        return found._replace(x=torch.where(is_inside, v, found.x), is_solved=found.is_solved | is_inside)

    def _with_derivatives(self, v: Tensor, found: _Answer, transforms: Transforms) -> Tensor:
        """x and y solve x - v + g'(x)' y = 0 and g(x) = P(g(x) + y / scales)."""
        g = self._g
        n = v.shape[1]
        known = torch.where(found.is_solved, torch.cat([found.x, found.y], 1), 0).detach()

        def residual(w: Tensor) -> Tensor:
            x = w[:, :n]
            y = w[:, n:]
            values = g(x)
            balance = x - v + g.transposed_times(x, y)
            gap = values - g.project(values + y / found.scales)
            return torch.where(found.is_solved, torch.cat([balance, gap], 1), w - known)

        with transforms.outside():
            plain = transforms.lower(known)
            jacobian = Linearised.at(transforms.lowered(residual), plain)
        if jacobian is None:
            raise RuntimeError("cannot differentiate the projection: autograd must be able to differentiate its parts")
        return implicit_root(plain, residual, KrylovInverse(jacobian, len(v), n), transforms)[:, :n]


def _scales(g: _Constraints, x: Tensor) -> Tensor:
    """Each inequality has a scale of its own. A set's entries share one, or its projection would change."""
    graph = Linearised.at(g, x)
    values = g(x)
    if graph is None:
        raise TypeError("cannot differentiate a constraint: write it with torch operations on its argument")
    slopes = torch.stack([graph.times(probe.expand_as(x)) for probe in probe_vectors(x, 3)]).square().mean(0)
    # Where an inequality is flat, as at a ball's centre, its value tells how steep it will be at the boundary.
    least_slopes = (values / (norm(x) + 1)).square()
    squares = []
    for slope, least, is_inequality in zip(
        slopes.split(g.sizes, 1), least_slopes.split(g.sizes, 1), g.is_inequality, strict=True
    ):
        squares.append(slope.maximum(least) if is_inequality else slope.mean(1, keepdim=True).expand_as(slope))
    return quotient(1, torch.cat(squares, 1).nan_to_num(0, 0, 0), 1.0)


def _solved(g: _Constraints, v: Tensor, first: _Answer, is_warm: bool) -> _Answer:
    x, y, scales, _, is_empty = first
    first_weight = _WARM_WEIGHT if is_warm else _FIRST_WEIGHT
    eps = torch.finfo(v.dtype).eps
    largest_weight = eps**-0.5
    weight = torch.full_like(v[:, :1], min(first_weight, largest_weight))
    last_error = torch.full_like(weight, math.inf)
    active = v.isfinite().all(1, keepdim=True) & ~is_empty
    is_solved = torch.zeros_like(active)
    for turn in range(_ROUNDS):
        if turn == 1 and not is_warm:  # a far point's slopes say little about the boundary
            scales = _scales(g, x)
        lagrangian = _Lagrangian(g, v, y, weight * scales)
        x, has_minimum = _minimised(lagrangian, x, active)
        new_y = lagrangian.multipliers(x)
        error = norm((new_y - y) / scales.sqrt()) / weight  # about the distance from the set
        size = norm(x) + eps**0.5 * norm(v)
        has_stagnated = error >= 0.5 * last_error
        is_accurate = (error <= 8 * eps * size) | (has_stagnated & (error <= eps**0.6 * size))
        is_solved = is_solved | (active & has_minimum & is_accurate)
        if (active & has_stagnated & ~is_accurate).any():
            is_empty = is_empty | (active & ~is_accurate & _is_far_from_set(lagrangian, x, size))
        y = torch.where(active, new_y, y)
        active = active & ~is_solved & ~is_empty & error.isfinite()
        if not active.any() or is_late():
            break
        weight = torch.where(error > _GOOD_RATE * last_error, _GROWTH * weight, weight).clamp_max(largest_weight)
        last_error = error
    return _Answer(x, y, scales, is_solved, is_empty)


class _Lagrangian(NamedTuple):
    g: _Constraints
    v: Tensor
    y: Tensor
    weights: Tensor

    def multipliers(self, x: Tensor) -> Tensor:
        shifted = self.g(x) + self.y / self.weights
        return self.weights * (shifted - self.g.project(shifted))

    def gradient(self, x: Tensor) -> Tensor:
        return x - self.v + self.g.transposed_times(x, self.multipliers(x))

    def value(self, x: Tensor) -> Tensor:
        multipliers = self.multipliers(x)
        return (dot(x - self.v, x - self.v) + dot(multipliers, multipliers / self.weights)) / 2


def _is_far_from_set(lagrangian: _Lagrangian, x: Tensor, size: Tensor) -> Tensor:
    """y is a normal of D at some p. By convexity, each z of the set has <g'(x)' y, x - z> >= <y, g(x) - p>."""
    g = lagrangian.g
    values = g(x)
    y = lagrangian.multipliers(x)
    gap = dot(y, values - g.project(values + lagrangian.y / lagrangian.weights))
    far = torch.finfo(x.dtype).eps ** -_FAR
    return gap > far * (size + norm(x - lagrangian.v)) * norm(g.transposed_times(x, y))


def _minimised(lagrangian: _Lagrangian, x: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
    """The minimiser, and whether Newton's steps have come to rest there."""
    eps = torch.finfo(x.dtype).eps
    last_size = torch.full_like(x[:, :1], math.inf)
    for _ in range(_NEWTON_STEPS):
        gradient, move = _newton_move(lagrangian, x)
        size = norm(move)
        scale = norm(x) + eps**0.5 * norm(lagrangian.v)
        is_last = (size <= eps**0.7 * scale) | ((size <= eps**0.5 * scale) & (size >= last_size / 2))
        share = _armijo_share(lagrangian, x, move, dot(gradient, move), active & ~is_last)
        x = torch.where(active & size.isfinite(), x + share * move, x)
        active = active & ~is_last & size.isfinite()
        last_size = size
        if not active.any() or is_late():
            break
    return x, ~active


def _newton_move(lagrangian: _Lagrangian, x: Tensor) -> tuple[Tensor, Tensor]:
    """The gradient, and Newton's step."""
    graph = Linearised.at(lagrangian.gradient, x)
    items, n = x.shape
    if graph is None or not graph.column_sums.isfinite().all():  # some projection is not written in torch
        gradient = lagrangian.gradient(x)
        return gradient, -conjugate_gradients(
            directional_difference(lagrangian.gradient, x, gradient), gradient, tol=1e-4
        )
    gradient = graph.image.detach()
    if items * n * n > MOST_HESSIAN_ENTRIES:
        return gradient, -conjugate_gradients(graph.transposed_times, gradient, tol=1e-6)
    hessian = graph.matrix().to(widest(x))
    return gradient, -solve_linear(hessian, gradient.to(hessian.dtype)).to(x.dtype)


def _armijo_share(lagrangian: _Lagrangian, x: Tensor, move: Tensor, slope: Tensor, searching: Tensor) -> Tensor:
    """A rise that rounding can explain does not count."""
    share = torch.ones_like(slope)
    if not searching.any():
        return share
    value = lagrangian.value(x)
    rounding = 16 * torch.finfo(x.dtype).eps * (value + norm(x) * norm(x - lagrangian.v))
    for _ in range(_BACKTRACKS):
        searching = searching & ~(lagrangian.value(x + share * move) <= value + share * slope / 10 + rounding)
        if not searching.any():
            break
        share = torch.where(searching, share / 3, share)
    return share
