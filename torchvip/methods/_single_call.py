"""Methods for monotone problems that evaluate F once a step, and only in C."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from .._linalg import quotient
from ._parts import (
    VI,
    SelfAdaptive,
    State,
    Stepped,
    Trial,
    capped,
    changed,
    descend,
    feasible_start,
    forward_backward,
    move_if_defined,
    number,
    toward,
)


@dataclass(frozen=True, kw_only=True)
class GoldenRatio(Stepped):
    """Malitsky's adaptive golden ratio algorithm (Math. Program. 184, 383-410, 2020).

        s  = min((1/ratio + 1/ratio^2) s', ratio theta |x - x'|^2 / (4 s' |F(x) - F(x')|^2))
        a  = ((ratio - 1) x + a') / ratio;  x+ = P(a - s F(x));  theta+ = ratio s / s'

    A prime marks the step before. For monotone, locally Lipschitz F it converges to some solution, at one evaluation
    and one projection a step. The step grows as well as shrinks.

    >>> import torch, torchvip as vip
    >>> vip.solve(lambda x: x - 2, vip.sets.Box(0, 1), torch.zeros(1), method=GoldenRatio()).x
    tensor([1.])
    """

    _may_refuse: ClassVar[bool] = True
    takes_penalty: ClassVar[bool] = True

    ratio: float = number(1.5, "(1, 1.6180339887498949]")

    def init(self, vi: VI, x: Tensor, previous: Tensor) -> State:
        state = feasible_start(vi, x, self.step_size)
        return state._replace(memory=(state.x, torch.ones_like(state.step)))

    def step(self, vi: VI, state: State, k: int) -> State:
        average, theta = state.memory
        average = toward(state.x, average, 1 / self.ratio)
        moved, _ = move_if_defined(vi, state, forward_backward(vi, average, state.step, state.fx), state.step)
        last = moved.step
        inverse = quotient(vi.norm(moved.x - state.x), last * vi.norm(moved.fx - state.fx), torch.inf)
        factor = (self.ratio * theta * inverse.square() / 4).clamp(1e-6, 1 / self.ratio + 1 / self.ratio**2)
        return changed(moved, step=capped(last * factor), memory=(average, self.ratio * factor))


@dataclass(frozen=True, kw_only=True)
class _LooksBack(SelfAdaptive):
    def _arrive(self, vi: VI, state: State, x: Tensor, k: int) -> State:
        moved, _ = move_if_defined(vi, state, x, state.step)
        return changed(moved, step=self._next_step(vi, Trial(state.x, state.fx, moved.x, moved.fx, moved.step), k))


@dataclass(frozen=True, kw_only=True)
class ForwardReflected(_LooksBack):
    """The forward-reflected-backward method of Malitsky and Tam (SIAM J. Optim. 30, 1451-1472, 2020).

        x+ = P(x - s F(x) - s' (F(x) - F(x')));  s+ = min(s + growth, safety |x+ - x| / |F(x+) - F(x)|)

    A prime marks the step before, and the step rule is ours. For monotone, Lipschitz F it converges to some
    solution, at one evaluation and one projection a step.

    >>> import torch, torchvip as vip
    >>> vip.solve(lambda x: x - 2, vip.sets.Box(0, 1), torch.zeros(1), method=ForwardReflected()).x
    tensor([1.])
    """

    _may_refuse: ClassVar[bool] = True
    takes_penalty: ClassVar[bool] = True

    safety: float = number(0.45, "(0, 0.5)")

    def init(self, vi: VI, x: Tensor, previous: Tensor) -> State:
        return feasible_start(vi, x, self.step_size, self.safety)._replace(memory=torch.zeros_like(x))

    def step(self, vi: VI, state: State, k: int) -> State:
        moved = self._arrive(vi, state, vi.prox(descend(state.x, state.step, state.fx) - state.memory, state.step), k)
        return changed(moved, memory=state.step * (moved.fx - state.fx))


@dataclass(frozen=True, kw_only=True)
class Optimistic(_LooksBack):
    """Popov's method (1980), known in learning as the optimistic gradient method.

        x+ = P(b - s F(x));  b+ = P(b - s F(x+));  s+ = min(s + growth, safety |x+ - x| / |F(x+) - F(x)|)

    It is extragradient with the last evaluation used again, and the step rule is ours. For pseudomonotone, Lipschitz
    F it converges to some solution, at one evaluation and two projections a step.

    >>> import torch, torchvip as vip
    >>> vip.solve(lambda x: x - 2, vip.sets.Box(0, 1), torch.zeros(1), method=Optimistic()).x
    tensor([1.])
    """

    takes_penalty: ClassVar[bool] = True

    safety: float = number(0.4, "(0, 0.414)")

    def init(self, vi: VI, x: Tensor, previous: Tensor) -> State:
        state = feasible_start(vi, x, self.step_size, self.safety)
        return state._replace(memory=state.x)

    def step(self, vi: VI, state: State, k: int) -> State:
        moved = self._arrive(vi, state, forward_backward(vi, state.memory, state.step, state.fx), k)
        return changed(moved, memory=forward_backward(vi, state.memory, state.step, moved.fx))
