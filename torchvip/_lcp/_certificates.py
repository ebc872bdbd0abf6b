"""Certificates that a complementarity problem has no solution, by Farkas's lemma."""

from collections.abc import Callable

from .._linalg import TINY, Array, largest, namespace, total
from ._active_set import face_of
from ._problem import Lcp

_SHIFT = 1e-7  # makes every monotone problem solvable, with a solution far out along the certificate
_ROUNDING = 2e-14  # a sum this small beside its terms counts as zero
_NEGLIGIBLE = 1e-11  # of a certificate's largest entry
_INVERSE_ITERATIONS = 6
_SUPPORTS = 4  # each without the entries that have left the recession cone in the last


def is_certificate(problem: Lcp, d: Array, eps: float) -> Array:
    """Whether d is a recession direction of the box, with <K w + c, d> < 0 all over it. No w can then be a solution.

    K need not be monotone. The margin must exceed what rounding the data by `eps` could explain.
    """
    xp = namespace(d)
    leaves_box = ((d < 0) & xp.isfinite(problem.lower)) | ((d > 0) & xp.isfinite(problem.upper))
    transposed = problem.K.transposed()
    slope = transposed.times(d)
    slope = xp.where(abs(slope) > _ROUNDING * transposed.magnitudes_times(abs(d)), slope, 0.0)
    largest_terms = slope * xp.where(slope > 0, problem.upper, xp.where(slope < 0, problem.lower, 0.0))
    margin = max(30 * eps, 1e3 * _ROUNDING) * total(abs(largest_terms) + abs(problem.c * d))
    return (total(leaves_box) == 0) & (total(largest_terms + problem.c * d) < -margin)


def find_certificate(problem: Lcp, solve: Callable[[Lcp], Array], eps: float) -> Array:
    """A certificate for each item of an equilibrated problem, or zeros. `solve` finds a solution where there is one."""
    K = problem.K
    xp = namespace(problem.c)
    shift = _SHIFT * xp.ones_like(problem.c)
    far = solve(problem._replace(K=K.shifted(shift)))
    is_unbounded = ((far > 0) & ~xp.isfinite(problem.upper)) | ((far < 0) & ~xp.isfinite(problem.lower))
    is_free = face_of(problem, far).free
    certificate = xp.zeros_like(far)
    # Where the box alone holds an entry's value at zero, the certificate must do so too.
    support = is_free
    for _ in range(_SUPPORTS):
        d = far * support
        inverse = K.factor(shift, support)
        for _ in range(_INVERSE_ITERATIONS):  # they leave only the face's null space
            d = d - inverse(K.times(d) * support)
            d = d / (largest(abs(d)) + TINY)
        d = d * (abs(d) > _NEGLIGIBLE) * is_unbounded
        is_found = is_certificate(problem, d, eps)
        certificate = xp.where(is_found, d, certificate)
        if is_found.all():
            break
        support = support & is_unbounded & ((d * far > 0) | ~(xp.isfinite(problem.lower) | xp.isfinite(problem.upper)))
    return certificate
