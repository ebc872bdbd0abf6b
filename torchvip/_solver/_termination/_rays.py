"""Points on the ray from the origin through x, where the tests of far points and of tails look at F."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...methods import VI

FURTHER = 4  # times x. A power of two adds no rounding of its own
INMOST = 2.0**-40  # F at this multiple of x is its constant part, and a logarithm is still finite
_BISECTIONS = 25  # between logarithms, they find a place to 2e-5 of itself or better


def scaled(vi: VI, x: Tensor, unknowns: Tensor, factors: Tensor | float) -> Tensor:
    """The point of C nearest to x with these unknowns multiplied."""
    return vi.project(torch.where(unknowns, factors * x, x))


def outward(vi: VI, x: Tensor) -> tuple[Tensor, Tensor]:
    """The move further out that C allows, and F at its end."""
    far = vi.project(FURTHER * x)
    return far - x, vi.operator(far)


def has_room(x: Tensor, far: Tensor) -> Tensor:
    """The unknowns that C has let go at least half as far as they were sent."""
    return far.abs() > FURTHER / 2 * x.abs()


def bracket(holds: Callable[[Tensor], Tensor], least: Tensor) -> tuple[Tensor, Tensor]:
    """Two close shares between `least` and one. The test holds at the first, and not at the second."""
    low, high = least.log(), torch.zeros_like(least)  # x may have run off by any factor
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_before = holds(middle.exp())
        low, high = middle.where(is_before, low), high.where(is_before, middle)
    return low.exp(), high.exp()
