"""The usual nonlinear complementarity test problems. Apart from Kanzow's they are not monotone on all of C."""

import math

import numpy as np
import torch
from torch import Tensor

from .._core import Map
from .._linalg import dot
from ..sets import Box, Orthant
from ._base import Device, Maker, Problem


def _quadratic_system(in_second: float, in_third: float, offset: float) -> Map:
    def F(x: Tensor) -> Tensor:
        a, b, c, d = x.unbind(-1)
        rows = [
            3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
            2 * a**2 + a + b**2 + in_second * c + 2 * d - 2,
            3 * a**2 + a * b + 2 * b**2 + 2 * c + in_third * d - offset,
            a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
        ]
        return torch.stack(rows, -1)

    return F


def kojima_shindo(*, dtype: torch.dtype = torch.float64, device: Device = None) -> Problem:
    """Kojima and Shindo's four quadratic equations (1986), with two solutions.

    >>> kojima_shindo().F(torch.tensor([1.0, 0.0, 3.0, 0.0])).tolist()
    [0.0, 31.0, 0.0, 4.0]
    """
    return Problem(_quadratic_system(10, 9, 9), Orthant(), Maker(dtype, device)(np.ones(4)))


def josephy(*, dtype: torch.dtype = torch.float64, device: Device = None) -> Problem:
    """Josephy's variant (1979) of `kojima_shindo`, with the one solution (sqrt(6) / 2, 0, 0, 1 / 2).

    >>> josephy().solution[3].item()
    0.5
    """
    make = Maker(dtype, device)
    return Problem(_quadratic_system(3, 3, 1), Orthant(), make(np.ones(4)), make([math.sqrt(6) / 2, 0, 0, 0.5]))


def kanzow(*, dtype: torch.dtype = torch.float64, device: Device = None) -> Problem:
    """Kanzow's problem (1994): F(x) = 2 (x - c) exp(|x - c|^2) with c = (-1, 0, 1, 2, 3). It overflows easily.

    >>> kanzow().solution.tolist()
    [0.0, 0.0, 1.0, 2.0, 3.0]
    """
    make = Maker(dtype, device)
    c = make(np.arange(-1, 4))
    return Problem(lambda x: 2 * (x - c) * dot(x - c, x - c).exp(), Orthant(), make(np.ones(5)), c.relu())


def mathiesen(*, dtype: torch.dtype = torch.float64, device: Device = None) -> Problem:
    """Mathiesen's Walrasian economy (1987): one activity and three prices. F is not finite where a price is zero.

    Any multiple of the equilibrium prices solves it too, so C fixes the second price at one.

    >>> mathiesen().solution.tolist()
    [0.5, 3.0, 1.0, 2.0]
    """
    make = Maker(dtype, device)
    share = 0.75
    second = 1.0
    third = 0.5

    def F(x: Tensor) -> Tensor:
        y, p1, p2, p3 = x.unbind(-1)
        income = second * p2 + third * p3
        rows = [p2 + p3 - p1, y - share * income / p1, second - y - (1 - share) * income / p2, third - y]
        return torch.stack(rows, -1)

    C = Box(make([0, 0, 1, 0]), make([math.inf, math.inf, 1, math.inf]))
    return Problem(F, C, make(np.ones(4)), make([0.5, 3, 1, 2]))


def cournot(*, dtype: torch.dtype = torch.float64, device: Device = None) -> Problem:
    """The five-firm market of Murphy, Sherali and Soyster (1982). F, marginal cost less revenue, is NaN below zero.

    >>> import torchvip as vip
    >>> p = cournot()
    >>> vip.solve(p.F, p.C, p.x0).x.round(decimals=2).tolist()
    [36.93, 41.82, 43.71, 42.66, 39.18]
    """
    make = Maker(dtype, device)
    elasticity = 1.1
    base = make([10, 8, 6, 4, 2])
    power = 1 / make([1.2, 1.1, 1.0, 0.9, 0.8])

    def F(x: Tensor) -> Tensor:
        supply = x.sum(-1, keepdim=True)
        price = (5000 / supply) ** (1 / elasticity)
        return base + (x / 5) ** power - price * (1 - x / (elasticity * supply))

    return Problem(F, Orthant(), make(np.full(5, 10)))
