"""Sets given by one smooth convex inequality."""

import math
from typing import Any

import torch
from torch import Tensor

from .._tensors import Map, dot, norm, quotient, value_and_gradient
from ._base import Bound, Constraint, ConvexSet, item_axes

_ROUNDS = 200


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
        if point.isnan().all() and torch.as_tensor(x).isfinite().all():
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

        return Bound(lambda x: _project(flat_constraint, x.reshape(items, -1)).reshape(shape), constraint)


def _project(constraint: Constraint, v: Tensor) -> Tensor:
    with torch.no_grad():
        outside = constraint(v)[0] > 0
        z, multiplier, solved = _nearest(constraint, v.detach(), outside)
    if torch.is_grad_enabled():
        known = torch.where(solved, z, 0)
        value, gradient = constraint(known)
        if v.requires_grad or value.requires_grad:
            inverse = _inverse_curvature(constraint, known, multiplier)
            z = z + _ImplicitStep.apply(v - multiplier * gradient, -value, gradient.detach(), solved, inverse)
    return torch.where(outside, torch.where(solved, z, math.nan), v)


def _nearest(constraint: Constraint, v: Tensor, outside: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Newton's method on |z - v|^2 / 2 + m c(z). The multiplier m moves only after a step that needed no damping."""
    eps = torch.finfo(v.dtype).eps
    z, found = _onto_boundary(constraint, v, outside)
    multiplier = torch.where(found, quotient(norm(v - z), norm(constraint(z)[1])), 0)
    active, whole, last = found, torch.zeros_like(found), torch.full_like(multiplier, math.inf)
    for _ in range(_ROUNDS):
        if not active.any():
            break
        value, gradient = constraint(z)
        inverse, pull = _inverse_curvature(constraint, z, multiplier), v - z - multiplier * gradient
        first, second = inverse(pull * active), inverse(gradient * active)
        wanted = quotient(dot(gradient, first) + value, dot(gradient, second))
        size, scale = norm(first - wanted * second), norm(z) + eps * norm(v)
        settled = (size <= 4 * eps * scale) | ((size <= eps**0.5 * scale) & (size >= last / 2))
        change = torch.where(active & (whole | settled), wanted.clamp(-0.7 * multiplier, 3 * multiplier), 0)
        multiplier, move = multiplier + change, first - change * second
        length = _damping(constraint, v, z, move, multiplier, dot(move, pull - change * gradient), active & ~settled)
        z, whole = torch.where(active, z + length * move, z), length == 1
        active, last = active & ~settled, size
    return z, multiplier, found & ~active


def _onto_boundary(constraint: Constraint, z: Tensor, outside: Tensor) -> tuple[Tensor, Tensor]:
    """A point near the boundary, by projections onto linearisations, which are stretched while that pays."""
    start, (value, gradient) = z, constraint(z)
    stretch = torch.ones_like(value)
    for attempt in range(_ROUNDS):
        distance = value / norm(gradient)
        close = (distance <= 1e-3 * torch.minimum(norm(z), norm(start - z))) | (start - distance == start).all(-1, True)
        near = norm(gradient).isfinite() & close & (attempt > 0)
        if not (active := outside & ~near & z.isfinite().all(-1, keepdim=True)).any():
            break
        overflows = ~(value + norm(gradient)).isfinite()
        trial = torch.where(overflows, z / 2, z - stretch * distance * gradient / norm(gradient))
        found, slope = constraint(trial)
        taken = active & ((stretch == 1) | ((found > 0) & (found < value)))
        z, value, gradient = (torch.where(taken, *pair) for pair in ((trial, z), (found, value), (slope, gradient)))
        stretch = torch.where(taken & ~overflows, 2 * stretch, 1)
    return z, outside & near


def _damping(
    constraint: Constraint, v: Tensor, z: Tensor, move: Tensor, multiplier: Tensor, gain: Tensor, wanted: Tensor
) -> Tensor:
    """Armijo's share of the move. A rise that rounding can explain does not count."""
    value, length = constraint(z)[0], torch.ones_like(gain)
    rounding = 16 * torch.finfo(v.dtype).eps * (norm(v - z) * norm(z) + multiplier * value.abs())
    for _ in range(60):
        step = length * move
        rise = dot(step, z - v + step / 2) + multiplier * (constraint(z + step)[0] - value)
        if not (wanted := wanted & ~(rise <= rounding - length * gain / 10)).any():
            break
        length = torch.where(wanted, length / 2, length)
    return length


def _inverse_curvature(constraint: Constraint, z: Tensor, multiplier: Tensor) -> Map:
    """Applies (I + m Hessian of c at z)^-1."""

    def curved(direction: Tensor) -> Tensor:
        def along(point: Tensor) -> Tensor:
            with torch.enable_grad():
                return dot(constraint(point)[1] + 0 * point, direction)

        with torch.no_grad():
            return direction + multiplier * value_and_gradient(along, z)[1]

    return lambda target: _conjugate_gradients(curved, target)


def _conjugate_gradients(apply: Map, target: Tensor) -> Tensor:
    x, remainder, direction = torch.zeros_like(target), target, target
    power = dot(target, target)
    goal = power * torch.finfo(target.dtype).eps ** 1.6
    for _ in range(2 * target.shape[-1] + 10):
        active = power > goal
        if not active.any():
            break
        image = apply(direction)
        length = torch.where(active, power / dot(direction, image), 0)
        x, remainder = x + length * direction, remainder - length * image
        power, before = dot(remainder, remainder), power
        direction = remainder + quotient(power, before) * direction
    return x


class _ImplicitStep(torch.autograd.Function):
    """Zero, with the derivative of a Newton step. The Newton system is symmetric, so it is its own adjoint."""

    @staticmethod
    def forward(ctx: Any, top: Tensor, bottom: Tensor, gradient: Tensor, solved: Tensor, inverse: Map) -> Tensor:
        ctx.system = gradient, solved, inverse
        return torch.zeros_like(top)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None, None, None]:
        gradient, solved, inverse = ctx.system
        first, second = (inverse(torch.where(solved, side, 0)) for side in (grad, gradient))
        bottom = quotient(dot(gradient, first), dot(gradient, second))
        return first - bottom * second, bottom, None, None, None
