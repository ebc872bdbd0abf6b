"""Unknowns whose slope is far below their weight in a constraint, as in M = diag(1e-14, 1) on a simplex."""

import math

from .._core import is_late
from .._linalg import Array, SparseMatrix, largest, namespace
from ._accuracy import Limits, backward_error
from ._active_set import FACE_SHIFT, block_pivoting, face_of
from ._problem import Lcp

_WEAK = FACE_SHIFT  # in an equilibrated row: that shift hides a smaller slope
_ROUNDING = 1e-13  # likewise: what the sums of a row may leave of a zero
_FEW_BITS = 6  # a slope with no more is what is left of a difference, as of 1 - (1 - 2 eps)


def blind_to_slopes(limits: Limits) -> Limits:
    """For an algorithm whose shifts hide them. It would seek in vain to meet their rows."""
    return limits._replace(least_move=math.inf)


def with_weak_slopes(problem: Lcp, w: Array, blind_error: Array, limits: Limits) -> tuple[Array, Array]:
    """From such an algorithm's answer, a point and its backward error.

    Exact factors take the slopes as they are. Where that fails and they are plainly rounding, the answer stands.
    """
    xp = namespace(w)
    scaled, scale = problem.equilibrated()
    slopes = scaled.K.diagonal() + 0 * w
    if not ((slopes > 0) & (slopes < _WEAK)).any():
        return w, blind_error
    error = backward_error(problem, w, limits)
    if (error <= limits.accepted).all() or is_late():
        return w, error
    pivoted = scaled._replace(K=scaled.K.pivoted()) if isinstance(scaled.K, SparseMatrix) else scaled
    found = scale * block_pivoting(pivoted, w / scale, face_of(problem, w))
    exact = problem.clipped(xp.nan_to_num(found, nan=0.0, posinf=0.0, neginf=0.0))
    exact_error = backward_error(problem, exact, limits)
    error = xp.where((exact_error > limits.accepted) & _has_noise(scaled, slopes), blind_error, error)
    return xp.where(exact_error < error, exact, w), xp.minimum(exact_error, error)


def error_but_for_noise(problem: Lcp, w: Array, limits: Limits, sizes: Array) -> Array:
    """The backward error, in which slopes that are plainly rounding count as zero."""
    error = backward_error(problem, w, limits, sizes)
    if (error <= limits.accepted).all() or not _may_be_tiny(problem):
        return error
    scaled = problem.equilibrated()[0]
    blind_error = backward_error(problem, w, blind_to_slopes(limits), sizes)
    return namespace(w).where(_has_noise(scaled, scaled.K.diagonal() + 0 * w), blind_error, error)


def _may_be_tiny(problem: Lcp) -> bool:
    """Whether some slope is far below the largest. It takes no equilibration."""
    slopes = problem.K.diagonal()
    return bool(((slopes > 0) & (slopes < _ROUNDING * largest(slopes))).any())


def _has_noise(scaled: Lcp, slopes: Array) -> Array:
    """Whether some tiny row of M looks like rounding."""
    xp = namespace(slopes)
    of_unknowns = xp.ones_like(slopes)
    of_unknowns[:, scaled.K.border :] = 0
    sizes = of_unknowns * scaled.K.magnitudes_times(of_unknowns)
    is_tiny = (sizes > 0) & (sizes < _ROUNDING * scaled.K.border**0.5)
    reaches_strong_unknown = scaled.K.magnitudes_times(of_unknowns * (slopes >= _WEAK)) > 0
    has_cancelled = xp.frexp(slopes)[0] * 2**_FEW_BITS % 1 == 0
    return largest(is_tiny & ((slopes <= 0) | reaches_strong_unknown | has_cancelled))
