"""Monotone problems whose answer is known, and ways to state one that change nothing.

The data are small whole numbers and the scales powers of two, so that all is exact in both dtypes: a problem without a
solution has none after rounding either.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

OCTAVES = 10  # of the units, either way
LARGE = 2.0**37  # about 1e11
SIZES = (20, 110, 140, 280, 1100)  # of the copies together: one beyond each limit of the linear algebra


class Drawn(NamedTuple):
    """F(x) = M x + q over lower <= x <= upper and A x <= b."""

    M: Any
    q: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    A: Any
    b: np.ndarray
    x: np.ndarray | None  # a solution, if there is one
    is_unique: bool


class Stated(NamedTuple):
    """The drawn unknowns are `units` times those at `places`. The drawn rows of F are theirs over `factor * units`."""

    problem: Drawn
    places: np.ndarray
    units: np.ndarray
    factor: float = 1.0


def drawn(rng: np.random.Generator) -> Drawn:
    n = int(rng.integers(2, 11))
    is_solvable = rng.random() < 0.6
    is_unique = is_solvable and rng.random() < 0.5
    root = rng.integers(-2, 3, (rng.integers(n), n))
    twist = rng.integers(-2, 3, (n, n)) * (rng.random() < 0.6)
    M = root.T @ root + twist - twist.T + is_unique * np.eye(n)
    x = rng.integers(-3, 4, n)
    force = rng.integers(-3, 4, n) * (rng.random(n) < 0.5)
    lower = np.where(force > 0, x, np.where(rng.random(n) < 0.4, x - rng.integers(0, 3, n), -np.inf))
    upper = np.where(force < 0, x, np.where(rng.random(n) < 0.3, x + rng.integers(1, 3, n), np.inf))
    A = rng.integers(-2, 3, (rng.integers(1, 4) * (rng.random() < 0.3), n))
    prices = rng.integers(0, 3, len(A))
    if is_solvable:
        b = A @ x + (prices == 0) * rng.integers(0, 3, len(A))
        return Drawn(M, force - M @ x - A.T @ prices, lower, upper, A, b, x, is_unique)
    # Make d a direction that stays in the set, that M does not see, and along which F always pushes.
    d = rng.integers(-1, 2, n) * (rng.random(n) < 0.6)
    d[0] = 1
    across = np.eye(n) - np.outer(d, np.eye(n)[0])
    A = A * np.where(A @ d > 0, -1, 1)[:, None]
    q = rng.integers(-3, 4, n)
    q[0] -= q @ d + rng.integers(1, 4)
    lower = np.where(d < 0, -np.inf, lower)
    upper = np.where(d > 0, np.inf, upper)
    return Drawn(across.T @ M @ across, q, lower, upper, A, A @ x + 1, None, False)


def as_drawn(p: Drawn, rng: np.random.Generator) -> Stated:
    return Stated(p, np.arange(len(p.q)), np.ones(len(p.q)))


def in_other_units(p: Drawn, rng: np.random.Generator) -> Stated:
    units, rows, (factor,) = (2.0 ** rng.integers(-OCTAVES, OCTAVES + 1, size) for size in (len(p.q), len(p.b), 1))
    scaled = p._replace(
        M=factor * units[:, None] * p.M * units,
        q=factor * units * p.q,
        lower=p.lower / units,
        upper=p.upper / units,
        A=rows[:, None] * p.A * units,
        b=rows * p.b,
    )
    return Stated(scaled, np.arange(len(p.q)), units, factor)


def beside_a_large_unknown(p: Drawn, rng: np.random.Generator) -> Stated:
    M = np.pad(p.M, (0, 1))
    M[-1, -1] = 1
    A = np.pad(p.A, ((0, 0), (0, 1)))
    larger = p._replace(M=M, q=np.r_[p.q, -LARGE], lower=np.r_[p.lower, 0], upper=np.r_[p.upper, np.inf], A=A)
    return as_drawn(p, rng)._replace(problem=larger)


def with_idle_bounds_and_rows(p: Drawn, rng: np.random.Generator) -> Stated:
    """Infinity is written as 1e20. One new row has that side, and one has no entries."""
    A = np.r_[p.A, np.ones((1, len(p.q))), np.zeros((1, len(p.q)))]
    idle = p._replace(lower=p.lower.clip(-1e20), upper=p.upper.clip(max=1e20), A=A, b=np.r_[p.b, 1e20, 1])
    return as_drawn(p, rng)._replace(problem=idle)


def in_another_order(p: Drawn, rng: np.random.Generator) -> Stated:
    order = rng.permutation(len(p.q))
    rows = rng.permutation(len(p.b))
    parts = p.M[order][:, order], p.q[order], p.lower[order], p.upper[order], p.A[rows][:, order], p.b[rows]
    return Stated(Drawn(*parts, p.x, p.is_unique), order.argsort(), np.ones(len(p.q)))


def in_copies(p: Drawn, rng: np.random.Generator) -> Stated:
    """Side by side, with sparse matrices. The last copy is judged."""
    n = len(p.q)
    count = -(-rng.choice(SIZES) // n)
    M, A = (sparse.kron(sparse.identity(count), matrix, "csr") for matrix in (p.M, p.A))
    q, lower, upper, b = (np.tile(part, count) for part in (p.q, p.lower, p.upper, p.b))
    return Stated(Drawn(M, q, lower, upper, A, b, p.x, p.is_unique), (count - 1) * n + np.arange(n), np.ones(n))


RESTATEMENTS: tuple[Callable[[Drawn, np.random.Generator], Stated], ...] = (
    as_drawn,
    in_other_units,
    beside_a_large_unknown,
    with_idle_bounds_and_rows,
    in_another_order,
    in_copies,
)


def true_gradient(p: Drawn) -> np.ndarray | None:
    """Of the sum of x, in q. None if the solution is not unique, or if a constraint is active without a force."""
    if p.x is None or not p.is_unique:
        return None
    n = len(p.q)
    normals = np.r_[-np.eye(n)[p.x == p.lower], np.eye(n)[p.x == p.upper], p.A[p.A @ p.x == p.b]]
    if len(normals) and np.linalg.matrix_rank(normals) < len(normals):
        return None
    if len(normals) and np.linalg.lstsq(normals.T, -p.M @ p.x - p.q, rcond=None)[0].min() < 1e-6:
        return None
    K = np.block([[p.M, normals.T], [normals, np.zeros((len(normals),) * 2)]])
    return -np.linalg.solve(K.T, np.r_[np.ones(n), np.zeros(len(normals))])[:n]
