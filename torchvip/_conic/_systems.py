"""Newton's equations in x and v, where J is the Jacobian of F + g'' y, and W is the slope of p:

    J dx + g'' (I - W) dv / a = dual,     g' dx - W dv = primal

Slight proximal terms in x and y make them regular, whatever the ranks of J and g'. Eliminating dv then leaves one
matrix of the size of x: J + g'' T g' / a, with T = (I - W) (W + shift (I - W))^-1.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from .._linalg import (
    Array,
    Solver,
    SparseMatrix,
    as_numpy,
    as_tensor,
    gmres,
    length,
    like_array,
    lu_solver,
    namespace,
    refined,
)
from ._condensed import WeightedRows, dense_matrix, sparse_matrix
from ._cones import Slope
from ._maps import Linear, chosen, flat, sent, sparse_blocks, times
from ._point import Point

SHIFT = 1e-8  # a step errs by this, and by the rounding error over this
_REFINEMENTS = 3
_WITH_FACTORS = (3e-3, 60)  # the share of the residual that GMRES may leave, and its most products
_WITHOUT_FACTORS = (3e-2, 300)
_USEFUL = 0.1  # with more of the residual left, the whole Jacobian is worth its cost


def newton_direction(point: Point, dt: np.ndarray, damping: Array, wanted: np.ndarray, is_near: bool) -> Array:
    """dv, for this change of t. x follows from v. `is_near` says that only the last digits are left to find."""
    step = point.scales.step
    drift = flat([cone.drift for cone in point.pair.cones]) * point.scales.root_step * sent(dt, step)
    dual = point.model.columns_times(drift / step) - point.dual
    primal = (1 - _shift(point)) * drift - point.primal
    drops_shift = is_near and _is_held_by_shift(point, wanted)
    if point.program.is_listed and point.model.products is None and not drops_shift:
        return Factors(point, damping).solve(dual, primal)[1]
    return _by_krylov(point, damping, 0 if drops_shift else _shift(point), chosen(wanted, flat([dual, primal]), 0.0))


def _is_held_by_shift(point: Point, wanted: np.ndarray) -> bool:
    """A bare projection's strong entries share its weak ones' long step. The shift then leaves them off their cone."""
    if not point.program.form.has_bare_projection or point.program.slack is not None:
        return False
    is_primal = length(point.primal / point.scales.root_step) > point.residual / 2
    return bool((wanted & as_numpy(is_primal)).any())


def _shift(point: Point) -> Array:
    return SHIFT if point.program.slack is None else SHIFT + point.program.slack


def _eliminated(shift: Array, w: Array) -> Array:
    """T, for an eigenvalue of W."""
    across = 1 - w
    return across / (w + shift * across)


def eliminated_slopes(point: Point) -> list[Slope]:
    """T, for each kind of cone."""
    shifts = [SHIFT] * len(point.pair.cones)
    if point.program.slack is not None:
        shifts = [piece[..., :1] for piece in point.program.rows.pieces(_shift(point))]
    pairs = zip(point.pair.cones, shifts, strict=True)
    return [cone.slope().mapped(functools.partial(_eliminated, shift)) for cone, shift in pairs]


class Factors:
    def __init__(self, point: Point, damping: Array, is_transposed: bool = False) -> None:
        self._point = point = point._replace(model=point.model.adjoint) if is_transposed else point
        self._shift = _shift(point)
        self._T = eliminated_slopes(point)
        model = point.model
        rows = weighted_rows(point, self._T, model.G)
        normals = rows if model.N is None else weighted_rows(point, self._T, model.N)
        factored = _sparse_solver if point.program.is_sparse else _dense_solver
        self._solve = factored(model.jacobian, damping, normals, rows)

    def _weighted(self, u: Array) -> Array:
        return _by_cones(self._point, [T.times for T in self._T], u)

    def solve(self, dual: Array, primal: Array) -> tuple[Array, Array]:
        _, model, scales, *_ = self._point
        dx = self._solve(dual + model.columns_times(self._weighted(primal) / scales.step))
        gap = model.rows_times(dx) - primal
        return dx, gap + (1 - self._shift) * self._weighted(gap)

    def solve_transposed(self, of_x: Array, of_v: Array) -> tuple[Array, Array]:
        _, model, scales, *_ = self._point
        pull = of_v + (1 - self._shift) * self._weighted(of_v)
        dual = self._solve(of_x + model.columns_times(pull))
        return dual, self._weighted(model.rows_times(dual)) / scales.step - pull


def _by_cones(point: Point, maps: Sequence[Callable[[Array], Array]], u: Array) -> Array:
    return flat([times(piece) for times, piece in zip(maps, point.program.rows.pieces(u), strict=True)])


def weighted_rows(point: Point, T: Sequence[Slope], G: Linear) -> WeightedRows:
    """g'' T g' / a. The first block is G, and the others are along T's vectors."""
    rows = point.program.rows
    n = rows.n
    items = len(point.x)
    steps = rows.pieces(point.scales.step)
    across = flat([own.base / step for own, step in zip(T, steps, strict=True)])
    blocks = [G]
    weights = [across[:, n:]]
    for (base, vectors, values), step, span in zip(T, steps, rows.spans, strict=True):
        if vectors is None:
            continue
        weights.append(((values - base) / step[..., :1]).reshape(items, -1))
        if point.program.is_apart is not None:  # T has no entry between two factors, so each may have its own step
            vectors = vectors * (step[..., :1] / step)[..., None, :] ** 0.5
        _, cones, count, size = vectors.shape
        if point.program.is_sparse:
            cone, vector, entry = np.indices((cones, count, size)).reshape(3, -1)
            places = cone * count + vector, span.start - n + cone * size + entry
            shape = cones * count, rows.height - n
            blocks.append(sparse_blocks(*places, np.nan_to_num(vectors).reshape(items, -1), shape, items) @ G)
        else:
            own = G[:, span.start - n : span.stop - n].reshape(len(G), cones, size, n)
            blocks.append((vectors @ own).reshape(items, -1, n))
    return WeightedRows(across[:, :n], blocks, weights)


def _dense_solver(J: Array, damping: Array, normals: WeightedRows, rows: WeightedRows) -> Solver:
    K = dense_matrix(J, damping, normals, rows)
    factors = functools.cache(lambda: lu_solver(as_tensor(K)))

    def solve(right: Array) -> Array:
        if isinstance(K, np.ndarray):
            with contextlib.suppress(np.linalg.LinAlgError):  # one singular item fails them all
                return np.linalg.solve(K, right[..., None])[..., 0]
        return like_array(factors()(as_tensor(right)), right)

    return solve


def _sparse_solver(J: Linear, damping: Array, normals: WeightedRows, rows: WeightedRows) -> Solver:
    K, signs = sparse_matrix(J, damping, normals, rows)
    matrix = SparseMatrix.of(K.row, K.col, K.data, K.shape[0], damping.size + int((signs < 0).sum()))
    factors = matrix.factor(None)

    def solve(right: np.ndarray) -> np.ndarray:
        padded = np.concatenate([np.nan_to_num(right, posinf=0, neginf=0), np.zeros(len(signs))], None)[None]
        answer, _ = refined(matrix.times, factors, padded, SHIFT**2 * length(padded), _REFINEMENTS if len(signs) else 1)
        return answer[0, : right.size].reshape(right.shape)

    return solve


class Equations:
    """Newton's equations without the proximal terms, with rows and unknowns in the point's scales."""

    def __init__(self, point: Point) -> None:
        self._point = point
        concatenate = namespace(point.x).concatenate
        k = point.scales.stiffness
        root = point.scales.root_step
        # With this sign, the matrix of a monotone F is monotone too, which GMRES needs.
        self.scales = concatenate([k**-0.5, root], 1), concatenate([k**-0.5, -1 / root], 1)

    @functools.cached_property
    def _slopes(self) -> list[Solver]:
        return [cone.slope_times or cone.slope().times for cone in self._point.pair.cones]

    def times(self, F_times: Solver, is_transposed: bool, u: Array, shift: Array = 0) -> Array:
        """`F_times` is the product with F's Jacobian, or with its transpose."""
        _, model, scales, *_ = self._point
        model = model.adjoint if is_transposed else model
        before, after = self.scales[::-1] if is_transposed else self.scales
        first, second = self._parts(u * before)
        top = F_times(first) if model.H is None else F_times(first) + times(model.H, first)
        rows = model.rows_times(first)
        if is_transposed:
            pull = rows / scales.step
            parts = [top + model.columns_times(second), pull - _by_cones(self._point, self._slopes, pull + second)]
        else:
            along = _by_cones(self._point, self._slopes, second)
            parts = [top + model.columns_times((second - along) / scales.step), rows - along - shift * (second - along)]
        return namespace(u).concatenate(parts, 1) * after

    def solved(self, factors: Factors, is_transposed: bool, right: Array) -> Array:
        before, after = self.scales[::-1] if is_transposed else self.scales
        solve = factors.solve_transposed if is_transposed else factors.solve
        return namespace(right).concatenate(solve(*self._parts(right / after)), 1) / before

    def _parts(self, u: Array) -> tuple[Array, Array]:
        n = self._point.program.rows.n
        return u[:, :n], u[:, n:]


def _by_krylov(point: Point, damping: Array, shift: Array, right: Array) -> Array:
    """dv by GMRES, where F's Jacobian or a cone's slope is known by its products alone. `right` is (dual, primal).

    Factors with a stand-in for that Jacobian precondition it. Where they do not suffice, the answer is NaN.
    """
    equations = Equations(point)
    of_unknowns, of_rows = equations.scales
    factors = Factors(point, damping) if point.program.is_listed else None

    def preconditioned(u: Array) -> Array:
        return equations.solved(factors, False, like_array(u, right)) if factors else like_array(u, right)

    def F_times(dx: Array) -> Array:
        return point.model.times(dx) + damping * dx

    def apply(u: Array) -> Array:
        return as_tensor(equations.times(F_times, False, preconditioned(u), shift))

    found, error = gmres(apply, as_tensor(right * of_rows), *(_WITH_FACTORS if factors else _WITHOUT_FACTORS))
    if factors and point.model.products:
        found = found.where(error <= _USEFUL, math.nan)
    return (preconditioned(found) * of_unknowns)[:, point.program.rows.n :]
