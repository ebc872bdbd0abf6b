"""Derivatives of a solution and its multipliers, from the equations of the face that it lies on."""

import functools
import itertools
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import Linearised, Map, Transforms, cast, implicit_root
from .._linalg import (
    Array,
    Attempt,
    CheckedInverse,
    KrylovInverse,
    SquareMatrix,
    as_tensor,
    largest,
    length,
    like_array,
    namespace,
    product,
    quotient,
    refined,
    stack_times,
)
from . import _compiled
from ._active_set import FACE_SHIFT, Face
from ._constraints import Constraints
from ._facets import Facets
from ._one_call import Exact
from ._problem import Lcp
from ._system import System

_REFINEMENTS = 30
_ROUGH_REFINEMENTS = 3
_NEAR_ROUGH = 10  # times less than the residual that would warn: one more refinement reaches the aim
_NEAR_AIM = 1e3  # times the aim: exact factors that come so near need no second try
_ROUNDING = 1e-15


def implicit_on_face(
    w: Tensor, F: Map, facets: Facets, system: System, is_sound: Array, transforms: Transforms, is_affine: bool = True
) -> Tensor:
    """The solution w = (x, y) of `system`, with derivatives in `facets` and in F.

    The system's M is the Jacobian of an affine F. For any other it only preconditions, and F's own products decide.
    `w` and `system` are plain, and `F` and `facets` lie inside the transforms. Unsound items get no derivative.
    """
    constraints = system.constraints
    n = constraints.n
    with transforms.outside():
        values = constraints.array(w)
        sound = like_array(is_sound, values)
        at_lower, at_upper = (flags & sound for flags in _face_at(constraints, values, w.dtype))
        free = sound & ~at_lower & ~at_upper
        shape = (*transforms.shape, -1, w.shape[-1])
        shaped = [as_tensor(part).to(w.device).reshape(shape) for part in (w, free, at_lower, at_upper)]
    solution, is_free, is_low, is_high = map(transforms.lift, shaped)
    lower = pad(cast(facets.lower, w), (0, constraints.m))
    upper = pad(cast(facets.upper, w), (0, constraints.m))
    held = torch.where(is_low, lower, torch.where(is_high, upper, solution))

    def residual(point: Tensor) -> Tensor:
        value = cast(F(point[:, :n]), point)
        if constraints.m:
            wide = point.to(facets.sides.dtype)
            normal = product(facets.rows.mT, wide[:, n:])
            slack = facets.sides - product(facets.rows, wide[:, :n])
            value = torch.cat([value + cast(normal, value), cast(slack, value)], 1)
        return torch.where(is_free, value, point - held)

    inverse: CheckedInverse = _FaceInverse(system, free, w.dtype)
    if not is_affine:
        with transforms.outside():
            jacobian = Linearised.at(transforms.lowered(residual), shaped[0])
        assert jacobian
        inverse = KrylovInverse(jacobian, constraints.items, n, rough=inverse)
    return implicit_root(solution, residual, inverse, transforms)


def adjoint_on_face(system: System, exact: Exact, gradient: Array, dtype: torch.dtype) -> tuple[Array, Array, Face]:
    """u with J' u = (gradient, 0), for the Jacobian J of the face's equations. Also its free entries, and the face."""
    face = _face_at(system.constraints, exact.w, dtype)
    free = face.free
    inverse = _FaceInverse(system, free, dtype, exact.inverse)
    return like_array(inverse(as_tensor(system.constraints.padded(gradient))[None], True)[0], gradient), free, face


def _face_at(constraints: Constraints, w: Array, dtype: torch.dtype) -> Face:
    """Rounding to the point's dtype may have moved an entry off its bound."""
    lower, upper = (like_array(as_tensor(bound).to(dtype), w) for bound in (constraints.lower, constraints.upper))
    at_lower = w <= lower
    return Face(at_lower, (w >= upper) & ~at_lower)


class _FaceInverse(CheckedInverse):
    """The Jacobian has K's rows for the free entries, and the identity's for the others."""

    def __init__(self, system: System, free: Array, dtype: torch.dtype, rough: Tensor | None = None) -> None:
        """`rough` is the inverse, if a kernel has left it."""
        super().__init__(system.constraints.items, system.constraints.n, dtype)
        self._system = System(system.M, system.constraints)  # without the factors, which the graph would keep alive
        self._free = free
        self._rough = rough
        self._solvers: dict[tuple[int, bool], _FaceSolver] = {}

    def attempt(self, rights: Tensor, is_transposed: bool) -> Attempt:
        arrays = self._system.constraints.array(rights)
        results = [self._solve(right, is_transposed) for right in arrays]
        results = [(*result, self._terms(result[0], is_transposed)) for result in results]
        xp = namespace(arrays)
        answers, sizes, residuals, terms = (as_tensor(xp.stack(parts)) for parts in zip(*results, strict=True))
        noise = torch.finfo(self._dtype).eps / 2 * terms
        return Attempt(*(cast(part, rights) for part in (answers, quotient(residuals, sizes, residuals), noise)))

    def _terms(self, answer: Array, is_transposed: bool) -> Array:
        """Of F's free rows. The solve is in float64, but M was rounded to the point's dtype."""
        constraints = self._system.constraints
        sizes = abs(answer * self._free)[:, : constraints.n]
        return constraints.padded(self._system.magnitudes_times(sizes, is_transposed)) * self._free

    def _solve(self, right: Array, is_transposed: bool) -> tuple[Array, ...]:
        """The answer, and the norms of the right side and of the residual."""
        system = self._system
        if system.is_compiled:
            answer, size, residual = _compiled.solve_on_face(system.compiled_data(), self._free, right, is_transposed)
            if (residual <= _NEAR_AIM * self._limits.aim * size).all():
                return answer, size, residual
        if self._rough is not None and (found := self._by_rough_inverse(self._rough, right, is_transposed)):
            return found
        parts = itertools.count()

        def work(problem: Lcp, free: Array, right: Array) -> tuple[Array, Array, Array]:
            key = next(parts), is_transposed
            if key not in self._solvers:
                self._solvers[key] = _FaceSolver(problem.K, free, is_transposed, self._limits.aim)
            return self._solvers[key](right)

        return tuple(system.each(work, right[:, : system.constraints.n], self._free, right))

    def _by_rough_inverse(self, rough: Tensor, right: Tensor, is_transposed: bool) -> tuple[Tensor, ...] | None:
        """None if refinement does not reach the aim, as where the kernel has ended on another face."""
        K = self._system.matrices[0]
        free = self._free

        def times(u: Tensor) -> Tensor:
            return (
                K.transposed().times(u * free) + u.masked_fill(free, 0) if is_transposed else K.times(u).where(free, u)
            )

        inverse = rough.mT if is_transposed else rough
        size = length(right)
        answer = stack_times(inverse, right)
        for _ in range(_ROUGH_REFINEMENTS):
            rest = right - times(answer)
            answer = answer + stack_times(inverse, rest)
            residual = length(rest)  # the step has about squared it
            if (residual <= self._limits.residual / _NEAR_ROUGH * size).all():
                return answer, size, residual
        return None


class _FaceSolver:
    """By exact factors where K has pivots and the face is regular, and else by shifted ones with refinement."""

    def __init__(self, K: SquareMatrix, free: Array, is_transposed: bool, aim: float) -> None:
        self._K = K.transposed() if is_transposed else K
        self._free = free
        self._is_transposed = is_transposed
        self._aim = aim
        self._factors: dict[bool, tuple[Array, Callable[[Array], Array]]] = {}

    @functools.cached_property
    def _exact(self) -> Callable[[Array], Array]:
        return self._K.factor(None, self._free)

    @functools.cached_property
    def _equilibrated(self) -> tuple[SquareMatrix, Array]:
        return self._K.equilibrated()

    def _shifted(self, is_balanced: bool) -> tuple[Array, Callable[[Array], Array]]:
        """A further scale, and factors with a shift that is small in it."""
        if is_balanced not in self._factors:
            scaled, scale = self._equilibrated
            balance = _balance(scaled, self._free) if is_balanced else namespace(scale).ones_like(self._free * scale)
            own = scaled.shifted(0 * scale)  # a copy, whose factors no other solve overwrites
            self._factors[is_balanced] = balance, own.factor(FACE_SHIFT / balance**2, self._free)
        return self._factors[is_balanced]

    def __call__(self, right: Array) -> tuple[Array, Array, Array]:
        K = self._K
        free = self._free
        xp = namespace(right)
        held = right * ~free
        if not self._is_transposed:
            right = right - K.times(held)
        right = right * free

        def error(u: Array, scale: Array, rounding: float = _ROUNDING) -> Array:
            """A face that is singular but for rounding gives a huge answer, with a small residual."""
            terms = length(scale * K.magnitudes_times(abs(u)) * free)
            return xp.hypot(length(scale * (right - K.times(u) * free)), rounding * terms)

        u = self._exact(right) if K.is_pivoted else xp.zeros_like(right)
        size = length(right)
        residual = error(u, 1.0) if K.is_pivoted else size
        for is_balanced in False, True:  # at a vertex M does not count, and balancing would only magnify rounding
            is_unsolved = ~(residual <= _NEAR_AIM * self._aim * size)
            if not is_unsolved.any():
                break
            trial = self._by_refinement(right, is_balanced)
            # In the equilibrated rows, so that neither answer is judged by its largest rows alone.
            scale = self._equilibrated[1] * self._shifted(is_balanced)[0]
            old, new = error(u, scale), error(trial, scale, 0.0)
            is_better = is_unsolved & ~(old <= new)
            u = xp.where(is_better, trial, u)
            residual = xp.where(is_better, new, xp.where(is_unsolved, old, residual))
            size = xp.where(is_unsolved, length(scale * right), size)
        if self._is_transposed:
            held = held - K.times(u) * ~free
        return u + held, size, residual

    def _by_refinement(self, right: Array, is_balanced: bool) -> Array:
        scaled, scale = self._equilibrated
        balance, rough = self._shifted(is_balanced)

        def times(v: Array) -> Array:
            return balance * scaled.times(v) * self._free

        target = right * scale * balance
        goal = 1e-3 * self._aim * length(target)
        return scale * refined(times, lambda r: rough(r / balance), target, goal, _REFINEMENTS)[0]


def _balance(K: SquareMatrix, free: Array) -> Array:
    """Equilibration leaves M tiny beside stronger constraints. This scale raises it, and leaves those as they are."""
    xp = namespace(free)
    is_unknown = xp.ones_like(free, dtype=xp.float64)
    is_unknown[:, K.border :] = 0
    strength = largest(is_unknown * free * K.magnitudes_times(is_unknown * free))
    return xp.where(strength > 0, strength.clip(0, 1), 1.0) ** (0.5 - is_unknown)
