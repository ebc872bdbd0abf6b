"""Nesterov's momentum, for operators that are gradients."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._linalg import chosen, quotient
from .._parts import VI, State, Stepped, capped, descend, feasible_start, shrinkage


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

    def init(self, vi: VI, x: Tensor, previous: Tensor) -> State:
        state = feasible_start(vi, x, self.step_size)
        return state._replace(memory=torch.zeros_like(state.step))

    def step(self, vi: VI, state: State, k: int) -> State:
        plain = vi.project(descend(state.x, state.step, state.fx))
        momentum = plain - state.previous
        run = torch.where(vi.dot(state.x - plain, momentum) > 0, 0, state.memory)
        x = vi.project(torch.addcmul(plain, run / (run + 3), momentum))
        moved = State(x, plain, state.step, vi.operator(x), run + 1)
        return moved if self.step_size else _adapted(vi, state, moved)

    def _jumped(self, state: State, x: Tensor, fx: Tensor, where: Tensor) -> State:
        """The state after a move that the steps did not make."""
        x, previous, fx = chosen(where, (x, x, fx), (state.x, state.previous, state.fx))
        return State(x, previous, state.step, fx, torch.where(where, 0, state.memory))


def _adapted(vi: VI, state: State, moved: State) -> State:
    move, change = moved.x - state.x, moved.fx - state.fx
    distance, jump = vi.norm(move), vi.norm(change)
    ratio = state.step * jump / torch.where(distance > 0, distance, torch.inf)
    # |change|^2 / <change, move> is at most L too, and shows an unstable mode long before it dominates the move.
    sharp = torch.minimum(quotient(state.step * jump * jump, vi.dot(change, move)), 30 * ratio)
    sharp = torch.where(distance > 100 * torch.finfo(move.dtype).eps * vi.norm(state.x), sharp, 1)
    factor = torch.where(torch.maximum(sharp, ratio) > 1, 0.8, torch.where(sharp < 0.01, 1.2, 1.01)).to(ratio.dtype)
    kept = ratio <= 1.5
    return State(
        torch.where(kept, moved.x, state.x),
        torch.where(kept, moved.previous, state.x),
        capped(state.step * torch.where(kept, torch.where(sharp == 1, 1, factor), shrinkage(ratio, 0.8))),
        torch.where(kept, moved.fx, state.fx),
        torch.where(kept, moved.memory, 0),
    )
