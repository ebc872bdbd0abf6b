"""A nonlinear problem on a polyhedron, as a complementarity problem in w = (x, y) with the rows' multipliers y."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ...._lcp import Constraints, System, kkt_residual
from ...._linalg import Array, Jacobians, as_numpy, like_array, namespace
from ..._parts import VI
from ._stage import Iterate, per_item


class Point(NamedTuple):
    """In the arrays of `_lcp`, with one row for each item."""

    w: Array
    f: Array  # F(x)
    residual: Array  # |F(x) + A'y|, over the entries where no bound takes it up

    def where(self, mask: Array, other: "Point") -> "Point":
        where = namespace(mask).where
        return Point(*(where(mask, part, other_part) for part, other_part in zip(self, other, strict=True)))


class Kkt(NamedTuple):
    """Translates between the solver's tensors and the arrays of `_lcp`."""

    vi: VI
    jacobians: Jacobians
    constraints: Constraints
    like: Tensor

    @classmethod
    def at(cls, vi: VI, jacobians: Jacobians, iterate: Iterate) -> "Kkt | None":
        """With constraints that are sparse if the Jacobian is. None if there is no Jacobian."""
        assert vi._structure.facets
        matrix = jacobians.latest(iterate)
        if matrix is None:
            return None
        return cls(vi, jacobians, System.of(matrix, vi._structure.facets).constraints, iterate.x)

    def point(self, iterate: Iterate, w: Array | None = None) -> Point:
        """With the multipliers of w, or else zeros."""
        constraints = self.constraints
        n = constraints.n
        x = constraints.vectors(iterate.x)
        f = constraints.vectors(iterate.fx)
        if not constraints.m:
            return Point(x, f, kkt_residual(f, x, constraints.lower, constraints.upper))
        w = constraints.padded(x) if w is None else namespace(x).concatenate([x, w[:, n:]], 1)
        value = constraints.kkt_value(w, f)
        return Point(w, f, kkt_residual(value[:, :n], x, constraints.lower[:, :n], constraints.upper[:, :n]))

    def evaluate(self, w: Array, is_feasible: bool) -> Iterate:
        """F at w's point, which is projected first unless it is known to meet the rows."""
        x = self.constraints.points(w[:, : self.constraints.n], self.like)
        if self.constraints.m and not is_feasible:
            x = self.vi.project(x)
        return Iterate(x, self.vi.operator(x))

    def iterate(self, point: Point) -> Iterate:
        points = self.constraints.points
        return Iterate(points(point.w[:, : self.constraints.n], self.like), points(point.f, self.like))

    def linearised(self, iterate: Iterate) -> System | None:
        matrix = self.jacobians.matrix(iterate)
        return None if matrix is None else System.on(matrix, self.constraints)

    def chosen(self, mask: Array, iterate: Iterate, other: Iterate) -> Iterate:
        return iterate.where(per_item(mask, iterate.x), other)

    def mask(self, flags: np.ndarray | None) -> Array:
        """Flags from the loop as an array (items, 1). None stands for all."""
        if flags is None:
            flags = np.ones(self.constraints.items, bool)
        return like_array(flags[:, None], self.constraints.lower)


class Linearisation(NamedTuple):
    """G(w) = (F(x) + A'y, b - A x) and its Jacobian, on the host."""

    w: np.ndarray
    value: np.ndarray
    matrix: Any  # SciPy's, with one block for each item
    iterate: Iterate


class HostKkt:
    """G on the whole box, for the stages that do not keep to the rows. Outside C it goes on linearly from P(x)."""

    def __init__(self, kkt: Kkt) -> None:
        self.kkt = kkt
        self.lower = as_numpy(kkt.constraints.lower)
        self.upper = as_numpy(kkt.constraints.upper)

    def first_w(self, point: Iterate) -> np.ndarray:
        return as_numpy(self.kkt.point(point).w)

    def mask(self, flags: np.ndarray | None) -> np.ndarray:
        return as_numpy(self.kkt.mask(flags))

    def evaluate(self, w: np.ndarray) -> Iterate:
        return self.kkt.evaluate(like_array(w, self.kkt.constraints.lower), is_feasible=False)

    def value(self, w: np.ndarray, iterate: Iterate, matrix: Any) -> np.ndarray:
        constraints = self.kkt.constraints
        n = constraints.n
        own_w = like_array(w, constraints.lower)
        value = as_numpy(constraints.kkt_value(own_w, constraints.vectors(iterate.fx))).copy()
        if constraints.m:
            outside = np.zeros_like(w)
            outside[:, :n] = w[:, :n] - as_numpy(constraints.vectors(iterate.x))
            value[:, :n] += (matrix @ outside.ravel()).reshape(w.shape)[:, :n]
        return value

    def linearised(self, w: np.ndarray, iterate: Iterate, active: np.ndarray) -> Linearisation | None:
        """The block of an item that is not `active` is empty."""
        from scipy import sparse

        system = self.kkt.linearised(iterate)
        if system is None or not active.any():
            return None
        matrices = system.matrices
        parts = []
        for item in np.flatnonzero(active):
            rows, columns, values = matrices[item % len(matrices)].listed(int(item))
            parts.append((rows + item * w.shape[1], columns + item * w.shape[1], values))
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        matrix = sparse.csr_array((values, (rows, columns)), (w.size, w.size))
        return Linearisation(w, self.value(w, iterate, matrix), matrix, iterate)


def row_peaks(matrix: Any, like: np.ndarray) -> np.ndarray:
    """The largest entry in each row of a matrix with one block for each item."""
    return abs(matrix).max(1).toarray().reshape(like.shape)


def typical_slope(here: Linearisation) -> np.ndarray:
    """The geometric mean of the rows' largest entries. Dividing G by it frees a stage from the scale of F."""
    peaks = row_peaks(here.matrix, here.w)
    is_filled = peaks > 0
    logarithms = np.log(np.where(is_filled, peaks, 1)).sum(1, keepdims=True)
    return np.exp(logarithms / is_filled.sum(1, keepdims=True).clip(1))


def scaled_matrix(rows: np.ndarray, matrix: Any, columns: np.ndarray, diagonal: np.ndarray) -> Any:
    """diag(rows) matrix diag(columns) + diag(diagonal). An entry that is not finite counts as zero."""
    from scipy import sparse

    rows, columns, diagonal = (part.ravel() for part in np.broadcast_arrays(rows, columns, diagonal))
    scaled = matrix.copy()
    scaled.data *= rows.repeat(np.diff(matrix.indptr)) * columns[matrix.indices]
    scaled = scaled + sparse.diags_array(diagonal)
    np.nan_to_num(scaled.data, copy=False, nan=0, posinf=0, neginf=0)
    return scaled
