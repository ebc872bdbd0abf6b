"""A polyhedron as arrays in float64, with the box that holds a point and its multipliers."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from .._core import cast, widest
from .._linalg import (
    DENSEST_SPARSE,
    LARGEST_SMALL,
    LARGEST_UNBLOCKED,
    Array,
    Entries,
    Matrix,
    Ordering,
    as_dense,
    as_tensor,
    like_array,
    namespace,
    product,
    stack_times,
)
from . import _compiled
from ._facets import Facets

_FEW_ITEMS = 3  # more small problems than this are faster as one dense stack than one by one


class Constraints:
    """The constraints of a batch, for w = (x, y) with the rows' multipliers y. Vectors have shape (items, size).

    They are NumPy arrays, unless the problem is dense, is not tiny, and lies on a device that has float64.
    `entries_of_M` counts the stored entries of a sparse M. It is None for a dense one.
    """

    def __init__(self, facets: Facets, entries_of_M: int | None = None) -> None:
        self.facets = facets
        self.items, self.n = facets.lower.shape
        self.m = facets.equal.shape[0]
        self.size = self.n + self.m
        self.is_sparse = entries_of_M is not None and self._is_sparse(entries_of_M)
        is_tiny = self.items == 1 and self.size <= LARGEST_SMALL
        self.is_on_host = facets.lower.is_cpu or self.is_sparse or is_tiny or widest(facets.lower) != torch.float64
        self.lower = self.array(facets.lower)
        self.upper = self.array(facets.upper)
        self.sides = self.lower[:, :0]
        if self.m:
            self._add_multipliers()
        else:
            self.dense_rows = self.lower[:1, None][:, :0]

    @functools.cached_property
    def ordering(self) -> Ordering:
        """For the sparse systems on these constraints."""
        return Ordering()

    def _is_sparse(self, entries_of_M: int) -> bool:
        rows = self.facets.rows
        has_sparse_rows = isinstance(rows, Entries) and self.m > 0
        if self.size <= max(LARGEST_SMALL, _compiled.LARGEST_COMPILED):
            return False
        entries_of_rows = len(rows.rows) if isinstance(rows, Entries) else self.m * self.n
        if has_sparse_rows or not self.m or (self.items == 1 and self.size > LARGEST_UNBLOCKED):
            is_large = self.size > LARGEST_SMALL * min(self.items, _FEW_ITEMS)
            return is_large and entries_of_M + 2 * entries_of_rows < DENSEST_SPARSE * self.size**2
        return False

    def _add_multipliers(self) -> None:
        """That of an inequality is nonnegative, and that of a row with an infinite side is zero."""
        sides = self.array(self.facets.sides)
        xp = namespace(sides)
        is_unused = xp.isinf(sides)
        zeros = xp.zeros_like(sides)
        self.sides = xp.where(is_unused, zeros, sides)
        is_equality = like_array(self.facets.equal, sides)
        self.lower = xp.concatenate([self.lower, xp.where(is_equality, -math.inf, zeros)], 1)
        self.upper = xp.concatenate([self.upper, xp.where(is_unused, zeros, math.inf)], 1)

    def array(self, tensor: Tensor) -> Array:
        """In float64, where this batch is solved. It may share the tensor's memory."""
        if self.is_on_host:
            return tensor.numpy(force=True).astype(np.float64, copy=False)
        return tensor.detach().double()

    def vectors(self, points: Tensor) -> Array:
        """Points in the shape of the solver's, as an array (items, n)."""
        return self.array(points).reshape(self.items, -1)

    @staticmethod
    def points(vectors: Array, like: Tensor) -> Tensor:
        """The inverse of `vectors`."""
        return cast(as_tensor(vectors.reshape(like.shape)), like)

    def padded(self, x: Array) -> Array:
        """x with zero multipliers, unless it has some."""
        if x.shape[1] == self.size:
            return x
        xp = namespace(x)
        return xp.concatenate([x, xp.zeros_like(self.sides)], 1)

    @functools.cached_property
    def dense_rows(self) -> Array:
        """A, of shape (1 or items, m, n)."""
        return self.dense(self.facets.rows)

    def dense(self, matrix: Matrix) -> Array:
        """As an array (1 or items, height, width)."""
        height, width = matrix.shape[-2:]
        if isinstance(matrix, Entries) and matrix.values.ndim == 1 and self.is_on_host:
            places = matrix.rows.numpy(force=True) * width + matrix.columns.numpy(force=True)
            return (
                np.bincount(places, self.array(matrix.values), height * width)
                .astype(float, copy=False)
                .reshape(1, height, width)
            )
        return like_array(self.array(as_dense(matrix)), self.lower).reshape(-1, height, width)

    def kkt_value(self, w: Array, fx: Array) -> Array:
        """(F(x) + A'y, b - A x)."""
        if not self.m:
            return fx
        x = w[:, : self.n]
        y = w[:, self.n :]
        if self.is_sparse:
            rows = self._rows_on_host
            normal = product(rows.mT, as_tensor(y)).numpy()
            activity = product(rows, as_tensor(x)).numpy()
        else:
            normal = stack_times(self.dense_rows.swapaxes(1, 2), y)
            activity = stack_times(self.dense_rows, x)
        return namespace(w).concatenate([fx + normal, self.sides - activity], 1)

    def residuals(self, w: Array, value: Array) -> Array:
        """w - P(w - value) on the box, in a form that a large w cannot absorb."""
        xp = namespace(w)
        return xp.maximum(xp.minimum(value, w - self.lower), w - self.upper)

    @functools.cached_property
    def _rows_on_host(self) -> Entries | Tensor:
        rows = self.facets.rows
        if isinstance(rows, Entries):
            return Entries(rows.rows.cpu(), rows.columns.cpu(), as_tensor(self.array(rows.values)), rows.shape)
        return as_tensor(self.array(rows))
