"""Newton's method on a polyhedron (Josephy, 1979), under a watchdog (Chamberlain et al., 1982).

Each step solves the affine problem of the linearised F. At first every step is taken, even if the residual rises. If
no new best point comes of that, the watchdog goes back to the best one. From there on a proximal term shortens the
steps, and each must pass a test (Monteiro and Svaiter, 2012).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from ...._lcp import LIMITS, Limits, error_at
from ...._linalg import TINY, Array, Jacobians, largest, length, namespace, typical_size
from ..._parts import VI, PrimalDual, Recession
from ._kkt import Kkt, Point
from ._stage import Handover, Iterate, Origin, Progress, Stage
from ._subproblem import Effort, newton_point, recession_along
from ._updates import Model, is_slope_confirmed, updated

_MOST_STEPS = 100
_WATCHDOG_STEPS = 12  # full steps without a sufficient decrease
_DAMPED_STEPS = 10  # and damped ones
_PATIENCE_AT_ROUNDING = 3  # likewise, once the error is accepted
_SUFFICIENT_DECREASE = 0.9
_RELATIVE_ERROR = 0.5  # of the proximal term: the linearisation error that a damped step may have
_REGULARISATION_FACTOR = 4.0
_OUTLIER = 10.0  # typical sizes: a larger unknown adds to the point's size only as far as it moves
_NEARLY_LINEAR = 1e-3  # of the predicted change: with a smaller error the next step needs no proximal term
_REUSE_BELOW = 0.1  # a Jacobian serves again after a step that leaves less of the residual
_BACKTRACKS = (0.5, 0.5, 0.1, 0.01)  # toward x, while F is not finite


class _Watchdog(NamedTuple):
    """Per item."""

    best: Point
    stall_count: Array  # steps since the last sufficient decrease
    is_damped: Array
    regularisation: Array


class _Memory(NamedTuple):
    kkt: Kkt
    steps: int
    active: Array
    iterate: Iterate
    point: Point
    model: Model
    watchdog: _Watchdog
    error: Array  # the point's backward error
    peak: Array  # the largest size that each unknown has had
    effort: Effort
    guess: Array | None  # of the first subproblem's solution
    certificate: Array | None = None
    recession: Recession | None = None


@dataclass(frozen=True)
class JosephyNewton(Stage):
    jacobians: Jacobians
    name: str = "newton"
    origin: Origin = Origin.BEST
    effort: Effort = Effort.FULL

    @property
    def kind(self) -> object:
        return JosephyNewton, self.effort

    def start(self, vi: VI, given: Handover) -> _Memory | Iterate:
        """If there is no Jacobian, the point itself."""
        point = given.point.evaluated(vi)
        kkt = Kkt.at(vi, self.jacobians, point)
        system = kkt and kkt.linearised(point)
        if kkt is None or system is None:
            return point
        first = kkt.point(point)
        active = kkt.mask(given.wanted)
        zeros = namespace(first.w).zeros_like(first.residual)
        watchdog = _Watchdog(first, zeros, zeros > 0, zeros)
        peak = abs(first.w[:, : kkt.constraints.n])
        return _Memory(
            kkt,
            0,
            active,
            point,
            first,
            Model(system, system),
            watchdog,
            zeros + math.inf,
            peak,
            self.effort,
            given.guess,
        )

    def step(self, vi: VI, memory: _Memory | Iterate, is_running: np.ndarray | None) -> Progress:
        if isinstance(memory, Iterate):
            return Progress(self, memory, None, is_over=True)
        if is_running is not None:
            memory = memory._replace(active=memory.active & memory.kkt.mask(is_running))
        memory, is_check_due = _newton_step(memory)
        if memory.steps < _MOST_STEPS and memory.active.any():
            best = memory.watchdog.best
            iterate = memory.iterate if is_check_due or best is memory.point else memory.kkt.iterate(best)
            return Progress(self, iterate, memory, is_check_due=is_check_due)

        holds = memory.error <= LIMITS[memory.kkt.like.dtype].accepted
        point = memory.point
        iterate = memory.iterate
        if not holds.all():
            point = point.where(holds, memory.watchdog.best)
            iterate = memory.kkt.iterate(point)
        found = PrimalDual(
            memory.model.last_exact,
            point.w,
            holds,
            memory.peak,
            self.jacobians.traced,
            memory.certificate,
            memory.recession,
        )
        is_setback = self.effort is Effort.PIVOTS and vi._structure.is_projection_costly and not holds.any()
        return Progress(self, iterate, None, is_over=True, may_have_solved=not is_setback, primal_dual=found)


class _Trial(NamedTuple):
    iterate: Iterate
    point: Point
    is_defined: Array  # whether the subproblem was solved, and F is finite at its solution
    move: Array
    predicted_change: Array
    linearisation_error: Array  # F(x+) - F(x) - J (x+ - x)


def _newton_step(memory: _Memory) -> tuple[_Memory, bool]:
    """The next memory, and whether the loop should look at the new point."""
    limits = LIMITS[memory.kkt.like.dtype]
    before, trial = _trial(memory, limits)
    after, is_taken = _moved(before, trial, limits)
    if memory.effort is Effort.PIVOTS:
        has_decreased = trial.point.residual < _SUFFICIENT_DECREASE * before.point.residual
        after = after._replace(active=after.active & trial.is_defined & has_decreased)
    after = _watched(before, after, trial, is_taken)
    if after.active.any():
        after = after._replace(model=_next_model(before, after, trial))
    else:
        after = _confirmed(before, after, limits)
    return after, _is_check_due(after, trial, is_taken)


def _moved(memory: _Memory, trial: _Trial, limits: Limits) -> tuple[_Memory, Array]:
    """The memory at the trial point, for the items that take it, and which those are."""
    peak = namespace(memory.peak).maximum(memory.peak, abs(memory.point.w[:, : memory.kkt.constraints.n]))
    error = error_at(memory.model.last_exact, trial.point.w, trial.point.f, peak, limits)
    is_settled = (memory.error <= limits.settled) | (memory.watchdog.stall_count >= _PATIENCE_AT_ROUNDING)
    was_accurate = (memory.error <= limits.accepted) & is_settled
    is_taken = trial.is_defined & ~(memory.watchdog.is_damped | was_accurate)
    point = trial.point
    iterate = trial.iterate
    if not is_taken.all():
        is_more_accurate = (error <= limits.accepted) & (error < memory.error)
        is_acceptable = trial.is_defined & _is_acceptable(trial, memory) & ~was_accurate
        is_taken = is_taken | is_more_accurate | is_acceptable  # a failed subproblem stays at a point that may hold
        point = point.where(is_taken, memory.point)
        iterate = memory.kkt.iterate(point)
        error = namespace(error).where(is_taken, error, memory.error)
    # An accepted error is rounding, if a step with the exact Jacobian halves neither it nor the residual.
    has_gained = (error < 0.5 * memory.error) | (point.residual < 0.5 * memory.point.residual)
    is_updated = memory.model.system is not memory.model.last_exact
    goes_on = (error > limits.aim) & (~was_accurate | has_gained | is_updated)
    moved = memory._replace(
        steps=memory.steps + 1, active=memory.active & goes_on, iterate=iterate, point=point, error=error, peak=peak
    )
    return moved, is_taken


def _next_model(before: _Memory, after: _Memory, trial: _Trial) -> Model:
    kkt = after.kkt
    model = after.model
    if kkt.vi._structure.coefficients:
        return model
    is_slow = after.active & ~(after.point.residual < _REUSE_BELOW * before.point.residual)
    if not is_slow.any() and not after.watchdog.is_damped.any():
        return updated(model, trial.move * after.active, trial.linearisation_error)
    if model.system is model.last_exact and (after.point.w == before.point.w).all() and not model.system.is_sparse:
        return model
    system = kkt.linearised(after.iterate) or model.system
    return Model(system, system)


def _confirmed(before: _Memory, after: _Memory, limits: Limits) -> _Memory:
    """An error that was measured with too steep a Jacobian may be far greater. Then those items go on."""
    kkt = after.kkt
    is_accurate = after.error <= limits.accepted
    if kkt.vi._structure.coefficients or not is_accurate.any():
        return after
    x = after.point.w[:, : kkt.constraints.n]
    if is_slope_confirmed(kkt.vi, after.model.last_exact, x, after.point.f, after.peak, kkt.like):
        return after
    system = kkt.linearised(after.iterate)
    if system is None:
        return after._replace(error=after.error + math.inf)
    error = namespace(is_accurate).where(
        is_accurate, error_at(system, after.point.w, after.point.f, after.peak, limits), after.error
    )
    return after._replace(active=is_accurate & (error > limits.accepted), model=Model(system, system), error=error)


def _trial(memory: _Memory, limits: Limits) -> tuple[_Memory, _Trial]:
    """Solves the subproblem and evaluates F. The memory gains the certificate, if the first subproblem has one."""
    kkt = memory.kkt
    n = kkt.constraints.n
    point = memory.point
    system = memory.model.system
    xp = namespace(point.w)
    regularisation = memory.watchdog.regularisation
    start = memory.guess if memory.steps == 0 else point.w
    found = newton_point(system, point, start, regularisation, memory.effort, memory.steps == 0, limits)
    if found.certificate is not None:
        recession = recession_along(kkt, system, point, found.certificate)
        active = memory.active & ~kkt.mask(recession.is_linear)
        memory = memory._replace(active=active, certificate=found.certificate, recession=recession)

    is_solved = memory.active & (found.error <= 1e3 * limits.accepted)
    w = found.w if is_solved.all() else xp.where(is_solved, found.w, point.w)
    is_feasible = not kkt.constraints.m or not (is_solved & (found.error > limits.aim)).any()
    iterate = kkt.evaluate(w, is_feasible)
    new = kkt.point(iterate, w)
    is_finite = new.residual < math.inf
    for share in _BACKTRACKS:
        if is_finite.all():
            break
        w = xp.where(is_finite, w, point.w + share * (w - point.w))
        iterate = kkt.evaluate(w, is_feasible)
        new = kkt.point(iterate, w)
        is_finite = new.residual < math.inf

    move = new.w[:, :n] - point.w[:, :n]
    predicted = system.times(move)
    return memory, _Trial(iterate, new, is_solved & is_finite, move, predicted, new.f - point.f - predicted)


def _is_acceptable(trial: _Trial, memory: _Memory) -> Array:
    """A sufficient decrease, or the relative error test of Monteiro and Svaiter."""
    has_decreased = trial.point.residual < _SUFFICIENT_DECREASE * memory.point.residual
    proximal_term = memory.watchdog.regularisation * length(trial.move)
    return has_decreased | (length(trial.linearisation_error) < _RELATIVE_ERROR * proximal_term)


def _watched(before: _Memory, after: _Memory, trial: _Trial, is_taken: Array) -> _Memory:
    """The watchdog's part. It sends an item back to its best point, damps its steps, or gives it up."""
    watchdog = before.watchdog
    point = after.point
    has_decreased = point.residual < _SUFFICIENT_DECREASE * watchdog.best.residual
    if has_decreased.all() and not watchdog.is_damped.any():
        return after._replace(watchdog=_Watchdog(point, 0 * watchdog.stall_count, *watchdog[2:]))

    where = namespace(point.w).where
    best = point.where(point.residual < watchdog.best.residual, watchdog.best)
    stall_count = where(has_decreased, 0, watchdog.stall_count + 1)
    is_lost = ~watchdog.is_damped & (~is_taken | (stall_count >= _WATCHDOG_STEPS))
    goes_back = after.active & is_lost & (after.error > LIMITS[after.kkt.like.dtype].accepted)
    if goes_back.any():
        point = best.where(goes_back, point)
        after = after._replace(
            iterate=after.kkt.iterate(point), point=point, error=where(goes_back, math.inf, after.error)
        )

    active = after.active & ~(watchdog.is_damped & (stall_count >= _DAMPED_STEPS))
    is_damped = (watchdog.is_damped | goes_back) & active
    regularisation = where(
        is_damped, _regularisation(watchdog.regularisation, point, trial, is_taken & ~goes_back), 0.0
    )
    return after._replace(
        active=active, watchdog=_Watchdog(best, where(goes_back, 0, stall_count), is_damped, regularisation)
    )


def _regularisation(last: Array, point: Point, trial: _Trial, has_succeeded: Array) -> Array:
    """Lighter after a success. After a failure, at least so heavy that it allows a move of only the point's size."""
    xp = namespace(last)
    expected_change = length(trial.predicted_change) + last * length(trial.move)
    is_linear = length(trial.linearisation_error) <= _NEARLY_LINEAR * expected_change
    lighter = xp.where(is_linear, 0.0, last / _REGULARISATION_FACTOR)
    x = point.w[:, : trial.move.shape[1]]
    size = length(xp.minimum(abs(x), _OUTLIER * typical_size(x) + abs(trial.move)))
    heavier = xp.maximum(_REGULARISATION_FACTOR * last, point.residual / xp.where(size > 0, size, 1.0) + TINY)
    return xp.where(has_succeeded, lighter, heavier)


def _is_check_due(memory: _Memory, trial: _Trial, is_taken: Array) -> bool:
    """At a root that is singular, or zero, the backward error stays large while the steps vanish."""
    tol = memory.kkt.vi._structure.tol
    if tol is not None:
        return bool((memory.active & (memory.point.residual <= tol)).any())
    if memory.kkt.constraints.m:  # an item that the loop settled meanwhile would lack its multipliers
        return False
    eps = torch.finfo(memory.kkt.like.dtype).eps
    is_inaccurate = memory.active & (memory.error > eps**0.25)
    if not is_inaccurate.any():
        return False
    sizes = abs(memory.point.w[:, : trial.move.shape[1]]) + largest(memory.peak).clip(0, 1)
    is_still = largest(abs(trial.move) - eps**0.5 * sizes) <= 0
    return bool((is_inaccurate & is_taken & is_still).any())
