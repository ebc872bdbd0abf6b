"""Descent on the merit function |Phi(w)| of Fischer (1992) and Burmeister, which is zero exactly at the solutions.

    Phi(w) = phi(w - lower, -phi(upper - w, -G(w))),   phi(a, b) = a + b - sqrt(a^2 + b^2)

Each step searches along Newton's direction, against the worst of the last few values (Grippo, Lampariello and Lucidi,
1986). Where that fails it takes a Levenberg-Marquardt step. Trial points are projected onto the box.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from ...._core import is_late
from ...._linalg import TINY, Jacobians, entry_sizes, largest, length, pivoted_solver
from ..._parts import VI
from ._kkt import HostKkt, Kkt, Linearisation, row_peaks, scaled_matrix, typical_slope
from ._stage import Handover, Iterate, Origin, Progress, Stage

_MOST_STEPS = 150
_PATIENCE = 15  # steps without a gain of a twentieth
_REMEMBERED = 5
_NEWTON_LENGTHS = 0.5 ** np.arange(7)
_DAMPINGS = 10.0 ** np.arange(-6, 4)  # of the Jacobian's largest entry
_LEAST_DAMPING = 1e-12  # with it, Newton's step is the shortest one where the Jacobian is singular
_ARMIJO = 1e-4


class _Memory(NamedTuple):
    problem: HostKkt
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

    def start(self, vi: VI, given: Handover) -> _Memory | Iterate:
        """If there is no Jacobian, the point itself."""
        point = given.point
        kkt = Kkt.at(vi, self.jacobians, point)
        if kkt is None:
            return point
        problem = HostKkt(kkt)
        return _Memory(problem, 0, problem.mask(given.wanted), problem.first_w(point), point)

    def step(self, vi: VI, memory: _Memory | Iterate, is_running: np.ndarray | None) -> Progress:
        if isinstance(memory, Iterate):
            return Progress(self, memory, None, is_over=True)
        memory = memory._replace(active=memory.active & memory.problem.mask(is_running))
        here = memory.problem.linearised(memory.w, memory.iterate, memory.active)
        if here is None:
            return Progress(self, memory.iterate, None, is_over=True)
        memory = _descent_step(memory, here)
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


def _equations(problem: HostKkt, w: np.ndarray, value: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Phi, and its derivatives in each entry of w and of G."""
    inner, inner_by_slack, inner_by_value = _phi(problem.upper - w, -value)
    outer, outer_by_slack, outer_by_inner = _phi(w - problem.lower, -inner)
    return outer, outer_by_slack + outer_by_inner * inner_by_slack, outer_by_inner * inner_by_value


def _descent_step(memory: _Memory, here: Linearisation) -> _Memory:
    problem = memory.problem
    slope = typical_slope(here) if memory.slope is None else memory.slope
    phi, by_w, by_value = _equations(problem, here.w, here.value / slope)
    jacobian = scaled_matrix(by_value / slope, here.matrix, np.ones_like(phi), by_w)
    merit = length(phi)
    merits = merit if memory.merits is None else np.concatenate([memory.merits[:, 1 - _REMEMBERED :], merit], 1)

    w = here.w
    iterate = here.iterate
    searching = memory.active & np.isfinite(merit)
    has_moved = np.zeros_like(searching)
    for move, bound in _candidates(problem, here.w, np.nan_to_num(phi, nan=0, posinf=0, neginf=0), jacobian, merits):
        if not searching.any() or is_late():
            break
        trial_w = np.where(searching, (here.w + move).clip(problem.lower, problem.upper), w)
        trial = problem.evaluate(trial_w)
        trial_merit = length(_equations(problem, trial_w, problem.value(trial_w, trial, here.matrix) / slope)[0])
        is_taken = searching & (trial_merit < bound)
        w = np.where(is_taken, trial_w, w)
        iterate = problem.kkt.chosen(is_taken, trial, iterate)
        has_moved = has_moved | is_taken
        searching = searching & ~is_taken

    has_gained = merit < 0.95 * memory.last_gain
    stall_count = np.where(has_gained, 0, memory.stall_count + 1)
    is_near_root = largest(abs(w - here.w) / entry_sizes(w)) <= torch.finfo(iterate.x.dtype).eps ** 0.5
    active = has_moved & ~is_near_root & (stall_count < _PATIENCE)
    last_gain = np.where(has_gained, merit, memory.last_gain)
    return _Memory(problem, memory.steps + 1, active, w, iterate, slope, merits, last_gain, stall_count)


def _candidates(
    problem: HostKkt, w: np.ndarray, phi: np.ndarray, jacobian: Any, merits: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Moves to try in turn, each with the merit that it must beat."""
    ones = np.ones_like(w)
    peaks = row_peaks(jacobian, w) + TINY
    newton = _damped_move(scaled_matrix(1 / peaks, jacobian, ones, 0 * w), phi / peaks, _LEAST_DAMPING * ones)
    for share in _NEWTON_LENGTHS:
        yield share * newton, (1 - _ARMIJO * share) * merits.max(1, keepdims=True)

    gradient = (phi.ravel() @ jacobian).reshape(w.shape)
    is_blocked = ((w <= problem.lower) & (gradient > 0)) | ((w >= problem.upper) & (gradient < 0))
    unblocked = scaled_matrix(ones, jacobian, 1.0 * ~is_blocked, 0 * w)
    for damping in _DAMPINGS:
        yield _damped_move(unblocked, phi, damping * largest(peaks) * ones), (1 - _ARMIJO) * merits[:, -1:]


def _damped_move(jacobian: Any, phi: np.ndarray, damping: np.ndarray) -> np.ndarray:
    """The d that minimises |J d + phi|^2 + |damping d|^2. The augmented system is as sparse as J, and J'J is not."""
    from scipy import sparse

    diagonal = sparse.diags_array(damping.ravel())
    solve = pivoted_solver(sparse.block_array([[jacobian, diagonal], [diagonal, -jacobian.T]]))
    move = solve(np.r_[-phi.ravel(), np.zeros(phi.size)])[: phi.size]
    return np.nan_to_num(move, nan=0, posinf=0, neginf=0).reshape(phi.shape)
