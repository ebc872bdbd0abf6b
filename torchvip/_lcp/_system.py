"""An affine problem over a polyhedron, as one complementarity problem in the point x and the rows' multipliers y:

    K = [M  A'; -A  0],   c = (q, b),   w = (x, y)

K is monotone if M is.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .._linalg import (
    LARGEST_SMALL,
    LARGEST_UNBLOCKED,
    Array,
    DenseMatrix,
    Entries,
    Matrix,
    SmallMatrix,
    SparseMatrix,
    SquareMatrix,
    as_entries,
    as_numpy,
    as_tensor,
    like_array,
    namespace,
    places_of,
    stack_times,
)
from . import _compiled, _triton
from ._constraints import Constraints
from ._facets import Facets
from ._problem import Lcp


class System:
    """The matrix K of a batch. `M` is sparse, or a dense array (1 or items, n, n) of the constraints' kind.

    K is assembled when it is first needed, which for most small problems is never.
    """

    def __init__(self, M: Array | Entries, constraints: Constraints) -> None:
        self.M = M
        self.constraints = constraints
        self.is_compiled = constraints.is_on_host and constraints.size <= _compiled.LARGEST_COMPILED
        self.is_sparse = constraints.is_sparse and isinstance(M, Entries)

    @classmethod
    def of(cls, M: Matrix, facets: Facets) -> "System":
        if isinstance(M, Entries):
            return cls(M, Constraints(facets, len(M.rows)))
        if M.shape[-1] + facets.equal.shape[0] > LARGEST_UNBLOCKED and M.ndim == 2 and M.is_cpu:
            return cls.on(M, Constraints(facets, int(M.count_nonzero())))
        return cls.on(M, Constraints(facets))

    @classmethod
    def on(cls, M: Matrix, constraints: Constraints) -> "System":
        """With M in the form that the constraints have."""
        if isinstance(M, Entries):
            return cls(M, constraints)
        if constraints.is_sparse:
            return cls(as_entries(M.reshape(M.shape[-2:]).to_sparse()), constraints)
        return cls(constraints.array(M).reshape(-1, constraints.n, constraints.n), constraints)

    @classmethod
    def of_projection(cls, facets: Facets) -> "System":
        """M is the identity."""
        n = facets.lower.shape[1]
        places = torch.arange(n, device="cpu")
        return cls.of(Entries(places, places, torch.ones_like(places, dtype=torch.float64), (n, n)), facets)

    @property
    def dense_M(self) -> Array:
        return self._made_dense if isinstance(self.M, Entries) else self.M  # a cache costs more than this test

    @functools.cached_property
    def _made_dense(self) -> Array:
        return self.constraints.dense(self.M)

    def suits_triton(self, dtype: torch.dtype) -> bool:
        """With a tableau in this dtype."""
        constraints = self.constraints
        is_small = constraints.size <= _triton.LARGEST[dtype]
        return not constraints.is_on_host and is_small and _triton.is_available(constraints.lower.device)

    def compiled_data(self) -> _compiled.Data:
        constraints = self.constraints
        return _compiled.Data(self.dense_M, constraints.dense_rows, constraints.lower, constraints.upper)

    def times(self, x: Array) -> Array:
        """M x."""
        if not self.is_sparse:
            return stack_times(self.dense_M, x)
        (image,) = self.each(lambda problem, w: [problem.K.times(w)], x, self.constraints.padded(x))
        return image[:, : self.constraints.n]

    def magnitudes_times(self, x: Array, is_transposed: bool = False) -> Array:
        """|M| x, or |M'| x."""
        if not self.is_sparse:
            magnitudes = abs(self.dense_M)
            return stack_times(magnitudes.swapaxes(1, 2) if is_transposed else magnitudes, x)

        def work(problem: Lcp, w: Array) -> list[Array]:
            return [(problem.K.transposed() if is_transposed else problem.K).magnitudes_times(w)]

        (image,) = self.each(work, x, self.constraints.padded(x))
        return image[:, : self.constraints.n]

    def shifted(self, diagonal: Array) -> "System":
        """With `diagonal`, of shape (items, 1), times the identity added to M."""
        constraints = self.constraints
        xp = namespace(diagonal)
        entries = diagonal * xp.ones_like(constraints.lower[:, : constraints.n])
        if not self.is_sparse:
            identity = like_array(np.eye(constraints.n), entries)
            return System(self.dense_M + entries[:, None] * identity, constraints)
        assert isinstance(self.M, Entries)
        places = torch.arange(constraints.n, device="cpu")
        values = np.broadcast_to(constraints.array(self.M.values), (constraints.items, len(self.M.rows)))
        M = Entries(
            torch.cat([self.M.rows.cpu(), places]),
            torch.cat([self.M.columns.cpu(), places]),
            as_tensor(np.concatenate([values, entries], 1)),
            self.M.shape,
        )
        return System(M, constraints)

    def constant(self, q: Array) -> Array:
        """c."""
        if not self.constraints.m:
            return q
        return namespace(q).concatenate([q, self.constraints.sides], 1)

    def problem(self, q: Array) -> Lcp:
        """Of a system that lies on a device."""
        return Lcp(self.matrices[0], self.constant(q), self.constraints.lower, self.constraints.upper)

    def each(
        self, work: Callable[..., Sequence[Array]], q: Array, *vectors: Array, wanted: Array | None = None
    ) -> list[Array]:
        """The arrays that work(problem, *vectors) returns, for the items that are `wanted`, or else for all."""
        arrays = [self.constant(q), self.constraints.lower, self.constraints.upper, *vectors]
        matrices = self.matrices
        if isinstance(matrices[0], DenseMatrix):
            return [like_array(result, q) for result in _as_one_batch(work, matrices[0], arrays, wanted)]
        results = []
        with np.errstate(all="ignore"):
            for item in range(len(q)):
                if wanted is None or wanted[item]:
                    c, lower, upper, *own = (array[item : item + 1] for array in arrays)
                    results.append(work(Lcp(matrices[item % len(matrices)], c, lower, upper), *own))
        return [np.concatenate(parts) for parts in zip(*results, strict=True)]

    @functools.cached_property
    def matrices(self) -> list[SquareMatrix]:
        """One for the whole batch, or if they are sparse perhaps one for each item."""
        return self._sparse_matrices() if self.is_sparse else [self._dense_matrix()]

    def sparse_matrix(self) -> SparseMatrix:
        """The first item's."""
        matrix = self.matrices[0]
        assert isinstance(matrix, SparseMatrix)
        return matrix

    def _dense_matrix(self) -> SquareMatrix:
        constraints = self.constraints
        n = constraints.n
        K = as_tensor(self.dense_M)
        if constraints.m:
            M = K
            rows = as_tensor(constraints.dense_rows)
            K = M.new_zeros(max(len(M), len(rows)), constraints.size, constraints.size)
            K[:, :n, :n] = M
            K[:, :n, n:] = rows.mT
            K[:, n:, :n] = -rows
        if constraints.items == 1 and constraints.size <= LARGEST_SMALL:
            return SmallMatrix(K[0].numpy(), n)
        return DenseMatrix(K, n)

    def _sparse_matrices(self) -> list[SquareMatrix]:
        n = self.constraints.n
        i, j, of_M = self._on_host(self.M)
        row, column, of_A = self._on_host(self.constraints.facets.rows)
        rows = np.concatenate([i, column, row + n])
        columns = np.concatenate([j, row + n, column])
        matrices = []
        for item in range(max(len(of_M), len(of_A))):
            own_A = of_A[item % len(of_A)]
            values = np.concatenate([of_M[item % len(of_M)], own_A, -own_A])
            matrices.append(SparseMatrix.of(rows, columns, values, self.constraints.size, n))
        matrices[0].ordering = self.constraints.ordering
        return list(matrices)

    def _on_host(self, matrix: Matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows, columns, values, _ = as_entries(matrix)
        return as_numpy(rows), as_numpy(columns), np.atleast_2d(self.constraints.array(values))


def _as_one_batch(
    work: Callable[..., Sequence[Tensor]], K: DenseMatrix, arrays: list[Array], wanted: Array | None
) -> Sequence[Tensor]:
    c, lower, upper, *vectors = map(as_tensor, arrays)
    problem = Lcp(K, c, lower, upper)
    if wanted is None:
        return work(problem, *vectors)
    places = places_of(as_tensor(wanted))
    return work(problem.of_items(places), *(vector[places] for vector in vectors))
