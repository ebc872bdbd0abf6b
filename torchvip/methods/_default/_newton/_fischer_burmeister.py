"""Descent on the merit function |Phi(w)| of Fischer (1992) and Burmeister, which is zero exactly at the solutions.

    Phi(w) = phi(w - lower, -phi(upper - w, -G(w))),   phi(a, b) = a + b - sqrt(a^2 + b^2)

Each step searches along Newton's direction, against the worst of the last few values (Grippo, Lampariello and Lucidi,
1986). Where that fails it takes a Levenberg-Marquardt step. Trial points are projected onto the box.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from ...._core import is_late
from ...._linalg import TINY, length
from ..._parts import VI
from ._jacobians import Jacobians
from ._kkt import DenseKkt, Linearisation, typical_slope
from ._stage import Handover, Iterate, Origin, Progress, Stage

_MOST_STEPS = 150
_PATIENCE = 15  # steps without a gain of a twentieth
_REMEMBERED = 5
_NEWTON_LENGTHS = 0.5 ** np.arange(7)
_DAMPINGS = 10.0 ** np.arange(-6, 4)  # of the largest singular value
_ARMIJO = 1e-4


class _Memory(NamedTuple):
    problem: DenseKkt
    steps: int
    active: np.ndarray  # (items, 1)
    w: np.ndarray
    iterate: Iterate
    slope: np.ndarray | None = None  # that G is divided by
    merits: np.ndarray | None = None  # (items, the last few)
    last_gain: np.ndarray | float = np.inf  # the merit then
    stall_count: np.ndarray | int = 0


@dataclass(frozen=True)
class FischerBurmeister(Stage):
    jacobians: Jacobians
    origin: Origin
    name: str = "fischer-burmeister"

    def start(self, vi: VI, given: Handover) -> _Memory:
        point = given.point
        problem = DenseKkt(vi, self.jacobians, point.x)
        return _Memory(problem, 0, problem.mask(given.wanted), problem.first_w(point), point)

    def step(self, vi: VI, memory: _Memory, is_running: np.ndarray | None) -> Progress:
        here = memory.problem.linearised(memory.w, memory.iterate)
        if here is None:
            return Progress(self, memory.iterate, None, is_over=True)
        with np.errstate(all="ignore"):
            memory = _descent_step(memory._replace(active=memory.active & memory.problem.mask(is_running)), here)
        return Progress(self, memory.iterate, memory, is_over=memory.steps >= _MOST_STEPS or not memory.active.any())


def _phi(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """phi(a, b), which is b for an infinite a, and its two partial derivatives."""
    is_bounded = np.isfinite(a)
    a = np.where(is_bounded, a, 0)
    radius = np.hypot(a, b)
    value = np.where(a + b > 0, 2 * a * b / (a + b + radius), a + b - radius)  # the first form does not cancel
    by_a = 1 - np.where(radius > 0, a / radius, 0.5**0.5)
    by_b = 1 - np.where(radius > 0, b / radius, 0.5**0.5)
    return np.where(is_bounded, value, b), by_a * is_bounded, np.where(is_bounded, by_b, 1)


def _equations(problem: DenseKkt, w: np.ndarray, value: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Phi, and its derivatives in each entry of w and of G."""
    inner, inner_by_slack, inner_by_value = _phi(problem.upper - w, -value)
    outer, outer_by_slack, outer_by_inner = _phi(w - problem.lower, -inner)
    return outer, outer_by_slack + outer_by_inner * inner_by_slack, outer_by_inner * inner_by_value


def _descent_step(memory: _Memory, here: Linearisation) -> _Memory:
    problem = memory.problem
    slope = typical_slope(here.matrix) if memory.slope is None else memory.slope
    phi, by_w, by_value = _equations(problem, here.w, here.value / slope)
    jacobian = (by_value / slope)[..., None] * here.matrix + by_w[..., None] * np.eye(phi.shape[1])
    merit = length(phi)
    merits = merit if memory.merits is None else np.concatenate([memory.merits[:, 1 - _REMEMBERED :], merit], 1)

    w = here.w
    iterate = here.iterate
    searching = memory.active & np.isfinite(merit)
    has_moved = np.zeros_like(searching)
    for move, bound in _candidates(problem, here.w, np.nan_to_num(phi), np.nan_to_num(jacobian), merits):
        if not searching.any() or is_late():
            break
        trial_w = np.where(searching, (here.w + move).clip(problem.lower, problem.upper), w)
        trial = problem.evaluate(trial_w)
        trial_merit = length(_equations(problem, trial_w, problem.value(trial_w, trial, here.matrix) / slope)[0])
        is_taken = searching & (trial_merit < bound)
        w = np.where(is_taken, trial_w, w)
        iterate = problem.chosen(is_taken, trial, iterate)
        has_moved = has_moved | is_taken
        searching = searching & ~is_taken

    has_gained = merit < 0.95 * memory.last_gain
    stall_count = np.where(has_gained, 0, memory.stall_count + 1)
    is_near_root = length(w - here.w) <= torch.finfo(iterate.x.dtype).eps ** 0.5 * length(w)
    active = has_moved & ~is_near_root & (stall_count < _PATIENCE)
    last_gain = np.where(has_gained, merit, memory.last_gain)
    return _Memory(problem, memory.steps + 1, active, w, iterate, slope, merits, last_gain, stall_count)


def _candidates(
    problem: DenseKkt, w: np.ndarray, phi: np.ndarray, jacobian: np.ndarray, merits: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Moves to try in turn, each with the merit that it must beat."""
    rows = abs(jacobian).max(2) + TINY
    newton = -(np.linalg.pinv(jacobian / rows[..., None], 1e-14) @ (phi / rows)[..., None])[..., 0]
    for share in _NEWTON_LENGTHS:
        yield share * newton, (1 - _ARMIJO * share) * merits.max(1, keepdims=True)

    gradient = (phi[:, None] @ jacobian)[:, 0]
    is_blocked = ((w <= problem.lower) & (gradient > 0)) | ((w >= problem.upper) & (gradient < 0))
    left, values, right = np.linalg.svd(jacobian * ~is_blocked[:, None])
    coefficients = (phi[:, None] @ left)[:, 0]
    for damping in _DAMPINGS:
        weights = values / (values**2 + (damping * values[:, :1]) ** 2 + TINY)
        yield -((weights * coefficients)[:, None] @ right)[:, 0], (1 - _ARMIJO) * merits[:, -1:]
