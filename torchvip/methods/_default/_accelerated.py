"""Nesterov's momentum, for operators that are gradients."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..._linalg import quotient
from .._parts import VI, State, Stepped, capped, feasible_start, forward_backward, shrinkage


@dataclass(frozen=True, kw_only=True)
class Accelerated(Stepped):
    """The accelerated projected gradient method, with the restart of O'Donoghue and Candes (2015).

        p+ = P(x - s F(x));  x+ = P(p+ + j / (j + 3) (p+ - p))

    j counts the steps since the momentum last pointed uphill. Projecting x+ as well keeps every call of F in C.
    F must be the Lipschitz gradient of a convex or pseudoconvex function; the method converges to some minimiser, at
    one evaluation and two projections a step. A fixed `step_size` must be at most 1 / L. Without one the step adapts.

    >>> import torch, torchvip as vip
    >>> vip.solve(lambda x: x - 2, vip.sets.Box(0, 1), torch.zeros(1), method=Accelerated()).x
    tensor([1.])
    """

    _may_refuse: ClassVar[bool] = True
    takes_penalty: ClassVar[bool] = True

    def init(self, vi: VI, x: Tensor, previous: Tensor) -> State:
        state = feasible_start(vi, x, self.step_size)
        return state._replace(memory=torch.zeros_like(state.step))

    def step(self, vi: VI, state: State, k: int) -> State:
        plain = forward_backward(vi, state.x, state.step, state.fx)
        momentum = plain - state.previous
        run = torch.where(vi.dot(state.x - plain, momentum) > 0, 0, state.memory)
        x = vi.project(torch.addcmul(plain, run / (run + 3), momentum))
        moved = State(x, plain, state.step, vi.operator(x), run + 1)
        if self.step_size:
            return moved
        return _adapted(vi, state, moved)

    def _restarted(self, state: State, x: Tensor, fx: Tensor, where: Tensor) -> State:
        return _merged(where, State(x, x, state.step, fx, torch.zeros_like(state.step)), state)


def _merged(where: Tensor, state: State, other: State) -> State:
    return State(*(torch.where(where, part, other_part) for part, other_part in zip(state, other, strict=True)))


def _adapted(vi: VI, state: State, moved: State) -> State:
    """Keeps step L near one. A step that was far too long is taken back, and the momentum with it."""
    move = moved.x - state.x
    change = moved.fx - state.fx
    distance = vi.norm(move)
    change_norm = vi.norm(change)
    stiffness = state.step * change_norm / torch.where(distance > 0, distance, torch.inf)
    # |change|^2 / <change, move> is at most L too, and shows an unstable mode long before it dominates the move.
    curvature = torch.minimum(quotient(state.step * change_norm * change_norm, vi.dot(change, move)), 30 * stiffness)
    is_rounding = ~(distance > 100 * torch.finfo(move.dtype).eps * vi.norm(state.x))
    growth = torch.where(curvature < 0.01, 1.2, 1.01)
    factor = torch.where(torch.maximum(curvature, stiffness) > 1, 0.8, growth).to(stiffness.dtype)
    kept = moved._replace(step=capped(state.step * torch.where(is_rounding, 1, factor)))
    shorter_step = capped(state.step * shrinkage(stiffness, 0.8))
    taken_back = State(state.x, state.x, shorter_step, state.fx, torch.zeros_like(state.step))
    return _merged(stiffness <= 1.5, kept, taken_back)
