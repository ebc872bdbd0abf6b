"""Whether a point without known multipliers is accurate, and whether rounding keeps it from becoming so."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...methods import local_step, natural_residual
from .._problem import Flat
from ._candidate import Candidate
from ._history import History, on_device, read
from ._probes import Probe, probe_at


class Tolerances(NamedTuple):
    """Without `tol`: what to reach, and what suffices once rounding has ended all progress."""

    strict: float
    loose: float


# On |x - P(x - F(x) / L)| / |x|, with L measured at x. It costs no evaluation, and says when to look at the rows.
_IN_NORM = {torch.float32: Tolerances(1e-6, 1e-4), torch.float64: Tolerances(1e-12, 1e-8)}
# On each row. First-order steps spread their error unevenly, so this is wider than the aim of a Newton step.
_BY_ROW = {torch.float32: Tolerances(2e-6, 2e-5), torch.float64: Tolerances(1e-10, 1e-8)}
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


class Accuracy(NamedTuple):
    is_accurate: np.ndarray  # within `tol`, or without one in every row
    is_false_convergence: np.ndarray  # it seems so only because rounding hides F, F fades, or F has a pole
    is_at_rounding: np.ndarray  # near a solution, and no nearer than at the last review
    is_frozen: np.ndarray  # at the same point as at the last review

    @classmethod
    def of(cls, is_accurate: np.ndarray) -> "Accuracy":
        nobody = is_accurate & False
        return cls(is_accurate, nobody, nobody, nobody)


def against_tol(check: Check, history: History, tol: float) -> tuple[Accuracy, History]:
    history = history._replace(error=history.error.updated(check.residual, check.k))
    reviewed, history = _review(check, history)
    return reviewed._replace(is_accurate=check.is_open & (check.residual <= tol)), history


def against_own_terms(check: Check, history: History) -> tuple[Accuracy, History]:
    if not check.is_open.any():
        return Accuracy.of(check.is_open), history
    dtype = check.point.x.dtype
    error, history = _relative_residual(check, history)
    reviewed, history = _review(check, history._replace(error=history.error.updated(error, check.k)))
    is_small = check.is_open & (error <= _IN_NORM[dtype].strict)
    if not (is_small | reviewed.is_accurate).any():
        return reviewed, history

    probe = _probe(check, history)
    tol = _BY_ROW[dtype].strict
    is_accurate = reviewed.is_accurate | (is_small & (read(probe.excess(tol))[0] == 0))
    if not is_accurate.any():
        return reviewed, history
    is_doubtful = probe.has_faded(history.trail) | probe.is_drowned(history.trail) | probe.is_at_pole(tol)
    is_false = is_accurate & (read(is_doubtful)[0] > 0)
    return reviewed._replace(is_accurate=is_accurate & ~is_false, is_false_convergence=is_false), history


def _probe(check: Check, history: History) -> Probe:
    problem = check.problem
    coupled = problem.set.coupled
    if isinstance(coupled, Tensor):
        coupled = problem.layout.flatten(coupled.expand(problem.layout.shape))
    assert history.step is not None
    return probe_at(problem.vi, check.point.x, check.point.fx, history.step, history.trail.peak, coupled)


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
    is_power_of_four = k > 1 and k.bit_count() == 1 and k.bit_length() % 2 == 1
    is_stale = check.is_open
    if history.is_step_fresh and not is_power_of_four:
        error = _scaled_residual(check, history)
        is_stale = check.is_open & (error <= _IN_NORM[check.point.x.dtype].strict)
        if not is_stale.any():
            return error, history
    history = _with_new_step(check, history, is_stale)
    return _scaled_residual(check, history), history


def _review(check: Check, history: History) -> tuple[Accuracy, History]:
    """For the items whose error has not fallen for a while. If they are stuck, the loose tolerances suffice."""
    is_stagnant = check.is_open & history.error.is_stagnant(check.k)
    if not is_stagnant.any():
        return Accuracy.of(is_stagnant), history
    x = check.point.x
    history = _with_new_step(check, history, is_stagnant)
    error = _scaled_residual(check, history)
    loose = _IN_NORM[x.dtype].loose
    is_near = is_stagnant & (error <= loose)
    excess = np.ones_like(error)
    if check.problem.structure.tol is None and is_near.any():  # a weak row may still be on its way
        (excess,) = read(_probe(check, history).excess(_BY_ROW[x.dtype].loose))
        error = np.where(is_near, error + loose * excess, error)

    reviewed_x = check.problem.start if history.reviewed_x is None else history.reviewed_x
    (has_moved,) = read(
        check.problem.vi.norm(((x - reviewed_x).abs() - _AT_REST * torch.finfo(x.dtype).eps * x.abs()).relu())
    )
    is_stuck = is_stagnant & (error >= _LEAST_GAIN * history.reviewed_error)
    history = history._replace(
        reviewed_x=torch.where(on_device(is_stagnant, x), x, reviewed_x),
        reviewed_error=np.where(is_stagnant, error, history.reviewed_error),
        error=history.error._replace(last_gain=np.where(is_stagnant, check.k, history.error.last_gain)),
    )
    is_at_rounding = is_stuck & is_near
    return Accuracy.of(is_at_rounding & (excess == 0))._replace(
        is_at_rounding=is_at_rounding, is_frozen=is_stuck & (has_moved == 0)
    ), history
