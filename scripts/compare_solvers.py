"""The default solver beside other libraries, in one run. A peer that is not installed is left out.

Unless a table says "no options", it is to residual 1e-6. Times are the least of several runs. Each run states its
problem anew, unless the row says "warm". "speed-up" is the peer's time over ours.
"""

import argparse
import functools
import importlib.util
import multiprocessing
import os
import sys
import types
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from _benchmarks import programs
from _benchmarks.cones import torsion
from _benchmarks.ipopt import nonconvex
from _benchmarks.layers import layers
from _benchmarks.models import models
from _benchmarks.nonlinear import nonlinear
from _benchmarks.reporting import Row, installed, peak_resident_mib, print_hardware, print_table, timed
from _benchmarks.workloads import calls, constraints, grids
from scipy import optimize
from torch import Tensor

import torchvip as vip
from torchvip.problems import Problem

TOL = 1e-6


def residual(p: Problem, point: Any) -> float:
    assert isinstance(p.C, vip.sets.ConvexSet)
    x = torch.as_tensor(point)
    return float((x - p.C.project(x - p.F(x))).norm())


def contest(case: str, state: Callable[[], Problem], is_plain: bool, peer: str, theirs: Callable[[], Any]) -> Row:
    """`state` makes the operator and the set from their data. A plain function hides that F is affine."""

    def ours() -> Tensor:
        p = state()
        return vip.solve(functools.partial(p.F) if is_plain else p.F, p.C, p.x0, tol=TOL).x

    (x, seconds) = timed(ours, 3 if is_plain else 15)
    (y, peer_seconds) = timed(theirs, 3 if is_plain else 15)
    p = state()
    case += ", F a plain function" * is_plain
    row = {"case": case, "seconds": seconds, "residual": residual(p, x), "peer": peer, "peer seconds": peer_seconds}
    return row | {"peer residual": residual(p, y), "speed-up": peer_seconds / seconds}


def affine_data(p: Problem) -> tuple[np.ndarray, np.ndarray]:
    q = p.F(0 * p.x0)
    return (p.F(torch.eye(len(q), dtype=q.dtype)) - q).T.contiguous().numpy(), q.numpy()


def _harker_pang(M: Tensor, q: Tensor, variant: str) -> Problem:
    C = vip.sets.Simplex(len(q)) if variant == "simplex" else vip.sets.Orthant()
    return Problem(vip.operators.Affine(M, q), C, torch.ones_like(q))


def _game(A: Tensor) -> Problem:
    n = len(A)
    C = vip.sets.Product([vip.sets.Simplex(), vip.sets.Simplex()], [n, n])
    return Problem(vip.operators.MatrixGame(A), C, A.new_full((2 * n,), 1 / n))


def lemke() -> Iterator[Row]:
    if not installed("quantecon"):
        return
    from quantecon.optimize import lcp_lemke

    for variant, n, black_box in (
        ("orthant", 1000, False),
        ("simplex", 1000, False),
        ("orthant", 1000, True),
        ("orthant", 30, False),
    ):
        M, q = affine_data(vip.problems.harker_pang(n, variant=variant))
        state = functools.partial(_harker_pang, torch.from_numpy(M), torch.from_numpy(q), variant)
        if variant == "simplex":  # sum x = n as two inequalities, with a multiplier each
            border = np.outer([1.0, -1.0], np.ones(n))
            M = np.block([[M, -border.T], [border, np.zeros((2, 2))]])
            q = np.r_[q, -n, n]
        case = f"Harker-Pang, {variant}, n = {n}"
        yield contest(case, state, black_box, "quantecon lcp_lemke", lambda M=M, q=q, n=n: lcp_lemke(M, q).z[:n])  # type: ignore[misc]


def batch() -> Iterator[Row]:
    """Per item of 4,096 different problems, in one call."""
    if not installed("quantecon"):
        return
    from quantecon.optimize import lcp_lemke

    data = [affine_data(vip.problems.harker_pang(30, variant="orthant", seed=seed)) for seed in range(4096)]
    M, q = (torch.from_numpy(np.stack(parts)) for parts in zip(*data, strict=True))

    def ours() -> vip.Result:
        return vip.solve(vip.operators.Affine(M, q), vip.sets.Orthant(), torch.ones_like(q), tol=TOL, batched=True)

    result, seconds = timed(ours, 3)
    _, peer_seconds = timed(lambda: [lcp_lemke(*pair) for pair in data], 3)
    row = {
        "case": "Harker-Pang, n = 30",
        "us": 1e6 * seconds / len(q),
        "residual": float(torch.as_tensor(result.residual).max()),
    }
    yield row | {
        "peer": "quantecon lcp_lemke",
        "peer us": 1e6 * peer_seconds / len(q),
        "speed-up": peer_seconds / seconds,
    }


def sparse(folder: Path | None) -> Iterator[Row]:
    """Sparse quadratic programs, set-up included. "error" is the objective's distance from the median, relatively."""
    solvers = {"torchvip": programs.by_torchvip} | {
        name: run for name, run in programs.PEERS.items() if installed(name)
    }
    for run in solvers.values():
        run(programs.obstacle(12))  # loads what it needs
    for name, program in programs.from_folder(folder) if folder else programs.generated():
        runs = {solver: timed(functools.partial(run, program)) for solver, run in solvers.items()}
        values = {solver: program.value(x) for solver, (x, _) in runs.items()}
        middle = np.nanmedian(list(values.values()))
        row = {"program": name, "unknowns": len(program.q)}
        for solver, (_, seconds) in runs.items():
            row |= {f"{solver} seconds": seconds, f"{solver} error": abs(values[solver] - middle) / (1 + abs(middle))}
        yield row | {"peak MiB so far": peak_resident_mib()}


def highs() -> Iterator[Row]:
    for n, black_box in ((500, False), (500, True), (30, False)):
        A = affine_data(vip.problems.matrix_game(n))[0][:n, n:].copy()

        def linear_program(A: np.ndarray = A, n: int = n) -> np.ndarray:
            found = optimize.linprog(
                np.r_[np.zeros(n), 1],
                A_ub=np.c_[A.T, -np.ones(n)],
                b_ub=np.zeros(n),
                A_eq=np.r_[np.ones(n), 0][None],
                b_eq=[1],
                bounds=[(0, None)] * n + [(None, None)],
                method="highs-ipm",
            )
            return np.r_[found.x[:n], -found.ineqlin.marginals]

        state = functools.partial(_game, torch.from_numpy(A))
        yield contest(f"matrix game, {n} x {n}", state, black_box, "SciPy highs-ipm", linear_program)


def qpth() -> Iterator[Row]:
    """Forward and backward. The gradient's error is relative, against the active-set formula."""
    if not installed("qpth"):
        return
    if importlib.util.find_spec("cvxpy") is None:  # qpth imports it for a solver that is not used here
        sys.modules["cvxpy"] = types.ModuleType("cvxpy")
    from qpth.qp import QPFunction

    items = 64
    n = 100
    random = torch.Generator().manual_seed(0)
    root, q, weights = (torch.randn(items, n, *last, generator=random, dtype=torch.float64) for last in ([n], [], []))
    eye = torch.eye(n, dtype=torch.float64)
    M = root @ root.mT / n + 0.1 * eye
    nothing = q.new_zeros(0)

    def through(layer: Callable[[Tensor, Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        leaves = M.clone().requires_grad_(), q.clone().requires_grad_()
        x = layer(*leaves)
        return x.detach(), torch.autograd.grad((weights * x).sum(), leaves)[1]

    def ours(M: Tensor, q: Tensor) -> Tensor:
        return vip.solve(vip.operators.Affine(M, q), vip.sets.Orthant(), torch.zeros_like(q), tol=TOL, batched=True).x

    def theirs(M: Tensor, q: Tensor) -> Tensor:
        return QPFunction(verbose=-1)(M, q, -eye, 0 * eye[0], nothing, nothing)

    (x, gradient), seconds = timed(lambda: through(ours), 7)
    (y, peer_gradient), peer_seconds = timed(lambda: through(theirs), 3)
    free = x > 0
    exact = -torch.linalg.solve(torch.where(free[:, None] & free[..., None], M, eye), weights * free)
    p = Problem(vip.operators.Affine(M, q), vip.sets.Orthant(), x)
    row = {
        "case": "64 programs, n = 100, with gradients",
        "seconds": seconds,
        "residual": residual(p, x),
        "peer": "qpth",
    }
    row |= {"peer seconds": peer_seconds, "peer residual": residual(p, y), "speed-up": peer_seconds / seconds}
    errors = (float((found - exact).norm() / exact.norm()) for found in (gradient, peer_gradient))
    yield row | dict(zip(("gradient error", "peer gradient error"), errors, strict=True))


def _obstacle_run(side: int, threads: int) -> Row:
    torch.set_num_threads(threads)
    warnings.simplefilter("ignore", vip.ConvergenceWarning)
    warm = vip.problems.obstacle(32)
    vip.solve(warm.F, warm.C, warm.x0, max_iter=40)
    before = peak_resident_mib()
    p = vip.problems.obstacle(side)
    result, seconds = timed(lambda: vip.solve(p.F, p.C, p.x0, method="anderson", tol=TOL, max_iter=200))
    row = {"unknowns": side**2, "iterations": result.iterations, "residual": result.residual}
    memory = peak_resident_mib() - before
    row |= {"ms per iteration": 1e3 * seconds / result.iterations, "MiB": memory}
    return row | {
        "ns per iteration and unknown": 1e9 * seconds / result.iterations / side**2,
        "bytes per unknown": memory * 2**20 / side**2,
    }


def obstacle() -> Iterator[Row]:
    """Matrix-free: the first 200 first-order steps. Each size runs in a process of its own, for its peak memory."""
    for side in (316, 562, 1000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield pool.submit(_obstacle_run, side, torch.get_num_threads()).result()


def overhead() -> Iterator[Row]:
    """Fixed-step extragradient on two unknowns, against a bare loop without and with a stopping test."""
    M = torch.tensor([[0.0, 1.0], [-1.0, 0.0]]).double()
    x0 = torch.ones(2).double() / 2
    step = 0.01
    method = vip.methods.Extragradient(step_size=step)

    def F(x: Tensor) -> Tensor:
        return M @ x

    def bare(count: int, tests: bool) -> None:
        x = x0
        for _ in range(count):
            y = (x - step * F(x)).clamp(-1, 1)
            x = (x - step * F(y)).clamp(-1, 1)
            if tests and (x - (x - F(x)).clamp(-1, 1)).norm() <= TOL:
                break

    for count in (100, 5000):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", vip.ConvergenceWarning)
            settings: Row = {"method": method, "tol": TOL, "max_iter": count}
            result, seconds = timed(lambda s=settings: vip.solve(F, vip.sets.Box(-1, 1), x0, **s), 7)  # type: ignore[misc]
        plain, testing = (timed(functools.partial(bare, count, tests), 7)[1] for tests in (False, True))
        row = {"iterations": result.iterations, "solve, us per iteration": 1e6 * seconds / count}
        yield row | {"bare": 1e6 * plain / count, "ratio": seconds / plain, "bare with test": 1e6 * testing / count}


def complementarity() -> Iterator[Row]:
    """The nonlinear test problems, with no options."""
    for name in ("kojima-shindo", "josephy", "kanzow", "mathiesen", "cournot"):
        p = vip.problems.get(name)
        result = vip.solve(p.F, p.C, p.x0)
        yield {
            "problem": name,
            "status": result.status,
            "evaluations": result.evaluations,
            "residual": residual(p, result.x),
        }


def main() -> None:
    sections = (
        calls,
        lemke,
        batch,
        highs,
        qpth,
        layers,
        models,
        sparse,
        nonlinear,
        complementarity,
        constraints,
        torsion,
        nonconvex,
        overhead,
        obstacle,
        grids,
    )
    parts: Row = {part.__name__: part for part in sections}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--programs", type=Path, metavar="FOLDER", help=f"for the sparse rows: {programs.FILES}")
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    # For Moreau, and for quantecon: on its import numba sets the count of OpenMP's threads, and so torch's too.
    os.environ["RAYON_NUM_THREADS"] = os.environ["NUMBA_NUM_THREADS"] = str(options.threads)
    if options.programs and not any(options.programs.glob("*.mat")):
        parser.error(f"{options.programs} is no folder of .mat files")
    print_hardware()
    for name in options.only:
        if rows := list(sparse(options.programs) if name == "sparse" else parts[name]()):
            if torch.get_num_threads() != options.threads:
                sys.exit(f"a peer in {name} has changed torch's threads to {torch.get_num_threads()}")
            print_table(rows, f"{name}. {parts[name].__doc__ or ''}")


if __name__ == "__main__":
    main()
