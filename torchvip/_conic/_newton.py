"""Newton's method on the standard form, with smoothing (Qi, Sun and Zhou, 2000). Its unknowns are x, v and t:

    F(x) + g'(x)' y = 0,   g(x) = s,   t = 0,   where s = p(v, t) and y = (v - s) / a

Each step aims at a t that is a fraction of the merit, |residuals| + sqrt(n) t, and a search keeps the merit falling. At
t = 0 these are the equations of Robinson's normal map. x is the point of its own bounds, so it never leaves them.
"""

import math
from typing import NamedTuple

import numpy as np

from .._core import is_late
from .._lcp import Limits, least_sizes
from .._linalg import Array, as_numpy, largest, length, namespace, total
from ._convexity import may_be_convex, negative_curvature
from ._maps import chosen, read, sent
from ._model import probes_like
from ._point import Point, pair_at, point_at
from ._program import Program, Values
from ._scales import Scales, scales_at
from ._systems import newton_direction

_MOST_STEPS = 200
_PATIENCE = 40  # steps without a gain of a tenth
_PATIENCE_AT_ROUNDING = 4  # a row without a constant may be all rounding, and then no step meets it
_STAGNANT = 0.7  # of the error. Without multipliers, as where two balls touch, each step only halves it
_NEAR_AIM = 10  # times the aim: an error that one slow step shows to be rounding
_STEEP = 3  # a start is halved for as long as that divides a violated c by more than this

_SMOOTHING = 0.15  # of the merit: the t that a step aims at
_QUADRATIC = 0.1  # under this share of the problem's size, t falls with the merit's square
_SMOOTH_NO_MORE = 1e-3  # and under this one it is zero
_DAMPING = 0.05  # times that share: the weight of a proximal term, which bounds the steps where F and g are flat
_LEAST_DAMPING = 1e-13  # keeps the matrix regular, and still lets a singular root be approached

_BACKTRACKS = 16
_SWELL = 10  # times the residual: what the first smoothing may make of it
_SHORT = 0.3  # after a shorter step, t is too small for the residual or the Jacobian too old
_RISE = 0.5  # of the merit, that a short step may add: it must get past a kink for the next one to see it
_JUMP = 1e3  # times the merit. Unless F is monotone it has local minima, which only a jump leaves
_JUMP_EVERY = 3  # steps without a gain
_PUSHED_BACK = 0.5  # of the force along the step at its start
_KICK = 1e-2  # of the unknowns' sizes
_ROUNDING = 30  # times eps and the problem's size
_HIDDEN_ROUNDING = 160  # times eps: as much as the test without a Jacobian allows

_MODEL_ERROR = 0.05  # of the residual: F's Jacobian serves again for as long as it errs by less
_OVERESTIMATE = 10.0  # of a row's slope, that a verdict may rest on
_SETTLED = 1e-2  # of the problem's size: from this residual on the scales stay, for as long as the steps are fast
_FAST = 0.2  # of the merit: what such a step leaves


class Run(NamedTuple):
    """All that changes from step to step. What is one number for each item lives on the host, in shape (items, 1)."""

    point: Point
    limits: Limits
    peak: Array  # the largest size that each unknown has had
    best: Array  # x at the last gain
    residual: np.ndarray
    size: np.ndarray
    t: np.ndarray
    active: np.ndarray
    error: np.ndarray  # the backward error, once it is worth measuring
    least: np.ndarray  # the merit at the last gain, over the size
    stall_count: np.ndarray  # the steps since
    steps: int = 0

    @property
    def is_over(self) -> bool:
        return self.steps >= _MOST_STEPS or not self.active.any()

    @property
    def holds(self) -> np.ndarray:
        return self.error <= self.accepted

    @property
    def accepted(self) -> np.ndarray:
        """The backward error. It is wider once the steps have stalled: sigmoid(x) - 1/2 hides terms that cancel."""
        limits = self.limits
        has_ended = (self.residual <= limits.accepted * self.size) & (self.stall_count >= _PATIENCE_AT_ROUNDING)
        return np.maximum(limits.accepted, has_ended * _HIDDEN_ROUNDING * limits.eps)

    @property
    def is_at_rounding(self) -> np.ndarray:
        """Whether the residual is, beside the whole problem. A weak row may still be far from met."""
        return self.residual <= self.limits.eps * self.size

    @property
    def is_local(self) -> bool:
        """Whether the set is known not to be one fixed convex set, so that projections tell nothing of the answer."""
        program = self.point.program
        if not program.rows.m:
            return False
        return bool(program.form.irregular_kind) or not may_be_convex(self.point, self.limits.eps).all()

    @property
    def merit(self) -> np.ndarray:
        return self.residual + self.point.program.root * self.t

    @property
    def least_sizes(self) -> Array:
        """An unknown that tends to zero never gets there exactly. Below these sizes, its own no longer counts."""
        return self.limits.aim * least_sizes(self.peak, self.limits)

    @property
    def x(self) -> Array:
        """The answer, with zeros for the unknowns that have come as near as the test asks. Or else the best point."""
        x = chosen(self.holds | self.is_at_rounding, self.point.x, self.best)
        return self.point.program.within_bounds(x * (abs(x) > self.limits.accepted * self.least_sizes))

    def at(self, point: Point) -> "Run":
        residual, size = read(point.residual, point.scales.size)
        return self._replace(point=point, residual=residual, size=size)


def start(program: Program, limits: Limits, x: Array, y: Array | None = None) -> Run:
    """From an x within the bounds, and from the multipliers of a like problem if there are any."""
    y = namespace(x).zeros_like(program.offset) if y is None else y
    x = _within_reach(program, x, y) if program.rows.m else x
    values = program.with_curved(program.first_values(), x, y)
    model = program.with_curvature(program.first_model, x, y)
    g, _ = program.constraints(values, x, y)
    scales = scales_at(program, model, x, program.operator(model, values, x), g, y, None)
    zeros = np.zeros((len(x), 1))
    point = point_at(program, model, scales, x, pair_at(program, scales, g + scales.step * y, zeros), values)
    residual, size = read(point.residual, scales.size)
    unknown = zeros + math.inf
    run = Run(point, limits, abs(x), x, residual, size, zeros, residual < math.inf, unknown, unknown, zeros)
    if program.slack is None:  # c'(x)' y is that of the given y, which is the pair's only at a solution
        run = _judged(run)
    if run.is_over and program.field.evaluate is None:
        return run
    t = np.where(run.active & (residual > _SMOOTH_NO_MORE * size), residual / program.root, 0.0)
    return _relinearised(_smoothed(run, t), point.values, zeros > 0)


def _smoothed(run: Run, t: np.ndarray) -> Run:
    """t pushes x off its bounds. It is cut down for as long as that leads to where F is far steeper."""
    for _ in range(_BACKTRACKS):
        moved = run.at(_moved(run.point, run.point.pair.v, t))._replace(t=t)
        is_lost = (t > 0) & ~(moved.residual <= _SWELL * run.residual)
        if not is_lost.any():
            break
        t = np.where(is_lost, t / _SWELL, t)
    return moved


def _within_reach(program: Program, x: Array, y: Array) -> Array:
    """Far out on a steep c, Newton's steps would crawl: one for each unit of an exponent."""

    def violation(x: Array) -> np.ndarray:
        c = program.with_curved(program.first_values(), x, y).curved[:, program.rows.n :]
        return as_numpy(largest(namespace(c).where(program.is_inequality, c, 0.0)))

    c = violation(x)
    while (c > 0).any():
        half = program.within_bounds(x / 2)
        half_c = violation(half)
        is_far = ((half_c > 0) & (half_c < c / _STEEP)) | ((c == math.inf) & as_numpy(total(half != x) > 0))
        x = chosen(is_far, half, x)
        c = np.where(is_far, half_c, 0.0)
    return x


def step(run: Run) -> Run:
    point = run.point
    nearness = run.merit / run.size
    share = _SMOOTHING * (nearness / _QUADRATIC).clip(0, 1) * (nearness > _SMOOTH_NO_MORE)
    dt = np.where(run.active, share * run.merit / point.program.root - run.t, 0.0)
    weight = _LEAST_DAMPING + _DAMPING * (1 + 2 * run.stall_count) * nearness.clip(0, 1)
    curvature = negative_curvature(point, (nearness < _SMOOTH_NO_MORE) | (run.steps > _MOST_STEPS // 2))
    damping = sent(weight + 2 * curvature, point.x) * point.scales.stiffness
    moved, fraction = _search(run, newton_direction(point, dt, damping, run.active), dt, damping)

    has_gained = (nearness < 0.9 * run.least) & (run.least > run.limits.aim / 100)
    has_gained |= curvature > 0  # on the way down from a saddle the residual rises
    stall_count = (run.stall_count + 1) * ~has_gained
    moved = moved._replace(
        peak=namespace(point.x).maximum(run.peak, abs(moved.point.x)),
        best=chosen(has_gained, point.x, run.best),
        active=moved.active & (stall_count < _PATIENCE),
        least=np.where(curvature > 0, math.inf, np.where(has_gained, nearness, run.least)),
        stall_count=stall_count,
        steps=run.steps + 1,
    )
    moved = _judged(_relinearised(moved, point.values, fraction < _SHORT))
    if moved.is_over and point.program.field.jacobian and moved.holds.any():
        return _confirmed(moved)
    return _rescaled(moved, moved.active & (fraction < _SHORT), ~(moved.residual < _FAST * run.merit))


def finished(run: Run, grace: float = 0.0) -> Run:
    while not (run.is_over or is_late(grace)):
        run = step(run)
    return run


def _moved(point: Point, v: Array, t: np.ndarray) -> Point:
    program = point.program
    pair = pair_at(program, point.scales, v, t)
    x = pair.s[:, : program.rows.n]
    values = program.with_curved(program.values_at(x) or point.values, x, pair.y)
    return point_at(program, point.model, point.scales, x, pair, values)


def _search(run: Run, dv: Array, dt: np.ndarray, damping: Array) -> tuple[Run, np.ndarray]:
    """The run at the new point, and its fraction of the step. The merit counts the proximal term, as the step does."""
    point = run.point
    active = run.active & np.isfinite(as_numpy(total(dv)))
    dv = chosen(active, dv, 0.0)
    merit = np.where(run.stall_count % _JUMP_EVERY == _JUMP_EVERY - 1, _JUMP, 1) * run.merit
    rounding = _ROUNDING * run.limits.eps * run.size
    fraction = 1.0 * active
    for left in reversed(range(_BACKTRACKS + 1)):
        t = run.t + fraction * dt
        trial = _moved(point, point.pair.v + sent(fraction, dv) * dv, t)
        proximal = point.scales.norm(trial.dual + damping * (trial.x - point.x), trial.primal)
        found, residual = read(proximal, trial.residual)
        found = found + point.program.root * t
        is_refused = (fraction > 0) & ~(found <= merit + rounding + _RISE * merit * (fraction < _SHORT))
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


def _relinearised(run: Run, before: Values, is_forced: np.ndarray) -> Run:
    point = run.point
    program, _, scales, x, pair, values, *_ = point
    model = program.with_curvature(point.model, x, pair.y)
    if program.field.jacobian:
        miss = (values.value - program.operator(model, before, values.anchor)) / scales.stiffness**0.5
        allowed = _MODEL_ERROR * run.residual * ~is_forced + _ROUNDING * run.limits.eps * run.size
        if (run.active & (as_numpy(length(miss)) > allowed)).any():
            model = program.with_jacobian(model, program.field.jacobian(*values.called))
            return run.at(point_at(program, model, scales, x, pair, values))
    return run._replace(point=point._replace(model=model))


def _rescaled(run: Run, is_short: np.ndarray, is_slow: np.ndarray) -> Run:
    """s and y stay, but for a wider t after a short step, and for a slack of c that has strayed from its value."""
    point = run.point
    program, model, old, x, pair, _, f, g, *_ = point
    is_due = is_short | (run.active & (is_slow | (run.residual > _SETTLED * run.size)))
    if not (is_short.any() or ((run.steps % 2 or program.rows.m) and is_due.any())):
        return run
    scales = scales_at(program, model, x, f, g, pair.y, old.sizes)
    if program.slack is not None:  # they are the weights of the distance that is sought
        scales = Scales.of(old.stiffness, scales.sizes, old.step)
    scales = Scales(*(chosen(is_due, new, kept) for new, kept in zip(scales, old, strict=True)))
    v = pair.s + scales.step * pair.y
    if program.rows.m:
        xp = namespace(x)
        own = program.rows.curved_span
        slack = xp.where(g[:, own] < 0, g[:, own], xp.maximum(pair.s[:, own], -g[:, own]))
        v[:, own] += program.is_inequality * (slack - pair.s[:, own])
    v = chosen(is_due, v, pair.v)
    t = np.where(is_short, np.maximum(run.t, _SMOOTHING * run.residual / program.root), run.t)
    if (t > run.t).any():
        return run.at(_moved(point._replace(scales=scales), v, t))._replace(t=t)
    new = pair_at(program, scales, v, t)
    return run.at(point.shifted(scales, new.s[:, : program.rows.n], new))


def _judged(run: Run) -> Run:
    """An error that a step hardly lowers is all that rounding allows, if it is accepted or the merit is rounding."""
    limits = run.limits
    error = np.where(run.active, math.inf, run.error)
    is_due = run.active & (run.t == 0) & (run.residual <= 10 * limits.accepted * run.size)
    if is_due.any():
        error = np.where(is_due, as_numpy(run.point.backward_error(limits, run.least_sizes)), error)
    is_rounding = run.is_at_rounding & (run.stall_count >= _PATIENCE_AT_ROUNDING)
    # Far from the origin a small error may be a long way, on which one slow step does not show rounding.
    is_accepted = (error <= run.accepted) & (
        (error <= _NEAR_AIM * limits.aim) | (run.stall_count >= _PATIENCE_AT_ROUNDING)
    )
    is_done = (error <= limits.aim) | ((is_accepted | is_rounding) & (error > _STAGNANT * run.error))
    is_done = is_done & run.active
    if is_done.any() and (is_saddle := is_done & (negative_curvature(run.point, is_done) > 0)).any():
        return _kicked(run._replace(active=run.active & (is_saddle | ~is_done), error=error), is_saddle)
    return run._replace(active=run.active & ~is_done, error=error)


def _confirmed(run: Run) -> Run:
    """An error that was measured with too steep a Jacobian may be far greater. Then those items go on."""
    program, model, scales, x, pair, values, f, g, *_ = run.point
    nearby = program.values_at(x * (1 + run.limits.eps ** (1 / 3) * probes_like(x, 1)[0]))
    assert nearby and program.field.jacobian
    if (abs(model.times(nearby.anchor - values.anchor)) <= _OVERESTIMATE * abs(nearby.value - values.value)).all():
        return run
    model = program.with_jacobian(model, program.field.jacobian(*values.called))
    scales = scales_at(program, model, x, f, g, pair.y, scales.sizes)
    pair = pair_at(program, scales, pair.s + scales.step * pair.y, run.t)
    run = run.at(point_at(program, model, scales, x, pair, values))
    error = np.where(run.holds, as_numpy(run.point.backward_error(run.limits, run.least_sizes)), run.error)
    return run._replace(active=run.holds & (error > run.accepted), error=error, least=run.least + math.inf)


def _kicked(run: Run, is_saddle: np.ndarray) -> Run:
    """Steps that keep a symmetry of the start never leave its saddles."""
    point = run.point
    v = point.pair.v * 1.0
    v[:, : point.program.rows.n] += sent(_KICK * is_saddle, v) * point.scales.sizes * probes_like(point.x, 1)
    return run.at(_moved(point, v, run.t))._replace(error=np.where(is_saddle, math.inf, run.error))
