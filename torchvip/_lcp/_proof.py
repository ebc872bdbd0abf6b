"""Proofs that a complementarity problem has no solution, by Farkas's lemma."""

from collections.abc import Callable

from .._linalg import Array, largest, total
from ._active_set import face_of
from ._problem import Lcp

_SHIFT = 1e-7  # makes every monotone problem solvable, with a solution far out along the proof
_ROUNDING = 2e-14  # a sum this small beside its terms counts as zero
_ROUNDS = 6


def is_proof(problem: Lcp, d: Array, eps: float) -> Array:
    """Whether d never leads out of the box, while <K w + c, d> < 0 all over it. No w can then be a solution.

    K need not be monotone. The margin must exceed what rounding the data by `eps` could explain.
    """
    xp, transposed = problem.K.xp, problem.K.transposed()
    escapes = ((d >= 0) | ~xp.isfinite(problem.lower)) & ((d <= 0) | ~xp.isfinite(problem.upper))
    slope = transposed.times(d)
    slope = xp.where(abs(slope) > _ROUNDING * transposed.magnitudes_times(abs(d)), slope, 0.0)
    gains = slope * xp.where(slope > 0, problem.upper, xp.where(slope < 0, problem.lower, 0.0))
    margin = max(30 * eps, 1e3 * _ROUNDING) * total(abs(gains) + abs(problem.c * d))
    return (total(~escapes) == 0) & (total(gains + problem.c * d) < -margin)


def sought_proof(problem: Lcp, solve: Callable[[Lcp], Array], eps: float) -> Array:
    """A proof for each item of an equilibrated problem, or zeros. `solve` finds a solution where there is one."""
    K, xp = problem.K, problem.K.xp
    shift = _SHIFT * xp.ones_like(problem.c)
    far = solve(problem._replace(K=K.shifted(shift)))
    unbounded = ((far > 0) & ~xp.isfinite(problem.upper)) | ((far < 0) & ~xp.isfinite(problem.lower))
    support, proof = unbounded & face_of(problem, far).free, xp.zeros_like(far)
    # Where the box alone holds an entry's force at zero, the proof must do so too.
    for free in (face_of(problem, far).free, support):
        d, inverse = far * free, K.factor(shift, free)
        for _ in range(_ROUNDS):  # inverse iteration leaves only the face's null space
            d = d - inverse(K.times(d) * free)
            d = d / (largest(abs(d)) + 1e-300)
        d = d * (abs(d) > 1e-11) * unbounded
        found = is_proof(problem, d, eps)
        proof = xp.where(found, d, proof)
        if found.all():
            break
    return proof
