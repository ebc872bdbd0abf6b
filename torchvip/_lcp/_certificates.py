"""Certificates that a complementarity problem has no solution, by Farkas's lemma."""

from collections.abc import Callable

import numpy as np

from .._core import binding_limit, is_late
from .._linalg import TINY, Array, as_numpy, largest, like_array, namespace, total
from ._active_set import face_of
from ._problem import Lcp

_SHIFT = 1e-7  # makes every monotone problem solvable, with a solution far out along the certificate
_ROUNDING = 2e-14  # a sum this small beside its terms counts as zero
_NEGLIGIBLE = 1e-11  # of a certificate's largest entry
_INVERSE_ITERATIONS = 6
_SUPPORTS = 4  # each without the entries that have left the recession cone in the last
_FAR = 1e-4 / _SHIFT  # times the constants: a shifted solution beyond this hints at a certificate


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
            return certificate
        support = support & is_unbounded & ((d * far > 0) | ~(xp.isfinite(problem.lower) | xp.isfinite(problem.upper)))

    is_missing = (largest(abs(far)) > _FAR * largest(abs(problem.c))) & (largest(abs(certificate)) == 0)
    if is_late() or not is_missing.any():
        return certificate
    rays = np.zeros(far.shape)
    for item in np.flatnonzero(as_numpy(is_missing)):
        rays[item] = _steepest_ray(problem, int(item))
    d = like_array(rays, far)
    return xp.where(is_missing & is_certificate(problem, d, eps), d, certificate)


def _steepest_ray(problem: Lcp, item: int) -> np.ndarray:
    """Farkas's own linear program, for a degenerate face whose null space holds other directions too:

        minimise <c, d> + <upper, u> - <lower, v>  subject to  K'd = u - v,  u, v >= 0,  |d| <= 1

    d keeps to the box's recession cone, and u and v are zero where their bound is infinite.
    """
    from scipy import sparse
    from scipy.optimize import linprog

    c, lower, upper = (as_numpy(part)[item] for part in problem[1:])
    size = len(c)
    rows, columns, values = problem.K.listed(item)
    identity = sparse.identity(size, format="csc")
    has_lower = np.isfinite(lower)
    has_upper = np.isfinite(upper)
    transposed = sparse.csc_matrix((values, (columns, rows)), (size, size))
    matrix = sparse.hstack([transposed, -identity[:, has_upper], identity[:, has_lower]])
    costs = np.concatenate([c, upper[has_upper], -lower[has_lower]])
    bounds = np.tile([0, np.inf], (len(costs), 1))
    bounds[:size] = np.column_stack([np.where(has_lower, 0, -1), np.where(has_upper, 0, 1)])
    limit = binding_limit()
    options = {"time_limit": limit.seconds_left()} if limit else {}
    found = linprog(costs / (abs(c).max() + TINY), A_eq=matrix, b_eq=np.zeros(size), bounds=bounds, options=options)
    if not found.success:
        return np.zeros(size)
    return found.x[:size] * (abs(found.x[:size]) > _NEGLIGIBLE)
