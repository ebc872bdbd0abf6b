"""One step of a primal-dual interior-point method, with Mehrotra's (1992) corrector. K need not be symmetric.

Each finite bound has a slack t and a multiplier z, whose product is driven to zero:

    K w + c = B'z,   B w - t = bounds,   t z = mu

A nonlinear F takes the same steps, each on its linearisation.
"""

from typing import NamedTuple

from .._linalg import TINY, Array, columns, largest, length, namespace, places_of, refined, total
from ._active_set import Face
from ._problem import Lcp

_TO_BOUNDARY = 0.995
_REFINEMENTS = 5
_CORRECTORS = 2
_SHORT_STEP = 0.7  # a shorter one is worth a corrector
_NONLINEAR_CENTRING = 0.02  # a linearisation is not to be trusted with a faster fall of mu
LEAST_SHIFT = 1e-13
FIRST_STABLE_SHIFT = 1e-9
_LARGEST_STABLE_SHIFT = 1e-7  # the product of two shifts must stay near the rounding error


class Point(NamedTuple):
    """An iterate, or a direction."""

    w: Array
    t: Array
    z: Array

    def moved(self, step: Array, direction: "Point") -> "Point":
        return Point(*(part + step * change for part, change in zip(self, direction, strict=True)))


class Residuals(NamedTuple):
    dual: Array  # K w + c - B'z
    primal: Array  # B w - t - bounds
    terms: Array  # |K w| + |c|
    mu: Array


class StepSettings(NamedTuple):
    units: Array  # of value per length, for each entry
    shift: Array  # the weight of the proximal term, in those units
    stable_shift: Array  # the least with which the factors have been stable
    least_centring: float = 0.0  # the share of mu that a step must leave


class Bounds:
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

    def residuals(self, problem: Lcp, point: Point) -> Residuals:
        image = problem.K.times(point.w)
        primal = (self.times(point.w) - self.values - point.t) * self.used
        mu = total(point.t * point.z) / self.count
        return Residuals(self.dual(image + problem.c, point), primal, abs(image) + abs(problem.c), mu)

    def dual(self, value: Array, point: Point) -> Array:
        dual = value - self.transposed_times(point.z)
        return dual if self.free is None else dual * self.free

    def face(self, point: Point, units: Array) -> Face:
        """The bounds whose multiplier outweighs their slack."""
        is_active = point.z > columns(units, self.places) * point.t
        side = self.transposed_times(is_active)
        return Face((side > 0) | self.is_fixed, side < 0)


class _NewtonSystem:
    """K + barrier + shift. It is factored with a shift at least as large, which keeps the factors stable."""

    def __init__(self, problem: Lcp, bounds: Bounds, barrier: Array, units: Array, shift: Array, stable: Array) -> None:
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


def newton_direction(
    problem: Lcp, bounds: Bounds, point: Point, residuals: Residuals, settings: StepSettings
) -> tuple[Point, Array, Array]:
    """The direction, the longest step along it, and the least shift to factor with next time."""
    xp = namespace(point.w)
    _, t, z = point
    dual, primal, terms, mu = residuals
    ratio = z / t
    system = _NewtonSystem(problem, bounds, bounds.summed(ratio), *settings[:3])
    infeasibility = bounds.transposed_times(ratio * primal) + dual

    # The predictor aims at mu = 0. How far it gets sets the corrector's target.
    dt = bounds.times(system.solve(-bounds.transposed_times(z) - infeasibility)) + primal
    dz = -z - ratio * dt
    step = _longest_step(bounds, point, dt, dz, 1.0)
    predicted_mu = total((t + step * dt) * (z + step * dz)) / bounds.count
    target = (predicted_mu / (mu + TINY)).clip(1e-4, 1) ** 3
    target = target.clip(settings.least_centring) * mu
    centring = (target - step.clip(0.3) * dt * dz) * bounds.used / t - z

    goal = 1e-3 * length(dual) + 1e-15 * length(terms)
    dw, stable_shift = system.solve_closely(bounds.transposed_times(centring) - infeasibility, goal)
    dt = bounds.times(dw) + primal
    direction, step = _recentred(system, bounds, point, Point(dw, dt, centring - ratio * dt), target, mu)

    is_finite = xp.isfinite(total(direction.w) + step)
    if not is_finite.all():
        step = xp.where(is_finite, step, 0.0)
        direction = Point(*(xp.where(is_finite, part, 0.0) for part in direction))
    return direction, step, stable_shift


def _recentred(
    system: _NewtonSystem, bounds: Bounds, point: Point, direction: Point, target: Array, mu: Array
) -> tuple[Point, Array]:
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
        trial = Point(direction.w + dw, direction.t + dt, direction.z + centring - z / t * dt)
        trial_step = _longest_step(bounds, point, trial.t, trial.z, _TO_BOUNDARY)
        is_longer = is_short & (trial_step > 1.03 * step)
        if not is_longer.any():
            break
        if not is_longer.all():
            trial = Point(*(xp.where(is_longer, new, old) for new, old in zip(trial, direction, strict=True)))
        direction = trial
        step = xp.where(is_longer, trial_step, step)
    return direction, step


def _longest_step(bounds: Bounds, point: Point, dt: Array, dz: Array, share: float) -> Array:
    """That share of the way to the boundary, or 1. Both sides take one step, since K couples them."""
    shrinkage = largest(-namespace(dt).minimum(dt / point.t, dz / (point.z + bounds.unused)))
    return share / shrinkage.clip(share)


def interior_step(problem: Lcp, w: Array, z_lower: Array, z_upper: Array, sizes: Array) -> tuple[Array, ...]:
    """From a w strictly inside the box: the longest step's changes of w and both multipliers, and the rows' terms."""
    xp = namespace(w)
    bounds = Bounds(problem)
    z = xp.concatenate([columns(z_lower, bounds.lows), columns(z_upper, bounds.highs)], 1)
    point = Point(w, (bounds.times(w) - bounds.values).clip(TINY) + bounds.unused, z)
    terms = problem.K.magnitudes_times(sizes) + abs(problem.value(w)) + TINY
    shift = LEAST_SHIFT + 0 * bounds.count
    stable_shift = shift if problem.K.is_pivoted else shift + FIRST_STABLE_SHIFT
    settings = StepSettings(terms / sizes, shift, stable_shift, _NONLINEAR_CENTRING)
    direction, step, _ = newton_direction(problem, bounds, point, bounds.residuals(problem, point), settings)
    dz = step * direction.z
    return step * direction.w, bounds.summed(dz * (bounds.signs > 0)), bounds.summed(dz * (bounds.signs < 0)), terms
