"""A nonlinear problem on a polyhedron, as a complementarity problem in w = (x, y) with the rows' multipliers y."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...._lcp import Constraints, System, kkt_residual
from ...._linalg import Array, as_numpy, like_array, namespace
from ..._parts import VI
from ._jacobians import Jacobians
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

    def mask(self, flags: np.ndarray | None) -> Array:
        """Flags from the loop as an array (items, 1). None stands for all."""
        if flags is None:
            flags = np.ones(self.constraints.items, bool)
        return like_array(flags[:, None], self.constraints.lower)


class Linearisation(NamedTuple):
    """G(w) = (F(x) + A'y, b - A x) and its dense Jacobian, in NumPy."""

    w: np.ndarray
    value: np.ndarray
    matrix: np.ndarray  # (items, size, size)
    iterate: Iterate


class DenseKkt:
    """G on the whole box, for the stages that do not keep to the rows. Outside C it goes on linearly from P(x)."""

    def __init__(self, vi: VI, jacobians: Jacobians, like: Tensor) -> None:
        assert vi._structure.facets
        constraints = Constraints(vi._structure.facets)
        self.kkt = Kkt(vi, jacobians, constraints, like)
        self.lower = as_numpy(constraints.lower)
        self.upper = as_numpy(constraints.upper)

    def first_w(self, point: Iterate) -> np.ndarray:
        return as_numpy(self.kkt.point(point).w)

    def mask(self, flags: np.ndarray | None) -> np.ndarray:
        return as_numpy(self.kkt.mask(flags))

    def evaluate(self, w: np.ndarray) -> Iterate:
        return self.kkt.evaluate(like_array(w, self.kkt.constraints.lower), is_feasible=False)

    def value(self, w: np.ndarray, iterate: Iterate, matrix: np.ndarray) -> np.ndarray:
        constraints = self.kkt.constraints
        n = constraints.n
        own_w = like_array(w, constraints.lower)
        value = as_numpy(constraints.kkt_value(own_w, constraints.vectors(iterate.fx))).copy()
        if constraints.m:
            outside = w[:, :n] - as_numpy(constraints.vectors(iterate.x))
            value[:, :n] += (matrix[:, :n, :n] @ outside[..., None])[..., 0]
        return value

    def linearised(self, w: np.ndarray, iterate: Iterate) -> Linearisation | None:
        system = self.kkt.linearised(iterate)
        if system is None:
            return None
        matrix = np.broadcast_to(as_numpy(system.matrices[0].dense()), (len(w), w.shape[1], w.shape[1]))
        return Linearisation(w, self.value(w, iterate, matrix), matrix, iterate)

    def chosen(self, mask: np.ndarray, iterate: Iterate, other: Iterate) -> Iterate:
        return iterate.where(per_item(mask, iterate.x), other)


def typical_slope(matrix: np.ndarray) -> np.ndarray:
    """The geometric mean of the rows' largest entries. Dividing G by it frees a stage from the scale of F."""
    peaks = abs(matrix).max(2)
    is_filled = peaks > 0
    logarithms = np.log(np.where(is_filled, peaks, 1)).sum(1, keepdims=True)
    return np.exp(logarithms / is_filled.sum(1, keepdims=True).clip(1))
