"""Whether a point without known multipliers is accurate, and whether rounding keeps it from becoming so."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._lcp import LIMITS
from ...methods import local_step, measured_step, natural_residual
from .._problem import Flat
from ._candidate import Candidate, candidate_at
from ._drowning import drowning, further_out
from ._fading import balanced_rows, has_faded
from ._hidden_terms import with_hidden_terms
from ._history import History, on_device, read
from ._probes import ROUNDING, Probe, probe_at
from ._small_unknowns import rescued, with_refusal


class Tolerances(NamedTuple):
    """Without `tol`: what to reach, and what suffices once rounding has ended all progress."""

    strict: float
    loose: float


# On |x - P(x - F(x) / L)| / |x|, with L measured at x. It costs no evaluation, and says when to look at the rows.
_IN_NORM = {torch.float32: Tolerances(1e-6, 1e-4), torch.float64: Tolerances(1e-12, 1e-8)}
# On each row. First-order steps spread their error unevenly, so this is wider than the aim of a Newton step.
_BY_ROW = {
    torch.float32: Tolerances(2e-6, LIMITS[torch.float32].stalled),
    torch.float64: Tolerances(1e-10, LIMITS[torch.float64].stalled),
}
_CLOSE = {torch.float32: 1e-4, torch.float64: 1e-10}  # of |x|: a hundred times the distance that passes in norm
_BEYOND_AIM = 10  # the last Newton step of a projection gains at least so much
_CURVED = 4  # times the slope over that distance: a steeper secant shows curvature
_LEAST_GAIN = 0.9  # between two reviews: if more of the error is left, the item is stuck
_AT_REST = 4  # times eps |x|: a shorter move between two reviews is rounding


class Check(NamedTuple):
    """What the parts of a measurement share."""

    problem: Flat
    k: int
    point: Candidate
    residual: np.ndarray
    size: np.ndarray  # of the point, or near zero of the earlier ones
    is_open: np.ndarray  # the items to judge
    is_last: np.ndarray  # the solve gives them up unless they pass
    is_polished: np.ndarray | bool = False  # Newton's steps have taken them as near as rounding lets them
    may_wait: bool = False  # more steps cost less than a search for F's rounding, so that is left to a review


class Accuracy(NamedTuple):
    is_accurate: np.ndarray  # within `tol`, or without one in every row
    is_false_convergence: np.ndarray  # it seems so only because x has run off, F fades, or F has a pole
    is_unresolved: np.ndarray  # x has not run off, and meets every row, but the rounding of F's terms hides the rest
    may_improve: np.ndarray  # or those terms only excuse violations, which another stage may lessen
    is_at_rounding: np.ndarray  # near a solution, and no nearer than at the last review
    is_frozen: np.ndarray  # at the same point as at the last review

    @classmethod
    def of(cls, is_accurate: np.ndarray) -> "Accuracy":
        nobody = is_accurate & False
        return cls(is_accurate, nobody, nobody, nobody, nobody, nobody)


def against_tol(check: Check, history: History, tol: float) -> tuple[Accuracy, History]:
    history = history._replace(error=history.error.updated(check.residual, check.k))
    reviewed, history = _review(check, history)
    return reviewed._replace(is_accurate=check.is_open & (check.residual <= tol)), history


def against_own_terms(check: Check, history: History) -> tuple[Accuracy, Candidate, History]:
    """Also the point that was judged, in which unknowns that tend to zero may have been set to it."""
    if not check.is_open.any():
        return Accuracy.of(check.is_open), check.point, history
    x = check.point.x
    error, history = _relative_residual(check, history)
    reviewed, history = _review(check, history._replace(error=history.error.updated(error, check.k)))
    bound = _IN_NORM[x.dtype].strict + _rounding_of_step(check, history)
    is_near = (check.is_open & (error <= bound)) | reviewed.is_at_rounding
    if not is_near.any():
        return reviewed, check.point, history

    is_final = reviewed.is_at_rounding | check.is_polished
    tol = on_device(np.where(is_final, _BY_ROW[x.dtype].loose, _BY_ROW[x.dtype].strict), x)
    is_accurate, point, probe = _by_rows(check, history, is_near, tol, is_final | (not check.may_wait))
    if (is_short := reviewed.is_at_rounding & ~is_accurate).any():
        is_accurate = is_accurate | (is_short & (read(with_hidden_terms(probe, tol).excess(tol))[0] == 0))
    history = with_refusal(history, x, is_near & ~is_accurate)
    accuracy = _without_doubt(reviewed._replace(is_accurate=is_accurate), probe, history, tol)
    return accuracy, point, history._replace(was_at_rounding=history.was_at_rounding & ~accuracy.is_false_convergence)


def _rounding_of_step(check: Check, history: History) -> np.ndarray | float:
    """Of P(x - F(x) / L) beside x, where no further steps would lessen it. A long normal makes it large."""
    is_costly = check.problem.structure.is_projection_costly
    if not (is_costly or np.any(check.is_polished)):
        return 0.0
    x, fx, *_ = check.point
    limits = LIMITS[x.dtype]
    share = np.where(check.is_polished | is_costly, ROUNDING * limits.eps, 0)
    if is_costly:  # such a projection is a solve, and errs as one
        share = np.fmax(share, np.where(check.is_polished, limits.accepted, limits.aim / _BEYOND_AIM))
    assert history.step is not None
    (length,) = read(history.step * check.problem.vi.norm(fx))
    return np.fmin(share * length / np.where(check.size > 0, check.size, 1), limits.noise)


def _without_doubt(found: Accuracy, probe: Probe, history: History, tol: Tensor) -> Accuracy:
    """Rows that are met, or nearly, may be so only because F has faded, has a pole, or is drowned in rounding."""
    is_false = is_hidden = may_improve = found.is_accurate & False
    is_short = found.is_at_rounding & ~found.is_accurate
    if (found.is_accurate | is_short).any():
        is_faded = has_faded(probe, history.trail, lambda: balanced_rows(probe, tol))
        is_false = (found.is_accurate | is_short) & (read(is_faded)[0] > 0)
    if found.is_accurate.any():
        doubts = read(probe.is_at_pole(tol), *drowning(probe, history.trail))
        is_at_pole, is_hidden, may_improve = found.is_accurate & (doubts > 0)
        is_false = is_false | is_at_pole
    if (is_hidden | is_short).any():
        is_held, is_pulled = read(*further_out(probe, history.trail)) > 0
        is_false = is_false | (is_hidden & ~is_held) | (is_short & is_pulled)
    return found._replace(
        is_accurate=found.is_accurate & ~is_false & ~is_hidden,
        is_false_convergence=is_false,
        is_unresolved=is_hidden & ~is_false,
        may_improve=may_improve,
    )


def _by_rows(
    check: Check, history: History, wanted: np.ndarray, tol: Tensor, may_search: np.ndarray
) -> tuple[np.ndarray, Candidate, Probe]:
    """Which of the wanted items meet every row, at which point, and the probe there."""
    problem = check.problem
    point = check.point
    probe = _probe(check, history, point.x, point.fx)
    is_accurate = wanted & (read(probe.excess(tol))[0] == 0)
    if (is_accurate == wanted).all():
        return is_accurate, point, probe

    def passes(x: Tensor, fx: Tensor) -> np.ndarray:
        excess = _probe(check, history, x, fx).excess(tol)
        if point.fixed_point_residual is not None:
            excess = excess + (problem.vi.norm(x - problem.vi.fixed_point(x)) - 2 * point.fixed_point_residual).relu()
        return read(excess)[0] == 0

    x, fx, is_rescued = rescued(problem.vi, point.x, point.fx, history, wanted & ~is_accurate, passes, may_search)
    if not is_rescued.any():
        return is_accurate, point, probe
    return is_accurate | is_rescued, candidate_at(problem, x, fx, None), _probe(check, history, x, fx)


def _probe(check: Check, history: History, x: Tensor, fx: Tensor) -> Probe:
    problem = check.problem
    coupled = problem.set.coupled
    if isinstance(coupled, Tensor):
        coupled = problem.layout.flatten(coupled.expand(problem.layout.shape))
    assert history.step is not None
    if problem.set.l1_weights is not None and not problem.layout.total:
        weights = problem.layout.flatten(problem.set.l1_weights)
        return probe_at(problem.vi, x, fx, history.step, history.trail.peak, False, weights)
    return probe_at(problem.vi, x, fx, history.step, history.trail.peak, coupled)


def _with_new_step(check: Check, history: History, items: np.ndarray) -> History:
    x, fx, *_ = check.point
    size = on_device(np.where(check.size > 0, check.size, 1), x)
    step = local_step(check.problem.vi, x, fx, size, history.step if history.is_step_fresh else None)
    if not items.all():
        step = torch.where(on_device(items, x), step, 1 if history.step is None else history.step)
    return history._replace(step=step, is_step_fresh=check.problem.structure.tol is None)


def _scaled_residual(check: Check, history: History) -> np.ndarray:
    """|x - P(x - F(x) / L)| / |x|."""
    point = check.point
    residual = natural_residual(check.problem.vi, point.x, point.fx, history.step)
    if point.fixed_point_residual is not None:
        residual = torch.maximum(residual, point.fixed_point_residual)
    (distance,) = read(residual)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(distance == 0, 0, distance / check.size)


def _relative_residual(check: Check, history: History) -> tuple[np.ndarray, History]:
    """L is measured anew whenever k has grown fourfold, and to confirm a pass."""
    k = check.k
    dtype = check.point.x.dtype
    is_power_of_four = k > 1 and k.bit_count() == 1 and k.bit_length() % 2 == 1
    is_stale = check.is_open
    if history.is_step_fresh and not is_power_of_four:
        error = _scaled_residual(check, history)
        is_stale = check.is_open & (error <= _IN_NORM[dtype].strict)
        if not is_stale.any():
            return error, history
    guess = history.step if history.is_step_fresh else None
    history = _with_new_step(check, history, is_stale)
    error = _scaled_residual(check, history)
    passes = is_stale & (error <= _IN_NORM[dtype].strict)
    if not passes.any():
        return error, history
    history = _without_curvature(check, history, passes, guess)
    return _scaled_residual(check, history), history


def _without_curvature(check: Check, history: History, items: np.ndarray, guess: Tensor | None) -> History:
    """Far from the origin, the move that measures L is so long that F's curvature may pass for its slope."""
    x, fx, *_ = check.point
    assert history.step is not None
    step, _ = measured_step(check.problem.vi, x, fx, on_device(check.size, x), guess, _CLOSE[x.dtype])
    is_curved = on_device(items, x) & step.isfinite() & (step > _CURVED * history.step)
    return history._replace(step=step.where(is_curved, history.step))


def _review(check: Check, history: History) -> tuple[Accuracy, History]:
    """For the items whose error has not fallen for a while, and for those that have no other chance."""
    is_stagnant = check.is_open & (history.error.is_stagnant(check.k) | check.is_last)
    if not is_stagnant.any():
        return Accuracy.of(is_stagnant), history
    x = check.point.x
    history = _with_new_step(check, history, is_stagnant)
    error = _scaled_residual(check, history)
    loose = _IN_NORM[x.dtype].loose
    is_near = is_stagnant & (error <= loose)
    if check.problem.structure.tol is None and is_near.any():  # a weak row may still be on its way
        (excess,) = read(_probe(check, history, x, check.point.fx).excess(_BY_ROW[x.dtype].loose))
        error = np.where(is_near, error + loose * excess, error)

    reviewed_x = check.problem.start if history.reviewed_x is None else history.reviewed_x
    (has_moved,) = read(
        check.problem.vi.norm(((x - reviewed_x).abs() - _AT_REST * torch.finfo(x.dtype).eps * x.abs()).relu())
    )
    is_stuck = is_stagnant & ((error >= _LEAST_GAIN * history.reviewed_error) | check.is_last)
    history = history._replace(
        reviewed_x=torch.where(on_device(is_stagnant, x), x, reviewed_x),
        was_at_rounding=np.where(is_stagnant, is_stuck & is_near, history.was_at_rounding),
        reviewed_error=np.where(is_stagnant, error, history.reviewed_error),
        error=history.error._replace(last_gain=np.where(is_stagnant, check.k, history.error.last_gain)),
    )
    reviewed = Accuracy.of(is_stuck & False)
    return reviewed._replace(is_at_rounding=is_stuck & is_near, is_frozen=is_stuck & (has_moved == 0)), history
