"""Derivatives of a solution, from the equations that Newton's method has solved, and with its linear algebra."""

import functools

import numpy as np
import torch
from torch import Tensor

from .._core import Linearised, Map, Transforms, cast, implicit_root, postponed
from .._linalg import (
    SOLVE_LIMITS,
    TINY,
    Array,
    Attempt,
    CheckedInverse,
    KrylovInverse,
    Solver,
    as_tensor,
    gmres,
    has_forward_products,
    largest,
    length,
    like_array,
    matvec,
    namespace,
)
from ._cones import Projected
from ._maps import times, transposed
from ._point import Point
from ._rows import Rows
from ._systems import SHIFT, Equations, Factors

_ATTEMPTS = 3  # to improve an answer: one with the factors, and then by GMRES
_IMBALANCE = 1e4  # of the squared norms of a row and its column
_LEAST_SHARE = 1e-3  # of a right side. The multipliers may take up nearly all of it, and leave a far smaller answer
_NEAR_AIM = 30  # times the aim: an answer that comes so near needs no GMRES


def lifted(array: Array, like: Tensor, transforms: Transforms) -> Tensor:
    """An array with a row for each plain item, on the device of `like` and inside the transforms."""
    with transforms.outside():
        tensor = as_tensor(array)
        plain = tensor.to(like.device) if tensor.dtype is torch.bool else cast(tensor, transforms.plain(like))
        return transforms.lift(plain.reshape(*transforms.shape, -1, plain.shape[-1]))


def implicit_on_cones(
    point: Point,
    x: Tensor,
    F: Map,
    graph: Linearised | None,
    rows: Rows,
    is_sound: Array,
    transforms: Transforms,
    has_own_matrix: bool = True,
) -> tuple[Tensor, Tensor] | None:
    """x and v, with derivatives in F and in `rows`. None if autograd cannot see a projection's slope.

    `point` is plain, and so is `graph`, F's own Jacobian. Without one, the point's M is exact. The rest lies inside the
    transforms. The root is in the widest dtype, where v still shows which constraints are active. Unless the point
    `has_own_matrix`, its M only stands in for that of F.
    """
    n = rows.n
    with transforms.outside():
        if _has_opaque_part(point):
            return None
        if transforms.is_active:
            _record_slopes(point)
        sound = like_array(is_sound, point.x)
        inverse: CheckedInverse = _Inverse(point, graph, sound, x.dtype)
        has_scales = has_own_matrix and _is_balanced(point) and _has_fitting_steps(point)
        known = [namespace(sound).where(sound, part, 1.0) for part in (point.scales.step, point.pair.v)]
    step, v = (lifted(part, rows.offset, transforms) for part in known)
    solution = torch.cat([cast(x, v), v], 1)
    is_kept = lifted(sound, x, transforms)

    def of_set(w: Tensor) -> Tensor:
        s = rows.project(w[:, n:], step)
        g, normal = rows.values(cast(w[:, :n], x), (w[:, n:] - s) / step)
        return torch.cat([normal, g - s], 1)

    def residual(w: Tensor) -> Tensor:
        value = torch.nn.functional.pad(F(cast(w[:, :n], x)), (0, rows.height))
        may_wait = has_scales and rows is point.program.rows  # the set is then constant
        return torch.where(is_kept, value + (postponed(of_set, w) if may_wait else of_set(w)), w - solution)

    if not has_scales:  # a norm would hide the weak rows, so each is judged by itself
        with transforms.outside():
            jacobian = Linearised.at(transforms.lowered(residual), transforms.lower(solution))
        assert jacobian
        inverse = KrylovInverse(jacobian, len(point.x), n, inverse, x.dtype, prefers_factors=True)
    root = implicit_root(solution, residual, inverse, transforms)
    return cast(root[:, :n], x), root[:, n:]


def _is_balanced(point: Point) -> bool:
    """Whether one scale for each unknown suits its row of F too, as it does if F is monotone."""
    squares = point.model.M * point.model.M
    weights = 1 / point.scales.stiffness
    of_rows, of_columns = times(squares, weights), times(transposed(squares), weights)
    return not ((of_rows > _IMBALANCE * of_columns) | (of_columns > _IMBALANCE * of_rows)).any()


def _has_fitting_steps(point: Point) -> bool:
    """A bare projection's step may suit its weak entries alone. In its scale, no error of the strong ones shows."""
    if not point.program.form.has_bare_projection:
        return True
    return bool((largest(point.scales.step) * largest(point.scales.stiffness) <= _IMBALANCE).all())


def _record_slopes(point: Point) -> None:
    """A bare projection's slope is taken at its first use. Under `vmap`, the backward pass could not call it."""
    for cone, smoothed in zip(point.program.cones, point.pair.cones, strict=True):
        if isinstance(cone, Projected) and smoothed.slope_times:
            smoothed.slope_times(smoothed.point)


def _has_opaque_part(point: Point) -> bool:
    rows = point.program.rows
    pieces = zip(rows.cones, rows.pieces(point.pair.v), rows.pieces(point.scales.step), strict=True)
    return any(
        cone.is_opaque(as_tensor(v), as_tensor(step[..., :1]))
        for cone, v, step in pieces
        if isinstance(cone, Projected)
    )


def _by_gmres(apply: Solver, rough: Solver, residual: Array, measure: Array, aim: float) -> Array:
    """The correction that leaves each row well under `aim` times its measure."""
    target = as_tensor(residual / measure)
    tol = max(aim / _NEAR_AIM / float(length(target).nan_to_num(0).max() + TINY), SOLVE_LIMITS[torch.float64].aim)
    found, _ = gmres(lambda z: as_tensor(apply(rough(measure * like_array(z, measure))) / measure), target, tol)
    return rough(measure * like_array(found, measure))


class _Inverse(CheckedInverse):
    """The factors err by their proximal terms, and by the age of M. They only precondition: F's own products decide."""

    def __init__(self, point: Point, graph: Linearised | None, is_sound: Array, dtype: torch.dtype) -> None:
        super().__init__(len(point.x), point.program.rows.n, dtype)
        self._point = point
        self._graph = graph
        self._is_sound = is_sound
        self._factors: dict[bool, Factors] = {}
        # Factors meet the constraints in float64, so only the rounding of F's own terms may hide a weak row.
        is_exact = point.program.is_listed and not point.program.form.has_bare_projection
        self._floor = SOLVE_LIMITS[torch.float64].aim / self._limits.aim if is_exact else 1 / point.program.root
        self._least_share = _LEAST_SHARE if is_exact else 1

    def roughly(self, right: Tensor, is_transposed: bool) -> Tensor:
        before, after = self._scales(right, is_transposed)
        return self.attempt((right * before)[None], is_transposed).answers[0] * after

    def _scales(self, like: Tensor, is_transposed: bool) -> tuple[Tensor, Tensor]:
        """Of a right side, and of an answer."""
        of_unknowns, of_rows = (cast(as_tensor(part), like) for part in Equations(self._point).scales)
        return (of_unknowns, of_rows) if is_transposed else (of_rows, of_unknowns)

    def __call__(self, stack: Tensor, is_transposed: bool) -> Tensor:
        """The checks see unknowns and rows in the point's scales."""
        before, after = self._scales(stack, is_transposed)
        is_sound = as_tensor(self._is_sound).to(stack.device)
        rights = torch.where(is_sound, stack.reshape(len(stack), *before.shape) * before, 0)
        return torch.where(is_sound, super().__call__(rights, is_transposed) * after, 0).reshape(stack.shape)

    @np.errstate(all="ignore")
    def attempt(self, rights: Tensor, is_transposed: bool) -> Attempt:
        equations = Equations(self._point)
        apply = functools.partial(equations.times, self._products(is_transposed), is_transposed)
        rough = self._preconditioner(equations, is_transposed)
        each = [self._solve(apply, rough, right) for right in self._point.program.array(rights)]
        return Attempt(
            *(cast(as_tensor(namespace(each[0][0]).stack(part)), rights) for part in zip(*each, strict=True))
        )

    def _solve(self, times: Solver, rough: Solver, right: Array) -> tuple[Array, Array, Array]:
        xp = namespace(right)
        size = length(right) + TINY
        aim = _NEAR_AIM * self._limits.aim

        def apply(u: Array) -> Array:
            return xp.where(self._is_sound, times(u), 0.0)

        def judged(u: Array) -> tuple[Array, Array, Array]:
            """The residual, the terms of F in each row, and what each row's residual is measured by."""
            terms = self._terms(u)
            own_size = xp.minimum(length(u[:, : self._unknowns]) + self._least_share * size, size)
            return right - apply(u), terms, xp.minimum(terms, size) + self._floor * own_size

        u = rough(right)
        residual, terms, measure = judged(u)
        for attempt in range(_ATTEMPTS):
            is_open = ~(largest(abs(residual) / measure) <= aim)
            if not is_open.any():
                break
            target = residual * is_open
            u = u + (rough(target) if attempt == 0 else _by_gmres(apply, rough, target, measure, aim))
            residual, terms, measure = judged(u)
        errors = xp.maximum(length(residual) / size, largest(abs(residual) / measure))
        return u, errors, abs(residual) + torch.finfo(self._dtype).eps / 2 * terms

    def _terms(self, u: Array) -> Array:
        """Of F's rows, whose slopes are only known in the solve's dtype."""
        _, model, scales, *_ = self._point
        n = self._unknowns
        weights = scales.stiffness**-0.5
        terms = 0 * u
        sizes = abs(u[:, :n]) * weights
        terms[:, :n] = weights * (model.terms(sizes) if model.products else times(abs(model.jacobian), sizes))
        return terms

    def _preconditioner(self, equations: Equations, is_transposed: bool) -> Solver:
        point = self._point
        if not point.program.is_listed:
            return lambda right: right
        if is_transposed not in self._factors:
            self._factors[is_transposed] = Factors(point, SHIFT * point.scales.stiffness, is_transposed)
        solve = functools.partial(equations.solved, self._factors[is_transposed], is_transposed)
        return lambda right: namespace(right).where(self._is_sound, solve(right), 0.0)

    def _products(self, is_transposed: bool) -> Solver:
        """With F's Jacobian. Its slope in an entry that a bound holds may be infinite, and does not count."""
        program, model, *_ = self._point
        graph = self._graph
        if graph is None:
            return functools.partial(times, transposed(model.M) if is_transposed else model.M)
        product: Map = graph.transposed_times
        if not is_transposed:
            product = graph.times if has_forward_products(graph) else functools.partial(matvec, graph.matrix())
        return lambda u: program.array(
            product(program.tensor(u).reshape(graph.leaf.shape)).nan_to_num(0, 0, 0)
        ).reshape(u.shape)
