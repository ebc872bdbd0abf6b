"""Algebraic multigrid (Ruge and Stueben, 1987) from PyAMG, in place of the factors of a large grid's matrix."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import length
from .._limits import SMALLEST_FOR_MULTIGRID
from .._refinement import refined
from .._square import Solver
from ._factors import Factoriser

_FEWEST_PER_ROW = 4  # entries: a chain has factors without fill
_MOST_POSITIVE = 0.25  # of the diagonal: the weight that off-diagonal entries of the wrong sign may have
_STRONG = 0.25  # of a row's most negative entry: Ruge and Stueben's bound for a strong connection
_COARSEST = 200  # unknowns, solved directly
_LARGEST_DIRECT = 2000  # unknowns: where coarsening ends above this, as in a random graph, factors could take hours
_TOLERANCE = 1e-2  # Newton and interior-point steps need no more, and callers refine where they do
_MOST_CYCLES = 20
_FAILED = 0.1  # a solve that leaves more of the residual shows that multigrid does not suit


def suits_multigrid(matrix: Any) -> bool:
    """Whether a CSR matrix is large, and nearly an M-matrix, as those of diffusion are."""
    size = matrix.shape[0]
    if size < SMALLEST_FOR_MULTIGRID or matrix.nnz < _FEWEST_PER_ROW * size:
        return False
    diagonal = matrix.diagonal()
    positive_weight = matrix.data.clip(0).sum() - diagonal.sum()
    return bool((diagonal > 0).all() and positive_weight <= _MOST_POSITIVE * diagonal.sum())


class Multigrid:
    """A `Factoriser` that iterates. After one solve that converges slowly, it goes over to factors for good."""

    def __init__(self, matrix: Any, make_factoriser: Callable[[], Factoriser]) -> None:
        self._matrix = matrix
        self._make_factoriser = make_factoriser
        self._factoriser: Factoriser | None = None

    def factor(self, shift: np.ndarray, free: np.ndarray | None) -> Solver:
        if self._factoriser is not None:
            return self._factoriser.factor(shift, free)
        places: slice | np.ndarray = slice(None)
        block = self._matrix
        if free is not None:
            places = np.flatnonzero(free)
            block = block[places][:, places]
        iterate = _preconditioned_solver(block, shift[places])

        @functools.cache
        def by_factors() -> Solver:
            self._factoriser = self._make_factoriser()
            return self._factoriser.factor(shift, free)

        def solve(right: np.ndarray) -> np.ndarray:
            if self._factoriser is None:
                answer = np.zeros_like(right)
                answer[places], error = iterate(right[places])
                if error <= _FAILED or not np.isfinite(right).all():
                    return answer
            return by_factors()(right)

        return solve


def _preconditioned_solver(block: Any, shift: np.ndarray) -> Callable[[np.ndarray], tuple[np.ndarray, float]]:
    """Conjugate residuals under a V-cycle. It returns the answer and its relative residual."""
    import pyamg
    from scipy import sparse

    if len(shift) == 0:
        return lambda right: (right, 0.0)
    matrix = sparse.csr_matrix(block + sparse.diags(shift))
    hierarchy = pyamg.ruge_stuben_solver(
        matrix,
        strength=("classical", {"theta": _STRONG, "norm": "min"}),
        interpolation="direct",
        presmoother=("gauss_seidel", {"sweep": "forward"}),
        postsmoother=("gauss_seidel", {"sweep": "backward"}),
        max_coarse=_COARSEST,
        coarse_solver="splu",
    )
    if hierarchy.levels[-1].A.shape[0] > _LARGEST_DIRECT:
        hierarchy.coarse_solver = pyamg.coarse_grid_solver(("gauss_seidel", {"sweep": "symmetric", "iterations": 2}))
    # A barrier spreads the diagonal over many decades. Unweighted, its largest rows would be the whole residual.
    weights = matrix.diagonal() ** -0.5

    def solve(right: np.ndarray) -> tuple[np.ndarray, float]:
        target = weights * right
        size = length(target)
        answer, left = refined(
            lambda v: weights * (matrix @ v),
            lambda residual: _v_cycle(hierarchy, residual / weights),
            target,
            _TOLERANCE * size,
            _MOST_CYCLES,
        )
        return answer, float(left[0] / (size[0] or 1.0))

    return solve


def _v_cycle(hierarchy: Any, right: np.ndarray, depth: int = 0) -> np.ndarray:
    """From zero. PyAMG's own cycle also forms two residuals on the finest level, which nothing here reads."""
    level = hierarchy.levels[depth]
    if depth == len(hierarchy.levels) - 1:
        return hierarchy.coarse_solver(level.A, right)
    x = np.zeros_like(right)
    level.presmoother(level.A, x, right)
    x += level.P @ _v_cycle(hierarchy, level.R @ (right - level.A @ x), depth + 1)
    level.postsmoother(level.A, x, right)
    return x
