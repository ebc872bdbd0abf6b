"""Rows so weak that the merit does not see them, and that the proximal term would hold still."""

import numpy as np

from .._linalg import Array, as_numpy, largest, namespace, total
from ._maps import chosen
from ._run import Run

_WAIT = 2  # steps without a gain: by then the other rows are met
_FAINT = 1e-5  # of the stiffness that an unknown borrows: with less of its own, there is no need to wait
_REACH = 0.5  # of its unknown's size: the longest step where such a row is flat
_MOVING = 1e-3  # of that size: a shorter move may be rounding


def has_weak_rows(run: Run) -> np.ndarray:
    """Per item: whether the merit is next to nothing, though some row is not met."""
    is_unmet = run.active & np.isfinite(run.error) & (run.error > run.limits.settled)
    if not is_unmet.any():
        return is_unmet
    point = run.point
    own = point.model.stiffness + abs(point.f) / point.scales.sizes
    has_faint_row = as_numpy(total((own > 0) & (own < _FAINT * point.scales.stiffness)) > 0)
    return is_unmet & (has_faint_row | (run.stall_count >= _WAIT))


def eased(damping: Array, run: Run) -> Array:
    """Each such row is damped by its own residual, as in Levenberg and Marquardt's method."""
    if not run.has_had_weak_rows.any():
        return damping
    point = run.point
    xp = namespace(damping)
    missed = abs(point.dual)
    is_unmet = missed > run.limits.settled * sum(point.terms(run.limits, run.least_sizes))
    own = xp.where(is_unmet, missed / (_REACH * point.scales.sizes), damping)
    return chosen(run.has_had_weak_rows, own, damping)


def is_under_way(before: Run, after: Run) -> np.ndarray:
    """Per item: whether it had such rows, and the step has moved some unknown."""
    items = has_weak_rows(before)
    if not items.any():
        return items
    return items & (as_numpy(largest(abs(after.point.x - before.point.x) / before.point.scales.sizes)) > _MOVING)
