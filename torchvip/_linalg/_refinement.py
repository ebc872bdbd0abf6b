"""Iterative refinement that still converges when the factors are those of a rather different matrix."""

import math

from .._core import is_late
from ._arrays import Array, length, namespace, total
from ._square import Solver

_LEAST_GAIN = 0.9  # a step that leaves more of the residual has stagnated
_FREE_STEPS = 2  # the first steps often gain little, and only build the space


def refined(apply: Solver, solve: Solver, right: Array, goal: Array, steps: int) -> tuple[Array, Array]:
    """u with apply(u) = right, and its residual's norm, by conjugate residuals (Eisenstat et al., 1983).

    `solve` is a rough inverse. Plain refinement with it would crawl along each direction that it gets wrong.
    """
    xp = namespace(right)
    u = xp.zeros_like(right)
    residual = right
    size = length(right)
    active = size > 0
    searched: list[tuple[Array, Array]] = []
    for step in range(steps):
        direction = solve(residual)
        image = apply(direction)
        for old_direction, old_image in searched:
            overlap = total(image * old_image)
            direction = direction - overlap * old_direction
            image = image - overlap * old_image
        image_norm = length(image)
        active = active & (image_norm > 0) & (image_norm < math.inf)
        direction = xp.where(active, direction / image_norm, 0.0)
        image = xp.where(active, image / image_norm, 0.0)
        searched.append((direction, image))
        weight = total(residual * image)
        u = u + weight * direction
        residual = residual - weight * image
        previous_size = size
        size = length(residual)
        active = active & (size > goal) & ((size < _LEAST_GAIN * previous_size) | (step < _FREE_STEPS))
        if is_late() or not active.any():
            break
    return u, size
