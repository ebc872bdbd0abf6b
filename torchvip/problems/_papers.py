"""The examples of the five papers. The Harker-Pang ones are in `harker_pang`."""

import math

import numpy as np
import torch
from torch import Tensor

from .._linalg import dot, matvec
from ..operators import Affine, Fractional
from ..sets import Ball, Box, Polyhedron
from ._base import Device, Maker, Problem


def a1(*, dtype: torch.dtype = torch.float64, device: Device = None) -> Problem:
    """Problem A1 of the IRPM paper: F(x) = (2 x1 - 2, 3 x2 - 6) on [-2, 5]^2.

    >>> a1().solution.tolist()
    [1.0, 2.0]
    """
    make = Maker(dtype, device)
    return Problem(Affine(make(np.diag([2, 3])), make([-2, -6])), Box(-2, 5), make([1, 1]), make([1, 2]))


def a2(*, dtype: torch.dtype = torch.float64, device: Device = None) -> Problem:
    """Problem A2 of the IRPM paper: a symmetric positive definite affine F on [-1, 1]^3.

    >>> (38 * a2().solution).round().tolist()
    [23.0, -33.0, -21.0]
    """
    make = Maker(dtype, device)
    F = Affine(make([[4, 1, 1], [1, 3, 0], [1, 0, 2]]), make([-1, 2, 0.5]))
    return Problem(F, Box(-1, 1), make([0, 0, 0]), make([23, -33, -21]) / 38)


def a3(n: int = 10, *, dtype: torch.dtype = torch.float64, device: Device = None) -> Problem:
    """Problem A3 of the IRPM paper: F(x) = tridiag(-1, 4, -1) x - 1 on x <= 1. The paper's solution is wrong.

    >>> round(a3().solution[0].item(), 6)
    0.366025
    """
    make = Maker(dtype, device, n)
    r = 2 - math.sqrt(3)
    i = np.arange(1, n + 1)
    M = 4 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    solution = (1 - (r**i + r ** (n + 1 - i)) / (1 + r ** (n + 1))) / 2
    return Problem(Affine(make(M), make(-np.ones(n))), Box(None, 1), make(np.zeros(n)), make(solution))


def b1(n: int = 10, *, dtype: torch.dtype = torch.float64, device: Device = None) -> Problem:
    """Problem B1 of the IRPM paper: F(x)_i = i x_i / n - 1 on [0, 1]^n.

    >>> b1(2).solution.tolist()
    [1.0, 1.0]
    """
    make = Maker(dtype, device, n)
    F = Affine(make(np.diag(np.arange(1, n + 1) / n)), make(-np.ones(n)))
    return Problem(F, Box(0, 1), make(np.zeros(n)), make(np.ones(n)))


def braess(*, shortcut: bool = True, dtype: torch.dtype = torch.float64, device: Device = None) -> Problem:
    """Braess's network (1968): six units travel from node 1 to 4 on the arcs 12, 13, 23, 24 and 34.

    F gives each arc's cost. The shortcut, arc 23, raises every traveller's cost from 83 to 92.

    >>> p = braess()
    >>> (p.F(p.solution) @ p.solution).item() / 6
    92.0
    """
    make = Maker(dtype, device)
    arcs = [0, 1, 2, 3, 4] if shortcut else [0, 1, 3, 4]
    incidence = np.array([[1, 1, 0, 0, 0], [-1, 0, 1, 1, 0], [0, -1, -1, 0, 1], [0, 0, 0, -1, -1]])
    F = Affine(make(np.diag(np.array([10, 1, 1, 1, 10])[arcs])), make(np.array([0, 50, 10, 50, 0])[arcs]))
    C = Polyhedron(A_eq=make(incidence[:, arcs]), b_eq=make([6, 0, 0, -6]), lower=0)
    start, solution = ([6, 0, 6, 0, 6], [4, 2, 2, 2, 4]) if shortcut else ([6, 0, 6, 0], [3, 3, 3, 3])
    return Problem(F, C, make(start), make(solution))


def quadrature(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes on [0, 1], and the square roots of their weights."""
    nodes, weights = np.polynomial.legendre.leggauss(n)
    return (nodes + 1) / 2, np.sqrt(weights / 2)


def l2_integral(n: int = 64, *, dtype: torch.dtype = torch.float64, device: Device = None) -> Problem:
    """Example 2 of Argyros et al.: a monotone integral operator on the unit ball of L2[0, 1], from u(t) = t.

        F(u) = u + A h (1 - integral of h cos u),   h(t) = t e^t,   A = 2 / (e sqrt(e^2 - 1))

    A point holds sqrt(w_i) u(t_i) at n Gauss-Legendre nodes, so that its Euclidean norm is the norm in L2.

    >>> round(l2_integral().x0.square().sum().item(), 6)
    0.333333
    """
    make = Maker(dtype, device, n)
    t, root = map(make, quadrature(n))
    h = root * t * t.exp()
    strength = 2 / (math.e * math.sqrt(math.e**2 - 1))

    def F(x: Tensor) -> Tensor:
        # The integral of h is 1, and 1 - cos u = 2 sin(u / 2)^2 does not cancel near the solution.
        return x + strength * h * dot(h * root, 2 * torch.sin(x / root / 2).square())

    return Problem(F, Ball(), root * t, torch.zeros_like(t))


def l2_positive_part(n: int = 64, *, dtype: torch.dtype = torch.float64, device: Device = None) -> Problem:
    """Example 4.2 of the fixed-point Tseng paper: F(u) = max(u, 0) on the unit ball of L2[0, 1], from u(t) = t^3.

    Every u <= 0 solves it, but only zero is also fixed by Q(u)(t) = t times the integral of u. Points are stored as
    in `l2_integral`.

    >>> l2_positive_part().fixed_point is None
    False
    """
    t, root = map(Maker(dtype, device, n), quadrature(n))
    return Problem(torch.relu, Ball(), root * t**3, torch.zeros_like(t), lambda x: root * t * dot(root, x))


def disc(*, dtype: torch.dtype = torch.float64, device: Device = None) -> Problem:
    """Example 3 of Argyros et al.: a pseudomonotone F of size 1e7 on the unit disc around (2, 2).

    >>> round(disc().solution[0].item(), 4)
    2.7071
    """
    make = Maker(dtype, device)

    def F(x: Tensor) -> Tensor:
        u, v = x.unbind(-1)
        return torch.stack([0.5 * u * v - 2 * v - 1e7, -4 * u - 0.1 * v**2 - 1e7], -1)

    return Problem(F, Ball(2, 1), make([1.5, 1.7]), make([2.7071064343060, 2.7071071280669]))


def pseudomonotone(
    n: int = 100, *, seed: int = 0, dtype: torch.dtype = torch.float64, device: Device = None
) -> Problem:
    """Example 4.1 of Padcharoen and Kitkuan: F(x) = (exp(-x'Qx) + 0.1) (S x + q) on {x >= 0, B x <= b}, with 20 rows.

    The paper gives no distributions. Ours are Q = AA'/n + I and S = NN'/n, with A, N and q standard normal, and B
    and b uniform on (0, 1).

    >>> pseudomonotone(5).x0.tolist()
    [1.0, 1.0, 1.0, 1.0, 1.0]
    """
    make = Maker(dtype, device, n, seed)
    A, N = make.random.normal(size=(2, n, n))
    Q = make(A @ A.T / n + np.eye(n))
    S = make(N @ N.T / n)
    q = make(make.random.normal(size=n))
    C = Polyhedron(A_ub=make(make.random.random((20, n))), b_ub=make(make.random.random(20)), lower=0)
    return Problem(lambda x: (torch.exp(-dot(x, matvec(Q, x))) + 0.1) * (matvec(S, x) + q), C, make(np.ones(n)))


def fractional(n: int = 4, *, dtype: torch.dtype = torch.float64, device: Device = None) -> Problem:
    """A quadratic fractional program on a box, with n = 4 or 5.

    The first is Example 4.2 of Padcharoen and Kitkuan, less the stray fifth entries of its vectors. The second is the
    standard instance, as in Tan, Qin and Yao (Numer. Algorithms 88, 2021), from the middle of its box.

    >>> p = fractional()
    >>> round(15 * p.F.value(p.solution).item(), 9)
    11.0
    """
    make = Maker(dtype, device)
    if n == 4:
        Q = [[4, -1, 2, 0], [-1, 5, 0, 3], [2, 0, 6, -2], [0, 3, -2, 7]]
        F = Fractional(make(Q), make([-2, 1, -1, 1]), make(-3), make([-1, 0, 1, 0]), make(30))
        return Problem(F, Box(1, 10), make([5, 2.5, 4, 2.5]), make([1] * 4))
    if n != 5:
        raise ValueError(f"the fractional programs have n = 4 or 5, not {n!r}")
    Q = [[5, -1, 2, 0, 2], [-1, 6, -1, 3, 0], [2, -1, 3, 0, 1], [0, 3, 0, 5, 0], [2, 0, 1, 0, 4]]
    F = Fractional(make(Q), make([1, 2, -1, -2, 1]), make(-2), make([1, 0, -1, 0, 1]), make(20))
    return Problem(F, Box(1, 3), make([2] * 5), make([1] * 5))
