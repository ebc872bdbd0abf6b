"""Newton's method on the standard form, with smoothing (Qi, Sun and Zhou, 2000). Its unknowns are x, v and t:

    F(x) + g'(x)' y = 0,   g(x) = s,   t = 0,   where s = p(v, t) and y = (v - s) / a

Each step aims at a t that is a fraction of the merit, |residuals| + sqrt(n) t, and a search keeps the merit falling. At
t = 0 these are the equations of Robinson's normal map. x is the point of its own bounds, so it never leaves them.
"""

import math
from typing import NamedTuple

from .._core import is_late
from .._lcp import Limits, least_sizes
from .._linalg import Array, largest, length, namespace, total
from ._point import Point, pair_at, point_at
from ._program import Program
from ._scales import Scales, scales_at
from ._systems import newton_direction

_MOST_STEPS = 200
_PATIENCE = 40  # steps without a gain of a tenth
_SMOOTHING = 0.15  # of the merit: the t that a step aims at
_QUADRATIC = 0.1  # under this share of the problem's size, t falls with the merit's square
_SMOOTH_NO_MORE = 1e-3  # and under this one it is zero
_DAMPING = 0.05  # times that share: the weight of a proximal term, which bounds the steps where F and g are flat
_SETTLED = 1e-2  # of that size: from this residual on the scales stay, for as long as the steps are fast
_FAST = 0.2  # of the merit: what such a step leaves
_LEAST_DAMPING = 1e-13
_BACKTRACKS = 16
_RISE = 0.5  # of the merit, that a short step may add: it must get past a kink for the next one to see it
_JUMP = 1e3  # times the merit. Unless F is monotone it has local minima, which only a jump leaves
_JUMP_EVERY = 3  # steps without a gain
_SHORT = 0.3  # after a shorter step, t is too small for the residual or the Jacobian too old
_MODEL_ERROR = 0.05  # of the residual: F's Jacobian serves again for as long as it errs by less
_STAGNANT = 0.7  # without multipliers, as where two balls touch, each step only halves the error
_ROUNDING = 30  # times eps and the problem's size
_STEEP = 3  # a start is halved for as long as that divides a violated c by more than this


class Run(NamedTuple):
    """All that changes from step to step. Flags and numbers are per item."""

    point: Point
    limits: Limits
    active: Array
    error: Array  # the backward error, once it is worth measuring
    peak: Array  # the largest size that each unknown has had
    stall_count: Array  # the steps since the last gain
    best: Array  # x then
    least: Array = math.inf  # and its relative merit
    steps: int = 0

    @property
    def is_over(self) -> bool:
        return self.steps >= _MOST_STEPS or not self.active.any()

    @property
    def holds(self) -> Array:
        return self.error <= self.limits.accepted

    @property
    def least_sizes(self) -> Array:
        """An unknown that tends to zero never gets there exactly. Below these sizes, its own no longer counts."""
        return self.limits.aim * least_sizes(self.peak, self.limits)

    @property
    def x(self) -> Array:
        """The answer, with zeros for the unknowns that have come as near as the test asks. Or else the best point."""
        x = namespace(self.best).where(self.holds, self.point.x, self.best)
        return self.point.program.within_bounds(x * (abs(x) > self.limits.accepted * self.least_sizes))


def start(program: Program, limits: Limits, x: Array, y: Array | None = None) -> Run:
    """From an x within the bounds, and from the multipliers of a like problem if there are any."""
    xp = namespace(x)
    y = xp.zeros_like(program.offset) if y is None else y
    x = _within_reach(program, x, y) if program.rows.m else x
    values = program.with_curved(program.first_values(), x, y)
    model = program.with_curvature(program.first_model, x, y)
    g, _ = program.constraints(values, x, y)
    scales = scales_at(program, model, x, program.operator(model, values, x), g, y, 0 * x)
    zeros = xp.zeros_like(x[:, :1])
    point = point_at(program, model, scales, x, pair_at(program, scales, g + scales.step * y, zeros), values)
    residual = point.residual
    run = Run(point, limits, residual < math.inf, zeros + math.inf, abs(x), zeros, x)
    if program.slack is None:  # c'(x)' y is that of the given y, which is the pair's only at a solution
        run = _judged(run)
    if run.is_over and program.field.evaluate is None:
        return run
    t = xp.where(run.active & (residual > _SMOOTH_NO_MORE * scales.size), residual / program.root, 0.0)
    return run._replace(point=_relinearised(run, _moved(point, point.pair.v, t), False))


def _within_reach(program: Program, x: Array, y: Array) -> Array:
    """Far out on a steep c, Newton's steps would crawl: one for each unit of an exponent."""
    values = program.first_values()
    n = program.rows.n
    c = largest(program.with_curved(values, x, y).curved[:, n:])
    while (c > 0).any():
        half = program.within_bounds(x / 2)
        half_c = largest(program.with_curved(values, half, y).curved[:, n:])
        is_far = ((half_c > 0) & (half_c < c / _STEEP)) | ((c == math.inf) & (total(half != x) > 0))
        x = namespace(x).where(is_far, half, x)
        c = namespace(x).where(is_far, half_c, 0.0)
    return x


def step(run: Run) -> Run:
    point = run.point
    xp = namespace(point.x)
    root = point.program.root
    merit = point.residual + root * point.pair.t
    nearness = merit / point.scales.size
    share = _SMOOTHING * (nearness / _QUADRATIC).clip(0, 1) * (nearness > _SMOOTH_NO_MORE)
    dt = share * merit / root - point.pair.t
    damping = (_LEAST_DAMPING + _DAMPING * (1 + 2 * run.stall_count) * nearness.clip(0, 1)) * point.scales.stiffness
    dv = newton_direction(point, dt, damping, run.active)
    is_moving = run.active & xp.isfinite(total(dv))
    trial, fraction = _search(run, merit, xp.where(is_moving, dv, 0.0), xp.where(is_moving, dt, 0.0), damping)

    has_gained = (nearness < 0.9 * run.least) & (run.least > run.limits.aim / 100)
    stall_count = (run.stall_count + 1) * ~has_gained
    is_short = is_moving & (fraction < _SHORT)
    run = run._replace(
        point=_relinearised(run, trial, is_short),
        active=is_moving & (stall_count < _PATIENCE),
        peak=xp.maximum(run.peak, abs(trial.x)),
        steps=run.steps + 1,
        least=xp.where(has_gained, nearness, run.least),
        stall_count=stall_count,
        best=xp.where(has_gained, point.x, run.best),
    )
    run = _judged(run)
    is_slow = ~(run.point.residual < _FAST * merit)
    return run._replace(point=_rescaled(run, is_short & run.active, is_slow))


def finished(run: Run, grace: float = 0.0) -> Run:
    while not (run.is_over or is_late(grace)):
        run = step(run)
    return run


def _moved(point: Point, v: Array, t: Array) -> Point:
    program = point.program
    pair = pair_at(program, point.scales, v, t)
    x = pair.s[:, : program.rows.n]
    values = program.with_curved(program.values_at(x) or point.values, x, pair.y)
    return point_at(program, point.model, point.scales, x, pair, values)


def _search(run: Run, merit: Array, dv: Array, dt: Array, damping: Array) -> tuple[Point, Array]:
    """The new point, and its fraction of the step. The merit counts the proximal term, as the step does."""
    point = run.point
    xp = namespace(merit)
    rounding = _ROUNDING * run.limits.eps * point.scales.size
    fraction = xp.ones_like(merit)
    merit = xp.where(run.stall_count % _JUMP_EVERY == _JUMP_EVERY - 1, _JUMP * merit, merit)
    for left in reversed(range(_BACKTRACKS + 1)):
        trial = _moved(point, point.pair.v + fraction * dv, point.pair.t + fraction * dt)
        found = point.scales.norm(trial.dual + damping * (trial.x - point.x), trial.primal)
        found = found + point.program.root * trial.pair.t
        is_refused = run.active & (fraction > 0) & ~(found <= merit + rounding + _RISE * merit * (fraction < _SHORT))
        if not is_refused.any():
            break
        cut = (xp.nan_to_num(merit / found) ** 0.5).clip(0.1, 0.5) * (left > 1)
        fraction = xp.where(is_refused, cut * fraction, fraction)
    return trial, fraction


def _relinearised(run: Run, point: Point, is_forced: Array) -> Point:
    """`run` still holds the point before."""
    program = point.program
    values = point.values
    model = program.with_curvature(point.model, point.x, point.pair.y)
    if program.field.jacobian is None:
        return point._replace(model=model)
    miss = values.value - program.operator(model, run.point.values, values.anchor)
    allowed = _MODEL_ERROR * point.residual * ~(is_forced & run.active) + _ROUNDING * run.limits.eps * point.scales.size
    if not (run.active & (length(miss / point.scales.stiffness**0.5) > allowed)).any():
        return point._replace(model=model)
    model = program.with_jacobian(model, program.field.jacobian(*values.called))
    return point_at(program, model, point.scales, point.x, point.pair, values)


def _rescaled(run: Run, is_short: Array, is_slow: Array) -> Point:
    """s and y stay, but for a wider t after a short step, and for a slack of c that has strayed from its value."""
    point = run.point
    program, model, old, x, pair, _, f, g, *_ = point
    xp = namespace(x)
    is_due = is_short | (run.active & (is_slow | (point.residual > _SETTLED * old.size)))
    is_widened = is_short.any()
    if not (is_widened or ((run.steps % 2 or program.rows.m) and is_due.any())):
        return point
    scales = scales_at(program, model, x, f, g, pair.y, old.sizes)
    if program.slack is not None:  # they are the weights of the distance that is sought
        scales = Scales.of(old.stiffness, scales.sizes, old.step)
    scales = Scales(*(xp.where(is_due, new, kept) for new, kept in zip(scales, old, strict=True)))
    v = pair.s + scales.step * pair.y
    if program.rows.m:
        own = program.rows.curved_span
        v[:, own] += xp.where(g[:, own] < 0, g[:, own], xp.maximum(pair.s[:, own], -g[:, own])) - pair.s[:, own]
    v = xp.where(is_due, v, pair.v)
    if is_widened:
        t = xp.maximum(pair.t, is_short * _SMOOTHING * point.residual / program.root)
        return _moved(point._replace(scales=scales), v, t)
    new = pair_at(program, scales, v, pair.t)
    return point.shifted(scales, new.s[:, : program.rows.n], new)


def _judged(run: Run) -> Run:
    """An accepted error that a step hardly lowers is all that rounding allows."""
    point, limits, active, last_error, *_ = run
    is_due = active & (point.pair.t == 0) & (point.residual <= 10 * limits.accepted * point.scales.size)
    where = namespace(is_due).where
    error = where(active, math.inf, last_error)
    if not is_due.any():
        return run._replace(error=error)
    error = where(is_due, point.backward_error(limits, run.least_sizes), error)
    is_done = (error <= limits.aim) | ((error <= limits.accepted) & (error > _STAGNANT * last_error))
    return run._replace(active=active & ~is_done, error=error)
