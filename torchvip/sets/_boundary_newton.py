"""Exact projection onto {c <= 0} for a smooth convex c, with its derivative."""

import math
from typing import Any

import torch
from torch import Tensor

from .._core import Map, value_and_gradient
from .._linalg import conjugate_gradients, dot, norm, quotient
from ._base import Constraint

_ROUNDS = 200


class BoundaryNewton:
    """Projects points (items, n). A point that lies along the last answer's normal starts from that answer."""

    def __init__(self, constraint: Constraint) -> None:
        self.constraint = constraint
        self.last: Tensor | None = None

    def project(self, v: Tensor) -> Tensor:
        """The projection, or NaN for an item that has none."""
        constraint = self.constraint
        with torch.no_grad():
            outside = constraint(v)[0] > 0
            z, multiplier, solved = _nearest(constraint, v, *self._start(v.detach(), outside))
            self.last = torch.where(solved, z, math.nan if self.last is None else self.last)
        if torch.is_grad_enabled():
            known = torch.where(solved, z, 0)
            value, gradient = constraint(known)
            if v.requires_grad or value.requires_grad:
                inverse = _inverse_curvature(constraint, known, multiplier)
                z = z + _ImplicitStep.apply(v - multiplier * gradient, -value, gradient.detach(), solved, inverse)
        return torch.where(outside, torch.where(solved, z, math.nan), v)

    def _start(self, v: Tensor, outside: Tensor) -> tuple[Tensor, Tensor]:
        """A point near the boundary, and where there is one to start from."""
        if self.last is None or not outside.any():
            return _onto_boundary(self.constraint, v, outside)
        normal, away = self.constraint(self.last)[1], v - self.last
        warm = outside & (dot(normal, away) > 0.9 * norm(normal) * norm(away))
        z, found = _onto_boundary(self.constraint, v, outside & ~warm)
        return torch.where(warm, self.last, z), warm | found


def _nearest(constraint: Constraint, v: Tensor, z: Tensor, found: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Newton's method on |z - v|^2 / 2 + m c(z). The multiplier m moves only after a step that needed no damping."""
    eps = torch.finfo(v.dtype).eps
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
        settled = (size <= 4 * eps * scale) | ((size <= eps**0.7 * scale) & (size >= last / 2))
        change = torch.where(active & (whole | settled), wanted.clamp(-0.7 * multiplier, 3 * multiplier), 0)
        multiplier, move = multiplier + change, first - change * second
        length = _damping(constraint, v, z, move, multiplier, dot(move, pull - change * gradient), active & ~settled)
        z, whole = torch.where(active, z + length * move, z), length == 1
        active, last = active & ~settled, size
    # An empty set also brings the steps to rest, at the least value of c.
    value, gradient = constraint(z)
    return z, multiplier, found & ~active & (value <= eps**0.5 * norm(gradient) * (norm(z) + norm(v - z)))


def _onto_boundary(constraint: Constraint, z: Tensor, outside: Tensor) -> tuple[Tensor, Tensor]:
    """Nears the boundary by projections onto linearisations, which are stretched while that pays."""
    if not outside.any():
        return z, outside
    start, (value, gradient) = z, constraint(z)
    stretch = torch.ones_like(value)
    for attempt in range(_ROUNDS // 2):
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
    return z, outside & (value + norm(gradient) + norm(z)).isfinite()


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

    return lambda target: conjugate_gradients(curved, target)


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
