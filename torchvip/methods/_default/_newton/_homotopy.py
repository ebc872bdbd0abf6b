"""A homotopy from z - z0 to the smoothed normal map, followed by arc length (Chow, Mallet-Paret and Yorke, 1978).

    H(z, t) = t (G(p) + z - p) + (1 - t) (z - z0),   p = the projection of z onto the box, smoothed by 1 - t

t may fall on the way, which lets the path pass the local minima of any merit function. For almost every z0 the path
reaches t = 1 if it stays bounded. The smoothing is that of Chen and Harker (1993), and keeps p inside the box.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...._core import is_late
from ...._linalg import TINY, Jacobians, length, pivoted_solver, total, typical_size
from ..._parts import VI
from ._kkt import HostKkt, Kkt, Linearisation, scaled_matrix, typical_slope
from ._stage import Handover, Iterate, Origin, Progress, Stage

_MOST_STEPS = 300
_FIRST_ARC = 0.1
_KINK_ARC = 1e-3  # a smooth path seldom needs a shorter one
_SHORTEST_ARC = 1e-9
_CORRECTIONS = 4
_ON_PATH = 1e-2  # of the arc: a smaller correction is the last
_LARGEST_CORRECTION = 0.5  # of the arc: a larger one may lead to another path
_LEAST_COSINE = 0.7  # between one tangent and the next
_SMOOTHING = 0.1  # at t = 0, as a share of each entry's size at the start
_OFFSET = 1e-3  # of that size: it moves z0 off the symmetries of the start
_END = 1e-8  # the distance from t = 1 at which Newton's method takes over
_FARTHEST = 1e8  # times the start's size
_REGULAR = 1e-14  # on the diagonal, so that one singular item does not fail the factors of all


class _Homotopy(NamedTuple):
    """In u = (z / size, t), with one row for each item."""

    problem: HostKkt
    size: np.ndarray  # of each entry
    slope: np.ndarray  # that G is divided by
    origin: np.ndarray  # z0

    def smoothed(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """p, and its derivatives in z and in t."""
        z = u[:, :-1] * self.size
        width = _SMOOTHING * self.size * (1 - u[:, -1:])
        lower = self.problem.lower
        upper = self.problem.upper
        # p = z + max(lower - z, 0) - max(z - upper, 0), with each maximum smoothed.
        rise, rise_by_gap, rise_by_width = _smooth_positive_part(lower - z, width)
        fall, fall_by_gap, fall_by_width = _smooth_positive_part(z - upper, width)
        by_t = -_SMOOTHING * self.size * (rise_by_width - fall_by_width)
        return (z + rise - fall).clip(lower, upper), 1 - rise_by_gap - fall_by_gap, by_t

    def value(self, u: np.ndarray, p: np.ndarray, G: np.ndarray) -> np.ndarray:
        z = u[:, :-1] * self.size
        t = u[:, -1:]
        return (t * (G / self.slope + z - p) + (1 - t) * (z - self.origin)) / self.size

    def solver(self, u: np.ndarray, here: Linearisation, tangent: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """For the Jacobian of H with the tangent as its last row. Vectors have the shape of u."""
        from scipy import sparse

        p, by_z, by_t = self.smoothed(u)
        t = u[:, -1:]
        square = scaled_matrix(t / self.slope / self.size, here.matrix, by_z * self.size, 1 - t * by_z + _REGULAR)
        through_p = t * ((here.matrix @ by_t.ravel()).reshape(p.shape) / self.slope - by_t)
        last_column = (here.value / self.slope - p + self.origin + through_p) / self.size
        entries = np.arange(p.size)
        places = entries, entries // p.shape[1]
        column, row = (
            sparse.coo_array((np.nan_to_num(part.ravel(), nan=0, posinf=0, neginf=0), places))
            for part in (last_column, tangent[:, :-1])
        )
        solve = pivoted_solver(
            sparse.block_array([[square, column], [row.T, sparse.diags_array(tangent[:, -1] + _REGULAR)]])
        )

        def solve_items(right: np.ndarray) -> np.ndarray:
            answer = solve(np.nan_to_num(np.r_[right[:, :-1].ravel(), right[:, -1]], nan=0, posinf=0, neginf=0))
            return np.c_[answer[: p.size].reshape(p.shape), answer[p.size :]]

        return solve_items


def _smooth_positive_part(gap: np.ndarray, width: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(gap + sqrt(gap^2 + 4 width^2)) / 2, and its derivatives in both."""
    radius = np.hypot(gap, 2 * width) + TINY
    value = np.where(gap > 0, (gap + radius) / 2, 2 * width**2 / (radius - gap))
    return value, value / radius, 2 * width / radius


class _Memory(NamedTuple):
    homotopy: _Homotopy
    steps: int
    active: np.ndarray  # (items, 1)
    u: np.ndarray  # on the path
    tangent: np.ndarray
    arc: np.ndarray  # the length of the next step
    iterate: Iterate


@dataclass(frozen=True)
class Homotopy(Stage):
    jacobians: Jacobians
    origin: Origin
    name = "homotopy"

    def start(self, vi: VI, given: Handover) -> _Memory | Iterate:
        """If there is no Jacobian, the point itself."""
        point = given.point
        kkt = Kkt.at(vi, self.jacobians, point)
        if kkt is None:
            return point
        problem = HostKkt(kkt)
        first = problem.linearised(problem.first_w(point), point, problem.mask(given.wanted))
        if first is None:
            return point
        size = np.maximum(abs(first.w), typical_size(first.w))
        origin = first.w + _OFFSET * size * np.random.default_rng(0).uniform(-1, 1, first.w.shape[1])
        homotopy = _Homotopy(problem, size, typical_slope(first), origin)
        zeros = np.zeros((len(size), 1))
        u = np.c_[origin / size, zeros]
        tangent = np.c_[0 * origin, 1 + zeros]
        return _Memory(homotopy, 0, problem.mask(given.wanted), u, tangent, _FIRST_ARC + zeros, point)

    def step(self, vi: VI, memory: _Memory | Iterate, is_running: np.ndarray | None) -> Progress:
        if isinstance(memory, Iterate):
            return Progress(self, memory, None, is_over=True)
        memory = _path_step(memory._replace(active=memory.active & memory.homotopy.problem.mask(is_running)))
        return Progress(self, memory.iterate, memory, is_over=memory.steps >= _MOST_STEPS or not memory.active.any())


def _path_step(memory: _Memory) -> _Memory:
    """A step along the tangent, and corrections across it, all with the Jacobian at the predicted point."""
    homotopy = memory.homotopy
    problem = homotopy.problem
    tangent = memory.tangent
    arc_to_end = np.where(tangent[:, -1:] > 0, 0.9 * (1 - memory.u[:, -1:]) / tangent[:, -1:], np.inf)
    arc = np.minimum(memory.arc, arc_to_end) * memory.active
    predicted = memory.u + arc * tangent
    p = homotopy.smoothed(predicted)[0]
    here = problem.linearised(p, problem.evaluate(p), memory.active)
    if here is None:
        return memory._replace(active=np.zeros_like(memory.active))
    solve = homotopy.solver(predicted, here, tangent)

    u = predicted
    G = here.value
    iterate = here.iterate
    correcting = memory.active
    is_on_path = np.zeros_like(correcting)
    for count in range(_CORRECTIONS):
        value = homotopy.value(u, p, G)
        correction = solve(np.c_[value, 0 * arc])
        correcting = (
            correcting & np.isfinite(length(value)) & (length(correction) <= _LARGEST_CORRECTION * arc * 0.5**count)
        )
        u = np.where(correcting, u - correction, u)
        is_on_path = is_on_path | (correcting & (length(correction) <= _ON_PATH * arc))
        correcting = correcting & ~is_on_path
        if not correcting.any() or is_late():
            break
        p = homotopy.smoothed(u)[0]
        iterate = problem.evaluate(p)
        G = problem.value(p, iterate, here.matrix)

    new_tangent = solve(np.c_[0 * p, 1 + 0 * arc])
    new_tangent = new_tangent / (length(new_tangent) + TINY)
    is_straight = (total(new_tangent * tangent) >= _LEAST_COSINE) | (memory.steps == 0)
    is_taken = is_on_path & is_straight & (u[:, -1:] <= 1)
    is_easy = length(u - predicted) <= 0.1 * arc
    u = np.where(is_taken, u, memory.u)
    arc = arc * np.where(is_taken, np.where(is_easy, 2.0, 1.2), 0.4)
    t = u[:, -1:]
    active = memory.active & (t < 1 - _END) & (t >= 0) & (arc > _SHORTEST_ARC) & (length(u) < _FARTHEST)
    # Before the first step, and at a kink, the tangent leads off the path. It is replaced even after a failure.
    is_astray = ((t == 0) | (arc < _KINK_ARC)) & (length(new_tangent) > 0)
    tangent = np.where(is_taken | is_astray, new_tangent, tangent)
    return _Memory(
        homotopy, memory.steps + 1, active, u, tangent, arc, problem.kkt.chosen(is_taken, iterate, memory.iterate)
    )
