"""Each item's status and answer."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._conic import Run
from ..._linalg import like_array, namespace
from ...methods import PrimalDual
from .._problem import Flat
from ._candidate import Candidate, candidate_at
from ._history import History, on_device, read
from ._measurements import Measurements
from ._status import CONVERGED, DIVERGED, INFEASIBLE, MAX_ITER, NOISY, NONFINITE, STATUSES, STOPPED
from ._uphill import is_uphill

_CODES = np.arange(len(STATUSES))
_HAS_NO_SOLUTION = np.isin(_CODES, [INFEASIBLE, DIVERGED, NONFINITE])
_RETURNS_LAST_POINT = np.isin(_CODES, [CONVERGED, MAX_ITER, STOPPED, NOISY])  # the others return the best one


class Outcome(NamedTuple):
    """A running item holds its best point so far."""

    status: np.ndarray
    iterations: np.ndarray
    x: Tensor
    fx: Tensor
    residuals: Tensor  # of each entry
    residual: np.ndarray
    primal_dual: PrimalDual | None  # where it `holds`, it has the answer's multipliers
    direction: Tensor  # in which an item without a solution runs off, as far as that is known, and else zeros
    on_cones: Run | None = None  # if it has found every item's answer

    def is_sound(self, history: History) -> np.ndarray:
        """Whether an item's point is, or is on the way to, a solution."""
        is_sound = ~_HAS_NO_SOLUTION[self.status]
        if history.has_recession_direction is False:
            return is_sound
        return is_sound & ((self.status == CONVERGED) | np.logical_not(history.has_recession_direction))


def updated_outcome(
    problem: Flat, old: Outcome | None, measured: Measurements, status: np.ndarray, running: np.ndarray
) -> Outcome:
    point = measured.point
    iterations = np.full(len(status), measured.k)
    found = measured.report.primal_dual
    is_found = running & (status == CONVERGED) & (measured.report.holds if measured.report.on_cones else False)
    on_cones = measured.report.on_cones if is_found.all() else None
    if old is None:
        x = point.x
        if not measured.is_finite.all():
            x = torch.where(problem.vi.norm(x).isfinite(), x, problem.start)
        found = _only_where(found, status == CONVERGED)
        direction = _direction(problem, point, measured, status, x.new_zeros(()))
        return Outcome(status, iterations, x, point.fx, point.residuals, measured.residual, found, direction, on_cones)

    returns_last = _RETURNS_LAST_POINT[status]
    if measured.report.has_stages_left:  # a stage may be far from its goal until its last step
        returns_last = returns_last & (status != MAX_ITER)
    is_better = (measured.residual < old.residual) & ~measured.accuracy.is_false_convergence & ~_HAS_NO_SOLUTION[status]
    is_better = is_better | measured.accuracy.is_unresolved  # its residual is rounding, and may exceed the start's
    is_kept = running & (returns_last | is_better | np.isnan(old.residual)) & measured.is_finite
    is_kept = is_kept & np.logical_not(measured.is_uphill)
    return Outcome(
        status=np.where(running, status, old.status),
        iterations=np.where(running, iterations, old.iterations),
        x=_chosen(is_kept, point.x, old.x),
        fx=_chosen(is_kept, point.fx, old.fx),
        residuals=_chosen(is_kept, point.residuals, old.residuals),
        residual=np.where(is_kept, measured.residual, old.residual),
        primal_dual=_merged(_only_where(found, is_kept & (status == CONVERGED)), old.primal_dual),
        direction=_direction(problem, point, measured, np.where(running, status, CONVERGED), old.direction),
        on_cones=on_cones,
    )


def no_higher_than_start(problem: Flat, history: History, outcome: Outcome) -> Outcome:
    """An item that has not converged falls back on its start if f is lower there."""
    is_worse = is_uphill(problem, history, outcome.x, (outcome.status != CONVERGED) & (outcome.status != NOISY))
    if not is_worse.any():
        return outcome
    start = candidate_at(problem, history.trail.start, history.trail.first_value, None)
    return outcome._replace(
        x=_chosen(is_worse, start.x, outcome.x),
        fx=_chosen(is_worse, start.fx, outcome.fx),
        residuals=_chosen(is_worse, start.residuals, outcome.residuals),
        residual=np.where(is_worse, read(start.residual)[0], outcome.residual),
    )


def _direction(problem: Flat, point: Candidate, measured: Measurements, status: np.ndarray, old: Tensor) -> Tensor:
    """The certificate's direction if there is one, and else the way that the iterates have come."""
    if not _HAS_NO_SOLUTION[status].any():
        return old
    direction = torch.where(on_device(status == DIVERGED, point.x), point.x - problem.start, old)
    found = measured.report.primal_dual
    if found is None or found.certificate is None:
        return direction
    constraints = found.system.constraints
    certified = constraints.points(found.certificate[:, : constraints.n], point.x)
    is_certified = on_device(_HAS_NO_SOLUTION[status], point.x) & (certified != 0).any(-1, keepdim=True)
    return torch.where(is_certified, certified, direction)


def _chosen(is_new: np.ndarray, new: Tensor, old: Tensor) -> Tensor:
    if is_new.all():
        return new
    if not is_new.any():
        return old
    return torch.where(on_device(is_new, new), new, old)


def _only_where(found: PrimalDual | None, items: np.ndarray) -> PrimalDual | None:
    if found is None or items.all():
        return found
    if not items.any():
        return None
    return found._replace(holds=found.holds & like_array(items[:, None], found.holds))


def _merged(new: PrimalDual | None, old: PrimalDual | None) -> PrimalDual | None:
    if new is None or old is None:
        return new or old
    w = namespace(new.w).where(new.holds, new.w, like_array(old.w, new.w))
    return new._replace(w=w, holds=new.holds | like_array(old.holds, new.holds))
