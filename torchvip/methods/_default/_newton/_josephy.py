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

from ...._lcp import LIMITS, Limits, System, error_at
from ...._linalg import TINY, Array, length, namespace
from ..._parts import VI, PrimalDual
from ._jacobians import Jacobians
from ._kkt import Kkt, Point
from ._stage import Iterate, Origin, Progress, Stage
from ._subproblem import has_recession_direction, newton_point
from ._updates import Model, is_slope_confirmed, next_model

_MOST_STEPS = 100
_WATCHDOG_STEPS = 12  # full steps without a sufficient decrease
_DAMPED_STEPS = 10  # and damped ones
_SUFFICIENT_DECREASE = 0.9
_RELATIVE_ERROR = 0.5  # of the proximal term: the linearisation error that a damped step may have
_REGULARISATION_FACTOR = 4.0
_NEARLY_LINEAR = 1e-3  # of the predicted change: with a smaller error the next step needs no proximal term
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
    least_size: Array  # of the point, as the loop counts it
    certificate: Array | None = None
    has_recession_direction: np.ndarray | None = None


@dataclass(frozen=True)
class JosephyNewton(Stage):
    jacobians: Jacobians
    name: str = "newton"
    origin: Origin = Origin.BEST
    needs_pattern: bool = False  # it does nothing unless the Jacobian is sparse

    def start(self, vi: VI, point: Iterate, wanted: np.ndarray | None) -> _Memory | Iterate:
        """If there is no Jacobian, the point itself."""
        assert vi._structure.facets
        point = point.evaluated(vi)
        if self.needs_pattern and self.jacobians.pattern is None:
            return point
        matrix = self.jacobians.matrix(point)
        if matrix is None:
            return point
        system = System.of(matrix, vi._structure.facets)
        kkt = Kkt(vi, self.jacobians, system.constraints, point.x)
        first = kkt.point(point)
        active = kkt.mask(wanted)
        zeros = namespace(first.w).zeros_like(first.residual)
        watchdog = _Watchdog(first, zeros, zeros > 0, zeros)
        least_size = length(first.w).clip(0, 1)
        return _Memory(kkt, 0, active, point, first, Model(system, True), watchdog, zeros + math.inf, least_size)

    def step(self, vi: VI, memory: _Memory | Iterate, is_running: np.ndarray | None) -> Progress:
        if isinstance(memory, Iterate):
            return Progress(self, memory, None, is_over=True)
        if is_running is not None:
            memory = memory._replace(active=memory.active & memory.kkt.mask(is_running))
        with np.errstate(all="ignore"):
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
        found = PrimalDual(memory.model.system, point.w, holds, memory.certificate, memory.has_recession_direction)
        return Progress(self, iterate, None, is_over=True, primal_dual=found)


class _Trial(NamedTuple):
    iterate: Iterate
    point: Point
    is_defined: Array  # whether the subproblem was solved, and F is finite at its solution
    move: Array
    predicted_change: Array
    linearisation_error: Array  # F(x+) - F(x) - J (x+ - x)


def _newton_step(memory: _Memory) -> tuple[_Memory, bool]:
    """The next memory, and whether the loop should look at the new point."""
    kkt = memory.kkt
    limits = LIMITS[kkt.like.dtype]
    memory, trial = _trial(memory, limits)
    xp = namespace(trial.move)
    system = memory.model.system
    error = error_at(system, trial.point.w, trial.point.f, limits)
    is_more_accurate = (error <= limits.accepted) & (error < memory.error)

    watchdog = memory.watchdog
    was_accepted = memory.error <= limits.accepted
    is_taken = trial.is_defined & ~(watchdog.is_damped | was_accepted)
    if not is_taken.all():
        is_taken = is_taken | (trial.is_defined & (is_more_accurate | (_is_acceptable(trial, memory) & ~was_accepted)))
    point, iterate = trial.point, trial.iterate
    if not is_taken.all():
        point = point.where(is_taken, memory.point)
        error = xp.where(is_taken, error, memory.error)
        iterate = kkt.iterate(point)

    # Near the end of what rounding allows, an accepted error is as good as any.
    is_finished = (error <= limits.aim) | (was_accepted & ~(error < 0.5 * memory.error))
    watchdog, goes_back = _watched(watchdog, memory, trial, is_taken, point)
    if goes_back is not None:
        point = watchdog.best.where(goes_back, point)
        error = xp.where(goes_back, math.inf, error)
        iterate = kkt.iterate(point)
        is_finished = is_finished | (watchdog.is_damped & (watchdog.stall_count >= _DAMPED_STEPS))
    active = memory.active & ~is_finished

    model = memory.model
    if active.any():
        is_fast = ~active | (is_taken & (point.residual < model.reuse_below * memory.point.residual))
        has_moved = active & (is_taken if goes_back is None else is_taken | goes_back)
        model = next_model(kkt, model, iterate, trial.move * has_moved, trial.linearisation_error, is_fast)
    elif (error <= limits.accepted).any() and not is_slope_confirmed(kkt, model, point, iterate):
        # The error was measured with a Jacobian that is too large here, so it may be far greater.
        model = Model(kkt.linearised(iterate) or system, True)
        error = xp.where(error <= limits.accepted, error_at(model.system, point.w, point.f, limits), error)
        active = memory.active & (error > limits.accepted) & (watchdog.stall_count < _DAMPED_STEPS)

    memory = memory._replace(
        steps=memory.steps + 1, active=active, iterate=iterate, point=point, model=model, watchdog=watchdog, error=error
    )
    return memory, _is_check_due(memory, trial, is_taken)


def _trial(memory: _Memory, limits: Limits) -> tuple[_Memory, _Trial]:
    """Solves the subproblem and evaluates F. The memory gains the certificate, if the first subproblem has one."""
    kkt = memory.kkt
    n = kkt.constraints.n
    point = memory.point
    system = memory.model.system
    xp = namespace(point.w)
    regularisation = memory.watchdog.regularisation
    found = newton_point(system, point, regularisation if regularisation.any() else None, memory.steps == 0, limits)
    if found.certificate is not None:
        recedes = has_recession_direction(kkt, system, point, found.certificate)
        memory = memory._replace(certificate=found.certificate, has_recession_direction=recedes)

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


def _watched(
    watchdog: _Watchdog, memory: _Memory, trial: _Trial, is_taken: Array, point: Point
) -> tuple[_Watchdog, Array | None]:
    """The watchdog after this step, and the items that go back to their best point. None if all is well."""
    has_decreased = point.residual < _SUFFICIENT_DECREASE * watchdog.best.residual
    if has_decreased.all() and not watchdog.is_damped.any():
        return watchdog._replace(best=point, stall_count=0 * watchdog.stall_count), None

    where = namespace(point.w).where
    best = point.where(point.residual < watchdog.best.residual, watchdog.best)
    stall_count = where(has_decreased, 0, watchdog.stall_count + 1)
    is_lost = ~is_taken | (stall_count >= _WATCHDOG_STEPS)
    goes_back = memory.active & ~watchdog.is_damped & is_lost & (memory.error > LIMITS[memory.kkt.like.dtype].accepted)

    # With this weight the proximal term allows a move of about the point's size.
    origin = best.where(goes_back, point)
    size = length(origin.w[:, : trial.move.shape[1]])
    cautious = origin.residual / where(size > 0, size, 1.0)
    proximal_term = watchdog.regularisation * length(trial.move)
    is_linear = length(trial.linearisation_error) <= _NEARLY_LINEAR * (length(trial.predicted_change) + proximal_term)
    lighter = where(is_linear, 0.0, watchdog.regularisation / _REGULARISATION_FACTOR)
    heavier = namespace(size).maximum(_REGULARISATION_FACTOR * watchdog.regularisation, cautious + TINY)
    is_damped = watchdog.is_damped | goes_back
    regularisation = where(is_taken & ~goes_back, lighter, heavier) * (is_damped & memory.active)
    return _Watchdog(best, where(goes_back, 0, stall_count), is_damped, regularisation), goes_back


def _is_check_due(memory: _Memory, trial: _Trial, is_taken: Array) -> bool:
    """At a root that is singular, or zero, the backward error stays large while the steps vanish."""
    tol = memory.kkt.vi._structure.tol
    if tol is not None:
        return bool((memory.active & (memory.point.residual <= tol)).any())
    eps = torch.finfo(memory.kkt.like.dtype).eps
    is_inaccurate = memory.active & (memory.error > eps**0.25)
    if not is_inaccurate.any():
        return False
    is_still = length(trial.move) <= eps**0.5 * (length(memory.point.w) + memory.least_size)
    return bool((is_inaccurate & is_taken & is_still).any())
