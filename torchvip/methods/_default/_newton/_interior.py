"""The interior-point method on a nonlinear F: each step is that of `_lcp` on the linearisation, with a loose search.

The iterates stay strictly inside the bounds, where logarithms and powers are defined. Until they also meet the rows, F
is not called, and its last linearisation serves.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...._core import is_late
from ...._lcp import LIMITS, Constraints, System, interior_step, violations
from ...._linalg import Array, Jacobians, entry_sizes, largest, length, namespace, typical_size
from ..._parts import VI
from ._kkt import Kkt
from ._stage import Handover, Iterate, Origin, Progress, Stage

_MOST_STEPS = 150
_GAIN = 0.9
_PATIENCE = 20  # steps without such a gain of the natural residual
_DRIFT = 0.02  # of an unknown's size: until some unknown has moved so far, the Jacobian serves again
_BACKTRACKS = 20
_REMEMBERED = 5  # errors, of which a step may double the largest
_WORTH_FINISHING = 1e-2  # from a larger natural residual, Newton's method has already failed
_NEAR = 0.4  # eps to this power is the error from which Newton's method finishes in a step or two


class _Point(NamedTuple):
    w: Array
    z_lower: Array
    z_upper: Array


class _Memory(NamedTuple):
    kkt: Kkt
    steps: int
    active: Array
    point: _Point
    iterate: Iterate  # where F was last called
    errors: tuple[Array, ...] = ()
    least: Array | float = math.inf  # the natural residual at its last gain
    stall_count: Array | int = 0
    system: System | None = None  # while it may serve again
    drift: float = 0.0  # since it was linearised


@dataclass(frozen=True)
class InteriorNewton(Stage):
    jacobians: Jacobians
    margin: float  # of an unknown's size: how far inside its bounds it starts
    name = "interior-newton"
    origin = Origin.START

    @property
    def kind(self) -> object:
        return InteriorNewton, self.margin

    def start(self, vi: VI, given: Handover) -> _Memory | Iterate:
        """If there is no Jacobian, the point itself."""
        iterate = given.point.evaluated(vi)
        kkt = Kkt.at(vi, self.jacobians, iterate)
        if kkt is None:
            return iterate
        constraints = kkt.constraints
        w = _inside(constraints, kkt.point(iterate).w, self.margin)
        inner = _evaluated(kkt, w, iterate)
        iterate = kkt.chosen(length(constraints.vectors(inner.fx)) < math.inf, inner, iterate)
        value = constraints.kkt_value(w, constraints.vectors(iterate.fx))
        margin = self.margin * _sizes(constraints, value, typical_size)
        is_open = constraints.lower < constraints.upper
        z_lower = (value.clip(0) + margin) * (is_open & (constraints.lower > -math.inf))
        z_upper = ((-value).clip(0) + margin) * (is_open & (constraints.upper < math.inf))
        return _Memory(kkt, 0, kkt.mask(given.wanted), _Point(w, z_lower, z_upper), iterate)

    def step(self, vi: VI, memory: _Memory | Iterate, is_running: np.ndarray | None) -> Progress:
        if isinstance(memory, Iterate):
            return Progress(self, memory, None, is_over=True)
        system = memory.system or memory.kkt.linearised(memory.iterate)
        if system is None:
            return Progress(self, memory.iterate, None, is_over=True)
        memory, guess, is_near = _stepped(memory._replace(active=memory.active & memory.kkt.mask(is_running)), system)
        is_over = memory.steps >= _MOST_STEPS or not memory.active.any()
        return Progress(self, memory.iterate, memory, is_over, guess=guess, is_worth_finishing=bool(is_near.any()))


def _sizes(constraints: Constraints, w: Array, measure: Callable[[Array], Array]) -> Array:
    """The unknowns and the multipliers have units of their own, and are measured apart."""
    parts = [w[:, : constraints.n], w[:, constraints.n :]][: 1 + (constraints.m > 0)]
    return namespace(w).concatenate([measure(part) + 0 * part for part in parts], 1)


def _inside(constraints: Constraints, w: Array, share: float) -> Array:
    xp = namespace(w)
    sizes = xp.maximum(abs(w), _sizes(constraints, w, typical_size))
    margin = share * xp.minimum(sizes, constraints.upper - constraints.lower)
    return xp.minimum(xp.maximum(w, constraints.lower + margin), constraints.upper - margin)


def _evaluated(kkt: Kkt, w: Array, last: Iterate) -> Iterate:
    """F at w's point, for the items where that meets the rows. The others keep their last point."""
    constraints = kkt.constraints
    if not constraints.m:
        return kkt.evaluate(w, is_feasible=True)
    n = constraints.n
    slack = constraints.kkt_value(w, 0 * w[:, :n])[:, n:]
    excess = violations(slack, 0 * slack, constraints.lower[:, n:], constraints.upper[:, n:])
    terms = abs(constraints.sides) + abs(constraints.sides - slack) + typical_size(w[:, :n])
    is_met = largest(excess / terms) <= LIMITS[kkt.like.dtype].eps ** _NEAR
    if not is_met.any():
        return last
    x = namespace(w).where(is_met, w[:, :n], constraints.vectors(last.x))
    return kkt.evaluate(x, is_feasible=False)


def _stepped(memory: _Memory, system: System) -> tuple[_Memory, Array, Array]:
    """The next memory, its point on the face where it seems to be headed, and the items that have come near."""
    kkt = memory.kkt
    constraints = kkt.constraints
    n = constraints.n
    point = memory.point
    xp = namespace(point.w)

    def value_at(w: Array, iterate: Iterate) -> Array:
        away = system.times(w[:, :n] - constraints.vectors(iterate.x))
        return constraints.kkt_value(w, constraints.vectors(iterate.fx) + away)

    sizes = _sizes(constraints, point.w, entry_sizes)
    q = constraints.vectors(memory.iterate.fx) - system.times(constraints.vectors(memory.iterate.x))
    *changes, terms = system.each(interior_step, q, *point, sizes)
    # A row whose unknown a bound holds is as steep as its barrier, and a change of its value costs little.
    barrier = point.z_lower / (point.w - constraints.lower) + point.z_upper / (constraints.upper - point.w)
    weights = xp.where(constraints.lower < constraints.upper, 1 / (terms + barrier * sizes), 0.0)

    def error_at(point: _Point, iterate: Iterate) -> Array:
        return length(weights * (value_at(point.w, iterate) - point.z_lower + point.z_upper))

    errors = (*memory.errors[1 - _REMEMBERED :], error_at(point, memory.iterate))
    worst_error = largest(xp.concatenate(errors, 1))
    share = memory.active * 1.0
    for _ in range(_BACKTRACKS):
        trial = _Point(*(part + share * change for part, change in zip(point, changes, strict=True)))
        iterate = _evaluated(kkt, trial.w, memory.iterate)
        bound = xp.maximum(2 * worst_error, share * length(changes[0] / sizes) / 2)
        is_refused = memory.active & ~(error_at(trial, iterate) <= bound)
        if not is_refused.any() or is_late():
            break
        share = xp.where(is_refused, share / 2, share)
    if is_refused.any():
        trial = _Point(*(xp.where(is_refused, old, new) for old, new in zip(point, trial, strict=True)))
        iterate = kkt.chosen(is_refused, memory.iterate, iterate)

    value = value_at(trial.w, iterate) / terms
    slack = xp.where(value > 0, trial.w - constraints.lower, constraints.upper - trial.w) / sizes
    natural = xp.minimum(abs(value), slack)
    has_gained = length(natural) < _GAIN * memory.least
    least = xp.where(has_gained, length(natural), memory.least)
    stall_count = (memory.stall_count + 1) * ~has_gained
    is_near = largest(natural) <= LIMITS[kkt.like.dtype].eps ** _NEAR
    goes_on = ~is_near & (stall_count < _PATIENCE) & (largest(abs(changes[0])) > 0)
    active = memory.active & ~is_refused & goes_on
    guess = xp.where(slack < abs(value), xp.where(value > 0, constraints.lower, constraints.upper), trial.w)
    drift = memory.drift + float((abs(trial.w - point.w) / sizes).max())
    kept = (system, drift) if drift < _DRIFT and not stall_count.any() else (None, 0.0)
    moved = _Memory(kkt, memory.steps + 1, active, trial, iterate, errors, least, stall_count, *kept)
    return moved, guess, largest(natural) <= _WORTH_FINISHING
