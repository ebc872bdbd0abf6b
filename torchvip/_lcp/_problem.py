"""An affine problem over a polyhedron, as one complementarity problem in the point x and the rows' multipliers y:

    K = [M  A'; -A  0],   c = (q, b),   w = (x, y) in a box

At a solution K w + c is zero, or points into the box from a bound that w is on. K is monotone if M is.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import widest
from .._linalg import (
    LARGEST_SMALL,
    SMALLEST_LARGE,
    Array,
    DenseMatrix,
    Entries,
    LargeMatrix,
    Matrix,
    SmallMatrix,
    SparseMatrix,
    as_dense,
    as_entries,
)
from ._facets import Facets

_DENSEST_SPARSE = 0.15


class Lcp(NamedTuple):
    K: Any  # a SquareMatrix
    c: Array
    lower: Array
    upper: Array

    def force(self, w: Array) -> Array:
        return self.K.times(w) + self.c

    def clipped(self, w: Array) -> Array:
        return self.K.xp.minimum(self.K.xp.maximum(w, self.lower), self.upper)

    def of_items(self, chosen: Array) -> "Lcp":
        if chosen.all():
            return self
        return Lcp(self.K.of_items(chosen), self.c[chosen], self.lower[chosen], self.upper[chosen])

    def equilibrated(self) -> tuple["Lcp", Array]:
        """The problem in w / scale, and the scale."""
        K, scale = self.K.equilibrated()
        return Lcp(K, self.c * scale, self.lower / scale, self.upper / scale), scale


class System:
    """The matrix K and the box of a batch, in float64. It speaks in tensors, wherever its factors live.

    `M` is None for the identity. Sparse matrices go to the host one item at a time. Dense ones stay on their device.
    """

    def __init__(self, M: Matrix | None, facets: Facets) -> None:
        self.facets, (self.items, self.n) = facets, facets.lower.shape
        self.is_sparse = _is_sparse(M, facets)
        is_on_host = self.is_sparse or widest(facets.lower) != torch.float64
        self.device = torch.device("cpu") if is_on_host else facets.lower.device
        self.lower, self.upper, self.sides = map(self.moved, (facets.lower, facets.upper, facets.sides))
        if len(facets.equal):
            idle = self.sides.isinf()
            self.sides, zeros = self.sides.masked_fill(idle, 0), torch.zeros_like(self.sides)
            self.lower = torch.cat([self.lower, zeros.masked_fill(facets.equal.to(self.device), -math.inf)], 1)
            self.upper = torch.cat([self.upper, zeros.masked_fill(~idle, math.inf)], 1)
        self.matrices: list[Any] = self._sparse(M) if self.is_sparse else [self._dense(M)]
        self.is_in_numpy = self.matrices[0].xp is np

    def moved(self, tensor: Tensor) -> Tensor:
        return tensor.detach().to(self.device).double()

    def each(self, work: Callable[..., Sequence[Array]], q: Tensor, *vectors: Tensor | None) -> list[Tensor]:
        """The arrays that work(problem, *vectors) returns, for the whole batch."""
        given = [torch.cat([self.moved(q), self.sides], 1), self.lower, self.upper]
        given += [vector if vector is None else self.moved(vector) for vector in vectors]  # type: ignore[misc]
        if not self.is_in_numpy:
            return list(work(Lcp(self.matrices[0], *given[:3]), *given[3:]))
        results = []
        with np.errstate(all="ignore"):
            for item in range(self.items):
                own = [None if vector is None else vector[item : item + 1].numpy() for vector in given]
                results.append(work(Lcp(self.matrices[item % len(self.matrices)], *own[:3]), *own[3:]))
        return [torch.from_numpy(np.concatenate(parts)) for parts in zip(*results, strict=True)]

    def times(self, x: Tensor) -> Tensor:
        """M x."""
        w = pad(x, (0, self.lower.shape[1] - self.n))
        return self.each(lambda problem, w: [problem.K.times(w)], x, w)[0][:, : self.n]

    def _dense(self, M: Matrix | None) -> Any:
        n, m = self.n, len(self.facets.equal)
        K = torch.eye(n, dtype=torch.float64, device=self.device) if M is None else self.moved(as_dense(M))
        K = K.reshape(-1, n, n)
        if m:
            top, rows = K, self.moved(as_dense(self.facets.rows)).reshape(-1, m, n)
            K = top.new_empty(max(len(top), len(rows)), n + m, n + m)
            K[:, :n, :n], K[:, :n, n:], K[:, n:, :n], K[:, n:, n:] = top, rows.mT, -rows, 0
        if self.items == 1 and K.is_cpu and n + m <= LARGEST_SMALL:
            return SmallMatrix(K[0].numpy(), n)
        return (LargeMatrix if self.items == 1 and n + m >= SMALLEST_LARGE else DenseMatrix)(K, n)

    def _sparse(self, M: Matrix | None) -> list[SparseMatrix]:
        n, every = self.n, np.arange(self.n)
        i, j, top = (every, every, np.ones((1, n))) if M is None else self._on_host(M)
        row, column, side = self._on_host(self.facets.rows)
        rows, columns = np.concatenate([i, column, row + n]), np.concatenate([j, row + n, column])
        pairs = ((top[item % len(top)], side[item % len(side)]) for item in range(max(len(top), len(side))))
        return [SparseMatrix.of(rows, columns, np.concatenate([t, s, -s]), self.lower.shape[1], n) for t, s in pairs]

    def _on_host(self, matrix: Matrix) -> tuple[Array, Array, Array]:
        rows, columns, values, _ = as_entries(matrix)
        return rows.cpu().numpy(), columns.cpu().numpy(), np.atleast_2d(self.moved(values).numpy())


def _is_sparse(M: Matrix | None, facets: Facets) -> bool:
    (items, n), m, rows = facets.lower.shape, len(facets.equal), facets.rows
    stored = [n if M is None else _stored(M), 2 * _stored(rows)]
    if isinstance(M, Entries) or (isinstance(rows, Entries) and m):
        # A batch of small problems is faster as one dense stack than one by one.
        is_large = n + m > LARGEST_SMALL * min(items, 3)
    else:
        is_large = facets.lower.is_cpu and items == 1 and n + m > SMALLEST_LARGE
    return is_large and sum(stored) < _DENSEST_SPARSE * (n + m) ** 2


def _stored(matrix: Matrix) -> int:
    return len(matrix.rows) if isinstance(matrix, Entries) else matrix.shape[-2] * matrix.shape[-1]
