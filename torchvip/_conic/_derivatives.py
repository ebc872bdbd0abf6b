"""Derivatives of a solution, from the equations that Newton's method has solved, and with its linear algebra."""

import functools

import numpy as np
import torch
from torch import Tensor

from .._core import Linearised, Map, Transforms, cast, implicit_root, postponed
from .._linalg import (
    TINY,
    Array,
    Attempt,
    CheckedInverse,
    Solver,
    as_tensor,
    gmres,
    has_forward_products,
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

_REFINEMENTS = 2
_NEAR_AIM = 30  # times the aim: an answer that comes so near needs no GMRES


def lifted(array: Array, like: Tensor, transforms: Transforms) -> Tensor:
    """An array with a row for each plain item, on the device of `like` and inside the transforms."""
    with transforms.outside():
        tensor = as_tensor(array)
        plain = tensor.to(like.device) if tensor.dtype is torch.bool else cast(tensor, transforms.plain(like))
        return transforms.lift(plain.reshape(*transforms.shape, -1, plain.shape[-1]))


def implicit_on_cones(
    point: Point, x: Tensor, F: Map, graph: Linearised | None, rows: Rows, is_sound: Array, transforms: Transforms
) -> tuple[Tensor, Tensor] | None:
    """x and v, with derivatives in F and in `rows`. None if autograd cannot see a projection's slope.

    `point` is plain, and so is `graph`, F's own Jacobian. Without one, the point's M is exact. The rest lies inside the
    transforms. The root is in the widest dtype, where v still shows which constraints are active.
    """
    n = rows.n
    with transforms.outside():
        if _has_opaque_part(point):
            return None
        sound = like_array(is_sound, point.x)
        inverse = _Inverse(point, graph, sound, x.dtype)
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
        is_set_constant = rows is point.program.rows
        return torch.where(is_kept, value + (postponed(of_set, w) if is_set_constant else of_set(w)), 0)

    root = implicit_root(solution, residual, inverse, transforms)
    return cast(root[:, :n], x), root[:, n:]


def _has_opaque_part(point: Point) -> bool:
    rows = point.program.rows
    pieces = zip(rows.cones, rows.pieces(point.pair.v), rows.pieces(point.scales.step), strict=True)
    return any(
        Linearised.at(functools.partial(cone.project, step=as_tensor(step[..., :1])), as_tensor(v)) is None
        for cone, v, step in pieces
        if isinstance(cone, Projected)
    )


class _Inverse(CheckedInverse):
    """The factors err by their proximal terms, and by the age of M. They only precondition: F's own products decide."""

    def __init__(self, point: Point, graph: Linearised | None, is_sound: Array, dtype: torch.dtype) -> None:
        super().__init__(len(point.x), point.program.rows.n, dtype)
        self._point = point
        self._graph = graph
        self._is_sound = is_sound
        self._factors: dict[bool, Factors] = {}

    def __call__(self, stack: Tensor, is_transposed: bool) -> Tensor:
        """The checks see unknowns and rows in the point's scales."""
        of_unknowns, of_rows = (cast(as_tensor(part), stack) for part in Equations(self._point).scales)
        before, after = (of_unknowns, of_rows) if is_transposed else (of_rows, of_unknowns)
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
        where = namespace(right).where
        size = length(right) + TINY
        goal = _NEAR_AIM * self._limits.aim * size

        def apply(u: Array) -> Array:
            return where(self._is_sound, times(u), 0.0)

        u = 0 * right
        residual = right
        for _ in range(_REFINEMENTS):
            u = u + rough(residual)
            residual = right - apply(u)
            if not (length(residual) > goal).any():
                break
        is_open = ~(length(residual) <= goal)
        if is_open.any():
            target = as_tensor(right * is_open)
            found, _ = gmres(lambda w: as_tensor(apply(rough(like_array(w, right)))), target, self._limits.aim)
            u = where(is_open, rough(like_array(found, right)), u)
            residual = right - apply(u)
        return u, length(residual) / size, abs(residual) + self._rounding(u)

    def _rounding(self, u: Array) -> Array:
        """Of F's rows, whose slopes are only known in the solve's dtype."""
        _, model, scales, *_ = self._point
        n = self._unknowns
        weights = scales.stiffness**-0.5
        noise = 0 * u
        noise[:, :n] = torch.finfo(self._dtype).eps / 2 * weights * times(abs(model.jacobian), abs(u[:, :n]) * weights)
        return noise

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
