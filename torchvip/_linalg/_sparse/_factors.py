"""Factors of a sparse matrix, by QDLDL or SuperLU. A monotone one needs no pivots, so its ordering is found once."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .._arrays import TINY
from .._limits import DENSEST_SPARSE, LARGEST_SMALL
from .._square import Solver
from ._forecast import has_time_for

_PINNED = 1e40  # on the diagonal, it holds an entry at zero without changing the pattern
_ROUGH = 1e-3  # a relative residual
_ASYMMETRY = 1e-13  # rounding in a product such as A'DA leaves this much
_LEAST_PIVOT = 1e-3  # of the largest entry in its column: the default of UMFPACK's symmetric strategy
_MOST_GROWTH = 1.3  # of the factors, after which a kept ordering is replaced
_OWN_PLACE = 100  # a row leaves it only for so much larger an entry, since the given order is often the sparsest
# Supernodes in these matrices are small, and looking for larger ones doubles the time.
_SUPERLU: dict[str, Any] = {"relax": 1, "panel_size": 2, "options": {"SymmetricMode": True}}


class Factoriser(Protocol):
    def factor(self, shift: np.ndarray, free: np.ndarray | None) -> Solver:
        """As `SquareMatrix.factor`, for vectors of one axis."""


def may_be_monotone(stored: Any) -> bool:
    """Whether each principal 2 x 2 block of K + K' is semidefinite, up to rounding."""
    diagonal = stored.diagonal()
    if (diagonal < 0).any():
        return False
    both = stored + stored.T
    roots = np.sqrt(diagonal)
    excess = abs(both.data) - 2 * (1 + _ROUGH) * roots.repeat(np.diff(both.indptr)) * roots.take(both.indices)
    return bool((excess <= _ASYMMETRY * abs(stored.data).max(initial=0)).all())


def factoriser(stored: Any, rows: np.ndarray, border: int) -> Factoriser:
    """For a CSR matrix that may be monotone, and whose entries lie in the given rows."""
    signs = np.where(np.arange(stored.shape[0]) < border, 1.0, -1.0)
    signed = type(stored)((stored.data * signs.take(rows), stored.indices, stored.indptr), stored.shape)
    if abs((signed - signed.T).data).max(initial=0) <= _ASYMMETRY * abs(signed.data).max(initial=0):
        return _Symmetric(signed, rows, signs)
    return _Unsymmetric(stored)


def _singular(right: np.ndarray) -> np.ndarray:
    return np.full_like(right, np.nan)


def _unpivoted_factors(matrix: Any, ordering: str = "MMD_AT_PLUS_A") -> Any:
    from scipy.sparse.linalg import splu

    return splu(matrix, ordering, 0.0, **_SUPERLU)


class _Pinning:
    """Leaves out the entries that are not free by a huge shift, so that one ordering serves every choice of them."""

    _last_face: tuple[np.ndarray, Solver] | None = None  # successive projections often ask for the same factors

    def factor(self, shift: np.ndarray, free: np.ndarray | None) -> Solver:
        if free is None:
            self._last_face = None
            return self._factor(shift)
        shift = np.where(free, shift, _PINNED)
        if self._last_face is None or not np.array_equal(shift, self._last_face[0]):
            self._last_face = shift, self._factor(shift)
        solve = self._last_face[1]
        return lambda right: solve(right) * free

    def _factor(self, shift: np.ndarray) -> Solver:
        raise NotImplementedError


class _Symmetric(_Pinning):
    """With the constraints' signs flipped the matrix is quasi-definite, so LDL' needs no pivots (Vanderbei, 1995)."""

    def __init__(self, signed: Any, rows: np.ndarray, signs: np.ndarray) -> None:
        from scipy import sparse

        kept = signed.indices <= rows  # the lower triangle by rows is the upper one by columns
        starts = np.concatenate([[0], np.bincount(rows[kept]).cumsum()])
        self._upper = sparse.csc_matrix((signed.data[kept], signed.indices[kept], starts), signed.shape)
        self._probe = np.random.default_rng(0).uniform(-1, 1, len(signs))
        self._probed = signed @ self._probe
        self._diagonal_places = starts[1:] - 1
        self._diagonal = self._upper.data[self._diagonal_places]
        self._signs = signs
        self._ldl: Any = None

    def _factor(self, shift: np.ndarray) -> Solver:
        import qdldl

        if not has_time_for(self._upper, qdldl.Solver):
            return _singular
        self._upper.data[self._diagonal_places] = self._diagonal + self._signs * shift
        if self._ldl is None:
            try:
                self._ldl = qdldl.Solver(self._upper, upper=True)
            except (RuntimeError, ValueError):  # a zero pivot
                return _singular
        else:
            self._ldl.update(self._upper, upper=True)
            return self._checking_first_solve(self._probed + self._signs * shift * self._probe)
        return self._solve

    def _solve(self, right: np.ndarray) -> np.ndarray:
        return self._ldl.solve(self._signs * right)

    def _checking_first_solve(self, probed: np.ndarray) -> Solver:
        """At a zero pivot `update` stops without a word, and leaves the rest of the last matrix's factors.

        Reading the pivots costs as much as the update, so that waits until a solve has left a large residual. The
        matrix is symmetric, so `probed`, its product with the probe, gives the residual along the probe.
        """
        verdict: list[Solver] = []

        def solve(right: np.ndarray) -> np.ndarray:
            if verdict:
                return verdict[0](right)
            answer = self._solve(right)
            if not right.any():
                return answer
            residual = probed @ answer - self._probe @ (self._signs * right)
            is_regular = residual**2 <= _ROUGH**2 * (right @ right) or self._ldl.factors()[1].all()
            verdict.append(self._solve if is_regular else _singular)
            return answer if is_regular else _singular(right)

        return solve


class _Unsymmetric(_Pinning):
    """A shifted monotone matrix has an LU in any symmetric order, so the first factorisation's order serves all."""

    def __init__(self, stored: Any) -> None:
        self._arrange(stored.tocsc(), np.arange(stored.shape[0]))
        self._ordering = "MMD_AT_PLUS_A"

    def _arrange(self, matrix: Any, order: np.ndarray) -> None:
        columns = np.repeat(np.arange(len(order)), np.diff(matrix.indptr))
        self._matrix = matrix
        self._order = order
        self._inverse_order = order.argsort()
        self._diagonal_places = np.flatnonzero(matrix.indices == columns)
        self._diagonal = matrix.data[self._diagonal_places]

    def _factor(self, shift: np.ndarray) -> Solver:
        if not has_time_for(self._matrix, _unpivoted_factors):
            return _singular
        order = self._order
        inverse_order = self._inverse_order
        self._matrix.data[self._diagonal_places] = self._diagonal + shift[order]
        try:
            lu = _unpivoted_factors(self._matrix, self._ordering)
        except RuntimeError:  # a zero pivot
            return _singular
        if self._ordering != "NATURAL":
            self._keep_ordering(lu.perm_c)
        return lambda right: lu.solve(right[order])[inverse_order]

    def _keep_ordering(self, place: np.ndarray) -> None:
        from scipy import sparse

        self._matrix.data[self._diagonal_places] = self._diagonal
        old = self._matrix.tocoo()
        self._arrange(sparse.csc_matrix((old.data, (place[old.row], place[old.col])), old.shape), place.argsort())
        self._ordering = "NATURAL"


@dataclass
class Ordering:
    """Of the last pivoted factors. The matrices of one Newton stage share it, since finding it takes half the time."""

    places: np.ndarray | None = None  # of the block that it is for
    rows: np.ndarray | None = None
    columns: np.ndarray | None = None
    fill: int = 0  # the entries of its first factors


class Pivoting:
    """A `Factoriser` for any matrix."""

    def __init__(self, stored: Any, ordering: Ordering) -> None:
        self._stored = stored
        self._ordering = ordering

    def factor(self, shift: np.ndarray, free: np.ndarray | None) -> Solver:
        from scipy import sparse

        matrix = self._stored + sparse.diags(shift)
        places = np.arange(len(shift)) if free is None else np.flatnonzero(free)
        if self._ordering.places is None or not np.array_equal(places, self._ordering.places):
            self._ordering.places = places
            self._ordering.rows = None
        solve_block = pivoted_solver(matrix if free is None else matrix[places][:, places], self._ordering)

        def solve(right: np.ndarray) -> np.ndarray:
            answer = np.zeros_like(right)
            answer[places] = solve_block(right[places])
            return answer

        return solve


def pivoted_solver(matrix: Any, ordering: Ordering | None = None) -> Solver:
    """For a SciPy matrix. A singular one gives NaN.

    The rows are scaled, and put into the order that has the heaviest diagonal (Duff and Koster, 2001). Most pivots then
    stay on the diagonal, so that a symmetric ordering keeps the factors sparse however the equations were listed.
    """
    from scipy import linalg, sparse

    size = matrix.shape[0]
    scaled = sparse.csr_matrix(matrix, copy=True)
    scaled.eliminate_zeros()
    lengths = np.diff(scaled.indptr)
    if size == 0 or not (lengths.all() and np.isfinite(scaled.data).all()):
        return _singular
    row_sums = np.add.reduceat(abs(scaled.data), scaled.indptr[:-1])
    scaled.data /= row_sums.repeat(lengths)
    if size <= LARGEST_SMALL or scaled.nnz > DENSEST_SPARSE * size**2:
        lu, pivots, zero_pivot = linalg.lapack.dgetrf(scaled.toarray())
        return _singular if zero_pivot else lambda right: linalg.lapack.dgetrs(lu, pivots, right / row_sums)[0]

    if not has_time_for(scaled, _unpivoted_factors):
        return _singular
    try:
        solve = _superlu_solver(scaled, ordering or Ordering())
    except (ValueError, RuntimeError):  # no order has a full diagonal, or a pivot is zero
        return _singular
    return lambda right: solve(right / row_sums)


def _superlu_solver(matrix: Any, ordering: Ordering) -> Solver:
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching
    from scipy.sparse.linalg import splu

    options = _SUPERLU | {"panel_size": 8}  # pivots make for larger supernodes
    rows, columns = ordering.rows, ordering.columns
    if rows is not None and columns is not None:
        factors = splu(matrix[rows].tocsc()[:, columns], "NATURAL", _LEAST_PIVOT, **options)
        if factors.nnz > _MOST_GROWTH * ordering.fill:
            ordering.rows = None
        places = columns.argsort()
        return lambda right: factors.solve(right[rows])[places]

    costs = matrix.copy()
    is_moved = matrix.indices != np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr))
    sizes = abs(matrix.data) / np.where(is_moved, _OWN_PLACE, 1) + TINY
    costs.data = np.round(1 - np.log2(sizes))  # rounding errors could make the matching cycle
    matched = min_weight_full_bipartite_matching(costs)[1].argsort()
    factors = splu(matrix[matched].tocsc(), "MMD_AT_PLUS_A", _LEAST_PIVOT, **options)
    ordering.columns = factors.perm_c.argsort()
    ordering.rows = matched[ordering.columns]
    ordering.fill = factors.nnz
    return lambda right: factors.solve(right[matched])
