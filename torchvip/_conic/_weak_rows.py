"""Rows so weak that the merit does not see them, and that the proximal term would hold still."""

import functools

import numpy as np
import torch

from .._core import cast
from .._linalg import TINY, Array, as_numpy, as_tensor, largest, like_array, namespace, total
from ._cones import Projected, apart_from
from ._maps import chosen, sent
from ._point import Point
from ._program import SHIFT, Program
from ._run import Run

_WAIT = 2  # steps without a gain: by then the other rows are met
_FAINT = 1e-5  # of the stiffness that an unknown borrows: with less of its own, there is no need to wait
_REACH = 0.5  # of its unknown's size: the longest step where such a row is flat
_LOUD = 1e-3  # of the largest multiplier in a cone
_SLOPE_ROUNDING = 100 * 2.0**-52  # times the matrix's largest entries: a slope that keeps two digits beside them
_WIDEST_SHIFT = 1e-2  # each step then still gains two digits in the constraints
_ON_FACE = 1e-6  # of the problem's size: with a larger residual, the damping hides such a slope anyway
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


def with_room_for_slopes(run: Run) -> Run:
    """Under huge forces on a flat face, the rounding of the constraints' weight, 1 / shift, hides F's slope."""
    point = run.point
    items = run.active & (run.residual <= _ON_FACE * run.size)
    if not items.any():
        return run
    slopes = as_numpy(total(point.model.stiffness * point.scales.sizes**2))
    needed = _SLOPE_ROUNDING * run.size**2 / (slopes + TINY)
    items &= (needed > SHIFT) & (needed < _WIDEST_SHIFT)
    if not items.any():
        return run
    ones = namespace(point.x).ones_like(point.pair.v)
    shift = chosen(items, sent(needed, ones) * ones, point.program.shift * ones)
    return run._replace(point=point._replace(program=point.program.with_shift(shift)))


def with_factors(point: Point, items: np.ndarray) -> Program:
    """A set that only has a projection may be a product. Its weak factor then needs a step of its own."""
    program = point.program
    if not (items.any() and program.form.has_bare_projection):
        return program
    is_apart = point.pair.y != point.pair.y
    for cone, span in zip(program.cones, program.rows.spans, strict=True):
        if isinstance(cone, Projected) and cone.is_set:
            s, y = (cast(as_tensor(part[:, span]), cone.like) for part in (point.pair.s, point.pair.y))
            is_loud = y.abs() > _LOUD * largest(y.abs())
            found = apart_from(is_loud, functools.partial(_projected, cone), s) & is_loud.any(1, keepdim=True)
            is_apart[:, span] = like_array(found, is_apart)
    is_apart = chosen(items, is_apart, is_apart & False if program.is_apart is None else program.is_apart)
    return program.with_factors(is_apart) if is_apart.any() else program


def _projected(cone: Projected, v: torch.Tensor) -> torch.Tensor:
    return cone.prox(v, torch.ones_like(v[:, :1]))
