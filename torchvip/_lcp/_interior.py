"""The interior-point method for an affine problem: proximal terms, and a try of the face once it is near."""

import math
from typing import NamedTuple

from .._core import is_late
from .._linalg import TINY, Array, copied, largest, length, namespace, places_of, total
from ._accuracy import Limits
from ._active_set import polished
from ._barrier import FIRST_STABLE_SHIFT, LEAST_SHIFT, Bounds, Point, Residuals, StepSettings, newton_direction
from ._problem import Lcp

_MOST_STEPS = 250
_PATIENCE = 15  # steps without a gain of a tenth. Near the end there are twice as many
_FAR_ERROR = 1e-3  # above this, a rise of the rows' residual is not rounding
_FIRST_POLISH = 1e-7  # the error at which the iterate's face is first tried
_POLISH_GAP = 30  # and the gain after which it is tried again
_UNITS_GAP = 3  # steps between updates of the units, which change slowly
_FAR = 1e4  # times the first slack: a bound further off than this starts with a smaller multiplier


class Settings(NamedTuple):
    proximal_weight: float  # at the start. It falls with the error
    margin: float  # how far inside the bounds to start


class _Progress(NamedTuple):
    """Per item."""

    last_gain: Array  # the error when it last fell by a tenth
    stall_count: Array  # the steps since then
    row_residual: Array
    is_held_back: Array  # by the proximal term, which alone can make the rows' residual rise

    def updated(self, error: Array, row_residual: Array) -> "_Progress":
        has_gained = error < 0.9 * self.last_gain
        return _Progress(
            last_gain=namespace(error).where(has_gained, error, self.last_gain),
            stall_count=(self.stall_count + 1) * ~has_gained,
            row_residual=row_residual,
            is_held_back=self.is_held_back | ((row_residual > self.row_residual) & (error > _FAR_ERROR)),
        )

    @property
    def has_stalled(self) -> Array:
        return self.stall_count >= _PATIENCE * (1 + (self.last_gain < 1e-4))

    @property
    def is_slow_near_end(self) -> Array:
        """True at every fifth step of such a stall, when the face is worth a try."""
        return (self.stall_count % 5 == 4) & (self.last_gain <= 1e-5)


def interior_point(problem: Lcp, limits: Limits, settings: Settings) -> tuple[Array, Array]:
    """A solution of an equilibrated problem, and its backward error. Iterates that are near are polished on a face."""
    xp = namespace(problem.c)
    bounds = Bounds(problem)
    point = _start(problem, bounds, settings.margin)
    least_shift = max(LEAST_SHIFT, limits.eps)
    best = problem.clipped(bounds.zeros)
    best_error = xp.full_like(bounds.count, math.inf)
    stable_shift = xp.full_like(best_error, max(FIRST_STABLE_SHIFT, least_shift))
    polish_at = xp.full_like(best_error, _FIRST_POLISH)
    progress = _Progress(copied(best_error), xp.zeros_like(best_error), copied(best_error), best_error < 0)
    active = best_error > 0
    for step in range(_MOST_STEPS + 1):
        if step % _UNITS_GAP == 0 or step < _UNITS_GAP:
            units = _units(problem, point.w, progress.is_held_back)
        residuals = bounds.residuals(problem, point)
        error = _error(problem, bounds, point, residuals)
        progress = progress.updated(error, length(residuals.dual[:, problem.K.border :]))
        is_last = progress.has_stalled | (error < 1e-20) | (step == _MOST_STEPS)
        is_due = (error <= polish_at) | progress.is_slow_near_end
        due = places_of((active & (is_due | is_last))[:, 0])
        if len(due):
            face = bounds.face(point, units).of_items(due)
            w, w_error = polished(problem.of_items(due), point.w[due], face, units[due], limits)
            best[due] = xp.where(w_error <= best_error[due], w, best[due])
            best_error[due] = xp.minimum(w_error, best_error[due])
            polish_at[due] = xp.minimum(polish_at, error)[due] / _POLISH_GAP
            # Near the end of what the factors can give, an accepted answer is as good as any.
            is_solved = (best_error <= limits.aim) | ((polish_at < 1e-12) & (best_error <= limits.accepted))
            active = active & ~is_last & ~is_solved
            if not active.any():
                break
        if is_late():
            return xp.where(best_error < math.inf, best, problem.clipped(point.w)), best_error
        shift = (1e4 * settings.proximal_weight * error).clip(least_shift, max(settings.proximal_weight, least_shift))
        step_settings = StepSettings(units, shift, stable_shift)
        direction, step_length, stable_shift = newton_direction(problem, bounds, point, residuals, step_settings)
        point = point.moved(step_length, direction)
    return best, best_error


def _error(problem: Lcp, bounds: Bounds, point: Point, residuals: Residuals) -> Array:
    """Per item: the largest relative residual, or the relative gap."""
    xp = namespace(point.w)
    n = problem.K.border
    dual, primal, terms, mu = residuals
    gap = mu * bounds.count
    sizes = abs(point.w)
    size = largest(sizes) + TINY
    error = xp.maximum(largest(abs(primal) / (point.t + size)), gap / (total(sizes * terms) + TINY))
    error = xp.maximum(error, largest(abs(dual[:, :n])) / (largest(terms[:, :n]) + 1e-8 * size))
    if n < sizes.shape[1]:
        error = xp.maximum(error, largest(abs(dual[:, n:]) / (terms[:, n:] + (largest(sizes[:, :n]) + TINY))))
    return error


def _units(problem: Lcp, w: Array, is_held_back: Array) -> Array:
    """Equilibration leaves the scale of x against that of y open. This is their ratio at w, as a weight on each."""
    n = problem.K.border
    units = namespace(w).ones_like(w)
    if n < w.shape[1]:
        x = copied(w)
        x[:, n:] = 0
        values = total(abs(problem.c[:, :n]) + abs(problem.K.times(x)[:, :n]))
        # Ill-conditioned rows, as those of a grid are, need multipliers far larger than the terms of F. They count only
        # where the proximal term has held them back, since it also keeps those of dependent rows from growing.
        values = values + is_held_back * total(abs(w[:, n:]))
        ratio = ((values + 1e-100) / (total(abs(w[:, :n])) + 1e-100)).clip(1e-6, 1e6)
        units[:, :n] = ratio
        units[:, n:] = 1 / ratio
    return units


def _start(problem: Lcp, bounds: Bounds, margin: float) -> Point:
    """Mehrotra's: a least-squares point, with slacks and multipliers shifted well into the positive."""
    xp = namespace(problem.c)
    n = problem.K.border
    centre = problem.clipped(bounds.zeros)
    solve = problem.K.factor(bounds.summed(bounds.used).clip(1e-6, 1), bounds.free)
    w = centre - solve(problem.value(centre))
    w = xp.where(xp.isfinite(w), w, centre)
    t = bounds.times(w) - bounds.values
    z = bounds.times(problem.value(w))

    # A slack of x and a multiplier of y have the units of x. The other two have those of F.
    floor = 1e-6 * largest(abs(w)) + 1e-30
    in_x = 1.5 * largest(-xp.where(bounds.is_primal, t, z)).clip(0) + 0.1 * total(abs(w[:, :n])) / n + floor
    in_F = 1.5 * largest(-xp.where(bounds.is_primal, z, t)).clip(0) + 0.1 * total(abs(problem.c[:, :n])) / n + floor
    t_shift = margin * xp.where(bounds.is_primal, in_x, in_F)
    z_shift = margin * xp.where(bounds.is_primal, in_F, in_x)
    t = t.clip(0) + t_shift
    z = z.clip(0) + z_shift

    excess = (t * z / (_FAR * t_shift * z_shift)).clip(1)
    is_far = t / t_shift > z / z_shift
    return Point(w, xp.where(is_far, t, t / excess), xp.where(is_far, z / excess, z) * bounds.used)
