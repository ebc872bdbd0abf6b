"""Sparse convex quadratic programs, and three ways to solve one."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import io, sparse

import torchvip as vip

FILES = ".mat files with P and q, and either A_ub, b_ub, A_eq, b_eq, lower and upper, or A, l and u"
_INFINITE = 1e19  # files often write 1e20 for no bound


class Program(NamedTuple):
    """The least x'P x / 2 + q'x with A_ub x <= b_ub, A_eq x = b_eq and lower <= x <= upper."""

    P: Any
    q: np.ndarray
    A_ub: Any
    b_ub: np.ndarray
    A_eq: Any
    b_eq: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def value(self, x: np.ndarray) -> float:
        return float(x @ self.P @ x / 2 + self.q @ x)


def _program(P: Any, q: np.ndarray, **given: Any) -> Program:
    none = sparse.csc_matrix((0, len(q)))
    parts = {"A_ub": none, "b_ub": [], "A_eq": none, "b_eq": [], "lower": -np.inf, "upper": np.inf} | given
    for name in ("lower", "upper"):
        parts[name] = np.broadcast_to(np.ravel(parts[name]), len(q))
    return Program(
        sparse.csc_matrix(P, dtype=float),
        q,
        **{
            name: sparse.csc_matrix(part, dtype=float) if name[0] == "A" else np.array(part, float).ravel()
            for name, part in parts.items()
        },
    )


def obstacle(side: int) -> Program:
    line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side))
    grid = (np.arange(1, side + 1) / (side + 1) - 0.5) ** 2
    return _program(sparse.kronsum(line, line), np.zeros(side**2), lower=0.3 - 2 * (grid[:, None] + grid))


def boundary_control(side: int) -> Program:
    """A harmonic field is steered from one side to a target in its middle (Maurer and Mittelmann, 2000)."""
    spacing = 1 / (side + 1)
    second = sparse.diags([-1.0, 2.0, -1.0], [0, 1, 2], (side, side + 2))
    inner = sparse.eye(side, side + 2, k=1)
    insulated = sparse.kron(np.r_[1, -1, np.zeros(side)][None], inner)
    cooled = [sparse.kron(inner, np.r_[1 - spacing, -1, np.zeros(side)][None, ::way]) for way in (1, -1)]
    rows = sparse.vstack([sparse.kron(second, inner) + sparse.kron(inner, second), insulated, *cooled])
    sides = np.r_[np.zeros(side**2 + side), np.full(2 * side, -5 * spacing)]
    is_middle = abs(np.linspace(0, 1, side + 2) - 0.5) <= 0.25
    weights = spacing**2 * np.outer(is_middle, is_middle).ravel()
    upper = np.where(weights > 0, 3.15, 10)
    return _program(sparse.diags(weights), -3 * weights, A_eq=rows, b_eq=sides, lower=0, upper=upper)


def generated() -> Iterator[tuple[str, Program]]:
    rng = np.random.default_rng(0)
    n = 10_000
    rises = sparse.diags([1.0, -1.0], [0, 1], (n - 1, n))
    yield (
        "isotonic regression",
        _program(sparse.identity(n), -rng.normal(size=n) - np.linspace(0, 5, n), A_ub=rises, b_ub=np.zeros(n - 1)),
    )
    step = sparse.diags([1.0, -1.0], [0, -1], (50, 49))
    nodes = sparse.hstack([sparse.kron(step, sparse.identity(50)), sparse.kron(sparse.identity(50), step)])
    n = nodes.shape[1]
    curvature = sparse.diags(rng.random(n) * (rng.random(n) < 0.5))
    yield (
        "flows on a grid",
        _program(curvature, rng.random(n), A_eq=nodes, b_eq=nodes @ rng.random(n), lower=0, upper=1),
    )
    yield "boundary control", boundary_control(99)
    yield "obstacle", obstacle(316)


def from_folder(folder: Path) -> Iterator[tuple[str, Program]]:
    for path in sorted(folder.glob("*.mat")):
        try:
            yield path.stem, _read(io.loadmat(path))
        except (KeyError, ValueError, OSError, io.matlab.MatReadError, NotImplementedError) as error:
            print(f"{path.name!r} is left out ({type(error).__name__}: {error}); expected are {FILES}", file=sys.stderr)


def _read(stored: dict[str, Any]) -> Program:
    P = stored["P"]
    q = stored["q"].ravel().astype(float)
    if "A" not in stored:
        return _program(
            P, q, **{name: stored[name] for name in Program._fields[2:] if name in stored and stored[name].size}
        )
    A = sparse.csr_matrix(stored["A"])
    low = stored["l"].ravel().astype(float)
    high = stored["u"].ravel().astype(float)
    above = (low > -_INFINITE) & (low < high)
    below = (high < _INFINITE) & (low < high)
    rows = sparse.vstack([A[below], -A[above]])
    sides = np.r_[high[below], -low[above]]
    return _program(P, q, A_ub=rows, b_ub=sides, A_eq=A[low == high], b_eq=low[low == high])


def by_torchvip(p: Program) -> np.ndarray:
    C = vip.sets.Polyhedron(**{name: getattr(p, name) for name in Program._fields[2:]})
    return vip.solve(vip.operators.Affine(p.P, p.q), C, torch.zeros(len(p.q), dtype=torch.float64)).x.numpy()


def by_piqp(p: Program) -> np.ndarray:
    import piqp

    solver = piqp.SparseSolver()
    solver.setup(p.P, p.q, p.A_eq, p.b_eq, p.A_ub, None, p.b_ub, p.lower, p.upper)
    solver.solve()
    return np.array(solver.result.x)


def by_clarabel(p: Program) -> np.ndarray:
    import clarabel

    eye = sparse.identity(len(p.q), format="csr")
    low = np.isfinite(p.lower)
    high = np.isfinite(p.upper)
    rows = sparse.vstack([p.A_eq, p.A_ub, -eye[low], eye[high]], format="csc")
    sides = np.r_[p.b_eq, p.b_ub, -p.lower[low], p.upper[high]]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    cones = [clarabel.ZeroConeT(len(p.b_eq)), clarabel.NonnegativeConeT(len(sides) - len(p.b_eq))]
    return np.array(clarabel.DefaultSolver(sparse.triu(p.P, format="csc"), p.q, rows, sides, cones, settings).solve().x)


PEERS = {"piqp": by_piqp, "clarabel": by_clarabel}
