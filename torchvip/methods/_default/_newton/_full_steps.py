"""Newton's method with no safeguard, for one tiny problem on a box. All its steps make one update.

At this size the watchdog's bookkeeping and autograd's fixed overhead cost more than F does. So this stage takes
differences and Broyden's update, in NumPy, and leaves the problem to the next stage at its first setback.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...._core import is_late
from ...._lcp import LIMITS, Constraints, System, by_active_set, error_at
from ...._linalg import Jacobians, entry_sizes
from ..._parts import VI, PrimalDual
from ._stage import Handover, Iterate, Origin, Progress, Stage
from ._updates import is_slope_confirmed

_LARGEST = 12  # unknowns
_MOST_STEPS = 15
_MOST_JACOBIANS = 3
_SETBACK = 0.7  # a step that leaves more of the residual ends the stage
_REUSE_BELOW = 0.3  # after one that leaves less, the Jacobian serves again
_SLACK = 10  # the terms at the solution may be so much larger than where the Jacobian was taken
_DIFFERENCE = 2.0**-24  # of an entry's size
_LIMITS = LIMITS[torch.float64]


def suits_full_steps(vi: VI, x: Tensor) -> bool:
    needs_jacobian = vi._structure.is_box and vi._structure.jacobian is None
    return needs_jacobian and x.is_cpu and x.ndim == 1 and len(x) <= _LARGEST and x.dtype is torch.float64


@dataclass(frozen=True)
class FullSteps(Stage):
    jacobians: Jacobians
    name = "newton"
    origin = Origin.START

    def start(self, vi: VI, given: Handover) -> Iterate:
        return given.point

    def step(self, vi: VI, memory: Iterate, is_running: np.ndarray | None) -> Progress:
        assert vi._structure.facets
        point, found = _newton(vi, Constraints(vi._structure.facets), memory)
        return Progress(
            self, point, None, is_over=True, primal_dual=found and found._replace(jacobian=self.jacobians.traced)
        )


def _newton(vi: VI, box: Constraints, point: Iterate) -> tuple[Iterate, PrimalDual | None]:
    """The last point that gained, and if it is a solution its Jacobian. Arrays have shape (1, n)."""
    start = point.x
    x = box.vectors(point.x)
    f = box.vectors(point.fx)
    residual = _residual(box, x, f)
    borrowed = entry_sizes(x) - abs(x) if x.any() else x + 1
    measured = _by_differences(vi, box, x, point.fx, borrowed)
    jacobians = 1
    near = _near(measured, x, residual)
    peak = abs(x)
    system = measured
    for step in range(_MOST_STEPS):
        new_x, error, *_ = by_active_set(system, f - x @ system.dense_M[0].T, x, _LIMITS, is_warm=step > 0)
        if not error.item() <= _LIMITS.aim or is_late():
            break
        trial = torch.from_numpy(new_x[0])
        new_point = Iterate(trial, vi.operator(trial))
        new_f = new_point.fx.numpy()[None]
        new_residual = _residual(box, new_x, new_f)
        if not new_residual < _SETBACK * residual:
            break

        if new_residual <= max(near, vi._structure.tol or 0):
            is_solved = error_at(measured, new_x, new_f, peak, _LIMITS) <= _LIMITS.aim
            if is_solved.item() and is_slope_confirmed(vi, measured, new_x, new_f, peak, start):
                return new_point, PrimalDual(measured, new_x, is_solved, peak)
            if new_residual <= (vi._structure.tol or 0):
                return new_point, None
        if new_residual < _REUSE_BELOW * residual:
            system = _with_broyden_update(system, new_x - x, new_f - f)
        elif jacobians < _MOST_JACOBIANS:
            measured = _by_differences(vi, box, new_x, new_point.fx, borrowed)
            jacobians += 1
            near = _near(measured, new_x, new_residual)
            system = measured
        else:
            return new_point, None
        point = new_point
        x = new_x
        peak = np.maximum(peak, abs(x))
        f = new_f
        residual = new_residual
    return point, None


def _residual(box: Constraints, x: np.ndarray, f: np.ndarray) -> float:
    (violation,) = f * np.where(f > 0, x > box.lower, x < box.upper)
    return math.sqrt(violation @ violation)


def _near(system: System, x: np.ndarray, residual: float) -> float:
    """The residual from which the backward error is worth measuring."""
    terms = abs(system.dense_M[0]) @ abs(x[0])
    return _SLACK * _LIMITS.aim * (math.sqrt(terms @ terms) + residual)


def _with_broyden_update(system: System, move: np.ndarray, change: np.ndarray) -> System:
    matrix = system.dense_M[0]
    return System((matrix + (change.T - matrix @ move.T) * (move / (move @ move.T)))[None], system.constraints)


def _by_differences(vi: VI, box: Constraints, x: np.ndarray, fx: Tensor, borrowed: np.ndarray) -> System:
    """Each difference goes upward, unless the bound is in the way."""
    steps = _DIFFERENCE * (abs(x) + borrowed)
    targets = np.where(x + steps <= box.upper, x + steps, np.maximum(x - steps, box.lower))
    probes = x.repeat(box.n, 0)
    probes.ravel()[:: box.n + 1] = targets[0]
    values = torch.stack([vi.operator(probe) for probe in torch.from_numpy(probes).unbind()])
    matrix = (values - fx).numpy().T / (targets - x)
    return System(np.where(np.isfinite(matrix), matrix, 0)[None], box)
