"""Conjugate gradients for a batch of systems, matrix-free."""

import torch
from torch import Tensor

from .._core import Map, possibly_any
from ._vectors import dot, quotient


def conjugate_gradients(apply: Map, target: Tensor, steps: int | None = None, tol: float | None = None) -> Tensor:
    """x with apply(x) = target along the last axis, for a positive definite map (Hestenes and Stiefel, 1952)."""
    x, remainder, direction = torch.zeros_like(target), target, target
    power = dot(target, target)
    goal = power * (tol or torch.finfo(target.dtype).eps ** 0.8) ** 2
    for _ in range(steps or 2 * target.shape[-1] + 10):
        active = power > goal
        if not (possibly_any(active) if steps and not tol else active.any()):
            break
        image = apply(direction)
        length = torch.where(active, quotient(power, dot(direction, image)), 0)
        x, remainder = x.addcmul(length, direction), remainder.addcmul(length, image, value=-1)
        power, before = dot(remainder, remainder), power
        direction = remainder.addcmul(quotient(power, before), direction)
    return x
