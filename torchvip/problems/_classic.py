"""Standard families. Games and rotations show the sign errors that symmetric problems hide."""

import numpy as np
import torch
from torch import Tensor

from .._names import unknown
from ..operators import Affine, MatrixGame
from ..penalties import L1
from ..sets import Box, Orthant, Product, Simplex
from ._base import Device, Maker, Problem

_VARIANTS = ("simplex", "orthant", "box", "unit-box", "fixed-point")


def harker_pang(
    n: int = 100, *, variant: str = "simplex", seed: int = 0, dtype: torch.dtype = torch.float64, device: Device = None
) -> Problem:
    """F(x) = (A'A + S + D) x + q with S skew and D diagonal, which is strongly monotone (Harker and Pang, 1990).

    "simplex" (the IRPM paper's B2, with sum x = n) and "orthant" draw A and S from U(-5, 5), D from U(0, 0.3) and q
    from U(-500, 0). The others draw from U(0, 1) and have q = 0, so zero solves them: "box" is Example 1 of Argyros
    et al., "unit-box" the example of Thong et al., and "fixed-point" Example 4.1 of the fixed-point Tseng paper.

    >>> harker_pang(3, variant="box").solution.tolist()
    [0.0, 0.0, 0.0]
    """
    if variant not in _VARIANTS:
        raise ValueError(unknown("variant", variant, _VARIANTS))
    make = Maker(dtype, device, n, seed)
    random = make.random
    ones = make(np.ones(n))
    if variant in ("simplex", "orthant"):
        A = random.uniform(-5, 5, (n, n))
        S = np.triu(random.uniform(-5, 5, (n, n)), 1)
        M = A.T @ A + S - S.T + np.diag(random.uniform(0, 0.3, n))
        F = Affine(make(M), make(random.uniform(-500, 0, n)))
        return Problem(F, Simplex(n) if variant == "simplex" else Orthant(), ones)
    N, K = random.random((2, n, n))
    F = Affine(make(N @ N.T + (K - K.T) / 2 + np.diag(random.random(n))), 0 * ones)
    if variant == "fixed-point":
        return Problem(F, Box(-10, 10), 2 * ones, 0 * ones, lambda x: x / 2)
    return Problem(F, Box(-10, 10) if variant == "box" else Box(-1, 1), ones, 0 * ones)


def rotation(n: int = 2, *, seed: int = 0, dtype: torch.dtype = torch.float64, device: Device = None) -> Problem:
    """F(x) = S (x - c) on [-1, 1]^n, with S skew and n even: monotone and nothing more, so plain projection circles.

    S turns n / 2 random planes at rates from 1 down to 0.2.

    >>> p = rotation()
    >>> abs((p.F(p.x0) @ (p.x0 - p.solution)).item()) < 1e-12
    True
    """
    make = Maker(dtype, device, n, seed)
    if n % 2:
        raise ValueError(f"a rotation needs an even n, not {n}")
    axes = np.linalg.qr(make.random.normal(size=(n, n)))[0]
    S = axes @ np.kron(np.diag(np.linspace(1, 0.2, n // 2)), [[0, 1], [-1, 0]]) @ axes.T
    centre = make.random.uniform(-0.5, 0.5, n)
    return Problem(Affine(make(S), make(-S @ centre)), Box(-1, 1), make(np.ones(n)), make(centre))


def matrix_game(n: int = 50, *, seed: int = 0, dtype: torch.dtype = torch.float64, device: Device = None) -> Problem:
    """A zero-sum game with an n x n standard normal matrix, from the uniform strategies.

    >>> matrix_game(2).x0.tolist()
    [0.5, 0.5, 0.5, 0.5]
    """
    make = Maker(dtype, device, n, seed)
    F = MatrixGame(make(make.random.normal(size=(n, n))))
    return Problem(F, Product([Simplex(), Simplex()], [n, n]), make(np.full(2 * n, 1 / n)))


def obstacle(n: int = 32, *, dtype: torch.dtype = torch.float64, device: Device = None) -> Problem:
    """A membrane on an n x n grid, fixed at the edge of the unit square and stretched over a dome.

    F is the five-point Laplacian, applied without a matrix, and C = {x >= dome}.

    >>> obstacle(4).x0.shape
    torch.Size([4, 4])
    """
    make = Maker(dtype, device, n)
    squares = np.linspace(-1, 1, n + 2)[1:-1] ** 2
    dome = make(0.25 - 0.6 * np.add.outer(squares, squares))

    def F(x: Tensor) -> Tensor:
        force = 4 * x
        force[..., 1:, :] -= x[..., :-1, :]
        force[..., :-1, :] -= x[..., 1:, :]
        force[..., 1:] -= x[..., :-1]
        force[..., :-1] -= x[..., 1:]
        return force

    return Problem(F, Box(dome, None), dome.relu())


def measured_spikes(random: np.random.Generator, n: int, m: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A signal of n / 25 spikes of size one, m orthonormal rows, and their measurements with noise of 0.01."""
    count = max(n // 25, 1)
    signal = np.zeros(n)
    signal[random.choice(n, count, replace=False)] = random.choice([-1.0, 1.0], count)
    A = np.linalg.qr(random.normal(size=(n, m)))[0].T
    return signal, A, A @ signal + 0.01 * random.normal(size=m)


def sparse_recovery(
    n: int = 512, *, seed: int = 0, dtype: torch.dtype = torch.float64, device: Device = None
) -> Problem:
    """The LASSO, min |A x - b|^2 / 2 + w |x|_1, as 0 in A'(A x - b) + w d|x|_1, with `C` the penalty.

    As in Figueiredo, Nowak and Wright (2007), the signal has n / 25 spikes of size one, A has n / 4 orthonormal rows,
    b has noise of 0.01, and w = 0.1 max |A'b|.

    >>> sparse_recovery(100).x0.shape
    torch.Size([100])
    """
    make = Maker(dtype, device, n, seed)
    _, A, b = measured_spikes(make.random, n, max(n // 4, 1))
    rows = make(A)
    data = make(b)
    return Problem(lambda x: (x @ rows.T - data) @ rows, L1(0.1 * abs(A.T @ b).max()), make(np.zeros(n)))
