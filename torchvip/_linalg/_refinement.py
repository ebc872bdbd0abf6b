"""Iterative refinement that still converges when the factors are those of a rather different matrix."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ._square import Array, total


def refined(
    apply: Callable[[Array], Array], solve: Callable[[Array], Array], right: Array, goal: Array, steps: int
) -> tuple[Array, Array]:
    """u with apply(u) = right, and the norm of what is left, by conjugate residuals (Eisenstat et al., 1983).

    `solve` is a rough inverse. Plain refinement with it would crawl along each direction that it gets wrong.
    """
    xp = torch if isinstance(right, Tensor) else np
    u, left, size = xp.zeros_like(right), right, total(right * right) ** 0.5
    going, known = size > 0, list[tuple[Array, Array]]()
    for step in range(steps):
        move = solve(left)
        image = apply(move)
        for old_move, old_image in known:
            overlap = total(image * old_image)
            move, image = move - overlap * old_move, image - overlap * old_image
        length = total(image * image) ** 0.5
        going = going & (length > 0) & (length < math.inf)
        move, image = (xp.where(going, part / length, 0.0) for part in (move, image))
        known.append((move, image))
        share = total(left * image)
        u, left = u + share * move, left - share * image
        size, before = total(left * left) ** 0.5, size
        going = going & (size > goal) & ((size < 0.9 * before) | (step < 2))
        if not going.any():
            break
    return u, size
