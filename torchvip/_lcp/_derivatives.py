"""Derivatives of a solution and its multipliers, from the equations of the face that it lies on."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import Map, Transforms, cast, tied
from .._linalg import Array, Auditor, product, refined, total
from ._facets import Facets
from ._problem import Lcp, System
from ._solve import FACE_SHIFT

_REFINEMENTS = 30


def tied_to_face(
    w: Tensor, F: Map, facets: Facets, system: System, is_sound: Tensor | None, transforms: Transforms
) -> Tensor:
    """The solution w = (x, y) of `system`, with derivatives in `facets` and in F, whose Jacobian is the system's M.

    `w` and `system` are plain, and `F` and `facets` lie inside the transforms. Unsound items get no derivative.
    """
    n = system.n
    with transforms.outside():
        flat = system.moved(w)
        at_lower, at_upper = flat <= system.lower, flat >= system.upper
        free = ~(at_lower | at_upper) if is_sound is None else ~(at_lower | at_upper) & is_sound.to(flat.device)
        masks = [free, at_lower, at_upper & ~at_lower]
        masks = masks if is_sound is None else [mask & is_sound.to(flat.device) for mask in masks]
        shape = (*transforms.shape, -1, w.shape[-1])
        start, *shaped = (part.to(w.device).reshape(shape) for part in (w, *masks))
    solution, is_free, is_low, is_high = map(transforms.lift, (start, *shaped))
    lower, upper = (pad(cast(bound, w), (0, w.shape[-1] - n)) for bound in (facets.lower, facets.upper))

    def residual(point: Tensor) -> Tensor:
        force = cast(F(point[:, :n]), point)
        if len(facets.equal):
            x, y = point[:, :n].to(facets.sides.dtype), point[:, n:].to(facets.sides.dtype)
            pushed, slack = product(facets.rows.mT, y), facets.sides - product(facets.rows, x)
            force = torch.cat([force + cast(pushed, force), cast(slack, force)], 1)
        held = torch.where(is_low, lower, torch.where(is_high, upper, solution))
        return torch.where(is_free, force, point - held)

    return tied(solution, residual, _FaceInverse(system, free, w.dtype), transforms)


class _FaceInverse:
    """The Jacobian has K's rows for the free entries, and the identity's for the others."""

    def __init__(self, system: System, free: Tensor, dtype: torch.dtype) -> None:
        self.system, self.free, self.auditor = system, free, Auditor(dtype)
        self.solvers: dict[tuple[int, bool], Callable[[Array], tuple[Array, Array]]] = {}

    def __call__(self, stack: Tensor, is_transposed: bool) -> Tensor:
        def work(problem: Lcp, free: Array, right: Array) -> tuple[Array, Array, Array]:
            free, key = free > 0, (next(places), is_transposed)
            if key not in self.solvers:
                self.solvers[key] = _face_solver(problem.K, free, is_transposed, self.auditor.aim)
            return self.solvers[key](right)  # type: ignore[return-value]

        results, zeros = [], self.system.lower.new_zeros(self.system.items, self.system.n)
        for right in stack.reshape(len(stack), *self.free.shape):
            places = itertools.count()
            results.append(self.system.each(work, zeros, self.free, right))
        answers, sizes, lefts = (torch.stack(parts) for parts in zip(*results, strict=True))
        self.auditor.check(sizes, lefts, is_transposed)
        return cast(answers, stack).reshape(stack.shape)


def _face_solver(matrix: Any, free: Array, is_transposed: bool, aim: float) -> Callable[[Array], Any]:
    """It returns the answer, and the norms of the right side and of the residual."""
    K, xp = matrix.transposed() if is_transposed else matrix, matrix.xp
    exact = K.factor(None, free) if K.is_pivoted else None

    @functools.cache
    def shifted() -> tuple[Any, Array, Callable[[Array], Array]]:
        scaled, scale = K.equilibrated()
        scaled = scaled.shifted(0 * scale)  # a copy, whose factors no other solve overwrites
        return scaled, scale, scaled.factor(FACE_SHIFT * xp.ones_like(free * scale), free)

    def solve(right: Array) -> tuple[Array, Array, Array]:
        held = right * ~free
        inner = (right if is_transposed else right - K.times(held)) * free
        size = total(inner * inner) ** 0.5
        u, left = xp.zeros_like(inner), size
        if exact:
            u = exact(inner)
            # A face that is singular but for rounding gives a huge answer, with a small residual.
            left = total((inner - K.times(u) * free) ** 2 + (1e-15 * K.magnitudes_times(abs(u)) * free) ** 2) ** 0.5
        if (hard := ~(left <= 1e3 * aim * size)).any():
            scaled, scale, rough = shifted()
            target = inner * scale
            goal = 1e-3 * aim * total(target * target) ** 0.5
            found = scale * refined(lambda v: scaled.times(v) * free, rough, target, goal, _REFINEMENTS)[0]
            error = total((inner - K.times(found) * free) ** 2) ** 0.5
            better = hard & ~(left <= error)
            u, left = xp.where(better, found, u), xp.where(better, error, left)
        return u + (held - K.times(u) * ~free if is_transposed else held), size, left

    return solve
