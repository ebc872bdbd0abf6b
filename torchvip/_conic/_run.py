"""The state of Newton's method on the standard form."""

from typing import NamedTuple

import numpy as np

from .._lcp import Limits, least_sizes
from .._linalg import Array
from ._convexity import may_be_convex
from ._maps import chosen, read
from ._point import Point

MOST_STEPS = 200
PATIENCE_AT_ROUNDING = 4  # a row without a constant may be all rounding, and then no step meets it


class Run(NamedTuple):
    """All that changes from step to step. What is one number for each item lives on the host, in shape (items, 1)."""

    point: Point
    limits: Limits
    peak: Array  # the largest size that each unknown has had
    best: Array  # x at the last gain
    residual: np.ndarray
    size: np.ndarray
    t: np.ndarray
    active: np.ndarray
    error: np.ndarray  # the backward error, once it is worth measuring
    least: np.ndarray  # the merit at the last gain, over the size
    stall_count: np.ndarray  # the steps since
    has_had_weak_rows: np.ndarray
    is_on_flat_face: np.ndarray  # under forces so huge that its scales have been softened
    steps: int = 0

    @property
    def is_over(self) -> bool:
        return self.steps >= MOST_STEPS or not self.active.any()

    @property
    def holds(self) -> np.ndarray:
        return self.error <= self.accepted

    @property
    def accepted(self) -> np.ndarray:
        """The backward error. It is wider once the steps have stalled."""
        limits = self.limits
        has_ended = (self.residual <= limits.accepted * self.size) & (self.stall_count >= PATIENCE_AT_ROUNDING)
        return np.where(has_ended, limits.stalled, limits.accepted)

    @property
    def is_at_rounding(self) -> np.ndarray:
        """Whether the residual is, beside the whole problem. A weak row may still be far from met."""
        return self.residual <= self.limits.eps * self.size

    @property
    def is_local(self) -> bool:
        """Whether the set is known not to be one fixed convex set, so that projections tell nothing of the answer."""
        program = self.point.program
        if not program.rows.m:
            return False
        return bool(program.form.irregular_kind) or not may_be_convex(self.point, self.limits.eps).all()

    @property
    def merit(self) -> np.ndarray:
        return self.residual + self.point.program.root * self.t

    @property
    def least_sizes(self) -> Array:
        """An unknown that tends to zero never gets there exactly. Below these sizes, its own no longer counts."""
        return self.limits.aim * least_sizes(self.peak, self.limits)

    @property
    def x(self) -> Array:
        """The answer, with zeros for the unknowns that have come as near as the test asks. Or else the best point."""
        x = chosen(self.holds | self.is_at_rounding, self.point.x, self.best)
        least = self.limits.accepted * self.least_sizes
        program, model, _, _, pair, *_ = self.point
        if program.form.has_bare_projection:  # it may hold a zero as a bound does, which x follows up to the residual
            gaps = chosen(self.holds, abs(self.point.primal), 0.0) * (pair.s == 0)
            least = least + model.columns_times(gaps, model.magnitudes)
        return program.within_bounds(x * (abs(x) > least))

    def at(self, point: Point) -> "Run":
        residual, size = read(point.residual, point.scales.size)
        return self._replace(point=point, residual=residual, size=size)
