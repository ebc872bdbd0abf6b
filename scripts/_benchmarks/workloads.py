"""Work that a PyTorch program gives the default solver, each beside the compiled solver that it would use instead."""

import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from scipy import optimize, sparse
from scipy.sparse.linalg import splu
from torch import Tensor

import torchvip as vip
from _benchmarks.reporting import Row, installed, peak_resident_mib, timed
from torchvip.operators import Affine
from torchvip.sets import Box, Orthant, Polyhedron, Reals, SublevelSet

_REPEATS = 5
_NO_BOUND = 1e30  # DAQP's infinity


def _row(case: str, ours: Callable[[], Any], peer: str, theirs: Callable[[], Any], calls: int = 1) -> Row:
    """Both return the answers, which are compared."""
    x, seconds = timed(ours, _REPEATS)
    y, peer_seconds = timed(theirs, _REPEATS)
    return _compared(case, seconds / calls, peer, peer_seconds / calls, abs(np.asarray(x) - np.asarray(y)).max())


def _compared(case: str, seconds: float, peer: str, peer_seconds: float, difference: float) -> Row:
    row = {"case": case, "ms": 1e3 * seconds, "peer": peer, "peer ms": 1e3 * peer_seconds}
    return row | {"ours over the peer's": seconds / peer_seconds, "difference": float(difference)}


def _monotone(items: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """M and q, with M strongly monotone and not symmetric."""
    random = np.random.default_rng(n)
    root = random.normal(size=(items, n, n))
    twist = np.triu(random.normal(size=(items, n, n)), 1)
    M = root @ root.transpose(0, 2, 1) / n + (twist - twist.transpose(0, 2, 1)) / (2 * n) ** 0.5 + np.eye(n) / 10
    return M, random.normal(size=(items, n))


def _complementarity(n: int, items: int, batched: bool) -> Row:
    from quantecon.optimize import lcp_lemke

    M, q = _monotone(items, n)
    matrices = torch.from_numpy(M)
    constants = torch.from_numpy(q)
    pairs = list(zip(matrices, constants, strict=True))
    zeros = torch.zeros_like(constants)
    zero = zeros[0]

    def at_once() -> Tensor:
        return vip.solve(Affine(matrices, constants), Orthant(), zeros, batched=True).x

    def one_by_one() -> Tensor:
        return torch.stack([vip.solve(Affine(*pair), Orthant(), zero).x for pair in pairs])

    def theirs() -> list[np.ndarray]:
        return [lcp_lemke(M[item], q[item]).z for item in range(items)]

    if batched:
        return _row(f"a batch of {items}, n = {n}", at_once, "Lemke, in a loop", theirs)
    return _row(f"one problem, n = {n}", one_by_one, "Lemke", theirs, calls=items)


def _layer(items: int = 128, n: int = 50) -> Row:
    import daqp

    M, q = _monotone(items, n)
    random = np.random.default_rng(0)
    A = random.normal(size=(items, n, n))
    b = random.random((items, n))

    def ours() -> Tensor:
        leaf = torch.from_numpy(q).requires_grad_()
        C = Polyhedron(A_ub=torch.from_numpy(A), b_ub=torch.from_numpy(b))
        x = vip.solve(Affine(torch.from_numpy(M), leaf), C, torch.zeros_like(leaf), batched=True).x
        torch.autograd.grad(x.sum(), leaf)
        return x.detach()

    def theirs() -> list[np.ndarray]:
        lower = np.full(n, -_NO_BOUND)
        kinds = np.zeros(n, np.int32)
        return [daqp.solve(M[i], q[i], A[i], b[i], lower, kinds, is_avi=True)[0] for i in range(items)]

    return _row(f"{items} items under {n} rows, forward and backward", ours, "DAQP, forward alone", theirs)


def _plain_function(n: int = 10) -> Row:
    M, q = (torch.from_numpy(part[0]) for part in _monotone(1, n))

    def F(x: Tensor) -> Tensor:
        return M @ x + q + x.atan() + x.sinh() / 4

    def theirs() -> np.ndarray:
        return optimize.root(lambda x: F(torch.tensor(x)).numpy(), np.zeros(n), tol=1e-12).x

    return _row(f"a plain function, n = {n}", lambda: vip.solve(F, Reals(), 0 * q).x, "MINPACK", theirs)


def _predictive_control(horizon: int = 20, steps: int = 200) -> Row:
    """Steers a point in the plane to the origin. The unknowns are each step's position, velocity and force."""
    import piqp

    dynamics = np.kron([[1, 0.1], [0, 1]], np.eye(2))
    push = np.kron([[0.005], [0.1]], np.eye(2))
    now = sparse.kron(sparse.identity(horizon), np.c_[np.eye(4), -push])
    before = sparse.kron(sparse.eye(horizon, k=-1), np.c_[dynamics, 0 * push])
    rows = sparse.csc_matrix(now - before)
    cost = sparse.diags(np.tile([1, 1, 0.2, 0.2, 0.1, 0.1], horizon), format="csc")
    limits = np.tile([10, 10, 1.5, 1.5, 1, 1], horizon)
    sides = torch.zeros(4 * horizon, dtype=torch.float64)
    F = Affine(cost, 0)
    C = Polyhedron(A_eq=rows, b_eq=sides, lower=-limits, upper=limits)
    peer = piqp.SparseSolver()
    peer.setup(cost, 0 * limits, rows, sides.numpy(), None, None, None, -limits, limits)

    random = np.random.default_rng(0)
    state = np.array([2.0, -1.0, 0, 0])
    plan = torch.zeros(len(limits), dtype=torch.float64)
    records = []
    for _ in range(steps):
        sides[:4] = torch.from_numpy(dynamics @ state)
        start = time.perf_counter()
        plan = vip.solve(F, C, plan).x
        middle = time.perf_counter()
        peer.update(b=sides.numpy())
        peer.solve()
        records.append((middle - start, time.perf_counter() - middle, abs(plan.numpy() - peer.result.x).max()))
        state = plan[:4].numpy() + 0.01 * random.normal(size=4)
    case = "a step of predictive control, warm"
    seconds, peer_seconds, differences = np.array(records[1:]).T
    return _compared(case, seconds.mean(), "PIQP", peer_seconds.mean(), differences.max())


def calls() -> Iterator[Row]:
    """Small, batched and repeated solves, with no options. "difference" is the largest between the two answers."""
    if installed("quantecon"):
        yield _complementarity(10, 4096, batched=True)
        yield _complementarity(30, 4096, batched=True)
        yield _complementarity(100, 256, batched=True)
        yield _complementarity(30, 200, batched=False)
    if installed("daqp"):
        yield _layer()
    yield _plain_function()
    if installed("piqp"):
        yield _predictive_control()


def _area_gradient(side: int) -> Callable[[Tensor], Tensor]:
    spacing = 1 / (side + 1)

    def F(heights: Tensor) -> Tensor:
        surface = torch.nn.functional.pad(heights, (1, 1, 1, 1))
        down = surface.diff(dim=0)[:, :-1]
        across = surface.diff(dim=1)[:-1]
        stretch = (1 + (down.square() + across.square()) / spacing**2).rsqrt()
        return -(down * stretch).diff(dim=0)[:, 1:] - (across * stretch).diff(dim=1)[1:]

    return F


def grids() -> Iterator[Row]:
    """A membrane over a dome, with no options, beside one SuperLU factorisation of the grid's Laplacian."""
    for name, side in ("minimal surface, as a plain function", 300), ("obstacle, as a sparse matrix", 1000):
        line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side))
        laplacian = sparse.csc_matrix(sparse.kronsum(line, line))
        squares = torch.linspace(-1, 1, side + 2, dtype=torch.float64)[1:-1].square()
        dome = 0.3 - squares[:, None] - squares
        F: Any = _area_gradient(side)
        if side == 1000:
            F = Affine(laplacian, 0)
            dome = dome.flatten()
        result, seconds = timed(lambda F=F, dome=dome: vip.solve(F, Box(dome, None), dome.relu()))  # type: ignore[misc]
        row = {"case": name, "unknowns": side**2, "status": result.status, "residual": result.residual}
        row |= {"seconds": seconds, "peak MiB so far": peak_resident_mib()}
        _, unit = timed(lambda matrix=laplacian: splu(matrix).shape)  # type: ignore[misc]
        yield row | {"factorisation, seconds": unit, "ours over that": seconds / unit}


def constraints(n: int = 200, count: int = 20) -> Iterator[Row]:
    """A convex quadratic under convex quadratic constraints. torchvip is given c alone, and no options."""
    random = np.random.default_rng(0)
    roots = random.normal(size=(count + 1, n, n))
    *curvatures, P = roots @ roots.transpose(0, 2, 1) / n + np.eye(n) / 10
    Q = np.stack(curvatures)
    slopes = random.normal(size=(count, n)) / math.sqrt(n)
    q = random.normal(size=n)
    tensor_Q = torch.from_numpy(Q)
    tensor_slopes = torch.from_numpy(slopes)

    def c(x: Tensor) -> Tensor:
        return (tensor_Q @ x / 2 + tensor_slopes) @ x - 1

    def by_slsqp(jacobian: Callable[[np.ndarray], np.ndarray] | None) -> np.ndarray:
        rule = {"type": "ineq", "fun": lambda x: 1 - (Q @ x / 2 + slopes) @ x, "jac": jacobian}
        settings = {"jac": True, "method": "SLSQP", "constraints": rule, "tol": 1e-12, "options": {"maxiter": 1000}}
        return optimize.minimize(lambda x: ((P @ x / 2 + q) @ x, P @ x + q), np.zeros(n), **settings).x

    jacobians = {
        "differences, its default": None,
        "autograd's Jacobian of the same c": lambda x: -torch.autograd.functional.jacobian(c, torch.tensor(x)).numpy(),
        "a Jacobian written in NumPy": lambda x: -Q @ x - slopes,
    }
    x, seconds = timed(lambda: vip.solve(Affine(P, q), SublevelSet(c), np.zeros(n)).x, 3)
    for name, jacobian in jacobians.items():
        y, peer_seconds = timed(functools.partial(by_slsqp, jacobian), 3)
        case = f"{n} unknowns, {count} constraints"
        yield _compared(case, seconds, f"SLSQP, with {name}", peer_seconds, abs(x.numpy() - y).max())
