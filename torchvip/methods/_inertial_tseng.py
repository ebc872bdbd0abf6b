"""The inertial Tseng method, and the two methods that its paper compares with."""

from dataclasses import dataclass
from typing import ClassVar, Self

import torch

from ._parts import (
    VI,
    LineSearching,
    Schedule,
    State,
    Stepped,
    armijo,
    at,
    extrapolated,
    forward,
    number,
    schedule,
    stiffness,
    subgradient,
    tseng,
)


@dataclass(frozen=True, kw_only=True)
class InertialTseng(Stepped):
    """The inertial single-projection method of Thong et al. (Filomat 38, 9289-9304, 2024).

        w  = x + inertia (x - previous)
        y  = P(w - s F(w));  x+ = y - s (F(y) - F(w))
        s+ = s if s |F(w) - F(y)| <= safety |w - y|, else shrink s

    For F pseudomonotone and Lipschitz on the whole space it converges to some solution, at two evaluations and one
    projection a step. The proof needs inertia t < 1/3 and safety < (1 - 3 t) / (1 - t + 2 t^2), which is stricter
    than the paper states. A step that fails the test is still taken, so a large `step_size` overshoots at first.

    >>> import torch, torchvip as vip
    >>> vip.solve(lambda x: x - 2, vip.sets.Box(0, 1), torch.zeros(1), method=InertialTseng()).converged
    True
    """

    takes_penalty: ClassVar[bool] = True

    inertia: Schedule = schedule(0.05, "[0, 1)")
    shrink: float = number(0.5, "(0, 1)")
    safety: float = number(0.8, "(0, 1)")

    @classmethod
    def paper(cls) -> Self:
        """The printed settings."""
        return cls(step_size=0.1, inertia=0.05, shrink=0.5, safety=0.8)

    def step(self, vi: VI, state: State, k: int) -> State:
        trial = forward(vi, extrapolated(state, at(self.inertia, k)), state.step)
        step = torch.where(stiffness(vi, trial) <= self.safety, state.step, self.shrink * state.step)
        return State(tseng(trial), state.x, step)


@dataclass(frozen=True, kw_only=True)
class ThongHieu(LineSearching):
    """Thong and Hieu's inertial Tseng method with a line search, reconstructed from its parameter list.

        w = x + inertia (x - previous);  (s, y) by Armijo's search from w;  x+ = y - s (F(y) - F(w))

    It may differ from the authors' "Algorithm 3.5". For F monotone and Lipschitz on the whole space it converges to
    some solution. A step costs one evaluation, and one evaluation, projection and device read per trial.

    >>> import torch, torchvip as vip
    >>> vip.solve(lambda x: x - 2, vip.sets.Box(0, 1), torch.zeros(1), method=ThongHieu()).converged
    True
    """

    takes_penalty: ClassVar[bool] = True

    inertia: Schedule = schedule(0.05, "[0, 1)")

    @classmethod
    def paper(cls) -> Self:
        """The settings of the comparison in Thong et al. (2024)."""
        return cls(step_size=1.0, inertia=0.05, shrink=0.5, safety=0.8)

    def step(self, vi: VI, state: State, k: int) -> State:
        trial = self._search(vi, extrapolated(state, at(self.inertia, k)), state)
        return State(tseng(trial), state.x, trial.step)


@dataclass(frozen=True, kw_only=True)
class Gibali(LineSearching):
    """Gibali's self-adaptive subgradient extragradient method, reconstructed from its parameter list.

    It is `SubgradientExtragradient` with Armijo's search from the last step; the original's test may use an inner
    product where ours uses norms. For F monotone and Lipschitz on the whole space it converges to some solution.
    A step costs one evaluation, and one evaluation, projection and device read per trial.

    >>> import torch, torchvip as vip
    >>> vip.solve(lambda x: x - 2, vip.sets.Box(0, 1), torch.zeros(1), method=Gibali()).x
    tensor([1.])
    """

    @classmethod
    def paper(cls) -> Self:
        """The settings of the comparison in Thong et al. (2024)."""
        return cls(step_size=0.1, shrink=0.5, safety=0.8)

    def step(self, vi: VI, state: State, k: int) -> State:
        trial = armijo(vi, state.x, state.step, self.shrink, self.safety)
        return State(subgradient(vi, trial), state.x, trial.step)
