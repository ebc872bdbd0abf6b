"""Small problems that are not monotone, on which Newton's method needs its safeguards."""

import math

import numpy as np
import torch
from torch import Tensor

from ..sets import Orthant, Reals
from ._base import Device, Maker, Problem


def rosenbrock(*, dtype: torch.dtype = torch.float64, device: Device = None) -> Problem:
    """F(x) = (1 - x1, 10 (x2 - x1^2)), from (-1.2, 1): problem 1 of More, Garbow and Hillstrom (1981).

    Newton's method solves it in two steps, the first of which raises the residual tenfold.

    >>> rosenbrock().solution.tolist()
    [1.0, 1.0]
    """
    make = Maker(dtype, device)

    def F(x: Tensor) -> Tensor:
        x1, x2 = x.unbind(-1)
        return torch.stack([1 - x1, 10 * (x2 - x1**2)], -1)

    return Problem(F, Reals(), make([-1.2, 1]), make([1, 1]))


def powell_singular(*, dtype: torch.dtype = torch.float64, device: Device = None) -> Problem:
    """Powell's (1962) four equations, whose Jacobian is singular at the root, so that Newton's rate is only linear.

        F(x) = (x1 + 10 x2, sqrt(5) (x3 - x4), (x2 - 2 x3)^2, sqrt(10) (x1 - x4)^2)

    >>> powell_singular().x0.tolist()
    [3.0, -1.0, 0.0, 1.0]
    """
    make = Maker(dtype, device)

    def F(x: Tensor) -> Tensor:
        x1, x2, x3, x4 = x.unbind(-1)
        return torch.stack([x1 + 10 * x2, 5**0.5 * (x3 - x4), (x2 - 2 * x3) ** 2, 10**0.5 * (x1 - x4) ** 2], -1)

    return Problem(F, Reals(), make([3, -1, 0, 1]), make(np.zeros(4)))


def helical_valley(*, dtype: torch.dtype = torch.float64, device: Device = None) -> Problem:
    """F(x) = (10 (x3 - 10 t), 10 (|(x1, x2)| - 1), x3), where t is the angle of (x1, x2) in turns, from -1/4 to 3/4.

    It is the helical valley of Fletcher and Powell (1963). F jumps where the angle does.

    >>> helical_valley().solution.tolist()
    [1.0, 0.0, 0.0]
    """
    make = Maker(dtype, device)

    def F(x: Tensor) -> Tensor:
        x1, x2, x3 = x.unbind(-1)
        turns = torch.atan2(-x1, x2) / (2 * math.pi) + 0.25
        return torch.stack([10 * (x3 - 10 * turns), 10 * (torch.hypot(x1, x2) - 1), x3], -1)

    return Problem(F, Reals(), make([-1, 0, 0]), make([1, 0, 0]))


def freudenstein_roth(*, dtype: torch.dtype = torch.float64, device: Device = None) -> Problem:
    """The two cubics of Freudenstein and Roth (1963). From (0.5, -2), descent on |F| ends at a minimum that is no root.

        F(x) = (x1 - 13 + ((5 - x2) x2 - 2) x2,  x1 - 29 + ((x2 + 1) x2 - 14) x2)

    >>> freudenstein_roth().solution.tolist()
    [5.0, 4.0]
    """
    make = Maker(dtype, device)

    def F(x: Tensor) -> Tensor:
        x1, x2 = x.unbind(-1)
        return torch.stack([x1 - 13 + ((5 - x2) * x2 - 2) * x2, x1 - 29 + ((x2 + 1) * x2 - 14) * x2], -1)

    return Problem(F, Reals(), make([0.5, -2]), make([5, 4]))


def billups(*, dtype: torch.dtype = torch.float64, device: Device = None) -> Problem:
    """F(x) = (x - 1)^2 - 1.01 over x >= 0 (Billups, 1995). At the start, 0, the linearised problem has no solution.

    >>> round(billups().solution.item(), 4)
    2.005
    """
    make = Maker(dtype, device)
    return Problem(lambda x: (x - 1) ** 2 - 1.01, Orthant(), make([0]), make([1 + 1.01**0.5]))
