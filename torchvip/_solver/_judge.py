"""Decides, per item, whether a solve has converged or cannot."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..methods import VI, State, local_step

RUNNING, CONVERGED, MAX_ITER, PRECISION, STALLED, DIVERGED, NONFINITE, STOPPED = range(8)
STATUSES = ("running", "converged", "max_iter", "precision", "stalled", "diverged", "nonfinite", "stopped")
# Without `tol`: the relative residual to reach, and the one that suffices once rounding has ended all progress.
_DEFAULT_TOLERANCES = {torch.float32: (1e-6, 1e-4), torch.float64: (1e-12, 1e-8)}
_PATIENCE = 50


class Candidate(NamedTuple):
    """The feasible point that a state stands for."""

    x: Tensor
    fx: Tensor
    residual: Tensor
    drift: Tensor | None  # |x - Q(x)|


def natural_residual(vi: VI, x: Tensor, push: Tensor) -> Tensor:
    """|x - P(x - push)|. An entry of `push` that rounding swallows counts in full, so that no false zero arises."""
    shifted = x - push
    return vi.norm(torch.where(shifted == x, push, x - vi.project(shifted)))


def candidate(vi: VI, state: State) -> Candidate:
    x = vi.project(state.x) if state.fx is None else state.x
    fx = vi.operator(x) if state.fx is None else state.fx
    residual = natural_residual(vi, x, fx)
    if vi._structure.fixed_point is None:
        return Candidate(x, fx, residual, None)
    drift = vi.norm(x - vi._fixed_point(x))
    return Candidate(x, fx, torch.maximum(residual, drift), drift)


def _read(*numbers: Tensor) -> np.ndarray:
    """Numbers per item, brought to the host in one transfer."""
    return np.array(torch.cat(numbers, -1).tolist(), ndmin=2).T


class Judge:
    """Keeps each item's status and answer. The bookkeeping is on the host, where it is cheapest.

    The relative residual is |x - P(x - F(x) / L)| / |x|, with L measured at x. It does not depend on the scale of F,
    and tells a solve that rounding has halted from one that is slow.
    """

    def __init__(self, vi: VI, start: Tensor, tol: float | None) -> None:
        self.vi, self.tol, self.limits = vi, tol, torch.finfo(start.dtype)
        self.strict, self.loose = _DEFAULT_TOLERANCES[start.dtype]
        count = math.prod(start.shape[:-1])
        self.status, self.iterations = np.full(count, RUNNING), np.zeros(count, int)
        # A running item holds its best point so far, and a finished one its answer.
        self.x, self.residual = start, np.full(count, math.nan)
        self.best, self.mark, self.review_at = np.full(count, math.inf), np.full(count, math.inf), np.zeros(count)
        self.reviewed_x, self.reviewed_relative = start, np.full(count, math.inf)
        self.least_size, self.step = (
            np.zeros(count),
            torch.ones_like(start[..., :1] if start.numel() else start.sum(0, True)),
        )

    @property
    def done(self) -> bool:
        return bool(self.status.all())

    def check(self, k: int, state: State, point: Candidate, ending: int = RUNNING) -> None:
        vi, running = self.vi, self.status == RUNNING
        residual, size, force, reach = _read(point.residual, vi.norm(point.x), vi.norm(point.fx), vi.norm(state.x))
        finite = np.isfinite(residual + size + force)
        # Near a solution at zero, errors count against the size that the iterates have had, up to one.
        self.least_size = np.fmax(self.least_size, np.minimum(size, 1))
        size = np.maximum(size, self.least_size)
        if self.tol is None:
            measure = self._default_measure(k, point, size, running & finite)
            passed = measure <= self.strict
        else:
            measure, passed = residual, residual <= self.tol
        status = np.where(passed, CONVERGED, RUNNING)
        if self.tol is not None and (doubtful := passed & running & (self.tol < 0.01 * self.limits.eps * size)).any():
            status[doubtful & ~self._pinned(point)] = PRECISION

        gained = measure < 0.99 * self.mark
        self.mark = np.where(gained, measure, self.mark)
        self.review_at = np.where(gained, k + max(_PATIENCE, k // 4), self.review_at)
        if (idle := running & finite & ~passed & (k >= self.review_at)).any():
            status = np.where(idle, self._review(k, point, size, idle), status)
        if not (sound := finite & (reach < self.limits.max**0.45)).all():
            blown = (reach >= self.limits.max**0.45) & (k > 0)
            status = np.where(sound | (finite & (passed | ~blown)), status, np.where(blown, DIVERGED, NONFINITE))
        if ending:
            status = np.where(status == RUNNING, ending, status)

        usable = (status != DIVERGED) & (status != NONFINITE)
        keep = running & ((usable & ((status != RUNNING) | (measure < self.best))) | (k == 0))
        if keep.any():
            self.x = point.x if keep.all() else torch.where(self._on_device(keep), point.x, self.x)
            self.residual, self.best = np.where(keep, residual, self.residual), np.where(keep, measure, self.best)
        self.iterations[running] = k
        self.status = np.where(running, status, self.status)

    def _on_device(self, values: np.ndarray) -> Tensor:
        dtype = torch.bool if values.dtype == bool else self.step.dtype
        return torch.tensor(values, dtype=dtype, device=self.step.device).reshape(self.step.shape)

    def _measure_step(self, k: int, point: Candidate, size: np.ndarray, items: np.ndarray) -> None:
        length = self._on_device(np.where(size > 0, size, 1))
        guess = self.step if k and self.tol is None else None
        self.step = torch.where(
            self._on_device(items), local_step(self.vi, point.x, point.fx, length, guess), self.step
        )

    def _relative(self, point: Candidate, size: np.ndarray) -> np.ndarray:
        error = natural_residual(self.vi, point.x, self.step * point.fx)
        (distance,) = _read(error if point.drift is None else torch.maximum(error, point.drift))
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return np.where(distance == 0, 0, distance / size)

    def _default_measure(self, k: int, point: Candidate, size: np.ndarray, live: np.ndarray) -> np.ndarray:
        """The relative residual. L is measured anew as k grows fourfold, and to confirm a pass."""
        scheduled = k == 0 or (k.bit_count() == 1 and k.bit_length() % 2 == 1 and k > 1)
        relative = np.zeros_like(size) if scheduled else self._relative(point, size)
        if (stale := live & (relative <= self.strict)).any():
            self._measure_step(k, point, size, stale)
            relative = self._relative(point, size)
        return relative

    def _review(self, k: int, point: Candidate, size: np.ndarray, idle: np.ndarray) -> np.ndarray:
        """The status of items whose residual has not fallen for a while."""
        self._measure_step(k, point, size, idle)
        relative, (moved,) = self._relative(point, size), _read(self.vi.norm(point.x - self.reviewed_x))
        stuck = relative >= 0.9 * self.reviewed_relative
        frozen = np.where(stuck & (moved <= 4 * self.limits.eps * size) & (k >= 1000), STALLED, RUNNING)
        status = np.where(stuck & (relative <= self.loose), CONVERGED if self.tol is None else PRECISION, frozen)
        self.reviewed_x = torch.where(self._on_device(idle), point.x, self.reviewed_x)
        self.reviewed_relative = np.where(idle, relative, self.reviewed_relative)
        self.review_at = np.where(idle, k + max(_PATIENCE, k // 4), self.review_at)
        return status

    def _pinned(self, point: Candidate) -> np.ndarray:
        """Whether the residual stays within tol when F moves by a rounding error, as it does at a strict vertex."""
        nudge = 4 * self.limits.eps * point.x.abs()
        return _read(*(natural_residual(self.vi, point.x, point.fx + n) for n in (nudge, -nudge))).max(0) <= self.tol
