"""Projection and contraction methods."""

from dataclasses import dataclass
from typing import ClassVar, Self

from torch import Tensor

from ._parts import (
    VI,
    BoundedInertial,
    LineSearching,
    Ratio,
    Schedule,
    SelfAdaptive,
    State,
    at,
    choice,
    contraction,
    contraction_length,
    extrapolated,
    fading,
    forward,
    number,
    schedule,
    slowly_summable,
    subgradient,
    summable,
    toward,
)


@dataclass(frozen=True, kw_only=True)
class DoubleInertialPC(LineSearching, BoundedInertial):
    """Algorithms 1-3 of Padcharoen and Kitkuan (Bangmod Int. J. Math. Comp. Sci. 11, 184-205, 2025).

        e1 = in(inertia, d);  e2 = in(second_inertia, d)       in(t, d) = min(t, inertia_budget / |d|) d
        1:  s = x + (1 - weight) e1      r = x + (1 - damping) e2
        2:  s = (1 - weight) (x + e1)    r = (1 - damping) (x + e2)
        3:  s = x + e1                   r = x + e2
        (tau, q) by Armijo's search from r;  h = r - q - tau (F(r) - F(q))
        t  = r - relaxation <r - q, h> h / |h|^2;  v = (1 - mixing) s + mixing x
        x+ = (1 - weight) v + weight t     as printed
        x+ = weight v + (1 - weight) t     swapped: our default, and not in the paper

    As printed, the useful step t has a vanishing weight, so convergence is sublinear, and Algorithm 2 stops short
    of a solution. By default `damping` equals `weight`. For F pseudomonotone and uniformly continuous on bounded
    sets, Algorithms 1 and 3 converge to some solution; Algorithm 2 is anchored at zero. A step costs one
    evaluation, and one evaluation, projection and device read per trial.

    >>> import torch, torchvip as vip
    >>> vip.solve(lambda x: x - 2, vip.sets.Box(0, 1), torch.zeros(1), method=DoubleInertialPC()).converged
    True
    """

    takes_penalty: ClassVar[bool] = True

    algorithm: int = choice(1, 1, 2, 3)
    swapped: bool = choice(True, False, True)
    second_inertia: Schedule = schedule(0.1, "[0, 1]")
    weight: Schedule = schedule(fading, "(0, 1)")
    damping: Schedule | None = schedule(None, "[0, 1)")
    mixing: Schedule = schedule(0.4, "(0, 1)")
    relaxation: float = number(1.5, "(0, 2)")

    @classmethod
    def paper(cls, *, algorithm: int = 1) -> Self:
        """The printed settings, with inertia sigma / 2 and zeta / 2."""
        return cls(
            algorithm=algorithm,
            swapped=False,
            step_size=0.85,
            shrink=0.93,
            safety=0.4,
            relaxation=0.95,
            inertia=0.3,
            second_inertia=0.3,
            inertia_budget=Ratio(1, 1, 5, power=1.9),
            weight=Ratio(1.2, 1, 5),
            damping=0.5,
            mixing=0.4,
        )

    def _inertial_points(self, vi: VI, state: State, k: int) -> tuple[Tensor, Tensor]:
        x = state.x
        weight = at(self.weight, k)
        damping = weight if self.damping is None else at(self.damping, k)
        e1 = self._push(vi, state, k)
        e2 = self._push(vi, state, k, self.second_inertia)
        if self.algorithm == 1:
            return x + (1 - weight) * e1, x + (1 - damping) * e2
        if self.algorithm == 2:
            return (1 - weight) * (x + e1), (1 - damping) * (x + e2)
        return x + e1, x + e2

    def step(self, vi: VI, state: State, k: int) -> State:
        s, r = self._inertial_points(vi, state, k)
        trial = self._search(vi, r, state)
        t = contraction(vi, trial, self.relaxation)
        v = toward(s, state.x, at(self.mixing, k))
        x = toward(t, v, at(self.weight, k)) if self.swapped else toward(v, t, at(self.weight, k))
        return State(x, state.x, trial.step)


@dataclass(frozen=True, kw_only=True)
class TianXu(LineSearching, BoundedInertial):
    """The inertial projection and contraction method of Tian and Xu (2021), as Padcharoen and Kitkuan quote it.

        w = x + in(inertia, d);  t = the contraction step of `DoubleInertialPC` from w
        x+ = (1 - anchor_weight - beta) w + beta t,   beta = mixing (1 - anchor_weight)

    For pseudomonotone, uniformly continuous F it converges to the solution of least norm. A step costs one
    evaluation, and one evaluation, projection and device read per trial.

    >>> import torch, torchvip as vip
    >>> vip.solve(lambda x: x - 2, vip.sets.Box(0, 1), torch.zeros(1), method=TianXu()).converged
    True
    """

    takes_penalty: ClassVar[bool] = True

    anchor_weight: Schedule = schedule(fading, "[0, 1)")
    mixing: float = number(0.9, "(0, 1]")
    relaxation: float = number(1.5, "(0, 2)")

    @classmethod
    def paper(cls) -> Self:
        """Our choice within the quoted conditions, which come without settings."""
        return cls(
            step_size=0.85,
            shrink=0.5,
            safety=0.4,
            inertia=0.3,
            inertia_budget=Ratio(1, 1, 1, power=2),
            anchor_weight=Ratio(1, 1, 1),
        )

    def step(self, vi: VI, state: State, k: int) -> State:
        trial = self._search(vi, state.x + self._push(vi, state, k), state)
        x = toward(trial.w, contraction(vi, trial, self.relaxation), self.mixing)
        return State((1 - at(self.anchor_weight, k)) * x, state.x, trial.step)


@dataclass(frozen=True, kw_only=True)
class Jolaoso(SelfAdaptive):
    """The method of Jolaoso, Sunthrayuth, Cholamjiak and Cho (2023), as Padcharoen and Kitkuan quote it.

        w = x + inertia d;  y = P(w - s F(w));  h = w - y - s (F(w) - F(y))
        x+ = w - relaxation (1 - safety) |w - y|^2 h / |h|^2
        s+ = min(s + growth, safety |w - y| / |F(w) - F(y)|)

    For F pseudomonotone and Lipschitz on the whole space it converges to some solution, at two evaluations and one
    projection a step.

    >>> import torch, torchvip as vip
    >>> vip.solve(lambda x: x - 2, vip.sets.Box(0, 1), torch.zeros(1), method=Jolaoso()).converged
    True
    """

    takes_penalty: ClassVar[bool] = True

    safety: float = number(0.4, "(0, 1)")
    inertia: Schedule = schedule(0.1, "[0, 1)")
    relaxation: float = number(1.5, "(0, 2)")

    @classmethod
    def paper(cls) -> Self:
        """Our choice within the quoted conditions, which come without settings."""
        return cls(step_size=0.5, growth=0.0)

    def step(self, vi: VI, state: State, k: int) -> State:
        trial = forward(vi, extrapolated(state, at(self.inertia, k)), state.step)
        return State(contraction(vi, trial, self.relaxation, self.safety), state.x, self._next_step(vi, trial, k))


@dataclass(frozen=True, kw_only=True)
class TanSunthrayuth(SelfAdaptive, BoundedInertial):
    """Algorithm 3.1 of Tan, Sunthrayuth, Cholamjiak and Cho (Int. J. Comput. Math. 100, 525-545, 2023).

        w = (1 - anchor_weight) (x + in(inertia, d));  y = P(w - s F(w));  h = w - y - s (F(w) - F(y))
        x+ = H(w - relaxation s (1 - safety) |w - y|^2 / |h|^2 F(y))
        s+ = min(s + growth, boost safety |w - y| / |F(w) - F(y)|)

    H projects onto the half-space that supports C at y. For F pseudomonotone and Lipschitz on the whole space it
    converges to the solution of least norm, at two evaluations and one projection a step.

    >>> import torch, torchvip as vip
    >>> vip.solve(lambda x: x - 2, vip.sets.Box(0, 1), torch.zeros(1), method=TanSunthrayuth()).converged
    True
    """

    safety: float = number(0.4, "(0, 1)")
    anchor_weight: Schedule = schedule(fading, "[0, 1)")
    relaxation: float = number(1.5, "(0, 2)")
    boost: Schedule = schedule(1.0, "[1, inf)")

    @classmethod
    def paper(cls) -> Self:
        """The settings of the comparison in Argyros et al. (2025)."""
        return cls(
            step_size=0.5,
            growth=slowly_summable,
            inertia=0.4,
            inertia_budget=summable,
            anchor_weight=Ratio(1, 1, 1),
            boost=Ratio(1, 1, 0, growth=1),
        )

    def step(self, vi: VI, state: State, k: int) -> State:
        trial = forward(vi, (1 - at(self.anchor_weight, k)) * (state.x + self._push(vi, state, k)), state.step)
        length, _ = contraction_length(vi, trial, self.safety)
        x = subgradient(vi, trial, self.relaxation * length)
        return State(x, state.x, self._next_step(vi, trial, k, boost=at(self.boost, k)))
