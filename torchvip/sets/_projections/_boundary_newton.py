"""Exact projection onto {c <= 0} for a smooth convex c, with its derivative."""

import math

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
)
from ..._linalg import KrylovInverse, conjugate_gradients, dot, norm, quotient
from .._prepared import Constraint

_ROUNDS = 200


class BoundaryNewton:
    """Projects points (items, n). A point that lies along the last answer's normal starts from that answer."""

    def __init__(self, constraint: Constraint) -> None:
        self.constraint = constraint
        self.last: Tensor | None = None

    def project(self, v: Tensor) -> Tensor:
        """The projection, or NaN for an item that has none."""
        constraint = self.constraint
        transforms = Transforms(v)
        if transforms.levels:
            raise NotImplementedError("vmap cannot run over a SublevelSet's projection: use batched=True")
        with no_derivatives():
            value = constraint(v.detach())[0]
            outside = value > 0
            z, multiplier, solved = _nearest(constraint, v.detach(), *self._start(v.detach(), outside))
            self.last = torch.where(solved, z, math.nan if self.last is None else self.last).detach()
        if has_derivative(v) or (torch.is_grad_enabled() and has_derivative(*constraint(v.detach()))):
            known = torch.cat([torch.where(solved, z, v), multiplier * solved], -1).detach().nan_to_num(0)
            z = self._with_derivatives(v, known, solved, transforms)
        return torch.where(outside, torch.where(solved, z, math.nan), v)

    def _with_derivatives(self, v: Tensor, known: Tensor, solved: Tensor, transforms: Transforms) -> Tensor:
        """The point and its multiplier m solve z - v + m grad c(z) = 0 and c(z) = 0."""

        def residual(w: Tensor) -> Tensor:
            value, gradient = self.constraint(w[:, :-1])
            return torch.where(solved, torch.cat([w[:, :-1] - v + w[:, -1:] * gradient, value], -1), w - known)

        with transforms.outside():
            plain = transforms.lower(known)
            jacobian = Linearised.at(transforms.lowered(residual), plain)
        if jacobian is None:
            raise RuntimeError(
                "cannot differentiate the projection: autograd must be on, and able to differentiate c twice"
            )
        return implicit_root(plain, residual, KrylovInverse(jacobian, len(v)), transforms)[:, :-1]

    def _start(self, v: Tensor, outside: Tensor) -> tuple[Tensor, Tensor]:
        """A point near the boundary, and where there is one to start from."""
        if self.last is None or not outside.any():
            return _onto_boundary(self.constraint, v, outside)
        normal = self.constraint(self.last)[1]
        away = v - self.last
        warm = outside & (dot(normal, away) > 0.9 * norm(normal) * norm(away))
        z, found = _onto_boundary(self.constraint, v, outside & ~warm)
        return torch.where(warm, self.last, z), warm | found


def _nearest(constraint: Constraint, v: Tensor, z: Tensor, found: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Newton's method on |z - v|^2 / 2 + m c(z). The multiplier m moves only after a step that needed no damping."""
    eps = torch.finfo(v.dtype).eps
    multiplier = torch.where(found, quotient(norm(v - z), norm(constraint(z)[1])), 0)
    active = found
    whole = torch.zeros_like(found)
    last = torch.full_like(multiplier, math.inf)
    for _ in range(_ROUNDS):
        if not active.any() or is_late():
            break
        value, gradient = constraint(z)
        inverse = _inverse_curvature(constraint, z, multiplier)
        descent = v - z - multiplier * gradient
        first = inverse(descent * active)
        second = inverse(gradient * active)
        wanted = quotient(dot(gradient, first) + value, dot(gradient, second))
        size = norm(first - wanted * second)
        scale = norm(z) + eps * norm(v)
        settled = (size <= 4 * eps * scale) | ((size <= eps**0.7 * scale) & (size >= last / 2))
        change = torch.where(active & (whole | settled), wanted.clamp(-0.7 * multiplier, 3 * multiplier), 0)
        multiplier = multiplier + change
        move = first - change * second
        length = _damping(constraint, v, z, move, multiplier, dot(move, descent - change * gradient), active & ~settled)
        z = torch.where(active, z + length * move, z)
        whole = length == 1
        active = active & ~settled
        last = size
    # An empty set also brings the steps to rest, at the least value of c.
    value, gradient = constraint(z)
    return z, multiplier, found & ~active & (value <= eps**0.5 * norm(gradient) * (norm(z) + norm(v - z)))


def _onto_boundary(constraint: Constraint, z: Tensor, outside: Tensor) -> tuple[Tensor, Tensor]:
    """Nears the boundary by projections onto linearisations, which are stretched while that pays."""
    if not outside.any():
        return z, outside
    start = z
    value, gradient = constraint(z)
    stretch = torch.ones_like(value)
    for attempt in range(_ROUNDS // 2):
        distance = value / norm(gradient)
        close = (distance <= 1e-3 * torch.minimum(norm(z), norm(start - z))) | (start - distance == start).all(-1, True)
        near = norm(gradient).isfinite() & close & (attempt > 0)
        active = outside & ~near & z.isfinite().all(-1, keepdim=True)
        if not active.any():
            break
        overflows = ~(value + norm(gradient)).isfinite()
        trial = torch.where(overflows, z / 2, z - stretch * distance * gradient / norm(gradient))
        found, slope = constraint(trial)
        taken = active & ((stretch == 1) | ((found > 0) & (found < value)))
        z = torch.where(taken, trial, z)
        value = torch.where(taken, found, value)
        gradient = torch.where(taken, slope, gradient)
        stretch = torch.where(taken & ~overflows, 2 * stretch, 1)
    return z, outside & (value + norm(gradient) + norm(z)).isfinite()


def _damping(
    constraint: Constraint, v: Tensor, z: Tensor, move: Tensor, multiplier: Tensor, gain: Tensor, wanted: Tensor
) -> Tensor:
    """Armijo's share of the move. A rise that rounding can explain does not count."""
    value = constraint(z)[0]
    length = torch.ones_like(gain)
    rounding = 16 * torch.finfo(v.dtype).eps * (norm(v - z) * norm(z) + multiplier * value.abs())
    for _ in range(60):
        step = length * move
        rise = dot(step, z - v + step / 2) + multiplier * (constraint(z + step)[0] - value)
        wanted = wanted & ~(rise <= rounding - length * gain / 10)
        if not wanted.any():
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
