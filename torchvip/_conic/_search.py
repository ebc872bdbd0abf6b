"""How much of a Newton step to take."""

import numpy as np

from .._linalg import Array, as_numpy, length, total
from ._maps import chosen, read, sent
from ._point import Point, pair_at, point_at
from ._run import Run

BACKTRACKS = 16
SHORT = 0.3  # after a shorter step, t is too small for the residual or the Jacobian too old
_RISE = 0.5  # of the merit, that a short step may add: it must get past a kink for the next one to see it
_JUMP = 1e3  # times the merit. Unless F is monotone it has local minima, which only a jump leaves
_JUMP_EVERY = 3  # steps without a gain
_PUSHED_BACK = 0.5  # of the force along the step at its start
ROUNDING = 30  # times eps and the problem's size


def moved_to(point: Point, v: Array, t: np.ndarray) -> Point:
    program = point.program
    pair = pair_at(program, point.scales, v, t)
    x = pair.s[:, : program.rows.n]
    values = program.with_curved(program.values_at(x) or point.values, x, pair.y)
    return point_at(program, point.model, point.scales, x, pair, values)


def searched(run: Run, dv: Array, dt: np.ndarray, damping: Array) -> tuple[Run, np.ndarray]:
    """The run at the new point, and its fraction of the step. The merit counts the proximal term, as the step does."""
    point = run.point
    active = run.active & np.isfinite(as_numpy(total(dv)))
    dv = chosen(active, dv, 0.0)
    merit = np.where(run.stall_count % _JUMP_EVERY == _JUMP_EVERY - 1, _JUMP, 1) * run.merit
    rounding = ROUNDING * run.limits.eps * run.size
    fraction = 1.0 * active
    for left in reversed(range(BACKTRACKS + 1)):
        t = run.t + fraction * dt
        trial = moved_to(point, point.pair.v + sent(fraction, dv) * dv, t)
        proximal = point.scales.norm(trial.dual + damping * (trial.x - point.x), trial.primal)
        found, residual = read(proximal, trial.residual)
        found = found + point.program.root * t
        is_refused = (fraction > 0) & ~(found <= merit + rounding + _RISE * merit * (fraction < SHORT))
        if point.program.field.evaluate:
            is_refused |= (fraction > 0) & _has_overshot(run, trial)
        if not is_refused.any():
            break
        cut = (np.nan_to_num(merit / found) ** 0.5).clip(0.1, 0.5) * (left > 1)
        fraction = np.where(is_refused, cut * fraction, fraction)
    return run._replace(point=trial, residual=residual, t=t, active=active), fraction


def _has_overshot(run: Run, trial: Point) -> np.ndarray:
    """Whether the step ends beyond all before it, and is pushed back. A bounded F hides that from the merit."""
    move = trial.x - run.point.x
    growth, before, after = read(length(trial.x) - length(run.peak), total(run.point.f * move), total(trial.f * move))
    return (growth > 0) & (before < 0) & (after > -_PUSHED_BACK * before)
