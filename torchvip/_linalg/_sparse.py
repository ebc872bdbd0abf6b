"""Sparse square matrices, factored on the host by QDLDL or SuperLU. SciPy loads only when one is needed."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ._square import Array, ruiz_scale

_PINNED = 1e40  # on the diagonal, it holds an entry at zero without changing the pattern
_ASYMMETRY = 1e-13  # rounding in a product such as A'DA leaves this much


class SparseMatrix:
    """A `SquareMatrix` for one item, whose rows from `border` on are constraints. Every diagonal entry is stored."""

    xp: Any = np
    is_pivoted = False

    def __init__(self, stored: Any, border: int) -> None:
        self.stored, self.border = stored, border  # CSR, with sorted indices
        self.rows = np.repeat(np.arange(stored.shape[0]), np.diff(stored.indptr))

    @classmethod
    def of(cls, rows: Array, columns: Array, values: Array, size: int, border: int) -> "SparseMatrix":
        from scipy import sparse

        kept, every = values != 0, np.arange(size)
        places = np.concatenate([rows[kept], every]), np.concatenate([columns[kept], every])
        return cls(sparse.csr_matrix((np.concatenate([values[kept], np.zeros(size)]), places), (size, size)), border)

    def _with(self, values: Array) -> Any:
        return type(self.stored)((values, self.stored.indices, self.stored.indptr), self.stored.shape)

    @functools.cached_property
    def _magnitudes(self) -> Any:
        return self._with(abs(self.stored.data))

    def times(self, w: Array) -> Array:
        return (self.stored @ w[0])[None]

    def magnitudes_times(self, w: Array) -> Array:
        return (self._magnitudes @ w[0])[None]

    def diagonal(self) -> Array:
        return self.stored.diagonal()[None]

    def transposed(self) -> "SparseMatrix":
        return SparseMatrix(self.stored.T.tocsr(), self.border)

    def of_items(self, chosen: Array) -> "SparseMatrix":
        return self

    def shifted(self, diagonal: Array) -> "SparseMatrix":
        values = self.stored.data.copy()
        values[self.rows == self.stored.indices] += diagonal[0]
        return SparseMatrix(self._with(values), self.border)

    def equilibrated(self) -> tuple["SparseMatrix", Array]:
        return self._equilibrated

    @functools.cached_property
    def _equilibrated(self) -> tuple["SparseMatrix", Array]:
        sizes, columns = self._magnitudes, self._magnitudes.T.tocsr()

        def peaks(scale: Array) -> Array:
            return np.maximum(
                *(np.maximum.reduceat(m.data * scale[0, m.indices], m.indptr[:-1]) for m in (sizes, columns))
            )

        (scale,) = ruiz_scale(peaks, np.ones((1, sizes.shape[0])))
        values = self.stored.data * scale[self.rows] * scale[self.stored.indices]
        return SparseMatrix(self._with(values), self.border), scale[None]

    def band_work(self) -> float:
        """The operations of a band solver, which bound those of the factorisation."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        inner = self.stored[: self.border, : self.border]
        place, entries = reverse_cuthill_mckee(inner).argsort(), inner.tocoo()
        return len(place) * float(abs(place[entries.row] - place[entries.col]).max(initial=0)) ** 2

    @functools.cached_property
    def _factoriser(self) -> "_Symmetric | _General":
        signs = np.where(np.arange(self.stored.shape[0]) < self.border, 1.0, -1.0)
        signed = self._with(self.stored.data * signs[self.rows])
        if abs((signed - signed.T).data).max(initial=0) <= _ASYMMETRY * abs(signed.data).max(initial=0):
            return _Symmetric(signed, self.rows, signs)
        return _General(self.stored)

    def factor(self, shift: Array | None, free: Array | None = None) -> Callable[[Array], Array]:
        """The solver is good until the next factorisation of this matrix."""
        assert shift is not None
        try:
            solve = self._factoriser.factor(shift[0] if free is None else np.where(free[0], shift[0], _PINNED))
        except (RuntimeError, ValueError):  # a zero pivot
            return lambda right: np.full_like(right, np.nan)
        return lambda right: solve(right[0])[None] if free is None else solve(right[0]) * free


class _Symmetric:
    """With the constraints' signs flipped the matrix is quasi-definite, so LDL' needs no pivots (Vanderbei, 1995)."""

    def __init__(self, signed: Any, rows: Array, signs: Array) -> None:
        from scipy import sparse

        kept = signed.indices <= rows  # the lower triangle by rows is the upper one by columns
        starts = np.concatenate([[0], np.bincount(rows[kept]).cumsum()])
        self.upper = sparse.csc_matrix((signed.data[kept], signed.indices[kept], starts), signed.shape)
        self.places, self.signs = starts[1:] - 1, signs
        self.diagonal, self.solver = self.upper.data[self.places], None

    def factor(self, shift: Array) -> Callable[[Array], Array]:
        import qdldl

        self.upper.data[self.places] = self.diagonal + self.signs * shift
        if self.solver is None:
            self.solver = qdldl.Solver(self.upper, upper=True)
        else:
            self.solver.update(self.upper, upper=True)
        return lambda right: self.solver.solve(self.signs * right)  # type: ignore[attr-defined]


class _General:
    """A shifted monotone matrix has an LU in any symmetric order, so the first factorisation's order serves all."""

    def __init__(self, stored: Any) -> None:
        self._arrange(stored.tocsc(), np.arange(stored.shape[0]))
        self.is_ordered = False

    def _arrange(self, matrix: Any, order: Array) -> None:
        columns = np.repeat(np.arange(len(order)), np.diff(matrix.indptr))
        self.matrix, self.order, self.back = matrix, order, order.argsort()
        self.places = np.flatnonzero(matrix.indices == columns)
        self.diagonal = matrix.data[self.places]

    def factor(self, shift: Array) -> Callable[[Array], Array]:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        order, back = self.order, self.back
        self.matrix.data[self.places] = self.diagonal + shift[order]
        ordering = "NATURAL" if self.is_ordered else "MMD_AT_PLUS_A"
        # Supernodes in these matrices are small, and looking for larger ones doubles the time.
        factors = splu(self.matrix, ordering, 0.0, relax=1, panel_size=2, options={"SymmetricMode": True})
        if not self.is_ordered:
            self.matrix.data[self.places] = self.diagonal
            old, place = self.matrix.tocoo(), factors.perm_c
            self._arrange(sparse.csc_matrix((old.data, (place[old.row], place[old.col])), old.shape), place.argsort())
            self.is_ordered = True
        return lambda right: factors.solve(right[order])[back]
