"""A primal-dual interior-point method with Mehrotra's (1992) corrector and proximal terms. K need not be symmetric.

Each finite bound has a slack t and a multiplier z, whose product is driven to zero:

    K w + c = B'z,   B w - t = bounds,   t z = mu
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._linalg import Array, copied, largest, refined, total
from ._active_set import Face
from ._problem import Lcp

_TO_BOUNDARY, _REFINEMENTS = 0.995, 5
_CORRECTORS, _SHORT = 2, 0.7
_FIRST_SHIFT, _LARGEST_SHIFT = 1e-9, 1e-7  # the product of two shifts must stay near the rounding error
_FAR = 1e4  # times the first slack: a bound further off than this starts with a smaller multiplier


class Iterate(NamedTuple):
    w: Array
    face: Callable[[], Face]  # the bounds that look active
    error: Array  # per item: the largest relative residual, or the relative gap
    units: Array  # of force per length, for each entry


class _Bounds:
    """The finite bounds as rows of B: +1 for a lower bound and -1 for an upper one."""

    def __init__(self, problem: Lcp) -> None:
        self.xp = xp = problem.K.xp
        self.is_fixed = problem.lower == problem.upper
        finite = [xp.isfinite(bound) & ~self.is_fixed for bound in (problem.lower, problem.upper)]
        used = [flags.any(0) for flags in finite]
        used[0][0] = True  # an idle row keeps every reduction defined
        self.lows, self.highs = (xp.where(flags)[0] for flags in used)
        self.zeros = xp.zeros_like(problem.c)
        self.on = self._picked(*finite)
        self.values = xp.where(self.on, self._picked(problem.lower, -problem.upper), 0.0)
        self.on = self.on + xp.zeros_like(self.values)
        self.count = total(self.on).clip(1)
        self.is_primal = xp.concatenate([self.lows, self.highs]) < problem.K.border

    def _picked(self, low: Array, high: Array) -> Array:
        return self.xp.concatenate([_take(low, self.lows), _take(high, self.highs)], 1)

    def of(self, w: Array) -> Array:
        return self._picked(w, -w)

    def spread(self, values: Array, sign: float = -1.0) -> Array:
        """B' values, or |B|' values."""
        result, split = copied(self.zeros), len(self.lows)
        result[:, self.lows] = values[:, :split]
        if len(self.highs):
            result[:, self.highs] += sign * values[:, split:]
        return result

    def face(self, t: Array, z: Array, units: Array) -> Face:
        pushed = self.spread((z > abs(self.of(units)) * t) * self.on)
        return Face((pushed > 0) | self.is_fixed, pushed < 0)


def _take(values: Array, places: Array) -> Array:
    return values.index_select(1, places) if isinstance(values, Tensor) else values.take(places, 1)


def interior_points(problem: Lcp, least_shift: float, most_shift: float, margin: float) -> Iterator[Iterate]:
    """The iterates, without end, for an equilibrated problem. The proximal term falls from most to least."""
    K, xp, bounds = problem.K, problem.K.xp, _Bounds(problem)
    on, movable = bounds.on, ~bounds.is_fixed
    free = None if movable.all() else movable
    w, t, z = _start(problem, bounds, free, margin)
    sound_shift = xp.full_like(w[:, :1], max(_FIRST_SHIFT, least_shift))
    while True:
        pushed, product = K.times(w), t * z
        dual, primal = (pushed + problem.c - bounds.spread(z)) * movable, (bounds.of(w) - bounds.values - t) * on
        terms, units = abs(pushed) + abs(problem.c), _units(problem, w)
        error = _error(K.border, abs(w), terms, abs(dual), abs(primal) / (t + largest(abs(w)) + 1e-300), product)
        yield Iterate(w, functools.partial(bounds.face, t, z, units), error, units)

        ratio, wanted = z / t, (1e4 * most_shift * error).clip(least_shift, max(most_shift, least_shift))
        system = _Step(K, bounds.spread(ratio, 1.0), units, wanted, xp.maximum(sound_shift, wanted), free)

        dt = (bounds.of(system.solve(-dual - bounds.spread(z + ratio * primal))) + primal) * on
        dz = -z - ratio * dt
        length, mu = _length(t, z, dt, dz, on, 1.0), total(product) / bounds.count
        expected = total((t + length * dt) * (z + length * dz)) / bounds.count
        target = (expected / (mu + 1e-300)).clip(1e-4, 1) ** 3 * mu
        aim = (target - length.clip(0.3) * dt * dz) * on / t - z

        goal = 1e-3 * _norm(dual) + 1e-15 * _norm(terms)
        dw, sound_shift = system.solve_closely(bounds.spread(aim - ratio * primal) - dual, goal, sound_shift)
        dt = (bounds.of(dw) + primal) * on
        (dw, dt, dz), length = _recentred(system, bounds, t, z, (dw, dt, aim - ratio * dt), target, mu)
        if not (is_sound := xp.isfinite(total(dw) + length)).all():
            length, dw, dt, dz = (xp.where(is_sound, part, 0.0) for part in (length, dw, dt, dz))
        w, t, z = w + length * dw, t + length * dt, z + length * dz


def _recentred(system: "_Step", bounds: _Bounds, t: Array, z: Array, move: tuple, target: Array, mu: Array) -> tuple:
    """The move after Gondzio's (1996) correctors, which mend the few products that keep it short, and its length."""
    xp, on = bounds.xp, bounds.on
    length = _length(t, z, move[1], move[2], on, _TO_BOUNDARY)
    for _ in range(_CORRECTORS):
        if not (is_short := length < _SHORT).any():
            break
        (dw, dt, dz), further = move, (1.5 * length + 0.3).clip(0, 1)
        products, middle = (t + further * dt) * (z + further * dz), xp.maximum(target, (1 - further) * mu)
        mend = ((middle / 10 - products).clip(0) - xp.minimum((products - 10 * middle).clip(0), 10 * middle)) * on / t
        more_w = system.solve(bounds.spread(mend))
        more_t = bounds.of(more_w) * on
        trial = dw + more_w, dt + more_t, dz + mend - z / t * more_t
        longer = _length(t, z, trial[1], trial[2], on, _TO_BOUNDARY)
        if not (is_better := is_short & (longer > 1.03 * length)).any():
            break
        move = tuple(xp.where(is_better, *pair) for pair in zip(trial, move, strict=True))
        length = xp.where(is_better, longer, length)
    return move, length


class _Step:
    """Newton's system with the `wanted` shift. It is factored with the `used` one, which keeps the factors sound."""

    def __init__(self, K: Any, barrier: Array, units: Array, wanted: Array, used: Array, free: Array | None) -> None:
        self.K, self.used, self.free, self.is_loose = K, used, free, barrier < units
        self.diagonal, self.excess = barrier + wanted * units, (used - wanted) * units
        self.solve = K.factor(self.diagonal + self.excess, free)

    def times(self, v: Array) -> Array:
        image = self.K.times(v) + self.diagonal * v
        return image if self.free is None else image * self.free

    def solve_closely(self, right: Array, goal: Array, sound_shift: Array) -> tuple[Array, Array]:
        """The step, and the shift to factor with next time."""
        right = right if self.free is None else right * self.free
        dw = self.solve(right)
        left = right - self.times(dw)
        if not (is_rough := ~(_norm(left) <= goal)).any():
            return dw, sound_shift
        where = self.K.xp.where
        is_stable = _norm(left - self.excess * dw) <= 0.01 * _norm(right * self.is_loose) + goal
        shift = where(is_rough, where(is_stable, self.used / 3, self.used * 30).clip(0, _LARGEST_SHIFT), sound_shift)
        return dw + refined(self.times, self.solve, left * is_rough, goal, _REFINEMENTS)[0], shift


def _norm(values: Array) -> Array:
    return total(values * values) ** 0.5


def _length(t: Array, z: Array, dt: Array, dz: Array, on: Array, share: float) -> Array:
    """One length for both sides: K couples them."""
    xp = torch if isinstance(t, Tensor) else np
    return share / xp.maximum(largest(-dt / t), largest(-dz / (z + (1 - on)))).clip(share)


def _units(problem: Lcp, w: Array) -> Array:
    """Equilibration leaves the scale of x against that of y open. This is their ratio at w, as a weight on each."""
    xp, n = problem.K.xp, problem.K.border
    units = xp.ones_like(w)
    if n < w.shape[1]:
        x = copied(w)
        x[:, n:] = 0
        forces = total(abs(problem.c[:, :n]) + abs(problem.K.times(x)[:, :n]))
        ratio = ((forces + 1e-100) / (total(abs(w[:, :n])) + 1e-100)).clip(1e-6, 1e6)
        units[:, :n], units[:, n:] = ratio, 1 / ratio
    return units


def _error(n: int, sizes: Array, terms: Array, dual: Array, primal: Array, product: Array) -> Array:
    """All arguments after the count of unknowns are magnitudes."""
    maximum = torch.maximum if isinstance(sizes, Tensor) else np.maximum
    error = maximum(largest(primal), total(product) / (total(sizes * terms) + 1e-300))
    error = maximum(error, largest(dual[:, :n]) / (largest(terms[:, :n]) + 1e-8 * largest(sizes) + 1e-300))
    if n < sizes.shape[1]:
        error = maximum(error, largest(dual[:, n:] / (terms[:, n:] + largest(sizes[:, :n]) + 1e-300)))
    return error


def _start(problem: Lcp, bounds: _Bounds, free: Array | None, margin: float) -> tuple[Array, Array, Array]:
    """Mehrotra's: a least-squares point, with slacks and multipliers shifted well into the positive."""
    xp, on = problem.K.xp, bounds.on
    centre = problem.clipped(bounds.zeros)
    w = centre - problem.K.factor(bounds.spread(on, 1.0).clip(1e-6, 1), free)(problem.force(centre))
    w = xp.where(xp.isfinite(w), w, centre)
    t, z = (bounds.of(w) - bounds.values) * on, bounds.of(problem.force(w)) * on
    # A slack of x and a multiplier of y are lengths. The other two are forces.
    lengths, forces = xp.where(bounds.is_primal, t, z), xp.where(bounds.is_primal, z, t)
    n, floor = problem.K.border, 1e-6 * largest(abs(w)) + 1e-30
    length = 1.5 * largest(-lengths).clip(0) + 0.1 * total(abs(w[:, :n])) / n + floor
    force = 1.5 * largest(-forces).clip(0) + 0.1 * total(abs(problem.c[:, :n])) / n + floor
    length, force = margin * length, margin * force
    of_t, of_z = xp.where(bounds.is_primal, length, force), xp.where(bounds.is_primal, force, length)
    t, z = t.clip(0) + of_t, z.clip(0) + of_z
    excess = (t * z / (_FAR * length * force)).clip(1)
    is_far = t / of_t > z / of_z
    return w, xp.where(is_far, t, t / excess), xp.where(is_far, z / excess, z) * on
