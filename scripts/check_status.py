"""Draws monotone affine problems whose answer is known, and counts the statuses that are false.

Rows and columns are scaled over six orders of magnitude, by powers of two, so that small whole numbers stay exact in
both dtypes: a problem without a solution has none after rounding either.
"""

import argparse
import sys
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
import torch
from tqdm import tqdm

import torchvip as vip

OCTAVES = 10  # either way
# Before scaling, a converged point must be this near the only solution, or have so small a residual if there are many.
ACCURACY = {torch.float32: 1e-2, torch.float64: 1e-6}
FALSE = ("falsely converged", "falsely infeasible")


class Drawn(NamedTuple):
    M: np.ndarray
    q: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    A: np.ndarray
    b: np.ndarray
    x: np.ndarray | None  # a solution, if there is one
    is_unique: bool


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


def verdict(seed: int) -> str:
    """Even seeds declare the operator, and odd ones hide it in a function."""
    rng = np.random.default_rng(seed)
    dtype = (torch.float32, torch.float64)[seed // 2 % 2]
    p = drawn(rng)
    scale, rows = (2.0 ** rng.integers(-OCTAVES, OCTAVES + 1, size) for size in (len(p.q), len(p.b)))
    data = (
        scale[:, None] * p.M * scale,
        scale * p.q,
        p.lower / scale,
        p.upper / scale,
        rows[:, None] * p.A * scale,
        rows * p.b,
    )
    M, q, lower, upper, A, b = (torch.tensor(part, dtype=dtype) for part in data)
    C = vip.sets.Polyhedron(A_ub=A, b_ub=b, lower=lower, upper=upper) if len(b) else vip.sets.Box(lower, upper)
    F = (lambda x: M @ x + q) if seed % 2 else vip.operators.Affine(M, q)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vip.ConvergenceWarning)
        result = vip.solve(F, C, torch.zeros_like(q), max_iter=128)
    if p.x is None:
        return "falsely converged" if result.converged else f"no solution: {result.status}"
    if not result.converged:
        return "falsely infeasible" if result.status == "infeasible" else "solvable, left unsolved"
    return "solved" if _error(p, result.x.double().numpy() * scale) <= ACCURACY[dtype] else "falsely converged"


def _error(p: Drawn, x: np.ndarray) -> float:
    if p.is_unique:
        return np.abs(x - p.x).max()
    plain = vip.sets.Polyhedron(A_ub=p.A, b_ub=p.b, lower=p.lower, upper=p.upper)
    return np.abs(x - plain.project(torch.tensor(x - p.M @ x - p.q)).numpy()).max()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--problems", type=int, default=5000)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    torch.set_num_threads(1)
    seeds = range(options.first_seed, options.first_seed + options.problems)
    verdicts = {seed: verdict(seed) for seed in tqdm(seeds, disable=None)}
    for name, count in sorted(Counter(verdicts.values()).items()):
        odd = [seed for seed, found in verdicts.items() if found == name and count <= 30]
        print(f"{name}: {count}" + f", at seeds {odd}" * bool(odd))
    return any(found in FALSE for found in verdicts.values())


if __name__ == "__main__":
    sys.exit(main())
