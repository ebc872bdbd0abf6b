"""Conjugate gradients for a batch of systems, matrix-free."""

import torch
from torch import Tensor

from .._core import Map, is_late, possibly_any
from ._vectors import dot


def conjugate_gradients(apply: Map, target: Tensor, steps: int | None = None, tol: float | None = None) -> Tensor:
    """x with apply(x) = target along the last axis, for a positive definite map (Hestenes and Stiefel, 1952).

    With `steps` and no `tol`, it takes that many steps and never reads from the device.
    """
    is_fixed_count = bool(steps) and not tol
    x = torch.zeros_like(target)
    residual = target
    direction = target
    squared_norm = dot(target, target)
    goal = squared_norm * (tol or torch.finfo(target.dtype).eps ** 0.8) ** 2
    for step_number in range(steps or 2 * target.shape[-1] + 10):
        active = squared_norm > goal
        if is_fixed_count and not possibly_any(active):
            break
        if not is_fixed_count and (is_late() or not active.any()):
            break
        image = apply(direction)
        step = (squared_norm / dot(direction, image)).nan_to_num(0, 0, 0).relu() * active
        x = x.addcmul(step, direction)
        if step_number + 1 == steps:
            break
        residual = residual.addcmul(step, image, value=-1)
        previous_norm = squared_norm
        squared_norm = dot(residual, residual)
        direction = residual.addcmul((squared_norm / previous_norm).nan_to_num(0, 0, 0), direction)
    return x
