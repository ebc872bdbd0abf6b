"""A problem on a form, in arrays: F and the constraints, their values at a point, and their slopes near it."""

import copy
import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core import Map, cast, widest
from .._linalg import (
    DENSEST_SPARSE,
    LARGEST_LISTED_CONE,
    LARGEST_SMALL,
    TINY,
    Array,
    Entries,
    Function,
    Jacobians,
    Matrix,
    as_dense,
    as_tensor,
    cast_array,
    fits_dense,
    length,
    like_array,
    namespace,
    selection,
    stacked_rows,
    total,
)
from ._cones import Cone, Interval, Projected, Shrinkage, Unbounded
from ._form import Form
from ._maps import Linear, flat, linear_of, times, transposed
from ._model import Model, probes_like, stiffness_of
from ._rows import Rows

_SPARSE_OVERHEAD = 1e7  # multiplications of a dense step that take as long as SciPy's assembly of a sparse one


class Field(NamedTuple):
    """F is value + M (x - anchor) near the anchor, and everywhere if it has no `evaluate`. Points are (items, n)."""

    anchor: Tensor
    value: Tensor
    M: Matrix | Map  # or only its products
    evaluate: Callable[[Tensor], tuple[Tensor, Tensor]] | None = None  # the nearest point that F takes, and F there
    jacobian: Callable[[Tensor, Tensor], Matrix | Map | None] | None = None  # at such a point
    players: np.ndarray | None = None  # if F is made of gradients: for each unknown, whose it is


class Values(NamedTuple):
    """What the calls of F and c have returned."""

    called: tuple[Tensor, Tensor]  # the anchor and F there, as F knows them
    anchor: Array
    value: Array
    curved: Array = None  # c'(x)' y, and then c(x)


class Program:
    """Its arrays are NumPy's, unless the problem is dense, is not tiny, and lies on a device that has float64."""

    def __init__(self, form: Form, field: Field) -> None:
        self.form = form
        self.field = field
        self.rows = rows = Rows.of(form)
        items, n = field.anchor.shape
        self._curvature = None
        if rows.m:
            w = torch.cat([field.anchor, field.anchor.new_ones(items, rows.m)], 1)
            self._curvature = Jacobians(Function(rows.curved, is_in_torch=True), (w, None))
        self.is_listed = all(cone.rank <= LARGEST_LISTED_CONE for cone in rows.cones)
        dense_work = items * n**2 * (n / 3 + rows.height - n)
        self.is_sparse = n > LARGEST_SMALL and dense_work > _SPARSE_OVERHEAD and self._has_few_entries()

        offset = rows.offset
        is_tiny = items == 1 and n <= LARGEST_SMALL
        is_on_host = offset.is_cpu or self.is_sparse or is_tiny or widest(offset) != torch.float64
        self.offset = cast_array(offset, np.empty(0) if is_on_host else offset)
        self.is_inequality = like_array(np.array(rows.is_inequality, bool), self.offset) if rows.m else None
        self.cones = (self._with_arrays(rows.cones[0]), *rows.cones[1:])
        self._A = rows.A if self.is_sparse else as_dense(rows.A)
        self.A = self._linear(self._A)
        self.first_model = self.with_jacobian(Model(None, None, self.A), field.M)

        self.root = max(n, rows.height - n) ** 0.5  # of about the number of cones that are smoothed
        self.slack: Array = None  # for each row: it yields by so many times a y
        self.is_apart: Array = None  # for each row: whether it lies in a second factor of a bare projection's set
        self.is_off_centre = self.pooled(abs(self.offset)) > 0 if self.offset.any() else None
        has_function = rows.m > 0 or any(isinstance(cone, Projected) for cone in rows.cones)
        self.is_wide = field.anchor.dtype is torch.float64 or not has_function  # whether g is known in float64

    def _has_few_entries(self) -> bool:
        """Those of F's Jacobian, the rows, the slopes of c and the cones' vectors, beside a dense g'."""
        rows = self.rows
        entries = sum(_count(matrix) for matrix in (self.field.M, rows.A) if not callable(matrix))
        if self._curvature:
            entries += len(self._curvature.pattern.rows) if self._curvature.pattern else rows.n**2
        if self.is_listed:
            entries += sum(
                cone.rank * (span.stop - span.start) for cone, span in zip(rows.cones, rows.spans, strict=True)
            )
        dense = rows.n * rows.height
        return entries < DENSEST_SPARSE * dense or not fits_dense(len(rows.offset), math.isqrt(dense))

    def with_anchor(self, anchor: Tensor) -> "Program":
        twin = copy.copy(self)
        twin.field = self.field._replace(anchor=anchor)
        twin.is_apart = None  # that was seen from the last point
        return twin

    def with_factors(self, is_apart: Array) -> "Program":
        twin = copy.copy(self)
        twin.is_apart = is_apart
        return twin

    def of_least_distance(self) -> "Program":
        """With no F, and constraints that yield. Its x lies within the bounds, and has the g nearest to the cones."""
        twin = self.with_anchor(torch.zeros_like(self.field.anchor))
        twin.first_model = Model(0 * self.first_model.M, 0 * self.first_model.stiffness, self.A)
        twin.slack = namespace(self.offset).ones_like(self.offset)
        twin.slack[:, : self.rows.n] = 0
        return twin

    def _with_arrays(self, cone: Cone) -> Cone:
        if isinstance(cone, Shrinkage):
            return Shrinkage(self.array(cone.weights))
        assert isinstance(cone, Interval)
        lower, upper = map(self.array, cone[:2])
        return Interval(lower, upper) if (namespace(lower).minimum(-lower, upper) < math.inf).any() else Unbounded()

    def array(self, tensor: Tensor) -> Array:
        return cast_array(tensor, self.offset)

    def tensor(self, array: Array) -> Tensor:
        """In the dtype and on the device of the solve."""
        return cast(as_tensor(array), self.field.anchor)

    def _linear(self, matrix: Matrix) -> Linear:
        return linear_of(matrix, self.offset, self.is_sparse)

    def first_values(self) -> Values:
        anchor, value, *_ = self.field
        return Values((anchor, value), self.array(anchor), self.array(value))

    def within_bounds(self, x: Array) -> Array:
        lower, upper = map(self.array, self.form.facets[:2])
        return namespace(x).minimum(namespace(x).maximum(x, lower), upper)

    def pooled(self, values: Array) -> Array:
        """For each row, the mean over its cone, or over its factor of that."""
        if self.is_apart is None:
            return self._mean_by_cone(values)
        xp = namespace(values)
        first, second = (
            self._mean_by_cone(xp.where(own, values, 0.0)) / (self._mean_by_cone(own * xp.ones_like(values)) + TINY)
            for own in (~self.is_apart, self.is_apart)
        )
        return xp.where(self.is_apart, second, first)

    def _mean_by_cone(self, values: Array) -> Array:
        first, *others = self.rows.pieces(values)
        return flat([first, *(0 * piece + total(piece) / piece.shape[2] for piece in others)])

    def values_at(self, x: Array) -> Values | None:
        """None for an affine F, whose first ones serve."""
        if self.field.evaluate is None:
            return None
        called = self.field.evaluate(self.tensor(x))
        return Values(called, *map(self.array, called))

    def with_curved(self, values: Values, x: Array, y: Array) -> Values:
        if not self.rows.m:
            return values
        return values._replace(curved=self.array(self.rows.curved(self._with_multipliers(x, y))))

    def _with_multipliers(self, x: Array, y: Array) -> Tensor:
        return self.tensor(namespace(x).concatenate([x, y[:, self.rows.curved_span]], 1))

    def with_jacobian(self, model: Model, jacobian: Matrix | Map | None) -> Model:
        if jacobian is None:
            return model
        ones = namespace(self.offset).ones_like(self.offset[:, : self.rows.n])
        if not callable(jacobian):
            M = self._linear(jacobian)
            return Model(M, stiffness_of(M, ones), model.G, model.H, None, model.N)

        def products(u: Array, like: Tensor = self.field.anchor) -> Array:
            return cast_array(jacobian(cast(as_tensor(u), like)), u)

        gain = length(namespace(ones).nan_to_num(products(probes_like(ones, 1) * ones))) / length(ones) * ones
        identity = selection(torch.arange(self.rows.n, device=as_tensor(gain).device), as_tensor(gain))
        return Model(self._linear(identity._replace(values=as_tensor(gain))), gain, model.G, model.H, products, model.N)

    def with_curvature(self, model: Model, x: Array, y: Array) -> Model:
        """With the slopes of c at this point."""
        both = self._curvature.matrix((self._with_multipliers(x, y), None)) if self._curvature else None
        if both is None:
            return model
        H, C = _split(both, self.rows.n)
        N = self._above_rows(_split(both.mT, self.rows.n)[1]) if self.rows.is_moving else None
        return dataclasses.replace(model, G=self._above_rows(C), H=self._linear(H), N=N)

    def _above_rows(self, C: Matrix) -> Linear:
        is_dense = isinstance(C, Tensor) and isinstance(self._A, Tensor)
        return self._linear(stacked_rows([cast(C, self._A) if is_dense else C, self._A]))  # type: ignore[arg-type]

    def operator(self, model: Model, values: Values, x: Array) -> Array:
        """F(x). Away from the anchor it goes on linearly."""
        return values.value + model.times(x - values.anchor)

    def constraints(self, values: Values, x: Array, y: Array) -> tuple[Array, Array]:
        """g(x) and g'(x)' y."""
        n = self.rows.n
        normal = y[:, :n] + times(transposed(self.A), y[:, n + self.rows.m :])
        if values.curved is None:
            return namespace(x).concatenate([x, times(self.A, x)], 1) + self.offset, normal
        g = namespace(x).concatenate([x, values.curved[:, n:], times(self.A, x)], 1)
        return g + self.offset, normal + values.curved[:, :n]


def _count(matrix: Matrix) -> int:
    return len(matrix.rows) if isinstance(matrix, Entries) else matrix.shape[-2] * matrix.shape[-1]


def _split(both: Matrix, n: int) -> tuple[Matrix, Matrix]:
    """The first n columns, above and below row n."""
    if isinstance(both, Tensor):
        return both[..., :n, :n], both[..., n:, :n]
    rows, columns, values, (height, _) = both
    above = (rows < n) & (columns < n)
    below = (rows >= n) & (columns < n)
    top = Entries(rows[above], columns[above], values[..., above], (n, n))
    return top, Entries(rows[below] - n, columns[below], values[..., below], (height - n, n))
