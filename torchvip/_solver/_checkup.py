"""What one check measures. The facts are per item and on the host, where the bookkeeping is cheapest."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..methods import State, local_step, natural_residual
from ._candidate import Candidate, Findings, findings
from ._probes import Probe, Trail
from ._setup import Setup


class Tolerances(NamedTuple):
    """Without `tol`: what to reach, and what suffices once rounding has ended all progress."""

    strict: float
    loose: float


# On the relative residual |x - P(x - F(x) / L)| / |x|, with L measured at x, and then on each coordinate's own.
IN_NORM = {torch.float32: Tolerances(1e-6, 1e-4), torch.float64: Tolerances(1e-12, 1e-8)}
_BY_COORDINATE = {torch.float32: Tolerances(2e-6, 2e-5), torch.float64: Tolerances(1e-10, 1e-8)}
_PATIENCE = 50


def _read(*numbers: Tensor) -> np.ndarray:
    """Numbers per item, brought to the host in one transfer."""
    return np.array(torch.cat(numbers, -1).tolist(), ndmin=2).T


class Record:
    """What earlier checks of a solve left for the later ones."""

    def __init__(self, start: Tensor) -> None:
        count = math.prod(start.shape[:-1])
        self.least_size, self.escapes = np.zeros(count), np.zeros(count, bool)
        self.mark, self.review_at = np.full(count, math.inf), np.zeros(count)  # of the last clear gain
        self.reviewed_x, self.reviewed_error = start, np.full(count, math.inf)
        self.step = torch.ones_like(start[..., :1] if start.numel() else start.sum(0, True))  # 1 / L
        self.is_step_measured = False
        self.trail: Trail | None = None

    def on_device(self, values: np.ndarray) -> Tensor:
        dtype = torch.bool if values.dtype == bool else self.step.dtype
        return torch.tensor(values, dtype=dtype, device=self.step.device).reshape(self.step.shape)


class Checkup:
    """Facts that take work are found only if a rule asks for them, and some item needs them."""

    def __init__(
        self, setup: Setup, record: Record, k: int, state: State, point: Candidate, running: np.ndarray
    ) -> None:
        self.setup, self.record, self.k, self.point, self.tol = setup, record, k, point, setup.structure.tol
        vi, self.limits, self.nobody = setup.vi, torch.finfo(point.x.dtype), np.zeros_like(running)
        length = vi.norm(point.x)
        self.residual, size, force, reach = _read(
            point.residual, length, vi.norm(point.fx), length if state.x is point.x else vi.norm(state.x)
        )
        self.is_finite = np.isfinite(self.residual + size + force)
        # Near a solution at zero, errors count against the size that the iterates have had, up to one.
        record.least_size = np.fmax(record.least_size, np.minimum(size, 1))
        self.size = np.maximum(size, record.least_size)
        self.found = Findings(self.nobody, self.nobody, self.nobody)
        if evidence := setup.structure.evidence:
            self.found = findings(setup, point, evidence)
            record.escapes = record.escapes | self.found.escapes
        self.is_open = running & self.is_finite & ~self.found.is_solved & ~self.found.is_infeasible
        self.measure = self.residual
        if self.tol is None and self.is_open.any():
            trail = record.trail or Trail(point.x, point.fx, point.x.abs())
            record.trail = trail._replace(peak=torch.fmax(trail.peak, point.x.abs()))
            self.measure = self._relative_residual()
        self.is_small = self.is_open & (
            self.measure <= (IN_NORM[point.x.dtype].strict if self.tol is None else self.tol)
        )
        gained = self.measure < 0.99 * record.mark
        record.mark = np.where(gained, self.measure, record.mark)
        record.review_at = np.where(gained, k + max(_PATIENCE, k // 4), record.review_at)
        self.is_idle = self.is_open & (k >= record.review_at)
        self.is_blown = (reach >= self.limits.max**0.45) & (k > 0)
        # Where none of these holds, no rule can.
        self.is_eventful = (
            self.is_small | self.is_idle | self.is_blown | ~self.is_open | (k <= 1 and bool(setup.bound.empty))
        )

    def _measure_step(self, items: np.ndarray) -> None:
        record, point = self.record, self.point
        length = record.on_device(np.where(self.size > 0, self.size, 1))
        step = local_step(self.setup.vi, point.x, point.fx, length, record.step if record.is_step_measured else None)
        record.step, record.is_step_measured = torch.where(record.on_device(items), step, record.step), self.tol is None

    def _relative(self) -> np.ndarray:
        error = natural_residual(self.setup.vi, self.point.x, self.record.step * self.point.fx)
        (distance,) = _read(error if self.point.drift is None else torch.maximum(error, self.point.drift))
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return np.where(distance == 0, 0, distance / self.size)

    def _relative_residual(self) -> np.ndarray:
        """L is measured anew as k grows fourfold, and to confirm a pass."""
        k = self.k
        is_due = not self.record.is_step_measured or (k.bit_count() == 1 and k.bit_length() % 2 == 1 and k > 1)
        relative = np.zeros_like(self.size) if is_due else self._relative()
        if (stale := self.is_open & (relative <= IN_NORM[self.point.x.dtype].strict)).any():
            self._measure_step(stale)
            relative = self._relative()
        return relative

    @functools.cached_property
    def _probe(self) -> Probe:
        setup, point, coupled = self.setup, self.point, self.setup.bound.coupled
        assert self.record.trail
        coupled = coupled if isinstance(coupled, bool) else setup.layout.flatten(coupled.expand(setup.layout.shape))
        return Probe(setup.vi, point.x, point.fx, self.record.step, self.record.trail, coupled, setup.layout.size)

    @functools.cached_property
    def _loose_excess(self) -> np.ndarray:
        return _read(self._probe.excess(_BY_COORDINATE[self.point.x.dtype].loose))[0]

    @functools.cached_property
    def review(self) -> "Review":
        """Of the items whose residual has not fallen for a while."""
        if not self.is_idle.any():
            return Review(self.nobody, self.nobody)
        record, idle, loose = self.record, self.is_idle, IN_NORM[self.point.x.dtype].loose
        self._measure_step(idle)
        error, (moved,) = self._relative(), _read(self.setup.vi.norm(self.point.x - record.reviewed_x))
        is_near = idle & (error <= loose)
        if self.tol is None and is_near.any():  # a weak coordinate may still be on its way
            error = np.where(is_near, error + loose * self._loose_excess, error)
        is_stuck = idle & (error >= 0.9 * record.reviewed_error)
        record.reviewed_x = torch.where(record.on_device(idle), self.point.x, record.reviewed_x)
        record.reviewed_error = np.where(idle, error, record.reviewed_error)
        record.review_at = np.where(idle, self.k + max(_PATIENCE, self.k // 4), record.review_at)
        return Review(is_stuck & is_near, is_stuck & (moved <= 4 * self.limits.eps * self.size))

    @functools.cached_property
    def is_accurate(self) -> np.ndarray:
        """Whether the residual is small in norm, and in each coordinate beside that coordinate's own terms."""
        accurate = self.nobody
        if self.is_small.any():
            accurate = self.is_small & (_read(self._probe.excess(_BY_COORDINATE[self.point.x.dtype].strict))[0] == 0)
        if (resting := self.review.is_at_rounding).any():
            accurate = accurate | (resting & (self._loose_excess == 0))
        return accurate

    @functools.cached_property
    def is_illusory(self) -> np.ndarray:
        """Whether a residual looks small only because rounding hides F so far out."""
        if self.tol is not None:
            return self.nobody
        illusory, structure = self.nobody, self.setup.structure
        if self.is_accurate.any():
            illusory = self.is_accurate & _read(self._probe.is_runaway() | self._probe.has_faded())[0]
        # The backward error has ruled out a runaway, and an affine F cannot fade.
        if (
            self.found.is_solved.any()
            and self.record.trail
            and not (structure.coefficients or structure.is_projection_costly)
        ):
            illusory = illusory | (self.found.is_solved & _read(self._probe.has_faded())[0])
        return illusory

    @functools.cached_property
    def is_below_rounding(self) -> np.ndarray:
        """Whether `tol` is met, but would not be if F moved by a rounding error. At a strict vertex it still is."""
        if self.tol is None or not (doubtful := self.is_small & (self.tol < 0.01 * self.limits.eps * self.size)).any():
            return self.nobody
        (x, fx, *_), nudge = self.point, 4 * self.limits.eps * self.point.x.abs()
        return doubtful & ~(
            _read(*(natural_residual(self.setup.vi, x, fx + n) for n in (nudge, -nudge))).max(0) <= self.tol
        )

    @functools.cached_property
    def is_set_empty(self) -> np.ndarray:
        """Asked at the first check, and again when a projection fails."""
        empty = self.setup.bound.empty
        is_due = not self.is_finite.all() or (self.k <= 1 and not self.setup.bound.is_costly)
        return self.nobody | empty().cpu().numpy() if empty and is_due else self.nobody


class Review(NamedTuple):
    is_at_rounding: np.ndarray  # near a solution, and no nearer than at the last review
    is_frozen: np.ndarray  # at the same point as then
