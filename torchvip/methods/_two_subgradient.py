"""Two-subgradient extragradient methods, which on a smooth set never project onto it."""

from dataclasses import dataclass
from typing import Self

from torch import Tensor

from ._extragradient import OuterApproximating
from ._parts import (
    VI,
    BoundedInertial,
    Ratio,
    Schedule,
    SelfAdaptive,
    State,
    at,
    bounded_inertia,
    fading,
    number,
    schedule,
    summable,
    toward,
)


def _printed_growth(k: int) -> float:
    return 20 / (2 * k + 5) ** 2


@dataclass(frozen=True, kw_only=True)
class TwoSubgradientExtragradient(OuterApproximating, SelfAdaptive):
    """The two-subgradient extragradient method of Censor, Gibali and Reich (2012).

        y = H(x - s F(x));  x+ = H(x - s F(y))

    H projects onto the linearisation at x of a `Ball` or `SublevelSet`, and onto C itself for other sets. For F
    monotone and Lipschitz on the whole space, and a small step, it converges to some solution at two evaluations a
    step. `step_size` fixes the step, as in the source; without it the step adapts as in `DoubleInertialTSEM`.

    >>> import torch, torchvip as vip
    >>> vip.solve(lambda x: x - 2, vip.sets.Ball(), torch.zeros(1), method=TwoSubgradientExtragradient()).x
    tensor([1.])
    """

    def step(self, vi: VI, state: State, k: int) -> State:
        trial, x, bending = self._two_steps(vi, state.x, state.step)
        return State(x, state.x, state.step if self.step_size else self._next_step(vi, trial, k, bending))


@dataclass(frozen=True, kw_only=True)
class DoubleInertialTSEM(OuterApproximating, SelfAdaptive, BoundedInertial):
    """The double-inertial two-subgradient method of Argyros, Amir, Rehman and Argyros (Mathematics 13, 1962, 2025).

        w  = x + in(inertia, d) + in(second_inertia, d')      d, d': the last two moves
        p  = anchor_weight (1 - pull) x + (1 - anchor_weight) w
        y  = H(p - s F(p));  x+ = H(p - s F(y))
        s+ = min(s + growth, safety |p - y| / (|F(p) - F(y)| + |g(p) - g(y)|))

    Here in(t, d) = min(t, inertia_budget / |d|) d. On a `Ball` or `SublevelSet` {c <= 0}, H projects onto the
    linearisation at p and g = grad c. On other sets, or with `exact=True`, H is the projection and g is dropped.
    For F monotone and Lipschitz on the whole space it converges to the solution of least norm, at two evaluations a
    step. The default anchor fades, as docs/methods.md explains.

    >>> import torch, torchvip as vip
    >>> vip.solve(lambda x: x - 2, vip.sets.Ball(), torch.zeros(1), method=DoubleInertialTSEM()).x
    tensor([1.])
    """

    second_inertia: Schedule = schedule(0.03, "[0, 1]")
    anchor_weight: Schedule = schedule(fading, "[0, 1)")
    pull: Schedule = schedule(1.0, "(0, 1]")

    @classmethod
    def paper(cls) -> Self:
        """The printed settings. Their inertia is unstable, so the error follows the budget down as 1/k^2."""
        return cls(
            step_size=0.45,
            safety=0.25,
            growth=_printed_growth,
            inertia=0.65,
            second_inertia=0.65,
            inertia_budget=summable,
            anchor_weight=Ratio(1, 1, 1),
            pull=0.7,
        )

    def init(self, vi: VI, x: Tensor, previous: Tensor) -> State:
        return super().init(vi, x, previous)._replace(memory=previous)

    def step(self, vi: VI, state: State, k: int) -> State:
        older_move = state.previous - state.memory
        w = state.x + self._push(vi, state, k)
        w = w + bounded_inertia(vi, older_move, at(self.second_inertia, k), at(self.inertia_budget, k))
        p = toward(w, (1 - at(self.pull, k)) * state.x, at(self.anchor_weight, k))
        trial, x, bending = self._two_steps(vi, p, state.step)
        return State(x, state.x, self._next_step(vi, trial, k, bending), memory=state.previous)


@dataclass(frozen=True, kw_only=True)
class AlakoyaMewomo(OuterApproximating, SelfAdaptive, BoundedInertial):
    """The inertial two-subgradient method (ITSEM) of Alakoya and Mewomo (2024), partly reconstructed.

        w = x + in(inertia, d);  y = H(w - s F(w));  z = H(w - s F(y))
        x+ = (1 - anchor_weight - kappa) w + kappa z,   kappa = mixing (1 - anchor_weight)

    The update is as Argyros et al. (2025) quote it. The inertia and the step rule are reconstructed, after
    `DoubleInertialTSEM`, whose assumptions, cost and least-norm limit it shares.

    >>> import torch, torchvip as vip
    >>> vip.solve(lambda x: x - 2, vip.sets.Ball(), torch.zeros(1), method=AlakoyaMewomo()).converged
    True
    """

    anchor_weight: Schedule = schedule(fading, "[0, 1)")
    mixing: float = number(0.9, "(0, 1]")

    @classmethod
    def paper(cls) -> Self:
        """The settings of the comparison in Argyros et al. (2025)."""
        return cls(
            step_size=0.93,
            safety=0.8,
            growth=_printed_growth,
            inertia=0.87,
            inertia_budget=Ratio(4, 3, 2, power=2),
            anchor_weight=Ratio(2, 3, 2),
            mixing=0.5,
        )

    def step(self, vi: VI, state: State, k: int) -> State:
        w = state.x + self._push(vi, state, k)
        trial, z, bending = self._two_steps(vi, w, state.step)
        x = (1 - at(self.anchor_weight, k)) * toward(w, z, self.mixing)
        return State(x, state.x, self._next_step(vi, trial, k, bending))
