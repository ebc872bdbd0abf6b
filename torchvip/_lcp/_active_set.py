"""Newton's method on the faces of the box: the primal-dual active-set method (Hintermueller, Ito and Kunisch, 2002)."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from .._linalg import Array, copied, largest, refined, total
from ._problem import Lcp

_MOST_ROUNDS, _SETBACKS = 30, 2
_REFINEMENTS = 12


class Face(NamedTuple):
    at_lower: Array
    at_upper: Array

    @property
    def free(self) -> Array:
        return ~(self.at_lower | self.at_upper)

    def of_items(self, chosen: Array) -> "Face":
        return Face(self.at_lower[chosen], self.at_upper[chosen])

    def holding(self, problem: Lcp, w: Array) -> Array:
        where = problem.K.xp.where
        return where(self.at_lower, problem.lower, where(self.at_upper, problem.upper, w))


def face_of(problem: Lcp, w: Array) -> Face:
    at_lower = w <= problem.lower
    return Face(at_lower, (w >= problem.upper) & ~at_lower)


def next_face(problem: Lcp, w: Array, face: Face, slack: Array | float = 0.0) -> Face:
    """Entries that left the box are held, and held ones that are pushed inward by more than `slack` are let go."""
    force, where = problem.force(w), problem.K.xp.where
    at_lower = where(face.at_lower, force >= -slack, w < problem.lower) | (problem.lower == problem.upper)
    return Face(at_lower, where(face.at_upper, force <= slack, w > problem.upper) & ~at_lower)


def by_exact_faces(problem: Lcp, w: Array, face: Face) -> Array:
    """Where it settles, as it does for most strongly monotone problems, it is exact after a few factorisations."""
    xp, answer = problem.K.xp, copied(w)
    places = xp.where(xp.ones_like(w[:, 0]) > 0)[0]
    fewest, setbacks = xp.full_like(places, w.shape[1] + 1), xp.zeros_like(places)
    for _ in range(_MOST_ROUNDS):
        w, free = face.holding(problem, w), face.free
        solve = problem.K.factor(None, free)
        w = w - solve(problem.force(w))
        face = next_face(problem, w, face)
        changes = (face.free != free).sum(1)
        setbacks, fewest = setbacks + (changes >= fewest), xp.minimum(fewest, changes)
        # Few changes are cheap to follow, and often go up once before they end.
        going = (changes > 0) & (setbacks <= _SETBACKS + 3 * (changes <= 3)) & xp.isfinite(w.sum(1))
        if going.all():
            continue
        answer[places] = w - solve(problem.force(w))
        if not going.any():
            break
        problem, face = problem.of_items(going), face.of_items(going)
        w, places, fewest, setbacks = w[going], places[going], fewest[going], setbacks[going]
    return answer


def on_face(problem: Lcp, w: Array, face: Face, shift: Array) -> Iterator[Array]:
    """Ever better guesses at the solution on this face that is nearest to w. The shift allows a singular face."""
    K, free, where = problem.K, face.free, problem.K.xp.where
    w, solve = face.holding(problem, w), K.factor(shift, free)
    force = problem.force(w) * free
    terms = (K.magnitudes_times(abs(w)) + abs(problem.c)) * free
    weights = 1 / (terms + 1e-4 * largest(terms) + 1e-300)  # so that weak rows count too
    size, going = largest(terms) + math.inf, True  # the first step may trade one residual for another
    for _ in range(_REFINEMENTS):
        trial = w - solve(force)
        left = problem.force(trial) * free
        found = largest(abs(left) * weights)
        better = going & (found < size)
        going = better & (found < 0.5 * size)
        w, force, size = where(better, trial, w), where(better, left, force), where(better, found, size)
        if not going.any():
            break
    yield w
    # Krylov steps reach directions that are weaker than the shift, but can blow rounding up along singular ones.
    rounding = 1e-15 * total(terms * terms) ** 0.5
    if (total(force * force) ** 0.5 > rounding).any():
        yield w - refined(lambda v: K.times(v) * free, solve, force, rounding, _REFINEMENTS)[0]
