"""Newton's method on the faces of the box, known as block principal pivoting or the primal-dual active-set method."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from .._core import is_late
from .._linalg import TINY, Array, DenseMatrix, copied, largest, length, namespace, places_of, refined, total
from ._accuracy import Limits, backward_error
from ._problem import Lcp

FACE_SHIFT = 1e-7  # makes a singular face regular. Without pivots, a smaller shift loses the factors' digits
_PIVOTED_FACE_SHIFT = 1e-11
_MOST_ROUNDS = 30
_SETBACKS = 2  # rounds without fewer changes, after which the method is taken to cycle
_FEW_CHANGES = 5
_REFINEMENTS = 12
_POLISHED_FACES = 4
_WEAKEST_ROW = 1e-4  # rows count in proportion to their terms, down to this share of the largest
_ROUNDING = 1e-15
_ENOUGH_FOR_SIGNS = 1e-3  # of the worst wrong sign: a wrong face is solved only so far as to choose the next one
_ACTIVE = 1e-6  # of a row's terms: a start with less slack lies on the row, even if it was rounded to float32


class Face(NamedTuple):
    """The active set: the entries that are held at a bound."""

    at_lower: Array
    at_upper: Array

    @property
    def free(self) -> Array:
        return ~(self.at_lower | self.at_upper)

    def of_items(self, places: Array) -> "Face":
        return Face(self.at_lower[places], self.at_upper[places])

    def holding(self, problem: Lcp, w: Array) -> Array:
        """w with the held entries at their bounds."""
        where = namespace(w).where
        return where(self.at_lower, problem.lower, where(self.at_upper, problem.upper, w))


def face_of(problem: Lcp, w: Array) -> Face:
    at_lower = w <= problem.lower
    return Face(at_lower, (w >= problem.upper) & ~at_lower)


def first_face(problem: Lcp, w: Array) -> Face:
    """A guess from a point whose multipliers are unknown. From a like problem's solution it is mostly right."""
    n = problem.K.border
    if n == w.shape[1]:  # a Jacobi step
        return face_of(problem, w - problem.value(w) / abs(problem.K.diagonal()).clip(1e-100))
    # Without multipliers the values say nothing, and a corner of the box seldom meets the rows.
    face = face_of(problem, w)
    stays_held = face.free[:, :n].any(1)[:, None] | (problem.lower[:, :n] == problem.upper[:, :n])
    face.at_lower[:, :n] &= stays_held
    face.at_upper[:, :n] &= stays_held
    is_active = abs(problem.value(w)) < _ACTIVE * problem.terms(w)
    face.at_lower[:, n:] &= ~(is_active & (problem.upper > 0))[:, n:]
    return face


def face_by_elimination(problem: Lcp, w: Array, face: Face) -> Face:
    """A better guess, if most entries have no bound and one dense K serves all items: the others pivot alone."""
    K = problem.K
    if not isinstance(K, DenseMatrix) or len(K.entries) > 1 or not w.is_cpu:
        return face
    is_kept = (problem.lower.isfinite() | problem.upper.isfinite()).any(0)
    if not 0 < is_kept.sum() <= w.shape[1] / 2:
        return face
    reduced = Lcp(*K.eliminated(is_kept, problem.c), problem.lower[:, is_kept], problem.upper[:, is_kept])
    found = block_pivoting(reduced, w[:, is_kept], Face(*(flags[:, is_kept] for flags in face)))
    if not found.isfinite().all():
        return face
    guess = w.clone()
    guess[:, is_kept] = found
    return face_of(problem, guess)


def next_face(problem: Lcp, w: Array, face: Face, slack: Array | float = 0.0) -> Face:
    """Entries that left the box are held. Held ones whose multiplier is below -slack are freed."""
    value = problem.value(w)
    where = namespace(w).where
    at_lower = where(face.at_lower, value >= -slack, w < problem.lower) | (problem.lower == problem.upper)
    at_upper = where(face.at_upper, value <= slack, w > problem.upper) & ~at_lower
    return Face(at_lower, at_upper)


def block_pivoting(problem: Lcp, w: Array, face: Face) -> Array:
    """Solves on the face and swaps every entry of the wrong sign (Judice and Pires, 1994). K must be pivoted.

    Where it settles, as it does for most strongly monotone problems, it is exact after a few factorisations.
    """
    xp = namespace(w)
    answer = copied(w)
    places = places_of(xp.ones_like(w[:, 0]) > 0)
    fewest_changes = xp.full_like(places, w.shape[1] + 1)
    setbacks = xp.zeros_like(places)
    for _ in range(_MOST_ROUNDS):
        free = face.free
        solve = problem.K.factor(None, free)
        w = face.holding(problem, w)
        w = w - solve(problem.value(w))
        wanted = next_face(problem, w, face)

        is_wrong = wanted.free != free
        changes = is_wrong.sum(1)
        setbacks = (setbacks + 1) * (changes >= fewest_changes)
        fewest_changes = xp.minimum(fewest_changes, changes)
        is_cycling = setbacks > _SETBACKS
        # Then only the last wrong entry is swapped (Murty, 1974), which is finite, but worth it only for a few.
        stays = is_wrong & is_cycling[:, None] & (is_wrong.cumsum(1) < changes[:, None])
        face = Face(*(xp.where(stays, old, new) for old, new in zip(face, wanted, strict=True)))
        is_patient = ~is_cycling | (fewest_changes <= _FEW_CHANGES)
        active = places_of((changes > 0) & is_patient & xp.isfinite(w.sum(1)))
        if len(active) == len(places) and not is_late():
            continue
        answer[places] = w - solve(problem.value(w))  # one step of refinement
        if len(active) == 0 or is_late():
            break
        problem = problem.of_items(active)
        face = face.of_items(active)
        w, places, fewest_changes, setbacks = (part[active] for part in (w, places, fewest_changes, setbacks))
    return answer


def polished(problem: Lcp, w: Array, face: Face, units: Array, limits: Limits) -> tuple[Array, Array]:
    """The best point on this face and the next few, and its backward error. The faces may be singular.

    The problem is equilibrated, and `units` weights the shift of each entry.
    """
    xp = namespace(w)
    least_shift = _PIVOTED_FACE_SHIFT if problem.K.is_pivoted else FACE_SHIFT
    shift = units * max(least_shift, limits.eps)
    best = problem.clipped(face.holding(problem, w))
    error = xp.full_like(w[:, :1], math.inf)
    if problem.K.is_pivoted:
        error = backward_error(problem, best, limits)
    for turn in range(_POLISHED_FACES):
        error_before = error
        w, solutions = _on_face(problem, w, face, shift)
        for trial in map(problem.clipped, solutions):
            trial_error = backward_error(problem, trial, limits)
            best = xp.where(trial_error < error, trial, best)
            error = xp.minimum(trial_error, error)
            if (error <= limits.aim).all():
                return best, error
        free = face.free
        face = next_face(problem, w, face, 10 * _ROUNDING * problem.terms(w))
        has_gained = turn == 0 or (error < error_before / 2).any()
        if (face.free == free).all() or not has_gained or is_late():
            break
    return best, error


def _on_face(problem: Lcp, w: Array, face: Face, shift: Array) -> tuple[Array, Iterator[Array]]:
    """The solution on this face that is nearest to w, by refinement, and that with ever better ones to try."""
    where = namespace(w).where
    free = face.free
    solve = problem.K.factor(shift, free)
    w = face.holding(problem, w)
    value = problem.value(w) * free
    all_terms = problem.terms(w)
    terms = all_terms * free
    weights = 1 / (all_terms + _WEAKEST_ROW * largest(terms) + TINY)
    size = largest(terms) + math.inf  # the first step may trade one residual for another
    active = size > 0
    is_wrong = ~active
    for _ in range(_REFINEMENTS):
        trial = w - solve(value)
        all_values = problem.value(trial)
        trial_value = all_values * free
        trial_size = largest(abs(trial_value) * weights)
        is_better = active & (trial_size < size)
        wrong_signs = abs(trial - problem.clipped(trial - all_values)) * ~free
        is_wrong = is_wrong | (is_better & (trial_size < _ENOUGH_FOR_SIGNS * largest(wrong_signs * weights)))
        active = is_better & ~is_wrong & (trial_size < size / 2) & (trial_size > _ROUNDING)
        w = where(is_better, trial, w)
        value = where(is_better, trial_value, value)
        size = where(is_better, trial_size, size)
        if not active.any() or is_late():
            break

    def solutions() -> Iterator[Array]:
        yield w
        # Krylov steps reach directions that are weaker than the shift, but can blow rounding up along singular ones.
        rounding = _ROUNDING * length(terms)
        if ((total(value * value) > rounding**2) & ~is_wrong).any():
            yield w - refined(lambda v: problem.K.times(v) * free, solve, value, rounding, _REFINEMENTS)[0]

    return w, solutions()
