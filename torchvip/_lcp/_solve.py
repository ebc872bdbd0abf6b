"""Solves a complementarity problem: by faces where that settles, and otherwise through the interior."""

import math
import time
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._linalg import Array, copied, largest
from ._accuracy import LIMITS, Limits, backward_error
from ._active_set import Face, by_exact_faces, face_of, next_face, on_face
from ._interior import interior_points
from ._problem import Lcp, System
from ._proof import sought_proof

_MOST_STEPS, _PATIENCE = 250, 15
_FIRST_FINISH = 1e-7  # the interior error at which its face is first tried
_FACES = 4  # tried from one interior point

# A proximal term, and a start near the bounds, keep multipliers that are not unique from running off, but slow the way
# to a far solution. So the later attempts have a weaker term, and one of them a wider margin.
_FIRST_ATTEMPT, _LATER_ATTEMPTS, _FOR_PROOFS = (1e-8, 1.0), ((1e-10, 30.0), (1e-10, 1.0), (1e-7, 0.03)), (1e-10, 1.0)
_LEAST_SHIFT = 1e-13
FACE_SHIFT, _PIVOTED_FACE_SHIFT = 1e-7, 1e-11  # without pivots, a smaller shift loses the factors' digits
_ROUGH = LIMITS[torch.float64]._replace(aim=1e-9, imbalance=math.inf, noise=math.inf)


class Solution(NamedTuple):
    w: Tensor  # the point, then the rows' multipliers
    error: Tensor  # (items, 1): its backward error
    proof: Tensor  # zeros, or a direction that shows that there is no solution


def solve_system(
    system: System,
    q: Tensor,
    start: Tensor,
    dtype: torch.dtype,
    deadline: float = math.inf,
    shift: Tensor | None = None,
) -> Solution:
    """`start` is a point, or a point with its multipliers from a like problem. The answer is meant for `dtype`.

    `shift`, of the point's shape, is added to the diagonal of M.
    """
    size, limits, is_warm = system.lower.shape[1], LIMITS[dtype], start.shape[1] > system.n

    def work(problem: Lcp, w: Array, diagonal: Array | None) -> tuple[Array, ...]:
        problem = problem if diagonal is None else problem._replace(K=problem.K.shifted(diagonal))
        return _solved(problem, w, is_warm, limits, max(system.facets.eps, limits.eps), deadline)

    padded = (None if part is None else pad(part, (0, size - part.shape[1])) for part in (start, shift))
    return Solution(*system.each(work, q, *padded))


def _solved(
    problem: Lcp, start: Array, is_warm: bool, limits: Limits, eps: float, deadline: float
) -> tuple[Array, ...]:
    xp = problem.K.xp
    w, error = _by_faces(problem, problem.clipped(start), is_warm, limits)
    proof = xp.zeros_like(w)

    def improve(chosen: Array, attempt: tuple[float, float]) -> None:
        scaled, scale = problem.of_items(chosen).equilibrated()
        found, left = _through_interior(scaled, limits, attempt, deadline)
        w[chosen], error[chosen] = (
            xp.where(left <= error[chosen], found * scale, w[chosen]),
            xp.minimum(left, error[chosen]),
        )

    def solve_roughly(easy: Lcp) -> Array:
        return _through_interior(easy, _ROUGH, _FOR_PROOFS, deadline)[0]

    if (hard := error[:, 0] > limits.aim).any():
        improve(hard, _FIRST_ATTEMPT)
    # Pivoted factors reach the aim wherever there is a solution, so a near miss may be a slight inconsistency.
    doubt = min(100 * limits.aim, limits.accepted) if problem.K.is_pivoted else limits.accepted
    if (doubtful := error[:, 0] > doubt).any() and time.monotonic() < deadline:
        scaled, scale = problem.of_items(doubtful).equilibrated()
        proof[doubtful] = scale * sought_proof(scaled, solve_roughly, eps)
    for attempt in _LATER_ATTEMPTS[: 1 if problem.K.is_pivoted else None]:
        failed = (error > limits.accepted) & (largest(abs(proof)) == 0)
        if failed.any() and time.monotonic() < deadline:
            improve(failed[:, 0], attempt)
    return w, error, proof


def _by_faces(problem: Lcp, w: Array, is_warm: bool, limits: Limits) -> tuple[Array, Array]:
    K, n = problem.K, problem.K.border
    if not K.is_pivoted:
        if not is_warm:
            return w, w[:, :1] * 0 + math.inf
        scaled, scale = problem.equilibrated()
        w, error = _finished(scaled, w / scale, face_of(problem, w), K.xp.ones_like(w), limits)
        return w * scale, error
    diagonal = K.diagonal()
    face = face_of(problem, w)
    if not is_warm and n == w.shape[1]:
        face = face_of(problem, w - problem.force(w) / abs(diagonal).clip(1e-100))
    elif not is_warm:  # without multipliers the forces say nothing, and a corner of the box seldom meets the rows
        is_held = face.free[:, :n].any(1)[:, None] | (problem.lower[:, :n] == problem.upper[:, :n])
        face.at_lower[:, :n], face.at_upper[:, :n] = face.at_lower[:, :n] & is_held, face.at_upper[:, :n] & is_held
    if not (is_warm or diagonal[:, :n].any()):  # most faces of a game or a linear program are singular
        return w, w[:, :1] * 0 + math.inf
    w = problem.clipped(K.xp.nan_to_num(by_exact_faces(problem, w, face), nan=0.0, posinf=0.0, neginf=0.0))
    return w, backward_error(problem, w, limits)


def _through_interior(
    problem: Lcp, limits: Limits, attempt: tuple[float, float], deadline: float
) -> tuple[Array, Array]:
    xp = problem.K.xp
    best, error = problem.clipped(xp.zeros_like(problem.c)), xp.full_like(problem.c[:, :1], math.inf)
    mark, idle, due, going = copied(error), xp.zeros_like(error), xp.full_like(error, _FIRST_FINISH), error > 0
    for step, point in enumerate(interior_points(problem, max(_LEAST_SHIFT, limits.eps), *attempt)):
        gained = point.error < 0.9 * mark
        mark, idle = xp.where(gained, point.error, mark), xp.where(gained, 0.0, idle + 1)
        is_last = (
            (idle >= _PATIENCE * (1 + (mark < 1e-4)))
            | (point.error < 1e-20)
            | (step == _MOST_STEPS or time.monotonic() > deadline)
        )
        is_due = (point.error <= due) | ((idle % 5 == 4) & (mark <= 1e-5))
        if (chosen := (going & (is_due | is_last))[:, 0]).any():
            part, face = problem.of_items(chosen), point.face().of_items(chosen)
            w, found = _finished(part, point.w[chosen], face, point.units[chosen], limits)
            best[chosen], error[chosen] = (
                xp.where(found <= error[chosen], w, best[chosen]),
                xp.minimum(found, error[chosen]),
            )
            due[chosen] = xp.minimum(due, point.error)[chosen] / 30
            # Near the end of what the factors can give, an accepted answer is as good as any.
            going = going & ~is_last & (error > xp.where(due < 1e-12, limits.accepted, limits.aim + 0 * due))
        if not going.any():
            break
    return best, error


def _finished(problem: Lcp, w: Array, face: Face, units: Array, limits: Limits) -> tuple[Array, Array]:
    """The best point on this face and the next few, and its backward error."""
    xp = problem.K.xp
    shift = units * max(_PIVOTED_FACE_SHIFT if problem.K.is_pivoted else FACE_SHIFT, limits.eps)
    best = problem.clipped(face.holding(problem, w))
    error = backward_error(problem, best, limits)
    for turn in range(_FACES):
        before = error
        for number, trial in enumerate(on_face(problem, w, face, shift)):
            w = w if number else trial
            found = backward_error(problem, problem.clipped(trial), limits)
            best, error = xp.where(found < error, problem.clipped(trial), best), xp.minimum(found, error)
            if (error <= limits.aim).all():
                return best, error
        slack = 1e-14 * (problem.K.magnitudes_times(abs(w)) + abs(problem.c))
        face, free = next_face(problem, w, face, slack), face.free
        if (face.free == free).all() or (turn and not (error < before / 2).any()):
            break
    return best, error
