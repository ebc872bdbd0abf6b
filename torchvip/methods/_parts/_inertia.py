"""Inertia and anchors."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._linalg import quotient
from ._base import Method, State
from ._fields import schedule
from ._schedules import Schedule, at, summable
from ._vi import VI


def extrapolated(state: State, weight: Tensor | float) -> Tensor:
    """x + weight (x - previous)."""
    return state.x + weight * (state.x - state.previous)


def bounded_inertia(vi: VI, move: Tensor, cap: float, budget: float) -> Tensor:
    """min(cap, budget / |move|) move: inertia whose sum is finite if that of the budgets is.

    >>> import torch, torchvip as vip
    >>> class Mine(vip.methods.Method):
    ...     def step(self, vi, state, k):
    ...         return vip.methods.State(state.x + bounded_inertia(vi, state.x - state.previous, 0.5, 0.25), state.x)
    >>> next(vip.iterate(lambda x: x, vip.sets.Reals(), torch.ones(1), method=Mine(), previous=[0]))
    tensor([1.2500])
    """
    return quotient(budget, vi.norm(move)).clamp_max(cap) * move


def toward(x: Tensor, anchor: Tensor, weight: float) -> Tensor:
    """(1 - weight) x + weight anchor."""
    return torch.lerp(x, anchor, weight)


@dataclass(frozen=True, kw_only=True)
class BoundedInertial(Method):
    """A method that starts its step from x + min(inertia, inertia_budget / |d|) d, where d = x - previous."""

    inertia: Schedule = schedule(0.1, "[0, 1]")
    inertia_budget: Schedule = schedule(summable, "[0, inf)")

    def _push(self, vi: VI, state: State, k: int, cap: Schedule | None = None) -> Tensor:
        weight = at(self.inertia if cap is None else cap, k)
        return bounded_inertia(vi, state.x - state.previous, weight, at(self.inertia_budget, k))
