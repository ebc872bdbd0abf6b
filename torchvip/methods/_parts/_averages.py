"""The running average that restarts go to."""

from typing import NamedTuple

import torch
from torch import Tensor

from ._base import State
from ._steps import Trial
from ._vi import VI, forward_backward


class Average(NamedTuple):
    """The mean of the trial points since the last restart."""

    y: Tensor
    fy: Tensor  # the mean of F, which is F of the mean if F is affine
    terms: Tensor
    opening: Tensor  # the residual at the restart
    last: Tensor  # and one step ago


def new_average(state: State) -> Average:
    zero = torch.zeros_like(state.step)
    return Average(state.x, state.fx, zero, zero, zero)


def trial_residual(vi: VI, trial: Trial) -> Tensor:
    return vi.norm(trial.w - trial.y) / trial.step


def average_step(
    vi: VI, average: Average, trial: Trial, plain: Tensor, counted: Tensor, k: int
) -> tuple[Average, Tensor, Tensor]:
    """Adds the trial where `counted`. Returns the new average, the next point, and where a restart took place."""
    count = average.terms + counted
    y = torch.where(counted, torch.lerp(average.y, trial.y, 1 / count), average.y)
    fy = torch.where(counted, torch.lerp(average.fy, trial.fy, 1 / count), average.fy)
    of_trial = trial_residual(vi, trial)
    of_average = vi.norm(y - forward_backward(vi, y, trial.step, fy)) / trial.step
    residual = torch.minimum(of_trial, of_average)
    opening = torch.where(count <= 1, of_trial, average.opening)
    turned = (residual < 0.8 * opening) & (residual > average.last)
    restart = counted & (count > 1) & ((residual < 0.2 * opening) | turned | (count > 0.36 * k))
    x = torch.where(restart & (of_average < of_trial), y, plain)
    return Average(y, fy, torch.where(restart, 0, count), opening, residual), x, restart
