"""What one check measures. The facts are per item and on the host. Each is worked out only if some item needs it."""

import functools
from typing import NamedTuple

import numpy as np
import torch

from ..._conic import Run
from ..._core import has_cut_work
from ...methods import PrimalDual, Report, State, relaxed
from .._problem import Flat
from ._accuracy import Accuracy, Check, against_own_terms, against_tol
from ._candidate import Candidate, candidate_at
from ._drowning import push_back
from ._history import History, on_device, read
from ._plateaus import tails_behind
from ._small_unknowns import has_moved, rescued, with_refusal
from ._uphill import is_uphill
from ._with_multipliers import (
    has_certificate,
    has_faint_row,
    is_solved,
    meets_all_rows,
    meets_cones,
    meets_rows,
    needs_probes,
)

# Beyond this a squared norm may overflow in the next steps.
_NEAR_OVERFLOW = {dtype: torch.finfo(dtype).max ** 0.5 / 100 for dtype in (torch.float32, torch.float64)}
_CLEAR = 10  # times the residual: a weaker push back may be rounding
_FAR = 1e6  # times the sizes of the start and of the residual
_LARGE = 10_000  # unknowns: among so many, some row is nearly always a little short at first


class Measurements(NamedTuple):
    k: int
    report: Report
    point: Candidate  # the one that was judged
    residual: np.ndarray
    is_finite: np.ndarray
    is_infeasible: np.ndarray  # the set is empty, or a certificate shows that there is no solution
    accuracy: Accuracy
    is_overflowing: np.ndarray | bool = False
    has_run_far: np.ndarray | bool = False  # and is out of patience there
    is_receding: np.ndarray | bool = False  # F has a recession direction, and the residual has stopped falling
    is_out_of_patience: np.ndarray | bool = False  # the residual has not fallen for as long as the method asks
    has_tol: bool = False
    was_at_rounding: np.ndarray | bool = False  # at the last review
    is_unfinished: np.ndarray | bool = False  # the method took it for a solution, but a small unknown has far to go
    is_uphill: np.ndarray | bool = False  # it is accurate, but f is higher there than at the start


def measure(
    problem: Flat, history: History, k: int, state: State, point: Candidate, report: Report, running: np.ndarray
) -> tuple[Measurements, History]:
    history = history._replace(first=history.first or (point.x, point.fx))
    measured, history = _measure(problem, history, k, state, point, report, running)
    if problem.structure.coefficients is None and problem.structure.tol is None:
        measured, history = _unless_on_tail(problem, measured, history, running)
    if problem.structure.objective is None or k == 0:
        return measured, history
    is_accurate = measured.accuracy.is_accurate
    uphill = is_uphill(problem, history, measured.point.x, running & is_accurate)
    return measured._replace(
        accuracy=measured.accuracy._replace(is_accurate=is_accurate & ~uphill), is_uphill=uphill
    ), history


def _unless_on_tail(
    problem: Flat, measured: Measurements, history: History, running: np.ndarray
) -> tuple[Measurements, History]:
    """A tail is remembered, since later stages would find a point of it that passes by chance."""
    accuracy = measured.accuracy
    if not (wanted := running & (accuracy.is_accurate | accuracy.is_false_convergence)).any():
        return measured, history
    vi = relaxed(problem.vi)
    x, fx, *_ = measured.point
    found = measured.report.primal_dual
    if found and history.tails is None and not has_faint_row(found, x, history.trail):
        return measured, history
    rows = (fx.abs() < torch.finfo(x.dtype).tiny) & (x != 0) & on_device(wanted, x)
    if tails := tails_behind(vi, x, rows):
        history = history._replace(tails=tails.joined(history.tails))
    if history.tails is None:
        return measured, history
    is_false = wanted & (read(history.tails.hold(vi, x))[0] > 0)
    accuracy = accuracy._replace(
        is_accurate=accuracy.is_accurate & ~is_false, is_false_convergence=accuracy.is_false_convergence | is_false
    )
    return measured._replace(accuracy=accuracy), history


def _measure(
    problem: Flat, history: History, k: int, state: State, point: Candidate, report: Report, running: np.ndarray
) -> tuple[Measurements, History]:
    infeasible = _is_shown_infeasible(problem, point, report, running)
    solved = is_solved(problem, point, report.primal_dual, history.trail, running)
    if report.on_cones and (problem.structure.tol is None or report.on_cones.is_local):
        solved, point, history = _on_cones(problem, history, point, report.on_cones, running)
    unfinished = solved & False
    if report.primal_dual and not problem.structure.coefficients and solved.any():
        solved, unfinished, point, history = _at_own_sizes(problem, history, point, report.primal_dual, solved, running)
    is_declared = problem.structure.coefficients is not None  # any other F may have been cut short too
    if solved.all() and (is_declared or not has_cut_work()):
        (residual,) = read(point.residual)
        return Measurements(k, report, point, residual, solved, infeasible, Accuracy.of(solved)), history

    norms = [problem.vi.norm(part) for part in (point.x, point.fx, history.trail.start, state.x)]
    residual, size, value_norm, first_size, raw_size = read(point.residual, *norms)
    is_finite = np.isfinite(residual + size + value_norm)
    is_open = running & is_finite & ~solved & ~unfinished & ~infeasible
    history = _with_point(problem, history, point, np.fmax(size, first_size), residual, k, report)
    history = _with_emptiness(problem, history, is_open, is_finite)
    if history.is_set_empty is not None:
        infeasible = infeasible | history.is_set_empty

    is_out_of_patience = k - history.residual.last_gain >= report.patience
    is_far = is_out_of_patience & (size > _FAR * (first_size + residual))
    is_last = is_out_of_patience & ~is_far & (not report.has_stages_left)
    check = Check(problem, k, point, residual, np.maximum(size, history.least_size), is_open & ~infeasible, is_last)
    accuracy, judged, history = _accuracy(check, history, report, solved, unfinished)
    if has_cut_work():  # a test on an unfinished projection shows nothing
        accuracy, judged = Accuracy.of(solved & is_declared), point
    if judged is not point:
        (residual,) = read(judged.residual)
    if is_far.any():
        is_far = is_far & ~(read(push_back(problem.vi, point.x))[0] > _CLEAR * residual)
    return Measurements(
        k,
        report,
        judged,
        residual,
        is_finite,
        infeasible,
        accuracy,
        is_overflowing=(raw_size >= _NEAR_OVERFLOW[point.x.dtype]) & (k > 0),
        has_run_far=is_far,
        is_receding=history.has_recession_direction & history.residual.is_stagnant(k),
        is_out_of_patience=is_out_of_patience,
        has_tol=problem.structure.tol is not None,
        was_at_rounding=history.was_at_rounding,
        is_unfinished=unfinished,
    ), history


def _on_cones(
    problem: Flat, history: History, point: Candidate, found: Run, running: np.ndarray
) -> tuple[np.ndarray, Candidate, History]:
    """Which items Newton's method on the standard form has solved, and at which point."""
    peak = found.point.program.tensor(found.peak).reshape(point.x.shape)
    history = history._replace(peak=torch.fmax(history.trail.peak, peak))
    if needs_probes(problem, found):
        return running & False, point, history
    passes = functools.partial(meets_cones, problem, found, history.trail)
    holds = found.holds[:, 0]
    solved = holds & passes(point.x, point.fx) if holds.any() else holds
    if problem.structure.tol is not None:
        return solved & (read(point.residual)[0] <= problem.structure.tol), point, history
    is_doubtful = running & ~solved & (holds | found.is_at_rounding[:, 0])
    if not is_doubtful.any() or found.is_local:
        return solved, point, history
    x, fx, is_rescued = rescued(relaxed(problem.vi), point.x, point.fx, history, is_doubtful, passes)
    return solved | is_rescued, candidate_at(problem, x, fx, found) if is_rescued.any() else point, history


def _at_own_sizes(
    problem: Flat, history: History, point: Candidate, found: PrimalDual, solved: np.ndarray, running: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Candidate, History]:
    """Newton's steps end once an unknown is small beside its earlier sizes. Which items are solved, and which go on."""
    is_doubtful = solved & running & ~meets_rows(found, point.x, point.fx)
    if not is_doubtful.any():
        return solved, is_doubtful, point, history
    peak = torch.fmax(history.trail.peak, found.system.constraints.points(found.peak, point.x))
    history = history._replace(peak=peak)
    passes = functools.partial(meets_all_rows, found)
    x, fx, is_rescued = rescued(problem.vi, point.x, point.fx, history, is_doubtful, passes)
    is_refused = is_doubtful & ~is_rescued
    is_unfinished = is_refused & has_moved(problem.vi, point.x, history)
    history = with_refusal(history, point.x, is_refused)
    return solved & ~is_refused, is_unfinished, candidate_at(problem, x, fx, found), history


def _accuracy(
    check: Check, history: History, report: Report, solved: np.ndarray, unfinished: np.ndarray
) -> tuple[Accuracy, Candidate, History]:
    tol = check.problem.structure.tol
    if report.noise is not None:
        is_accurate = check.is_open & (check.residual + read(report.noise)[0] <= (tol or 0))
        return Accuracy.of(is_accurate), check.point, history
    if report.on_cones and report.on_cones.is_local:
        return Accuracy.of(solved), check.point, history
    if tol is not None:
        accuracy, history = against_tol(check, history, tol)
        return accuracy, check.point, history
    holds = solved & False if report.holds is None else report.holds
    may_wait = check.point.x.shape[-1] > _LARGE and not (report.primal_dual or report.on_cones)
    accuracy, point, history = against_own_terms(check._replace(is_polished=holds, may_wait=may_wait), history)
    is_accurate = accuracy.is_accurate | solved
    # The method must learn that what it takes for a solution is none.
    is_false = accuracy.is_false_convergence | (holds & ~(is_accurate | unfinished | accuracy.is_unresolved))
    return accuracy._replace(is_accurate=is_accurate, is_false_convergence=is_false), point, history


def _is_shown_infeasible(problem: Flat, point: Candidate, report: Report, running: np.ndarray) -> np.ndarray:
    infeasible = running & False
    if problem.set.known_empty is not None:
        infeasible = infeasible | problem.set.known_empty.numpy(force=True)
    found = report.primal_dual
    if found is None or found.certificate is None:
        return infeasible
    is_proved = has_certificate(problem, point, found)
    if problem.structure.tol is not None:  # a given `tol` may be met without a solution
        is_proved = is_proved & ~(read(point.residual)[0] <= problem.structure.tol)
    return infeasible | is_proved


def _with_point(
    problem: Flat, history: History, point: Candidate, size: np.ndarray, residual: np.ndarray, k: int, report: Report
) -> History:
    gains = history.residual.updated(residual, k)
    if report.has_stages_left:  # the count begins when they have failed
        gains = gains._replace(last_gain=np.full(len(residual), k))
    recedes = history.has_recession_direction
    if report.primal_dual and report.primal_dual.recession:
        recedes = recedes | report.primal_dual.recession.exists
    return history._replace(
        peak=torch.fmax(history.trail.peak, point.x.abs()) if problem.structure.tol is None else point.x,
        least_size=np.fmax(history.least_size, np.minimum(size, 1)),
        is_step_fresh=history.is_step_fresh and not report.is_check_due,  # a stage may have moved the point far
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
