"""The problems that papers on projection methods compare on. A figure shows each answer beside `data["truth"]`."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._linalg import norm
from ..operators import Affine
from ..sets import Ball, Box, L1Ball, Orthant
from ._base import Device, Maker, Problem
from ._classic import measured_spikes
from ._papers import quadrature

_ROLLING = [[0, 1], [0, 0]]  # x1' = x2, and the control alone drives x2


def _steered(
    make: Maker, n: int, motion: list, end: float, first: list, cost: tuple[list, list], truth: Callable
) -> Problem:
    """x' = motion x + (0, u) by Euler's scheme, for u in [-1, 1]. The cost is the sum of a x^2 / 2 + b x at the end."""
    h = end / n
    advance = np.eye(2) + h * np.array(motion)
    effects = np.stack([np.linalg.matrix_power(advance, n - 1 - k)[:, 1] for k in range(n)], 1)  # of u, over h
    a, b = map(np.array, cost)
    pull = a * (np.linalg.matrix_power(advance, n) @ first) + b
    F = Affine(make(h * effects.T @ (a[:, None] * effects)), make(pull @ effects))
    return Problem(F, Box(-1, 1), make(np.zeros(n)), data={"truth": make(np.sign(truth(h * (np.arange(n) + 0.5))))})


def oscillator(n: int = 100, *, dtype: torch.dtype = torch.float64, device: Device = None) -> Problem:
    """Minimise x2(3 pi), for x1' = x2, x2' = u - x1 and x(0) = 0 (Pietrus, Scarinci and Veliov, 2018).

    The unknowns are u in [-1, 1] on an even grid, and F is the cost's gradient in L2. The optimal u is sign(cos t).

    >>> oscillator(6).data["truth"].tolist()
    [1.0, -1.0, -1.0, 1.0, 1.0, -1.0]
    """
    return _steered(Maker(dtype, device, n), n, [[0, 1], [-1, 0]], 3 * math.pi, [0, 0], ([0, 0], [0, 1]), np.cos)


def rocket_car(n: int = 100, *, dtype: torch.dtype = torch.float64, device: Device = None) -> Problem:
    """Minimise |x(5)|^2 / 2, for x1' = x2, x2' = u and x(0) = (6, 1) (Preininger and Vuong, 2018).

    It is stated as `oscillator` is. The optimal u is -1 up to t = 3.517, and then 1.

    >>> rocket_car(3).data["truth"].tolist()
    [-1.0, -1.0, 1.0]
    """
    return _steered(Maker(dtype, device, n), n, _ROLLING, 5, [6, 1], ([1, 1], [0, 0]), lambda t: t - 3.517)


def double_integrator(n: int = 100, *, dtype: torch.dtype = torch.float64, device: Device = None) -> Problem:
    """Minimise x2(2)^2 - x1(2), for x1' = x2, x2' = u and x(0) = 0 (Bressan and Piccoli, 2007).

    It is stated as `oscillator` is. The optimal u is 1 up to t = 1.2, and then -1.

    >>> double_integrator(3).data["truth"].tolist()
    [1.0, 1.0, -1.0]
    """
    return _steered(Maker(dtype, device, n), n, _ROLLING, 2, [0, 0], ([0, 2], [-1, 0]), lambda t: 1.2 - t)


def pseudomonotone_ball(n: int = 64, *, dtype: torch.dtype = torch.float64, device: Device = None) -> Problem:
    """F(u) = (1.5 - |u|) u on the unit ball of L2[0, 1], from u(t) = t^2. It is pseudomonotone, and not monotone.

    Points are stored as in `l2_integral`.

    >>> pseudomonotone_ball(2).solution.tolist()
    [0.0, 0.0]
    """
    t, root = map(Maker(dtype, device, n), quadrature(n))
    return Problem(lambda x: (1.5 - norm(x)) * x, Ball(), root * t**2, 0 * t)


def pseudomonotone_box(n: int = 100, *, dtype: torch.dtype = torch.float64, device: Device = None) -> Problem:
    """F(x) = (|x| + 1 / (|x| + 0.5)) x on the box |x_i| <= 1 / i of l2, from a corner. It is pseudomonotone.

    >>> pseudomonotone_box(2).x0.tolist()
    [1.0, 0.5]
    """
    bounds = Maker(dtype, device, n)(1 / np.arange(1, n + 1))
    return Problem(lambda x: (norm(x) + 1 / (norm(x) + 0.5)) * x, Box(-bounds, bounds), bounds.clone(), 0 * bounds)


def spikes(n: int = 512, *, seed: int = 0, dtype: torch.dtype = torch.float64, device: Device = None) -> Problem:
    """Sparse recovery as in Tan and Qin (2024): minimise |A x - b|^2 / 2 over the l1 ball of radius k, from zero.

    The signal has k = n / 25 spikes of size one, A has n / 2 orthonormal rows, so that L = 1, and b has noise of 0.01.
    The score `mse` is the mean squared error against the signal.

    >>> p = spikes(50)
    >>> p.scores["mse"](p.x0).item()
    0.04
    """
    make = Maker(dtype, device, n, seed)
    truth, rows, b = map(make, measured_spikes(make.random, n, max(n // 2, 1)))
    count = int(truth.count_nonzero())
    scores = {"mse": lambda x: (x - truth).square().mean()}
    data = {"truth": truth, "L": 1.0}
    return Problem(lambda x: (x @ rows.T - b) @ rows, L1Ball(count), 0 * truth, scores=scores, data=data)


def cournot_market(
    n: int = 1000, *, seed: int = 0, dtype: torch.dtype = torch.float64, device: Device = None
) -> Problem:
    """Cournot's market of n firms as Malitsky (2020) draws it, from outputs of one. F is NaN below zero.

        F_i(q) = c_i + (L_i q_i)^(1 / beta_i) - p (1 - q_i / (1.5 Q)),   p = (5000 / Q)^(1 / 1.5),   Q = sum(q)

    c, L and beta are uniform on (1, 100), (0.5, 5) and (0.3, 4).

    >>> cournot_market(3).x0.tolist()
    [1.0, 1.0, 1.0]
    """
    make = Maker(dtype, device, n, seed)
    c, L, beta = (make(make.random.uniform(low, high, n)) for low, high in ((1, 100), (0.5, 5), (0.3, 4)))
    elasticity = 1.5

    def F(q: Tensor) -> Tensor:
        supply = q.sum(-1, keepdim=True)
        return c + (L * q) ** (1 / beta) - (5000 / supply) ** (1 / elasticity) * (1 - q / (elasticity * supply))

    return Problem(F, Orthant(), make(np.ones(n)))


def forsaken(*, dtype: torch.dtype = torch.float64, device: Device = None) -> Problem:
    """The game of Hsieh, Mertikopoulos and Cevher (2021), whose solution a limit cycle shields from most methods.

        F(x, y) = (psi(x) + y - 0.45, psi(y) - x),   psi(z) = z / 2 - 2 z^3 + z^5,   on [-1.5, 1.5]^2

    >>> forsaken().solution.round(decimals=4).tolist()
    [0.078, 0.4119]
    """
    make = Maker(dtype, device)
    turn, shift = make([1, -1]), make([-0.45, 0])

    def F(z: Tensor) -> Tensor:
        return z / 2 - 2 * z**3 + z**5 + turn * z.flip(-1) + shift

    return Problem(F, Box(-1.5, 1.5), make([0.5, 0.5]), make([0.07802666873846008, 0.41193385136581984]))


def polar_game(*, a: float = 1.0, dtype: torch.dtype = torch.float64, device: Device = None) -> Problem:
    """The game of Pethick et al. (2022), with limit cycles at the radii 1 and 1 / 2 round its solution, zero.

        F(x, y) = a (r^2 - 1) (4 r^2 - 1) (x, y) / 4 + (-y, x),   on [-1.1, 1.1]^2

    >>> p = polar_game()
    >>> p.F(p.x0.new_tensor([1, 0])).tolist()
    [0.0, 1.0]
    """
    make = Maker(dtype, device)
    turn = make([-1, 1])

    def F(z: Tensor) -> Tensor:
        squared = z.square().sum(-1, keepdim=True)
        return a * (squared - 1) * (4 * squared - 1) / 4 * z + turn * z.flip(-1)

    return Problem(F, Box(-1.1, 1.1), make([-1, -0.8]), make([0, 0]))
