"""Rows and slopes so weak that the merit does not see them, and that the proximal term would hold still."""

import functools

import numpy as np
import torch

from .._core import cast
from .._linalg import Array, as_numpy, as_tensor, largest, like_array, namespace, total
from ._cones import Projected, apart_from
from ._maps import chosen, times
from ._point import Point
from ._program import Program
from ._run import Run
from ._scales import STIFFEST, excess_stiffness

_WAIT = 2  # steps without a gain: by then the other rows are met
_FAINT = 1e-5  # of the stiffness that an unknown borrows: with less of its own, there is no need to wait
_REACH = 0.5  # of its unknown's size: the longest step where such a row is flat
_LOUD = 1e-3  # of the largest multiplier in a cone
_CLEAR = 10  # a smaller excess is not worth new scales
_ON_FACE = 1e-6  # of the problem's size: a smaller residual shows that the constraints have taken up the forces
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


def on_flat_face(run: Run) -> np.ndarray:
    """Per item: whether it has just come to a face that takes up huge forces, and has no curvature to match them."""
    items = run.active & ~run.is_on_flat_face & (run.residual <= _ON_FACE * run.size)
    if not items.any():
        return items
    excess = as_numpy(excess_stiffness(run.point.scales, run.point.model))
    is_resolved = run.limits.eps * STIFFEST * excess < run.limits.noise  # or the forces' rounding hides the slope
    items = items & (excess > _CLEAR) & is_resolved
    return items & (as_numpy(_curved_work(run.point)) < run.size**2 / excess) if items.any() else items


def _curved_work(point: Point) -> Array:
    """About sizes' H sizes, for the curvature H of c and of the cones. That of a bare projection is unknown."""
    program, model, scales, _, pair, _, _, g, *_ = point
    work = 0 * scales.size if model.H is None else total(scales.sizes * times(abs(model.H), scales.sizes))
    for cone, span in zip(program.cones[1:], program.rows.spans[1:], strict=True):
        if not isinstance(cone, Projected):
            work = work + total(abs(pair.y * g)[:, span])
    return work


def with_factors(point: Point, items: np.ndarray) -> Program:
    """A set that only has a projection may be a product. Its weak factor then needs a step of its own."""
    program = point.program
    if not (items.any() and program.form.has_bare_projection):
        return program
    is_apart = namespace(point.x).zeros_like(point.pair.y) > 0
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
