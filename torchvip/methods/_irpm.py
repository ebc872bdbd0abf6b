"""The inertial residual projection method, and the two methods of Noor that its paper compares with."""

from dataclasses import dataclass, field
from typing import ClassVar, Self

import torch
from torch import Tensor

from ._parts import (
    VI,
    Method,
    Ratio,
    Schedule,
    State,
    Stepped,
    at,
    changed,
    cocoercive_rule,
    extrapolated,
    fading,
    feasible_start,
    first_step,
    forward_backward,
    number,
    schedule,
    toward,
)


def _printed_inertia(k: int) -> float:
    return min(0.5, (k - 1) / (k + 2))


@dataclass(frozen=True, kw_only=True)
class IRPM(Method):
    """The inertial residual projection method of Ekuma-Okereke and Okudu (FUPRE J. Sci. Ind. Res., 2025).

        y   = x + inertia (x - previous)
        rho = min(delta / (|F(y) - F(x)| + epsilon), max_step)
        x+  = P(y - rho F(y))

    It converges to some solution if F is cocoercive (a convex function's gradient, say) or strongly monotone, but
    not if F is merely monotone. A step costs two evaluations and one projection. For a gradient, a given `max_step`
    must be below 2 (1 + inertia) / ((1 + 2 inertia) L). Without one it follows the measured cocoercivity of F.

    >>> import torch, torchvip as vip
    >>> vip.solve(lambda x: x - 2, vip.sets.Box(0, 1), torch.zeros(1), method=IRPM()).x
    tensor([1.])
    """

    takes_penalty: ClassVar[bool] = True

    max_step: float | None = number(None, "(0, inf)")
    inertia: Schedule = schedule(0.3, "[0, 1)")
    delta: float = number(0.5, "(0, inf)")
    epsilon: float = number(1e-8, "[0, inf)")

    @classmethod
    def paper(cls, *, max_step: float) -> Self:
        """The printed settings, with inertia min(0.5, (k - 1) / (k + 2)). The paper sets `max_step` by example."""
        return cls(max_step=max_step, inertia=_printed_inertia)

    def init(self, vi: VI, x: Tensor, previous: Tensor) -> State:
        step = first_step(vi, x, self.max_step)
        return State(x, previous, step, memory=None if self.max_step else vi.operator(previous))

    def step(self, vi: VI, state: State, k: int) -> State:
        y = extrapolated(state, at(self.inertia, k))
        fx = vi.operator(state.x)
        fy = vi.operator(y)
        max_step = state.step
        epsilon = self.epsilon
        if self.max_step is None:
            # With the cap measured, the guard against 0 / 0 must not impose a scale on F.
            max_step = cocoercive_rule(vi, max_step, state.x, state.x - state.previous, fx - state.memory, k)
            epsilon = 0.0
        rho = torch.minimum(self.delta / (vi.norm(fy - fx) + epsilon), max_step)
        return State(forward_backward(vi, y, rho, fy), state.x, max_step, memory=None if self.max_step else fx)


@dataclass(frozen=True, kw_only=True)
class HalpernIRPM(IRPM):
    """`IRPM` with Halpern's anchor, from the same paper.

        x+ = anchor_weight anchor + (1 - anchor_weight) z,   z the update of IRPM

    Under the assumptions of `IRPM` it converges to the solution nearest `anchor`, which by default is the earliest
    starting point. The default weight fades, as docs/methods.md explains.

    >>> import torch, torchvip as vip
    >>> vip.solve(lambda x: x - 2, vip.sets.Box(0, 1), torch.zeros(1), method=HalpernIRPM()).converged
    True
    """

    anchor: Tensor | float | None = field(default=None, compare=False)
    anchor_weight: Schedule = schedule(fading, "[0, 1)")

    @classmethod
    def paper(cls, *, max_step: float) -> Self:
        """The printed settings. Of the paper's three weights we take its algorithm's, 1 / (100 k + 100)."""
        return cls(max_step=max_step, inertia=_printed_inertia, anchor_weight=Ratio(1, 100, 100))

    def init(self, vi: VI, x: Tensor, previous: Tensor) -> State:
        state = super().init(vi, x, previous)
        anchor = previous if self.anchor is None else vi._structure.flatten(self.anchor, "anchor")
        return state._replace(memory=(state.memory, anchor))

    def step(self, vi: VI, state: State, k: int) -> State:
        memory, anchor = state.memory
        plain = super().step(vi, state._replace(memory=memory), k)
        return changed(plain, x=toward(plain.x, anchor, at(self.anchor_weight, k)), memory=(plain.memory, anchor))


@dataclass(frozen=True, kw_only=True)
class ProjectedGradient(Stepped):
    """The projection method, x+ = P(x - s F(x)).

    It is "Algorithm 3.1" of Noor et al. (2020), as inferred from the counts that the IRPM paper reports. For
    cocoercive or strongly monotone F it converges to some solution, at one evaluation and one projection a step.
    `step_size` fixes the step; without it the step follows the measured cocoercivity of F.

    >>> import torch, torchvip as vip
    >>> vip.solve(lambda x: x - 2, vip.sets.Box(0, 1), torch.zeros(1), method=ProjectedGradient()).x
    tensor([1.])
    """

    takes_penalty: ClassVar[bool] = True

    def init(self, vi: VI, x: Tensor, previous: Tensor) -> State:
        return feasible_start(vi, x, None) if self.step_size is None else super().init(vi, x, previous)

    def step(self, vi: VI, state: State, k: int) -> State:
        if self.step_size:
            return State(forward_backward(vi, state.x, state.step, vi.operator(state.x)), state.x, state.step)
        x = forward_backward(vi, state.x, state.step, state.fx)
        fx = vi.operator(x)
        return State(x, state.x, cocoercive_rule(vi, state.step, x, x - state.x, fx - state.fx, k), fx)


@dataclass(frozen=True, kw_only=True)
class NoorTwoStep(ProjectedGradient):
    """Two projection steps in one: y = P(x - s F(x));  x+ = P(y - s F(y)).

    It is "Algorithm 3.4" of Noor et al. (2020), as inferred from the counts that the IRPM paper reports. It assumes
    what `ProjectedGradient` does, at twice the cost a step. It is not extragradient, and diverges on a rotation.

    >>> import torch, torchvip as vip
    >>> vip.solve(lambda x: x - 2, vip.sets.Box(0, 1), torch.zeros(1), method=NoorTwoStep()).x
    tensor([1.])
    """

    def step(self, vi: VI, state: State, k: int) -> State:
        return super().step(vi, super().step(vi, state, k), k)
