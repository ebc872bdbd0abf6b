"""Sparse square matrices on the host. SciPy loads only when one is needed."""

import functools
from typing import Any

import numpy as np

from .._square import Solver, ruiz_scale
from ._factors import Factoriser, Ordering, Pivoting, factoriser, may_be_monotone
from ._forecast import band_work
from ._multigrid import Multigrid, suits_multigrid


class SparseMatrix:
    """A `SquareMatrix` for one item, from SciPy's CSR form with sorted indices. Every diagonal entry is stored."""

    def __init__(self, stored: Any, border: int, is_equilibrated: bool = False) -> None:
        self.ordering = Ordering()
        self.stored = stored
        self._is_equilibrated = is_equilibrated
        self.border = border

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, size: int, border: int) -> "SparseMatrix":
        from scipy import sparse

        kept = values != 0
        diagonal = np.arange(size)
        places = np.concatenate([rows[kept], diagonal]), np.concatenate([columns[kept], diagonal])
        return cls(sparse.csr_matrix((np.concatenate([values[kept], np.zeros(size)]), places), (size, size)), border)

    @functools.cached_property
    def _rows(self) -> np.ndarray:
        """The row of each stored entry."""
        return np.repeat(np.arange(self.stored.shape[0], dtype=self.stored.indices.dtype), np.diff(self.stored.indptr))

    def _with_values(self, values: np.ndarray) -> Any:
        return type(self.stored)((values, self.stored.indices, self.stored.indptr), self.stored.shape)

    @functools.cached_property
    def _magnitudes(self) -> Any:
        return self._with_values(abs(self.stored.data))

    def times(self, w: np.ndarray) -> np.ndarray:
        return (self.stored @ w[0])[None]

    def magnitudes_times(self, w: np.ndarray) -> np.ndarray:
        return (self._magnitudes @ w[0])[None]

    def diagonal(self) -> np.ndarray:
        return self.stored.diagonal()[None]

    def transposed(self) -> "SparseMatrix":
        return self._transposed

    @functools.cached_property
    def _transposed(self) -> "SparseMatrix":
        return SparseMatrix(self.stored.T.tocsr(), self.border)

    def of_items(self, places: np.ndarray) -> "SparseMatrix":
        return self

    def shifted(self, diagonal: np.ndarray) -> "SparseMatrix":
        values = self.stored.data.copy()
        values[self._rows == self.stored.indices] += diagonal[0]
        return SparseMatrix(self._with_values(values), self.border)

    def dense(self) -> np.ndarray:
        return self.stored.toarray()[None]

    def listed(self, item: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._rows, self.stored.indices, self.stored.data

    def equilibrated(self) -> tuple["SparseMatrix", np.ndarray]:
        if self._is_equilibrated:
            return self, np.ones((1, self.stored.shape[0]))
        return self._equilibrated

    @functools.cached_property
    def _equilibrated(self) -> tuple["SparseMatrix", np.ndarray]:
        sizes = self._magnitudes.maximum(self._magnitudes.T)
        is_filled = np.diff(sizes.indptr) > 0
        starts = sizes.indptr[:-1][is_filled]

        def peaks(scale: np.ndarray) -> np.ndarray:
            found = np.zeros(len(is_filled))
            found[is_filled] = np.maximum.reduceat(sizes.data * scale[0].take(sizes.indices), starts)
            return found

        (scale,) = ruiz_scale(peaks, np.ones((1, sizes.shape[0])))
        values = self.stored.data * scale.take(self._rows) * scale.take(self.stored.indices)
        scaled = SparseMatrix(self._with_values(values), self.border, is_equilibrated=True)
        scaled.is_pivoted = self.is_pivoted  # the scaling keeps a matrix monotone
        return scaled, scale[None]

    def band_work(self) -> float:
        """The operations of an envelope solver for the block before the border, which bound those of its factors."""
        return band_work(self._magnitudes[: self.border, : self.border])

    @functools.cached_property
    def suits_multigrid(self) -> bool:
        return self.border == self.stored.shape[0] and suits_multigrid(self.stored)

    @functools.cached_property
    def is_pivoted(self) -> bool:
        return not (self.suits_multigrid or may_be_monotone(self.stored))

    def pivoted(self) -> "SparseMatrix":
        """The same matrix, with factors that need no shift."""
        twin = SparseMatrix(self.stored, self.border, self._is_equilibrated)
        twin.is_pivoted = True
        return twin

    @functools.cached_property
    def _factoriser(self) -> Factoriser:
        if self.is_pivoted:
            return Pivoting(self.stored, self.ordering)
        if self.suits_multigrid:
            return Multigrid(self.stored, functools.partial(factoriser, self.stored, self._rows, self.border))
        return factoriser(self.stored, self._rows, self.border)

    def factor(self, shift: np.ndarray | None, free: np.ndarray | None = None) -> Solver:
        """The solver is good until the next factorisation of this matrix."""
        if shift is None:
            shift = np.zeros((1, self.stored.shape[0]))
        if free is not None:
            free = free[0]
        solve = self._factoriser.factor(shift[0], free)
        return lambda right: solve(right[0])[None]
