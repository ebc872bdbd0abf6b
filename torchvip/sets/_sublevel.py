"""Sets given by one smooth convex inequality."""

import math
from collections.abc import Callable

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
            z = z + _ImplicitStep.apply(
                v - multiplier * gradient, -value, _newton_system(constraint, known, multiplier), solved & outside
            )
    return torch.where(outside, torch.where(solved, z, math.nan), v)


def _nearest(constraint: Constraint, v: Tensor, outside: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    eps = torch.finfo(v.dtype).eps
    z, multiplier = v, torch.zeros_like(v[:, :1])
    done, last = ~outside, torch.full_like(multiplier, math.inf)
    for _ in range(_ROUNDS):
        value, gradient = constraint(z)
        slope = norm(gradient)
        # Newton needs curvature from the first step on: the multiplier that fits z best provides it.
        multiplier = torch.where(done, multiplier, quotient(norm(v - z), slope))
        if (done | ~z.isfinite().all(-1, keepdim=True)).all():
            break
        move, _ = _newton_system(constraint, z, multiplier)(v - z - multiplier * gradient, -value)
        size, scale = norm(move), norm(z) + eps * norm(v)
        settled = (size <= 4 * eps * scale) | ((size <= eps**0.5 * scale) & (size >= last / 2))
        settled = settled & (value.abs() <= eps**0.5 * scale * slope)
        z = torch.where(done, z, _damped(constraint, v, z, move, value, slope, multiplier, done | settled))
        done, last = done | settled, size
    return z, multiplier, done


def _damped(
    constraint: Constraint, v: Tensor, z: Tensor, move: Tensor, value: Tensor, slope: Tensor, m: Tensor, skip: Tensor
) -> Tensor:
    """z + t move, with t halved until the distance to v plus a penalty on c does not rise."""
    penalty = 2 * (m + quotient(norm(move), slope))
    rounding = 64 * torch.finfo(v.dtype).eps * (norm(v) + norm(z)) * norm(z)
    for _ in range(30):
        trial = z + move
        rise = dot(move, z - v + move / 2) + penalty * (constraint(trial)[0].relu() - value.relu())
        accepted = skip | (rise <= rounding + penalty * slope * norm(move) / 4)
        if accepted.all():
            break
        move = torch.where(accepted, move, move / 2)
    return trial


def _newton_system(
    constraint: Constraint, z: Tensor, multiplier: Tensor
) -> Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]:
    """A solver of (I + m Hessian) d + e g = top, <g, d> = bottom, where g is the gradient at z."""
    with torch.no_grad():
        gradient = constraint(z)[1]

    def curved(direction: Tensor) -> Tensor:
        def along(point: Tensor) -> Tensor:
            with torch.enable_grad():
                return dot(constraint(point)[1] + 0 * point, direction)

        with torch.no_grad():
            return direction + multiplier * value_and_gradient(along, z)[1]

    def solve(top: Tensor, bottom: Tensor) -> tuple[Tensor, Tensor]:
        first, second = _conjugate_gradients(curved, top), _conjugate_gradients(curved, gradient)
        extra = (dot(gradient, first) - bottom) / dot(gradient, second)
        return first - extra * second, extra

    return solve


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
    def forward(ctx: torch.autograd.function.FunctionCtx, top: Tensor, bottom: Tensor, *system: object) -> Tensor:
        ctx.system = system  # type: ignore[attr-defined]
        return torch.zeros_like(top)

    @staticmethod
    def backward(ctx: torch.autograd.function.FunctionCtx, grad: Tensor) -> tuple[Tensor, Tensor, None, None]:
        solve, active = ctx.system  # type: ignore[attr-defined]
        top, bottom = solve(grad, torch.zeros_like(grad[:, :1]))
        return torch.where(active, top, 0), torch.where(active, bottom, 0), None, None
