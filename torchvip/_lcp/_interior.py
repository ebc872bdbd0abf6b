"""A primal-dual interior-point method with Mehrotra's (1992) corrector and proximal terms. K need not be symmetric.

Each finite bound has a slack t and a multiplier z, whose product is driven to zero:

    K w + c = B'z,   B w - t = bounds,   t z = mu
"""

import math
from typing import NamedTuple

from .._core import is_late
from .._linalg import TINY, Array, columns, copied, largest, length, namespace, places_of, refined, total
from ._accuracy import Limits
from ._active_set import Face, polished
from ._problem import Lcp

_MOST_STEPS = 250
_PATIENCE = 15  # steps without a gain of a tenth. Near the end there are twice as many
_FAR_ERROR = 1e-3  # above this, a rise of the rows' residual is not rounding
_FIRST_POLISH = 1e-7  # the error at which the iterate's face is first tried
_POLISH_GAP = 30  # and the gain after which it is tried again
_UNITS_GAP = 3  # steps between updates of the units, which change slowly
_TO_BOUNDARY = 0.995
_REFINEMENTS = 5
_CORRECTORS = 2
_SHORT_STEP = 0.7  # a shorter one is worth a corrector
_LEAST_SHIFT = 1e-13
_FIRST_STABLE_SHIFT = 1e-9
_LARGEST_STABLE_SHIFT = 1e-7  # the product of two shifts must stay near the rounding error
_FAR = 1e4  # times the first slack: a bound further off than this starts with a smaller multiplier


class Settings(NamedTuple):
    proximal_weight: float  # at the start. It falls with the error
    margin: float  # how far inside the bounds to start


class _Point(NamedTuple):
    """An iterate, or a direction."""

    w: Array
    t: Array
    z: Array


class _Residuals(NamedTuple):
    dual: Array
    primal: Array
    terms: Array  # |K w| + |c|
    units: Array  # of value per length, for each entry
    mu: Array
    error: Array  # per item: the largest relative residual, or the relative gap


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


class _Bounds:
    """The finite bounds as rows of B: +1 for a lower bound and -1 for an upper one."""

    def __init__(self, problem: Lcp) -> None:
        xp = namespace(problem.c)
        self.is_fixed = problem.lower == problem.upper
        self.free = ~self.is_fixed if self.is_fixed.any() else None
        has_lower = xp.isfinite(problem.lower) & ~self.is_fixed
        has_upper = xp.isfinite(problem.upper) & ~self.is_fixed
        is_ever_low = has_lower.any(0)
        is_ever_low[0] |= not (is_ever_low | has_upper.any(0)).any()  # an unused row keeps every reduction defined
        self.lows = places_of(is_ever_low)
        self.highs = places_of(has_upper.any(0))
        self.places = xp.concatenate([self.lows, self.highs])
        self.zeros = xp.zeros_like(problem.c)
        self.signs = xp.ones_like(columns(self.zeros, self.places))
        self.signs[:, len(self.lows) :] = -1
        # A bound may be finite for some items only. For the others its row is zero.
        is_used = xp.concatenate([columns(has_lower, self.lows), columns(has_upper, self.highs)], 1)
        values = xp.concatenate([columns(problem.lower, self.lows), -columns(problem.upper, self.highs)], 1)
        self.values = xp.where(is_used, values, 0.0)
        self.signs = self.signs * is_used
        self.used = abs(self.signs)
        self.unused = 1 - self.used
        self.count = total(self.used).clip(1)
        self.is_primal = self.places < problem.K.border

    def times(self, w: Array) -> Array:
        """B w."""
        return columns(w, self.places) * self.signs

    def transposed_times(self, values: Array) -> Array:
        """B' values."""
        return self.summed(values * self.signs)

    def summed(self, values: Array) -> Array:
        """For each entry of w, the sum over its bounds."""
        xp = namespace(values)
        if len(values) == 1 and not hasattr(values, "index_add"):
            return xp.bincount(self.places, values[0], self.zeros.shape[1])[None]
        return self.zeros.index_add(1, self.places, values)

    def face(self, point: _Point, units: Array) -> Face:
        """The bounds whose multiplier outweighs their slack."""
        is_active = point.z > columns(units, self.places) * point.t
        side = self.transposed_times(is_active)
        return Face((side > 0) | self.is_fixed, side < 0)


def interior_point(problem: Lcp, limits: Limits, settings: Settings) -> tuple[Array, Array]:
    """A solution of an equilibrated problem, and its backward error. Iterates that are near are polished on a face."""
    xp = namespace(problem.c)
    bounds = _Bounds(problem)
    point = _start(problem, bounds, settings.margin)
    least_shift = max(_LEAST_SHIFT, limits.eps)
    best = problem.clipped(bounds.zeros)
    best_error = xp.full_like(bounds.count, math.inf)
    stable_shift = xp.full_like(best_error, max(_FIRST_STABLE_SHIFT, least_shift))
    polish_at = xp.full_like(best_error, _FIRST_POLISH)
    progress = _Progress(copied(best_error), xp.zeros_like(best_error), copied(best_error), best_error < 0)
    active = best_error > 0
    for step in range(_MOST_STEPS + 1):
        if step % _UNITS_GAP == 0 or step < _UNITS_GAP:
            units = _units(problem, point.w, progress.is_held_back)
        residuals = _residuals(problem, bounds, point, units)
        error = residuals.error
        progress = progress.updated(error, length(residuals.dual[:, problem.K.border :]))
        is_last = progress.has_stalled | (error < 1e-20) | (step == _MOST_STEPS)
        is_due = (error <= polish_at) | progress.is_slow_near_end
        due = places_of((active & (is_due | is_last))[:, 0])
        if len(due):
            face = bounds.face(point, residuals.units).of_items(due)
            w, w_error = polished(problem.of_items(due), point.w[due], face, residuals.units[due], limits)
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
        point, stable_shift = _step(problem, bounds, point, residuals, shift, stable_shift)
    return best, best_error


def _residuals(problem: Lcp, bounds: _Bounds, point: _Point, units: Array) -> _Residuals:
    xp = namespace(point.w)
    n = problem.K.border
    image = problem.K.times(point.w)
    terms = abs(image) + abs(problem.c)
    dual = image + problem.c - bounds.transposed_times(point.z)
    if bounds.free is not None:
        dual = dual * bounds.free
    primal = (bounds.times(point.w) - bounds.values - point.t) * bounds.used
    gap = total(point.t * point.z)

    sizes = abs(point.w)
    size = largest(sizes) + TINY
    error = xp.maximum(largest(abs(primal) / (point.t + size)), gap / (total(sizes * terms) + TINY))
    error = xp.maximum(error, largest(abs(dual[:, :n])) / (largest(terms[:, :n]) + 1e-8 * size))
    if n < sizes.shape[1]:
        error = xp.maximum(error, largest(abs(dual[:, n:]) / (terms[:, n:] + (largest(sizes[:, :n]) + TINY))))
    return _Residuals(dual, primal, terms, units, gap / bounds.count, error)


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


class _NewtonSystem:
    """K + barrier + shift. It is factored with a shift at least as large, which keeps the factors stable."""

    def __init__(
        self, problem: Lcp, bounds: _Bounds, barrier: Array, units: Array, shift: Array, stable: Array
    ) -> None:
        self._K = problem.K
        self._free = bounds.free
        self._is_loose = barrier < units
        self._diagonal = barrier + shift * units
        self._stable_shift = stable
        self._factored_shift = namespace(shift).maximum(stable, shift)
        self._excess = (self._factored_shift - shift) * units
        self.solve = problem.K.factor(self._diagonal + self._excess, bounds.free)

    def _times(self, v: Array) -> Array:
        return self._masked(self._K.times(v) + self._diagonal * v)

    def _masked(self, v: Array) -> Array:
        if self._free is None:
            return v
        return v * self._free

    def solve_closely(self, right: Array, goal: Array) -> tuple[Array, Array]:
        """The solution, and the least shift to factor with next time."""
        right = self._masked(right)
        dw = self.solve(right)
        residual = right - self._times(dw)
        is_rough = ~(length(residual) <= goal)
        if not is_rough.any():
            return dw, self._stable_shift
        where = namespace(dw).where
        # The residual comes from the excess shift, which should then fall, or from unstable factors.
        is_stable = length(residual - self._excess * dw) <= 0.01 * length(right * self._is_loose) + goal
        shift = where(is_stable, self._factored_shift / 3, self._factored_shift * 30).clip(0, _LARGEST_STABLE_SHIFT)
        correction, _ = refined(self._times, self.solve, residual * is_rough, goal, _REFINEMENTS)
        return dw + correction, where(is_rough, shift, self._stable_shift)


def _step(
    problem: Lcp, bounds: _Bounds, point: _Point, residuals: _Residuals, shift: Array, stable_shift: Array
) -> tuple[_Point, Array]:
    """The next iterate, and the least shift to factor with next time."""
    xp = namespace(point.w)
    w, t, z = point
    dual, primal, terms, units, mu, _ = residuals
    ratio = z / t
    system = _NewtonSystem(problem, bounds, bounds.summed(ratio), units, shift, stable_shift)
    infeasibility = bounds.transposed_times(ratio * primal) + dual

    # The predictor aims at mu = 0. How far it gets sets the corrector's target.
    dt = bounds.times(system.solve(-bounds.transposed_times(z) - infeasibility)) + primal
    dz = -z - ratio * dt
    step = _longest_step(bounds, point, dt, dz, 1.0)
    predicted_mu = total((t + step * dt) * (z + step * dz)) / bounds.count
    target = (predicted_mu / (mu + TINY)).clip(1e-4, 1) ** 3 * mu
    centring = (target - step.clip(0.3) * dt * dz) * bounds.used / t - z

    goal = 1e-3 * length(dual) + 1e-15 * length(terms)
    dw, stable_shift = system.solve_closely(bounds.transposed_times(centring) - infeasibility, goal)
    dt = bounds.times(dw) + primal
    direction, step = _recentred(system, bounds, point, _Point(dw, dt, centring - ratio * dt), target, mu)

    is_finite = xp.isfinite(total(direction.w) + step)
    if not is_finite.all():
        step = xp.where(is_finite, step, 0.0)
        direction = _Point(*(xp.where(is_finite, part, 0.0) for part in direction))
    return _Point(w + step * direction.w, t + step * direction.t, z + step * direction.z), stable_shift


def _recentred(
    system: _NewtonSystem, bounds: _Bounds, point: _Point, direction: _Point, target: Array, mu: Array
) -> tuple[_Point, Array]:
    """The direction and its step after Gondzio's (1996) correctors, which mend the few products that keep it short."""
    xp = namespace(mu)
    _, t, z = point
    step = _longest_step(bounds, point, direction.t, direction.z, _TO_BOUNDARY)
    for _ in range(_CORRECTORS):
        is_short = step < _SHORT_STEP
        if not is_short.any():
            break
        wanted_step = (1.5 * step + 0.3).clip(0, 1)
        products = (t + wanted_step * direction.t) * (z + wanted_step * direction.z)
        middle = xp.maximum(target, (1 - wanted_step) * mu)
        # Products are moved into [middle / 10, 10 middle], but none down by more than 10 middle.
        change = xp.maximum(xp.minimum(xp.maximum(products, middle / 10), 10 * middle) - products, -10 * middle)
        centring = change * bounds.used / t
        dw = system.solve(bounds.transposed_times(centring))
        dt = bounds.times(dw)
        trial = _Point(direction.w + dw, direction.t + dt, direction.z + centring - z / t * dt)
        trial_step = _longest_step(bounds, point, trial.t, trial.z, _TO_BOUNDARY)
        is_longer = is_short & (trial_step > 1.03 * step)
        if not is_longer.any():
            break
        if not is_longer.all():
            trial = _Point(*(xp.where(is_longer, new, old) for new, old in zip(trial, direction, strict=True)))
        direction = trial
        step = xp.where(is_longer, trial_step, step)
    return direction, step


def _longest_step(bounds: _Bounds, point: _Point, dt: Array, dz: Array, share: float) -> Array:
    """That share of the way to the boundary, or 1. Both sides take one step, since K couples them."""
    shrinkage = largest(-namespace(dt).minimum(dt / point.t, dz / (point.z + bounds.unused)))
    return share / shrinkage.clip(share)


def _start(problem: Lcp, bounds: _Bounds, margin: float) -> _Point:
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
    return _Point(w, xp.where(is_far, t, t / excess), xp.where(is_far, z / excess, z) * bounds.used)
