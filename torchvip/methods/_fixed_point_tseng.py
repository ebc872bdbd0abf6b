"""Anchored Tseng methods, which can also seek a fixed point of a map Q."""

from dataclasses import dataclass
from typing import ClassVar, Self

from torch import Tensor

from ._parts import (
    VI,
    BoundedInertial,
    Ratio,
    Schedule,
    SelfAdaptive,
    State,
    at,
    choice,
    fading,
    forward,
    number,
    schedule,
    subgradient,
    summable,
    toward,
    tseng,
)


@dataclass(frozen=True, kw_only=True)
class _TowardFixedPoint(SelfAdaptive, BoundedInertial):
    takes_fixed_point: ClassVar[bool] = True

    anchor_weight: Schedule = schedule(fading, "[0, 1)")
    mixing: Schedule = schedule(0.5, "(0, 1)")

    def _mann(self, vi: VI, x: Tensor, k: int) -> Tensor:
        return toward(x, vi.fixed_point(x), at(self.mixing, k))


def _printed(algorithm: int, **settings: object) -> dict:
    if algorithm not in (1, 2):
        raise ValueError(f"algorithm must be 1 or 2, not {algorithm!r}")
    return {
        "step_size": 0.43,
        "safety": 0.64,
        "growth": 0.0,
        "inertia_budget": Ratio(10, 1, 1, power=2),
        "anchor_weight": Ratio(1, 3, 5),
        "mixing": Ratio(0, 3, 2, growth=2),
    } | settings


@dataclass(frozen=True, kw_only=True)
class FixedPointTseng(_TowardFixedPoint):
    """Tseng's method for a solution that is also a fixed point of Q.

        q  = (1 - anchor_weight) (x + in(inertia, d))
        y  = P(q - s F(q));  p = y + s (F(q) - F(y))
        x+ = (1 - mixing) p + mixing Q(p)
        s+ = min(s + growth, safety |q - y| / |F(q) - F(y)|)

    From "Accelerated strongly convergent extragradient algorithms" (Nonlinear Funct. Anal. Appl.), whose Algorithm 1
    has no growth. Here in(t, d) = min(t, inertia_budget / |d|) d, and Q is `solve`'s `fixed_point` or the identity.
    For F monotone and Lipschitz, and Q r-demicontractive with mixing < 1 - r, it converges to the common solution of
    least norm, at two evaluations and one projection a step. The default anchor fades, as docs/methods.md explains.

    >>> import torch, torchvip as vip
    >>> F, Q = torch.relu, lambda x: (x - 1) / 2
    >>> vip.solve(F, vip.sets.Reals(), torch.ones(1), method=FixedPointTseng(), fixed_point=Q).x
    tensor([-1.0000])
    """

    takes_penalty: ClassVar[bool] = True

    @classmethod
    def paper(cls, *, algorithm: int = 1) -> Self:
        """The printed settings, with inertia theta / 2. Algorithm 2's growth is not printed: ours is 100/(k + 1)^2."""
        return cls(**_printed(algorithm, inertia=0.28, growth=summable if algorithm == 2 else 0.0))

    def step(self, vi: VI, state: State, k: int) -> State:
        q = (1 - at(self.anchor_weight, k)) * (state.x + self._push(vi, state, k))
        trial = forward(vi, q, state.step)
        return State(self._mann(vi, tseng(trial), k), state.x, self._next_step(vi, trial, k))


@dataclass(frozen=True, kw_only=True)
class Muangchoo(FixedPointTseng):
    """Algorithm 2 of Muangchoo, Alreshidi and Argyros (2021), reconstructed from its parameter list alone.

    We take it to be `FixedPointTseng` without Q, whose assumptions, cost and least-norm limit it then shares. It may
    differ from the authors' method.

    >>> import torch, torchvip as vip
    >>> vip.solve(lambda x: x - 2, vip.sets.Box(0, 1), torch.zeros(1), method=Muangchoo()).converged
    True
    """

    takes_fixed_point: ClassVar[bool] = False

    @classmethod
    def paper(cls) -> Self:  # type: ignore[override]
        """The settings of the comparison in Argyros et al. (2025)."""
        return cls(
            step_size=0.2,
            safety=0.3,
            growth=0.0,
            inertia=0.35,
            inertia_budget=Ratio(1, 1, 1, power=2),
            anchor_weight=Ratio(1, 1, 2),
        )


@dataclass(frozen=True, kw_only=True)
class TanZhouLi(_TowardFixedPoint):
    """The viscosity methods of Tan, Zhou and Li (J. Appl. Math. Comput. 68, 1387-1411, 2022).

        w  = x + in(inertia, d);  y = P(w - s F(w))
        z  = H(w - s F(y))  (algorithm 1)   or   y - s (F(y) - F(w))  (algorithm 2)
        x+ = anchor_weight contraction x + (1 - anchor_weight) ((1 - mixing) z + mixing Q(z))

    H projects onto the half-space that supports C at y. The step rule, assumptions, cost and least-norm limit are
    those of `FixedPointTseng`.

    >>> import torch, torchvip as vip
    >>> vip.solve(lambda x: x - 2, vip.sets.Box(0, 1), torch.zeros(1), method=TanZhouLi()).converged
    True
    """

    algorithm: int = choice(1, 1, 2)
    contraction: float = number(0.0, "[0, 1)")

    @classmethod
    def paper(cls, *, algorithm: int = 1) -> Self:
        """The settings of the comparison in the fixed-point Tseng paper.

        They are not its own authors', who take an inertia of 0.3, a first step of 1, a safety of 0.5 and a contraction
        of 1 / 2.
        """
        settings = _printed(algorithm, inertia=0.56, contraction=1 / 3)
        if algorithm == 2:
            settings["mixing"] = Ratio(0, 3, 2, growth=1)
        return cls(algorithm=algorithm, **settings)

    def step(self, vi: VI, state: State, k: int) -> State:
        trial = forward(vi, state.x + self._push(vi, state, k), state.step)
        z = subgradient(vi, trial) if self.algorithm == 1 else tseng(trial)
        x = toward(self._mann(vi, z, k), self.contraction * state.x, at(self.anchor_weight, k))
        return State(x, state.x, self._next_step(vi, trial, k))
