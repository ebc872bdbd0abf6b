"""Averaged stochastic extragradient (Juditsky, Nemirovski and Tauvel, 2011), for an F that is noisy.

    y = P(x - s F(x));  x+ = P(x - s F(y));  the answer is the mean of the y, with weights k

The step is s = radius / sqrt(sum of |F(y) - F(x)|^2), where the radius is how far the iterates have moved (Ivgi,
Hinder and Carmon, 2023). Both are taken over the last two epochs, each twice as long as the one before, so s is free
of the scales of F and x, and forgets a far start.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._linalg import entry_sizes, probe_vectors, quotient
from .._parts import VI, extragradient, forward, natural_residual
from ._newton import Handover, Iterate, Origin, Progress, Stage

_LEAST_NOISE = 1e-2  # of the residual: less does not yet hinder the other stages
_ROUNDING = 1e3  # times eps and the terms of F: sums in no fixed order, as on a GPU, differ by less
_REACH = 2.0**-6  # of each entry's size: the move that measures those terms
_FIRST_RADIUS = 0.1  # of the start's size
_FEWEST_STEPS = 1024
_SETTLED = 1e-3  # of the mean's size: it has settled if it moves less in one epoch


class Noise(NamedTuple):
    size: Tensor  # |F(x) - F(x)| of two calls
    hinders_steps: bool = False  # of any kind, for some item
    spoils_differences: bool = False  # and with them the Jacobian


def noise_at(vi: VI, point: Iterate) -> Noise:
    x, fx = point
    again = vi.operator(x)
    size = vi.norm(again - fx)
    if torch.equal(again, fx):
        return Noise(size)
    eps = torch.finfo(x.dtype).eps
    nearby = vi.project(x + _REACH * entry_sizes(x) * probe_vectors(x, 1)[0])
    terms = vi.norm(vi.operator(nearby) - fx).nan_to_num(0, 0, 0) / _REACH + vi.norm(fx)
    is_noise = size > _ROUNDING * eps * terms
    hinders = is_noise & (size > _LEAST_NOISE * torch.minimum(natural_residual(vi, x, fx), vi.norm(fx)))
    return Noise(size, bool(hinders.any()), bool((is_noise & (size > eps**0.5 * terms)).any()))


class _Epoch(NamedTuple):
    radius: Tensor  # the largest distance from its first point
    squares: Tensor  # the sum of |F(y) - F(x)|^2


class _Memory(NamedTuple):
    k: int
    x: Tensor
    mean: Tensor
    epoch: _Epoch
    last_epoch: _Epoch
    first_x: Tensor  # of the epoch
    first_mean: Tensor


@dataclass(frozen=True)
class Stochastic(Stage):
    noise: Tensor
    name = "stochastic"
    origin = Origin.BEST

    def start(self, vi: VI, given: Handover) -> _Memory:
        point = given.point.evaluated(vi)
        x = point.x
        size = vi.norm(x)
        guess = _Epoch(_FIRST_RADIUS * torch.where(size > 0, size, 1), self.noise**2 + vi.norm(point.fx) ** 2)
        return _Memory(0, x, x, _Epoch(0 * size, 0 * size), guess, x, x)

    def step(self, vi: VI, memory: _Memory, is_running: np.ndarray | None) -> Progress:
        k = memory.k + 1
        epoch = memory.epoch
        radius = torch.maximum(epoch.radius, memory.last_epoch.radius)
        squares = epoch.squares + memory.last_epoch.squares
        trial = forward(vi, memory.x, quotient(radius, squares.sqrt()))
        change = vi.norm(trial.fy - trial.fw)
        is_defined = change.isfinite()
        # Where F is steep, a step that ignored its own change would go far beyond the radius.
        trial = trial._replace(step=quotient(radius, (squares + change**2).sqrt()))
        x = torch.where(is_defined, extragradient(vi, trial), memory.mean)
        mean = torch.where(is_defined, torch.lerp(memory.mean, trial.y, 2 / (k + 1)), memory.mean)
        epoch = _Epoch(
            radius=torch.maximum(epoch.radius, vi.norm(torch.where(is_defined, trial.y, x) - memory.first_x)),
            squares=epoch.squares + torch.where(is_defined, change**2, 0),
        )
        memory = memory._replace(k=k, x=x, mean=mean, epoch=epoch)
        if k.bit_count() > 1:
            return Progress(self, Iterate(mean, None), memory, noise=self.noise)

        has_settled = k >= _FEWEST_STEPS and bool((vi.norm(mean - memory.first_mean) <= _SETTLED * vi.norm(mean)).all())
        memory = _Memory(k, x, mean, _Epoch(0 * change.nan_to_num(), 0 * change.nan_to_num()), epoch, x, mean)
        return Progress(self, Iterate(mean, None), memory, has_settled, is_check_due=True, noise=self.noise)
