"""Restarts to the running average, which damp the circling of games and rotations."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ._base import State
from ._extragradient import move_if_defined
from ._step_rules import Stepped, backtrack, feasible_start
from ._steps import Trial, extragradient, forward
from ._vi import VI, descend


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
    of_average = vi.norm(y - vi.project(descend(y, trial.step, fy))) / trial.step
    residual = torch.minimum(of_trial, of_average)
    opening = torch.where(count <= 1, of_trial, average.opening)
    turned = (residual < 0.8 * opening) & (residual > average.last)
    restart = counted & (count > 1) & ((residual < 0.2 * opening) | turned | (count > 0.36 * k))
    x = torch.where(restart & (of_average < of_trial), y, plain)
    return Average(y, fy, torch.where(restart, 0, count), opening, residual), x, restart


@dataclass(frozen=True, kw_only=True)
class RestartedExtragradient(Stepped):
    """Backtracking `Extragradient` that restarts from the average of its trial points.

    It restarts once the residual has fallen enough, by the criteria of Applegate et al. (PDLP, NeurIPS 2021). For
    monotone, locally Lipschitz F it converges to some solution, and on games and rotations far faster than the plain
    method. A step costs two evaluations, both in C, and four projections. `step_size` is the first step.

    >>> import torch, torchvip as vip
    >>> vip.solve(lambda x: x - 2, vip.sets.Box(0, 1), torch.zeros(1), method=RestartedExtragradient()).x
    tensor([1.])
    """

    def init(self, vi: VI, x: Tensor, previous: Tensor) -> State:
        state = feasible_start(vi, x, self.step_size)
        return state._replace(memory=new_average(state))

    def step(self, vi: VI, state: State, k: int) -> State:
        trial = forward(vi, state.x, state.step, state.fx)
        safe, step = backtrack(vi, trial)
        average, x, _ = average_step(vi, state.memory, trial, extragradient(vi, trial), safe, k)
        x = vi.project(torch.where(safe, x, state.x))  # an average leaves C by rounding
        return move_if_defined(vi, state._replace(memory=average), x, step)[0]
