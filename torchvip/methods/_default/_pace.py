"""Whether first-order steps are so slow that a second-order stage is worth its cost."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg import quotient
from ._costs import FEWEST_STEPS
from ._stages import Plan

_DIGITS = 12  # that a solve without `tol` has to gain
_DIVERGING = 1e3  # times the first residual
_FLAT = 0.99  # of the least residual
_LAST_WAIT = 1024  # first-order steps, after which a stage that has not had its turn no longer delays a verdict


class Pace(NamedTuple):
    """The record of the first-order steps. They are reviewed whenever their number is a power of two."""

    steps: int = 0
    residuals: tuple[Tensor, ...] = ()  # at the reviews
    retries: tuple[Plan, ...] | None = None  # None until first-order steps have proved slow
    attempts: int = 0
    last_attempt: int = 0  # the number of steps then
    least: Tensor | None = None  # residual, of the reviews and of the stages' ends
    least_before_attempt: Tensor | None = None
    is_hopeless: bool = False  # as of the last review
    is_on_plateau: bool = False  # likewise
    last_x: Tensor | None = None  # the point there
    pause: int = 2  # the factor by which that number must grow before the next attempt

    def with_least(self, residual: Tensor) -> "Pace":
        return self._replace(least=residual if self.least is None else torch.fmin(self.least, residual))

    @property
    def is_review_due(self) -> bool:
        return self.steps >= FEWEST_STEPS // 2 and self.steps.bit_count() == 1

    @property
    def may_retry(self) -> bool:
        return self.steps >= max(FEWEST_STEPS, self.pause * self.last_attempt)

    @property
    def has_retries_left(self) -> bool:
        """Whether a stage has yet to have its first turn."""
        if self.is_hopeless:
            return False
        return self.steps <= _LAST_WAIT and (self.retries is None or self.attempts < len(self.retries))


def remaining_steps(pace: Pace, tol: float | None) -> Tensor:
    """At the rate since the last review. An item that is at its goal and still runs is held up by a weak coordinate."""
    first = pace.residuals[0]
    before, now = pace.residuals[-2:]
    goal = tol or max(10.0**-_DIGITS, 10 * torch.finfo(now.dtype).eps) * first
    rate = (before / now).log() / (pace.steps / 2)
    steps = quotient((now / goal).log(), rate, math.inf)
    at_goal = math.inf if pace.steps > 2 * FEWEST_STEPS else 0.0
    return torch.where(steps > 0, steps, at_goal)


def is_diverging(pace: Pace) -> Tensor:
    return ~(pace.residuals[-1] <= _DIVERGING * pace.residuals[0])


def is_flat(pace: Pace, first_residual: Tensor) -> Tensor:
    """Whether neither the last attempt nor the steps since have lowered the least residual, which is no rounding."""
    assert pace.least is not None and pace.least_before_attempt is not None
    rounding = torch.finfo(pace.least.dtype).eps ** 0.5 * first_residual
    return pace.least > torch.maximum(_FLAT * pace.least_before_attempt, rounding)


def has_waited_enough(pace: Pace, cost: float) -> bool:
    """The rate may yet improve, so a stage waits until the steps have cost a part of what it would."""
    return pace.steps >= max(cost / 8, min(cost / 2, 2 * FEWEST_STEPS))
