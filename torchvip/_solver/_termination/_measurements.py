"""What one check measures. The facts are per item and on the host. Each is worked out only if some item needs it."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._linalg import as_numpy
from ...methods import Report, State, local_step, natural_residual
from .._problem import Flat
from ._candidate import Candidate, has_certificate, is_solved, may_have_faded
from ._history import History, on_device, read
from ._probes import Probe, probe_at


class Tolerances(NamedTuple):
    """Without `tol`: what to reach, and what suffices once rounding has ended all progress."""

    strict: float
    loose: float


# On the relative residual |x - P(x - F(x) / L)| / |x|, with L measured at x, and then on each coordinate's own.
_IN_NORM = {torch.float32: Tolerances(1e-6, 1e-4), torch.float64: Tolerances(1e-12, 1e-8)}
_BY_COORDINATE = {torch.float32: Tolerances(2e-6, 2e-5), torch.float64: Tolerances(1e-10, 1e-8)}
_NEAR_OVERFLOW = {dtype: torch.finfo(dtype).max ** 0.45 for dtype in _IN_NORM}  # a squared norm is still finite


class Measurements(NamedTuple):
    k: int
    report: Report
    residual: np.ndarray
    is_finite: np.ndarray
    is_infeasible: np.ndarray  # the set is empty, or a certificate shows that there is no solution
    is_accurate: np.ndarray  # within `tol`, or without one in every coordinate
    is_false_convergence: np.ndarray  # accurate only because rounding hides F so far out, or because F fades
    is_overflowing: np.ndarray
    is_at_rounding: np.ndarray  # near a solution, and no nearer than at the last review
    is_tol_below_rounding: np.ndarray
    is_frozen: np.ndarray  # at the same point as at the last review
    is_receding: np.ndarray  # F has a recession direction, and the residual has stopped falling
    steps_without_gain: np.ndarray | int = 0
    has_tol: bool = False


class _Check(NamedTuple):
    """What the parts of a measurement share."""

    problem: Flat
    k: int
    point: Candidate
    size: np.ndarray  # of the point, or near zero of the earlier ones


def measure(
    problem: Flat, history: History, k: int, state: State, point: Candidate, report: Report, running: np.ndarray
) -> tuple[Measurements, History]:
    tol = problem.structure.tol
    found = report.primal_dual
    nobody = ~(running | True)
    if history.first is None:
        history = history._replace(first=(point.x, point.fx))
    assert history.first

    solved = nobody
    if found and tol is None and found.holds.any():
        solved = is_solved(problem, point, found, history.first[1])
    infeasible = nobody
    if problem.set.known_empty is not None:
        infeasible = infeasible | problem.set.known_empty.numpy(force=True)
    if found and found.certificate is not None:
        is_met = tol is not None and read(point.residual)[0] <= tol  # a given `tol` may be met without a solution
        infeasible = infeasible | (has_certificate(problem, point, found) & np.logical_not(is_met))
    # The backward error rules out a runaway, and an affine F cannot fade.
    is_beyond_doubt = problem.structure.coefficients is not None or problem.structure.is_projection_costly
    if found and not is_beyond_doubt and solved.any():
        is_beyond_doubt = not may_have_faded(point, found, history.first[1])
    if is_beyond_doubt and solved.all():
        (residual,) = read(point.residual)
        return Measurements(k, report, residual, solved, infeasible, solved, *[nobody] * 6), history

    vi = problem.vi
    norms = [vi.norm(point.x), vi.norm(point.fx), vi.norm(history.trail.start)]
    raw_norm = norms[0] if state.x is point.x else vi.norm(state.x)
    residual, size, value_norm, first_size, raw_size = read(point.residual, *norms, raw_norm)
    is_finite = np.isfinite(residual + size + value_norm)
    is_open = running & is_finite & ~solved & ~infeasible
    history = _with_point(history, point, np.fmax(size, first_size), residual, k, report, tol)
    history = _with_emptiness(problem, history, is_open, is_finite)
    if history.is_set_empty is not None:
        infeasible = infeasible | history.is_set_empty
    measurements = Measurements(
        k,
        report,
        residual,
        is_finite,
        infeasible,
        is_accurate=solved,
        is_false_convergence=nobody,
        is_overflowing=(raw_size >= _NEAR_OVERFLOW[point.x.dtype]) & (k > 0),
        is_at_rounding=nobody,
        is_tol_below_rounding=nobody,
        is_frozen=nobody,
        is_receding=history.has_recession_direction & history.residual.is_stagnant(k),
        steps_without_gain=k - history.residual.last_gain,
        has_tol=tol is not None,
    )
    check = _Check(problem, k, point, np.maximum(size, history.least_size))
    is_open = is_open & ~infeasible
    if report.is_check_due:  # a stage may have moved the point far
        history = history._replace(is_step_fresh=False)
    if report.noise is not None:
        return measurements._replace(is_accurate=is_open & (residual + read(report.noise)[0] <= (tol or 0))), history
    if tol is not None:
        return _against_tol(check, history, measurements, is_open, tol)
    measurements, history = _against_own_terms(check, history, measurements, is_open, solved & (not is_beyond_doubt))
    if found is None:
        return measurements, history
    is_refuted = as_numpy(found.holds)[:, 0] & ~measurements.is_accurate
    return measurements._replace(is_false_convergence=measurements.is_false_convergence | is_refuted), history


def _with_point(
    history: History,
    point: Candidate,
    size: np.ndarray,
    residual: np.ndarray,
    k: int,
    report: Report,
    tol: float | None,
) -> History:
    gains = history.residual.updated(residual, k)
    if report.has_stages_left:  # the count begins when they have failed
        gains = gains._replace(last_gain=np.full(len(residual), k))
    recedes = history.has_recession_direction
    if report.primal_dual and report.primal_dual.recession:
        recedes = recedes | report.primal_dual.recession.exists
    return history._replace(
        peak=torch.fmax(history.trail.peak, point.x.abs()) if tol is None else point.x,
        least_size=np.fmax(history.least_size, np.minimum(size, 1)),
        residual=gains,
        has_recession_direction=recedes,
    )


def _with_emptiness(problem: Flat, history: History, is_open: np.ndarray, is_finite: np.ndarray) -> History:
    """The set is asked once: when a check first leaves an item open, or if asking is costly, when a value is NaN."""
    empty = problem.set.empty
    if empty is None or history.is_set_empty is not None:
        return history
    if is_finite.all() and (problem.set.is_costly or not is_open.any()):
        return history
    return history._replace(is_set_empty=empty().numpy(force=True))


def _against_tol(
    check: _Check, history: History, measurements: Measurements, is_open: np.ndarray, tol: float
) -> tuple[Measurements, History]:
    is_within = measurements.is_finite & (measurements.residual <= tol)
    history = history._replace(error=history.error.updated(measurements.residual, check.k))
    review, history = _review(check, history, is_open & history.error.is_stagnant(check.k))
    is_below_rounding = _is_tol_below_rounding(check, is_open & is_within, tol)
    measurements = measurements._replace(
        is_accurate=is_within & ~is_below_rounding,
        is_at_rounding=review.is_at_rounding,
        is_tol_below_rounding=is_below_rounding,
        is_frozen=review.is_frozen,
    )
    return measurements, history


def _is_tol_below_rounding(check: _Check, is_within: np.ndarray, tol: float) -> np.ndarray:
    """Whether `tol` is met, but would not be if F moved by a rounding error. At a strict vertex it still is."""
    x, fx, *_ = check.point
    eps = torch.finfo(x.dtype).eps
    is_doubtful = is_within & (tol < 0.01 * eps * check.size)
    if not is_doubtful.any():
        return is_doubtful
    rounding = 4 * eps * x.abs()
    residuals = read(*(natural_residual(check.problem.vi, x, fx + change) for change in (rounding, -rounding)))
    return is_doubtful & ~(residuals.max(0) <= tol)


def _against_own_terms(
    check: _Check, history: History, measurements: Measurements, is_open: np.ndarray, may_fade: np.ndarray
) -> tuple[Measurements, History]:
    """The residual must be small in norm, and in each coordinate beside that coordinate's own terms."""
    dtype = check.point.x.dtype
    is_small = is_open
    if is_open.any():
        error, history = _relative_residual(check, history, is_open)
        is_small = is_open & (error <= _IN_NORM[dtype].strict)
        history = history._replace(error=history.error.updated(error, check.k))
    review, history = _review(check, history, is_open & history.error.is_stagnant(check.k))
    measurements = measurements._replace(is_at_rounding=review.is_at_rounding, is_frozen=review.is_frozen)
    is_accurate = review.is_at_rounding & review.is_loosely_accurate
    if not (is_small | is_accurate | may_fade).any():
        return measurements, history

    probe = review.probe or _probe(check, history)
    if is_small.any():
        is_accurate = is_accurate | (is_small & (read(probe.excess(_BY_COORDINATE[dtype].strict))[0] == 0))
    is_false = measurements.is_false_convergence
    if (is_accurate | may_fade).any():
        is_false = (is_accurate | may_fade) & (read(probe.has_faded())[0] > 0)
    if is_accurate.any():
        is_false = is_false | (is_accurate & (read(probe.is_runaway())[0] > 0))
    is_accurate = (measurements.is_accurate | is_accurate) & ~is_false
    return measurements._replace(is_accurate=is_accurate, is_false_convergence=is_false), history


def _probe(check: _Check, history: History) -> Probe:
    problem = check.problem
    coupled = problem.set.coupled
    if isinstance(coupled, Tensor):
        coupled = problem.layout.flatten(coupled.expand(problem.layout.shape))
    step = torch.ones_like(check.point.residual) if history.step is None else history.step
    return probe_at(problem.vi, check.point.x, check.point.fx, step, history.trail, coupled, problem.layout.size)


def _with_new_step(check: _Check, history: History, items: np.ndarray) -> History:
    x, fx, *_ = check.point
    size = on_device(np.where(check.size > 0, check.size, 1), x)
    step = local_step(check.problem.vi, x, fx, size, history.step if history.is_step_fresh else None)
    if not items.all():
        step = torch.where(on_device(items, x), step, 1 if history.step is None else history.step)
    return history._replace(step=step, is_step_fresh=check.problem.structure.tol is None)


def _scaled_residual(check: _Check, history: History) -> np.ndarray:
    """|x - P(x - F(x) / L)| / |x|."""
    x, fx, _, fixed_point_residual = check.point
    residual = natural_residual(check.problem.vi, x, fx, history.step)
    if fixed_point_residual is not None:
        residual = torch.maximum(residual, fixed_point_residual)
    (distance,) = read(residual)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(distance == 0, 0, distance / check.size)


def _relative_residual(check: _Check, history: History, is_open: np.ndarray) -> tuple[np.ndarray, History]:
    """L is measured anew whenever k has grown fourfold, and to confirm a pass."""
    k = check.k
    is_power_of_four = k > 1 and k.bit_count() == 1 and k.bit_length() % 2 == 1
    is_stale = is_open
    if history.is_step_fresh and not is_power_of_four:
        error = _scaled_residual(check, history)
        is_stale = is_open & (error <= _IN_NORM[check.point.x.dtype].strict)
        if not is_stale.any():
            return error, history
    history = _with_new_step(check, history, is_stale)
    return _scaled_residual(check, history), history


class _Review(NamedTuple):
    is_at_rounding: np.ndarray
    is_frozen: np.ndarray
    is_loosely_accurate: np.ndarray
    probe: Probe | None = None


def _review(check: _Check, history: History, is_stagnant: np.ndarray) -> tuple[_Review, History]:
    """The stagnation test, for the items whose error has not fallen for a while."""
    if not is_stagnant.any():
        return _Review(is_stagnant, is_stagnant, is_stagnant), history
    x = check.point.x
    history = _with_new_step(check, history, is_stagnant)
    error = _scaled_residual(check, history)
    loose = _IN_NORM[x.dtype].loose
    is_near = is_stagnant & (error <= loose)
    probe = None
    excess = np.ones_like(error)
    if check.problem.structure.tol is None and is_near.any():  # a weak coordinate may still be on its way
        probe = _probe(check, history)
        (excess,) = read(probe.excess(_BY_COORDINATE[x.dtype].loose))
        error = np.where(is_near, error + loose * excess, error)

    reviewed_x = check.problem.start if history.reviewed_x is None else history.reviewed_x
    (distance,) = read(check.problem.vi.norm(x - reviewed_x))
    is_stuck = is_stagnant & (error >= 0.9 * history.reviewed_error)
    is_frozen = is_stuck & (distance <= 4 * torch.finfo(x.dtype).eps * check.size)
    history = history._replace(
        reviewed_x=torch.where(on_device(is_stagnant, x), x, reviewed_x),
        reviewed_error=np.where(is_stagnant, error, history.reviewed_error),
        error=history.error._replace(last_gain=np.where(is_stagnant, check.k, history.error.last_gain)),
    )
    return _Review(is_stuck & is_near, is_frozen, excess == 0, probe), history
