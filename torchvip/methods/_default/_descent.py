"""Projected gradient steps that only go down, for an F whose function f is known.

    x+ = P(x - s F(x)) and s+ = 2 s if f(x+) < f(x);  otherwise x+ = x and s+ = s / 4

They are slow, and run only after faster steps have ended above the start: at a maximum, or beyond a hill.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._parts import VI, first_step, forward_backward
from ._newton import Handover, Iterate, Origin, Progress, Stage

_STEPS = 24  # enough to get well into a valley


class _Memory(NamedTuple):
    steps: int
    point: Iterate
    height: Tensor  # f there
    step: Tensor


@dataclass(frozen=True)
class Descent(Stage):
    name = "descent"
    origin = Origin.START

    def start(self, vi: VI, given: Handover) -> _Memory:
        assert vi._structure.objective
        point = given.point.evaluated(vi)
        return _Memory(0, point, vi._structure.objective(point.x), first_step(vi, point.x, None, fx=point.fx))

    def step(self, vi: VI, memory: _Memory, is_running: np.ndarray | None) -> Progress:
        assert vi._structure.objective
        x = forward_backward(vi, memory.point.x, memory.step, memory.point.fx)
        trial = Iterate(x, vi.operator(x))
        height = vi._structure.objective(x)
        is_lower = (height < memory.height) & vi.norm(trial.fx).isfinite()
        memory = _Memory(
            memory.steps + 1,
            trial.where(is_lower, memory.point),
            torch.where(is_lower, height, memory.height),
            torch.where(is_lower, 2 * memory.step, memory.step / 4),
        )
        return Progress(self, memory.point, memory, is_over=memory.steps == _STEPS)
