"""Decides, per item, whether a solve has converged or cannot. Each status has one rule."""

import math

import numpy as np
import torch

from ..methods import Evidence, State
from ._candidate import Candidate
from ._checkup import Checkup, Record
from ._setup import Setup
from ._status import CONVERGED, DIVERGED, INFEASIBLE, NONFINITE, PRECISION, RUNNING, STALLED, STATUSES, TIME_LIMIT

_LAST_HOPE = 1100  # Newton steps have had their turn by then, so a point that has not moved will not


def is_infeasible(check: Checkup) -> np.ndarray:
    """There is a proof: the set is empty, or an affine F has no solution in it. A given `tol` may still be met."""
    is_met = check.tol is not None and check.residual <= check.tol
    return check.is_set_empty | (check.found.is_infeasible & ~np.asarray(is_met))


def is_converged(check: Checkup) -> np.ndarray:
    """The residual is within `tol`. Without one, every coordinate is accurate, and not by rounding alone."""
    if check.tol is not None:
        return check.is_finite & (check.residual <= check.tol) & ~check.is_below_rounding
    return ((check.found.is_solved & check.is_finite) | check.is_accurate) & ~check.is_illusory


def is_diverged(check: Checkup) -> np.ndarray:
    """The iterates are near overflow, or so far out that rounding hides F, or stuck where F pushes without end."""
    return check.is_blown | check.is_illusory | (check.is_idle & check.record.escapes)


def is_nonfinite(check: Checkup) -> np.ndarray:
    """F or the projection gave NaN or infinity."""
    return ~check.is_finite


def is_at_precision(check: Checkup) -> np.ndarray:
    """The point is near a solution, and rounding keeps it from meeting the tolerance."""
    return check.is_below_rounding | (check.review.is_at_rounding & (check.tol is not None or check.k >= _LAST_HOPE))


def is_stalled(check: Checkup) -> np.ndarray:
    """The iterates no longer move, at a point that is no solution."""
    return check.review.is_frozen & (check.k >= _LAST_HOPE)


# The first rule that holds decides. The loop itself ends a solve with MAX_ITER, TIME_LIMIT or STOPPED.
RULES = {
    INFEASIBLE: is_infeasible,
    CONVERGED: is_converged,
    DIVERGED: is_diverged,
    NONFINITE: is_nonfinite,
    PRECISION: is_at_precision,
    STALLED: is_stalled,
}
_WITHOUT_ANSWER = np.isin(np.arange(len(STATUSES)), [INFEASIBLE, DIVERGED, NONFINITE])


class Judge:
    """Keeps each item's status and answer. A running item holds its best point so far."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self.record = setup, Record(setup.start)
        count = len(self.record.mark)
        self.status, self.iterations = np.full(count, RUNNING), np.zeros(count, int)
        self.x, self.fx, self.residual = setup.start, setup.start, np.full(count, math.nan)
        self.evidence: Evidence | None = None  # where it `holds`, it has the answer's multipliers

    @property
    def done(self) -> bool:
        return bool(self.status.all())

    @property
    def is_sound(self) -> np.ndarray:
        """Whether an item's point is, or is on the way to, a solution."""
        return ~_WITHOUT_ANSWER[self.status] & ((self.status == CONVERGED) | ~self.record.escapes)

    def check(self, k: int, state: State, point: Candidate, ending: int = RUNNING) -> None:
        running = self.status == RUNNING
        check = Checkup(self.setup, self.record, k, state, point, running)
        status = np.full_like(self.status, ending)
        undecided = running & check.is_eventful
        for code, rule in RULES.items():
            if not undecided.any():
                break
            status[holds := undecided & rule(check)] = code
            undecided &= ~holds
        self._keep_answers(check, status, running)
        self.iterations[running], self.status[running] = k, status[running]
        self.setup.structure.running, self.setup.structure.evidence = self.status == RUNNING, None

    def _keep_answers(self, check: Checkup, status: np.ndarray, running: np.ndarray) -> None:
        is_final = (status != RUNNING) & (status != TIME_LIMIT)
        is_better = ~_WITHOUT_ANSWER[status] & (is_final | (check.residual < self.residual))
        keep, point = running & (is_better | np.isnan(self.residual)), check.point
        if keep.all() and check.is_finite.all():
            self.x, self.fx = point.x, point.fx
        elif keep.any():
            chosen = self.record.on_device(keep) & self.setup.vi.norm(point.x).isfinite()
            self.x, self.fx = torch.where(chosen, point.x, self.x), torch.where(chosen, point.fx, self.fx)
        self.residual[keep] = check.residual[keep]
        if (new := self.setup.structure.evidence) and (ended := keep & (status == CONVERGED)).any():
            holds = new.holds & torch.tensor(ended[:, None], device=new.holds.device)
            old = self.evidence or new._replace(holds=holds)
            self.evidence = new._replace(w=torch.where(holds, new.w, old.w), holds=holds | old.holds)
