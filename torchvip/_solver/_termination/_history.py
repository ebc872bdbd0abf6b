"""What earlier checks of a solve leave for the later ones."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...methods import Report, State
from ._plateaus import Tails

_PATIENCE = 50  # steps without a gain before a review
_GAIN = 0.99


class Gains(NamedTuple):
    """When a measure of error last fell, per item."""

    least: np.ndarray | float = math.inf
    last_gain: np.ndarray | int = 0  # the iteration

    def updated(self, error: np.ndarray, k: int) -> "Gains":
        has_gained = error < _GAIN * self.least
        return Gains(np.where(has_gained, error, self.least), np.where(has_gained, k, self.last_gain))

    def is_stagnant(self, k: int) -> np.ndarray:
        return k >= self.last_gain + np.maximum(_PATIENCE, self.last_gain // 4)


class Trail(NamedTuple):
    """Where a solve has been."""

    start: Tensor
    first_value: Tensor  # F there
    peak: Tensor  # each coordinate's largest size


class History(NamedTuple):
    first: tuple[Tensor, Tensor] | None  # the first point of C at which F is known, and that value
    peak: Tensor | None = None
    least_size: np.ndarray | float = 0.0  # the largest norm that the iterates have had, up to one
    step: Tensor | None = None  # 1 / L
    is_step_fresh: bool = False  # whether it serves the next check
    error: Gains = Gains()  # of the relative residual, or with `tol` of the residual. A review counts as a gain
    residual: Gains = Gains()
    reviewed_x: Tensor | None = None
    reviewed_error: np.ndarray | float = math.inf
    was_at_rounding: np.ndarray | bool = False  # at the last review
    refused_x: Tensor | None = None  # the last point whose small unknowns were not accurate
    has_recession_direction: np.ndarray | bool = False
    tails: Tails | None = None  # on which earlier points have been refused
    is_set_empty: np.ndarray | None = None  # None until the set has been asked

    @property
    def trail(self) -> Trail:
        assert self.first
        return Trail(*self.first, self.first[0].abs() if self.peak is None else self.peak)


def first_history(state: State, report: Report) -> History:
    return History(report.start if state.fx is None else (state.x, state.fx))


def read(*numbers: Tensor) -> np.ndarray:
    """Numbers per item, brought to the host in one transfer."""
    return torch.cat(numbers, -1).numpy(force=True).reshape(-1, len(numbers)).T.astype(np.float64, copy=False)


def on_device(values: np.ndarray, x: Tensor) -> Tensor:
    """The inverse of `read`, for flat points like x."""
    dtype = torch.bool if values.dtype == bool else x.dtype
    shape = (*x.shape[:-1], 1)
    if values.size == 1:  # filling needs no transfer
        return x.new_full(shape, values.item(), dtype=dtype)
    return torch.tensor(values, dtype=dtype, device=x.device).reshape(shape)
