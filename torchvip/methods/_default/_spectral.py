"""Projected gradient steps with the step length of Barzilai and Borwein (1988), for as long as they contract fast.

    x+ = P(x - s F(x));  s+ = |x+ - x|^2 / <x+ - x, F(x+) - F(x)>

They cost one evaluation each and need no memory, and they solve an equilibrium layer as fast as its own iteration does.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._parts import VI, first_step, forward_backward
from ._newton import Handover, Iterate, Origin, Progress, Stage

_WINDOW = 4  # steps between two reads from the device
_FAST = 0.5  # of the residual: what a window may leave
_CREDIT = 8  # the residual does not fall steadily, so earlier gains may make up for so much
_GOAL = {torch.float32: 1e-6, torch.float64: 1e-12}  # a move's share of |x| from which a check may succeed


class _Memory(NamedTuple):
    steps: int
    point: Iterate
    step: Tensor
    kept: Iterate  # at the start of the window
    kept_residual: Tensor
    bound: Tensor  # that the residual must be under at the end of the window


@dataclass(frozen=True)
class Spectral(Stage):
    name = "spectral-gradient"
    origin = Origin.START

    def start(self, vi: VI, given: Handover) -> _Memory:
        point = given.point.evaluated(vi)
        step = first_step(vi, point.x, None, share=1.0, fx=point.fx)
        residual = vi.norm(forward_backward(vi, point.x, step, point.fx) - point.x) / step
        return _Memory(0, point, step, point, residual, _FAST * residual)

    def step(self, vi: VI, memory: _Memory, is_running: np.ndarray | None) -> Progress:
        x, fx = memory.point
        new_x = forward_backward(vi, x, memory.step, fx.nan_to_num(0, 0, 0))
        point = Iterate(new_x, vi.operator(new_x))
        move = new_x - x
        distance = vi.norm(move)
        estimate = distance**2 / vi.dot(move, point.fx - fx)
        step = torch.where((estimate > 0) & estimate.isfinite(), estimate, memory.step)
        steps = memory.steps + 1
        if steps % _WINDOW:
            return Progress(self, point, memory._replace(steps=steps, point=point, step=step))

        residual = distance / memory.step
        is_defined = vi.norm(point.fx).isfinite()
        tol = vi._structure.tol
        is_near = distance <= _GOAL[x.dtype] * vi.norm(new_x) if tol is None else residual <= tol
        is_fast = is_defined & (residual < memory.bound)
        is_kept = is_defined & (is_near | (residual < memory.kept_residual))
        flags = torch.stack([is_fast, is_near, is_kept]).reshape(3, -1).numpy(force=True)
        if not flags[2].all():
            point = point.where(is_kept, memory.kept)
        goes_on = flags[0] if is_running is None else flags[0] & is_running
        residual = torch.where(is_kept, residual, memory.kept_residual)
        bound = _FAST * torch.minimum(memory.bound, _CREDIT * residual)
        memory = _Memory(steps, point, step, point, residual, bound)
        if not goes_on.any():
            return Progress(self, point, memory, is_over=True, may_have_solved=bool(flags[1].any()))
        return Progress(self, point, memory, is_check_due=bool(flags[1][goes_on].all()))
