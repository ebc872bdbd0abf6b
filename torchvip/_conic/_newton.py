"""Newton's method on the standard form, with smoothing (Qi, Sun and Zhou, 2000). Its unknowns are x, v and t:

    F(x) + g'(x)' y = 0,   g(x) = s,   t = 0,   where s = p(v, t) and y = (v - s) / a

Each step aims at a t that is a fraction of the merit, |residuals| + sqrt(n) t, and a search keeps the merit falling. At
t = 0 these are the equations of Robinson's normal map. x is the point of its own bounds, so it never leaves them.
"""

import math
from typing import TypeAlias

import numpy as np

from .._core import is_late
from .._lcp import Limits
from .._linalg import Array, as_numpy, largest, length, namespace, total
from ._convexity import negative_curvature
from ._maps import chosen, read, sent
from ._model import probes_like
from ._point import pair_at, point_at
from ._program import Program, Values
from ._run import MOST_STEPS, PATIENCE_AT_ROUNDING, Run
from ._scales import Scales, scales_at, softened, with_own_stiffness
from ._search import BACKTRACKS, ROUNDING, SHORT, moved_to, searched
from ._systems import newton_direction
from ._weak_rows import eased, has_weak_rows, is_under_way, on_flat_face, with_factors

Flags: TypeAlias = np.ndarray | np.bool_  # for each item, or for all

_PATIENCE = 40  # steps without a gain of a tenth
_CLEAR = 1e4  # times eps and the problem's size: a larger residual is seldom rounding
_PATIENCE_ABOVE_ROUNDING = 12  # far from the origin, an accepted error may still be a long way on a plateau of F
_STAGNANT = 0.7  # of the error. Without multipliers, as where two balls touch, each step only halves it
_STEEP = 3  # a start is halved for as long as that divides a violated c by more than this

_SMOOTHING = 0.15  # of the merit: the t that a step aims at
_QUADRATIC = 0.1  # under this share of the problem's size, t falls with the merit's square
_SMOOTH_NO_MORE = 1e-3  # and under this one it is zero
_DAMPING = 0.05  # times that share: the weight of a proximal term, which bounds the steps where F and g are flat
_LEAST_DAMPING = 1e-13  # keeps the matrix regular, and still lets a singular root be approached

_SWELL = 10  # times the residual: what the first smoothing may make of it
_KICK = 1e-2  # of the unknowns' sizes

_MODEL_ERROR = 0.05  # of the residual: F's Jacobian serves again for as long as it errs by less
_OVERESTIMATE = 10.0  # of a row's slope, that a verdict may rest on
_SETTLED = 1e-2  # of the problem's size: from this residual on the scales stay, for as long as the steps are fast
_FAST = 0.2  # of the merit: what such a step leaves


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
    no = zeros > 0
    run = Run(point, limits, abs(x), x, residual, size, zeros, residual < math.inf, unknown, unknown, zeros, no, no)
    if program.slack is None:  # c'(x)' y is that of the given y, which is the pair's only at a solution
        run = _judged(run)
    if run.is_over and program.field.evaluate is None:
        return run
    t = np.where(run.active & (residual > _SMOOTH_NO_MORE * size), residual / program.root, 0.0)
    return _relinearised(_smoothed(run, t), point.values)


def _smoothed(run: Run, t: np.ndarray) -> Run:
    """t pushes x off its bounds. It is cut down for as long as that leads to where F is far steeper."""
    for _ in range(BACKTRACKS):
        moved = run.at(moved_to(run.point, run.point.pair.v, t))._replace(t=t)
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
    curvature = negative_curvature(point, (nearness < _SMOOTH_NO_MORE) | (run.steps > MOST_STEPS // 2))
    damping = eased(sent(weight + 2 * curvature, point.x) * point.scales.stiffness, run)
    is_near = bool((run.active & (nearness < run.limits.accepted)).any())
    moved, fraction = searched(run, newton_direction(point, dt, damping, run.active, is_near), dt, damping)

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
    goes_on = is_under_way(run, moved)
    is_unseen = run.has_had_weak_rows & np.isfinite(run.error) & (run.error > run.limits.stalled)
    moved = _judged(_relinearised(moved, point.values, fraction < SHORT, goes_on | is_unseen), goes_on)
    if moved.is_over and point.program.field.jacobian and moved.holds.any():
        return _confirmed(moved)
    return _rescaled(moved, moved.active & (fraction < SHORT), ~(moved.residual < _FAST * run.merit))


def finished(run: Run, grace: float = 0.0) -> Run:
    while not (run.is_over or is_late(grace)):
        run = step(run)
    return run


def _relinearised(run: Run, before: Values, is_short: Flags = np.False_, is_forced: Flags = np.False_) -> Run:
    """F's Jacobian is taken anew if it has missed the step's change of F. After a short step, any miss counts."""
    point = run.point
    program, _, scales, x, pair, values, *_ = point
    model = program.with_curvature(point.model, x, pair.y)
    if program.field.jacobian:
        miss = (values.value - program.operator(model, before, values.anchor)) / scales.stiffness**0.5
        allowed = _MODEL_ERROR * run.residual * ~is_short + ROUNDING * run.limits.eps * run.size
        if (run.active & (is_forced | (as_numpy(length(miss)) > allowed))).any():
            model = program.with_jacobian(model, program.field.jacobian(*values.called))
            return run.at(point_at(program, model, scales, x, pair, values))
    return run._replace(point=point._replace(model=model))


def _rescaled(run: Run, is_short: np.ndarray, is_slow: np.ndarray) -> Run:
    """s and y stay, but for a wider t after a short step, and for a slack of c that has strayed from its value."""
    is_weak = has_weak_rows(run)
    point = run.point._replace(program=with_factors(run.point, is_weak & ~run.has_had_weak_rows))
    program, model, old, x, pair, _, f, g, *_ = point
    is_flat = on_flat_face(run)
    run = run._replace(
        has_had_weak_rows=run.has_had_weak_rows | is_weak,
        is_on_flat_face=run.is_on_flat_face | is_flat,
        least=np.where(is_flat, math.inf, run.least),  # gains are counted anew in the softer scales
    )
    is_due = is_short | (run.active & (is_slow | is_weak | is_flat | (run.residual > _SETTLED * run.size)))
    if not ((is_short | is_weak | is_flat).any() or ((run.steps % 2 or program.rows.m) and is_due.any())):
        return run
    scales = scales_at(program, model, x, f, g, pair.y, old.sizes)
    if run.has_had_weak_rows.any():
        scales = with_own_stiffness(scales, program, model, f, g, pair.y).where(run.has_had_weak_rows, scales)
    if run.is_on_flat_face.any():
        scales = softened(scales, model).where(run.is_on_flat_face, scales)
    if program.slack is not None:  # they are the weights of the distance that is sought
        scales = Scales.of(old.stiffness, scales.sizes, old.step)
    scales = scales.where(is_due, old)
    v = pair.s + scales.step * pair.y
    if program.rows.m:
        xp = namespace(x)
        own = program.rows.curved_span
        slack = xp.where(g[:, own] < 0, g[:, own], xp.maximum(pair.s[:, own], -g[:, own]))
        v[:, own] += program.is_inequality * (slack - pair.s[:, own])
    v = chosen(is_due, v, pair.v)
    t = np.where(is_short, np.maximum(run.t, _SMOOTHING * run.residual / program.root), run.t)
    if (t > run.t).any():
        return run.at(moved_to(point._replace(scales=scales), v, t))._replace(t=t)
    new = pair_at(program, scales, v, t)
    return run.at(point.shifted(scales, new.s[:, : program.rows.n], new))


def _judged(run: Run, goes_on: Flags = np.False_) -> Run:
    """An error that a step hardly lowers is all that rounding allows, if it is accepted or the merit is rounding."""
    limits = run.limits
    error = np.where(run.active, math.inf, run.error)
    is_due = run.active & (run.t == 0) & (run.residual <= 10 * limits.accepted * run.size)
    if is_due.any():
        error = np.where(is_due, as_numpy(run.point.backward_error(limits, run.least_sizes)), error)
    is_rounding = run.is_at_rounding & (run.stall_count >= PATIENCE_AT_ROUNDING) & ~goes_on
    patience = np.where(run.residual <= _CLEAR * limits.eps * run.size, PATIENCE_AT_ROUNDING, _PATIENCE_ABOVE_ROUNDING)
    is_accepted = (error <= run.accepted) & ((error <= limits.settled) | (run.stall_count >= patience))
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
    return run.at(moved_to(point, v, run.t))._replace(error=np.where(is_saddle, math.inf, run.error))
