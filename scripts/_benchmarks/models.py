"""Large nonlinear models, beside a plain interior-point method whose Jacobians cost it nothing.

PATH, the usual solver for these, needs a licence. The reference follows Wright (1997), chapter 8.
"""

import functools
import time
from collections.abc import Iterator

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu

import torchvip as vip
from _benchmarks.reporting import Row, timed
from torchvip.problems import Problem

_CASES = (("water-network", 12), ("water-network", 50), ("water-network", 100), ("traffic", 6), ("traffic", 10))
_ACCURACY = 1e-8
_MOST_STEPS = 200
_CENTRING = 0.2  # each step aims at this share of the present complementarity
_TO_BOUNDARY = 0.995
_COLUMNS_AT_ONCE = 256


class _Jacobian:
    """Exact and sparse, from one product for each group of columns that share no row. It keeps its own time."""

    def __init__(self, p: Problem) -> None:
        self.F = p.F
        self.seconds = 0.0
        n = len(p.x0)
        point = 1 + torch.rand(n, generator=torch.Generator().manual_seed(0), dtype=p.x0.dtype)
        identity = sparse.eye_array(n, format="csr")
        blocks = (identity[start : start + _COLUMNS_AT_ONCE].toarray() for start in range(0, n, _COLUMNS_AT_ONCE))
        transposed = sparse.vstack([sparse.csr_array(self._products(point.numpy(), block) != 0) for block in blocks])
        self.columns, self.rows = transposed.nonzero()
        overlaps = sparse.csr_array(transposed @ transposed.T)
        self.groups = np.full(n, -1)
        for column, neighbours in enumerate(np.split(overlaps.indices, overlaps.indptr[1:-1])):
            self.groups[column] = np.setdiff1d(np.arange(len(neighbours) + 1), self.groups[neighbours])[0]

    def _products(self, x: np.ndarray, directions: np.ndarray) -> np.ndarray:
        product = functools.partial(torch.func.jvp, self.F, (torch.from_numpy(x),))
        return torch.func.vmap(lambda direction: product((direction,))[1])(torch.from_numpy(directions)).numpy()

    def __call__(self, x: np.ndarray) -> sparse.csr_array:
        began = time.perf_counter()
        products = self._products(x, 1.0 * (self.groups == np.arange(self.groups.max() + 1)[:, None]))
        values = np.nan_to_num(products[self.groups[self.columns], self.rows])
        matrix = sparse.csr_array((values, (self.rows, self.columns)), (len(x), len(x)))
        self.seconds += time.perf_counter() - began
        return matrix


def _bounds(p: Problem) -> tuple[np.ndarray, np.ndarray]:
    assert isinstance(p.C, vip.sets.ConvexSet)
    far = torch.full_like(p.x0, torch.inf)
    return p.C.project(-far).numpy(), p.C.project(far).numpy()


def _residual(p: Problem, x: np.ndarray) -> float:
    return float(abs(x - np.clip(x - p.F(torch.from_numpy(x)).numpy(), *_bounds(p))).max())


def _by_interior_point(p: Problem, jacobian: _Jacobian) -> np.ndarray:
    """Newton steps on F(x) = B' z and slack z = mu, where slack = B x - b holds the finite bounds."""
    lower, upper = _bounds(p)
    moves = np.flatnonzero(lower < upper)
    identity = sparse.eye_array(len(lower), format="csr")
    below, above = (moves[np.isfinite(bound[moves])] for bound in (lower, upper))
    B = sparse.vstack([identity[below], -identity[above]]).tocsr()
    b = np.r_[lower[below], -upper[above]]
    margin = np.minimum(1, (upper - lower) / 4)
    x = np.clip(p.x0.numpy(), lower + margin, upper - margin)
    z = np.ones(len(b))
    for _ in range(_MOST_STEPS):
        if not _residual(p, x) > _ACCURACY:
            break
        slack = B @ x - b
        mu = _CENTRING * (slack @ z) / len(z)
        matrix = (jacobian(x) + B.T @ sparse.diags_array(z / slack) @ B)[moves][:, moves]
        side = B.T @ (mu / slack) - p.F(torch.from_numpy(x)).numpy()
        dx = np.zeros_like(x)
        dx[moves] = splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01).solve(side[moves])
        dz = (mu - z * (B @ dx)) / slack - z
        length = _TO_BOUNDARY / max(_TO_BOUNDARY, (-(B @ dx) / slack).max(), (-dz / z).max())
        x = x + length * dx
        z = z + length * dz
    return x


def _ours(name: str, n: int) -> np.ndarray:
    p = vip.problems.get(name, n=n)
    return vip.solve(p.F, p.C, p.x0).x.numpy()


def models() -> Iterator[Row]:
    """With no options. Our time includes finding the pattern and the Jacobians. The reference's leaves both out."""
    _ours(*_CASES[0])  # loads what it needs
    for name, n in _CASES:
        x, seconds = timed(functools.partial(_ours, name, n))
        p = vip.problems.get(name, n=n)
        jacobian = _Jacobian(p)
        y, reference_seconds = timed(functools.partial(_by_interior_point, p, jacobian))
        reference_seconds -= jacobian.seconds
        row = {"model": name, "unknowns": len(x), "seconds": seconds, "residual": _residual(p, x)}
        row |= {"reference seconds": reference_seconds, "reference residual": _residual(p, y)}
        yield row | {"ours over the reference's": seconds / reference_seconds}
