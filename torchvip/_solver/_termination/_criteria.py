"""One criterion for each status. Each is a function of the measurements alone."""

import numpy as np

from ._measurements import Measurements
from ._status import CONVERGED, DIVERGED, INFEASIBLE, MAX_ITER, NOISY, NONFINITE, PRECISION, STALLED, TIME_LIMIT

_FEWEST_BEFORE_STALL = 1100  # steps: a step length that has collapsed may take so long to recover


def is_infeasible(measured: Measurements) -> np.ndarray:
    """There is a proof: the set is empty, or an affine F has no solution in it."""
    return measured.is_infeasible


def is_converged(measured: Measurements) -> np.ndarray:
    """The residual is within `tol`. Without one, every row is accurate, and not by rounding alone."""
    return measured.accuracy.is_accurate & measured.is_finite


def is_diverged(measured: Measurements) -> np.ndarray:
    """The iterates are near overflow, or so far out that rounding hides F, or follow a recession direction."""
    runs_off = measured.is_overflowing | measured.accuracy.is_false_convergence | measured.is_receding
    runs_off = runs_off | (measured.has_run_far & np.logical_not(measured.was_at_rounding))
    found = measured.report.primal_dual
    has_linear_recession = found.recession.is_linear if found and found.recession else False
    return (runs_off & (not measured.report.has_stages_left)) | has_linear_recession


def is_nonfinite(measured: Measurements) -> np.ndarray:
    """F or the projection gave NaN or infinity. While stages remain, that counts only at the start."""
    return ~measured.is_finite & (measured.k == 0 or not measured.report.has_stages_left)


def is_noisy(measured: Measurements) -> np.ndarray:
    """F is noisy, and the mean of the iterates has settled."""
    return measured.is_finite & measured.report.is_noise_averaged_out


def is_at_precision(measured: Measurements) -> np.ndarray:
    """The point is near a solution, and rounding keeps it from meeting the tolerance."""
    may_give_up = measured.has_tol or (measured.k >= _FEWEST_BEFORE_STALL and not measured.report.has_stages_left)
    is_at_rounding = measured.accuracy.is_at_rounding & may_give_up
    is_at_rounding = is_at_rounding | (measured.was_at_rounding & measured.is_out_of_patience)
    # No stage gets nearer than factors do, but they may well get nearer than first-order steps.
    is_nearest = ~measured.accuracy.may_improve & (measured.report.holds is not None)
    is_last_word = is_nearest | (not measured.report.has_stages_left)
    return (is_at_rounding | (measured.accuracy.is_unresolved & is_last_word)) & np.logical_not(measured.is_uphill)


def is_stalled(measured: Measurements) -> np.ndarray:
    """The iterates rest at a point that is no solution, or all stages have failed and the steps gain nothing."""
    is_frozen = measured.accuracy.is_frozen & (measured.k >= _FEWEST_BEFORE_STALL)
    is_stuck = is_frozen | measured.is_out_of_patience
    return is_stuck & np.logical_not(measured.is_uphill) & (not measured.report.has_stages_left)


# The first that holds decides.
_CRITERIA = {
    INFEASIBLE: is_infeasible,
    CONVERGED: is_converged,
    DIVERGED: is_diverged,
    NONFINITE: is_nonfinite,
    NOISY: is_noisy,
    PRECISION: is_at_precision,
    STALLED: is_stalled,
}


def statuses(measured: Measurements, running: np.ndarray, otherwise: int) -> np.ndarray:
    """For the running items. `otherwise` is RUNNING, or the loop's own reason to end."""
    is_cut_short = otherwise == TIME_LIMIT
    if measured.report.noise is not None and otherwise in (MAX_ITER, TIME_LIMIT):
        otherwise = NOISY
    status = np.full(len(running), otherwise)
    undecided = running
    if is_cut_short:  # a projection that was cut short gives NaN
        undecided = running & (measured.is_finite | measured.is_infeasible)
    for code, criterion in _CRITERIA.items():
        holds = undecided & criterion(measured)
        status[holds] = code
        undecided = undecided ^ holds
        if not undecided.any():
            break
    return status
