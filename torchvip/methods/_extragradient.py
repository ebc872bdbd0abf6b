"""The classical two-evaluation methods."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from .._core import Map
from .._linalg import quotient
from ._parts import (
    VI,
    State,
    Stepped,
    Trial,
    average_step,
    backtrack,
    choice,
    extragradient,
    feasible_start,
    forward,
    half_space,
    move_if_defined,
    new_average,
    subgradient,
    toward,
    tseng,
)


@dataclass(frozen=True, kw_only=True)
class Backtracking(Stepped):
    """With a `step_size` the step is fixed. Without one, an unsafe trial leaves x as it is and shortens the step."""

    _may_refuse: ClassVar[bool] = True

    def init(self, vi: VI, x: Tensor, previous: Tensor) -> State:
        state = super().init(vi, x, previous)
        return state if self.step_size is not None else state._replace(memory=vi.project(x))

    def _settle(self, vi: VI, state: State, trial: Trial, x: Tensor) -> State:
        """An iterate that has left F's domain goes back to the last trial point that was accepted, which lies in C."""
        if self.step_size is not None:
            return State(x, state.x, state.step)
        accepted, step = backtrack(vi, trial)
        if state.memory is None:
            return State(torch.where(accepted, x, state.x), state.x, step)
        kept = torch.where(vi.norm(trial.fw).isfinite(), state.x, state.memory)
        return State(torch.where(accepted, x, kept), state.x, step, memory=torch.where(accepted, trial.y, state.memory))


@dataclass(frozen=True, kw_only=True)
class Extragradient(Backtracking):
    """Korpelevich's extragradient method (1976).

        y = P(x - s F(x));  x+ = P(x - s F(y))

    For pseudomonotone, Lipschitz F it converges to some solution, at two evaluations and two projections a step.
    A fixed `step_size` must be below 1 / L. Without one the method backtracks, and calls F only in C. Given a
    `fixed_point` map Q, it ends each step with x+ = P((x+ + Q(x+)) / 2), which suits a quasi-nonexpansive Q.

    >>> import torch, torchvip as vip
    >>> vip.solve(lambda x: x - 2, vip.sets.Box(0, 1), torch.zeros(1), method=Extragradient()).x
    tensor([1.])
    """

    takes_penalty: ClassVar[bool] = True
    takes_fixed_point: ClassVar[bool] = True

    def init(self, vi: VI, x: Tensor, previous: Tensor) -> State:
        return feasible_start(vi, x, None) if self.step_size is None else super().init(vi, x, previous)

    def step(self, vi: VI, state: State, k: int) -> State:
        trial = forward(vi, state.x, state.step, state.fx)
        x = extragradient(vi, trial)
        if vi._structure.fixed_point:
            x = vi.project(toward(x, vi.fixed_point(x), 0.5))
        if self.step_size is not None:
            return State(x, state.x, state.step)
        x, _, step, *_ = self._settle(vi, state, trial, x)
        return move_if_defined(vi, state, x, step)[0]


@dataclass(frozen=True, kw_only=True)
class Tseng(Backtracking):
    """Tseng's forward-backward-forward method (2000).

        y = P(x - s F(x));  x+ = y - s (F(y) - F(x))

    For F pseudomonotone and Lipschitz on the whole space it converges to some solution, at two evaluations and one
    projection a step. A fixed `step_size` must be below 1 / L; without one the method backtracks.

    >>> import torch, torchvip as vip
    >>> vip.solve(lambda x: x - 2, vip.sets.Box(0, 1), torch.zeros(1), method=Tseng()).converged
    True
    """

    takes_penalty: ClassVar[bool] = True

    def step(self, vi: VI, state: State, k: int) -> State:
        trial = forward(vi, state.x, state.step)
        return self._settle(vi, state, trial, tseng(trial))


@dataclass(frozen=True, kw_only=True)
class SubgradientExtragradient(Backtracking):
    """The subgradient extragradient method of Censor, Gibali and Reich (2011).

        y = P(x - s F(x));  x+ = H(x - s F(y))

    H projects onto the half-space that supports C at y. For F monotone and Lipschitz on the whole space it converges
    to some solution, at two evaluations and one projection a step. A fixed `step_size` must be below 1 / L; without
    one the method backtracks.

    >>> import torch, torchvip as vip
    >>> vip.solve(lambda x: x - 2, vip.sets.Box(0, 1), torch.zeros(1), method=SubgradientExtragradient()).x
    tensor([1.])
    """

    def step(self, vi: VI, state: State, k: int) -> State:
        trial = forward(vi, state.x, state.step)
        return self._settle(vi, state, trial, subgradient(vi, trial))


@dataclass(frozen=True, kw_only=True)
class OuterApproximating(Stepped):
    """On a set {c <= 0}, both steps project onto the half-space {z : c(w) + <grad c(w), z - w> <= 0}.

    On any other set, or with `exact=True`, they project onto C itself.
    """

    exact: bool = choice(False, False, True)

    def init(self, vi: VI, x: Tensor, previous: Tensor) -> State:
        state = super().init(vi, x, previous)
        if self.exact or self.step_size or vi._structure.constraint is None:
            return state
        # A half-space need not hold the first step back, so that step must not leave the neighbourhood.
        reach = quotient(vi.norm(x).clamp_min(1), vi.norm(vi.operator(x)), torch.inf)
        return state._replace(step=torch.minimum(state.step, reach))

    def _two_steps(self, vi: VI, w: Tensor, step: Tensor) -> tuple[Trial, Tensor, Tensor | float]:
        """The trial, the second step's point, and the term that the set's curvature adds to the step rule."""
        constraint = vi._structure.constraint
        if self.exact or constraint is None:
            trial = forward(vi, w, step)
            return trial, extragradient(vi, trial), 0.0
        value, normal = constraint(w)
        onto: Map = lambda v: half_space(vi, v, normal, w, value)  # noqa: E731
        trial = forward(vi, w, step, project=onto)
        bending = vi.norm(normal - constraint(trial.y)[1])
        if self.step_size is None:
            # Weighting by the constraint's multiplier frees the rule from the scales of F and c.
            outward = -vi.dot(normal, trial.fw)
            bending = bending * quotient(outward.relu(), vi.dot(normal, normal)) * (value + step * outward > 0)
        return trial, extragradient(vi, trial, onto), bending


@dataclass(frozen=True, kw_only=True)
class RestartedExtragradient(Stepped):
    """Backtracking `Extragradient` that restarts from the average of its trial points.

    It restarts once the residual has fallen enough, by the criteria of Applegate et al. (PDLP, NeurIPS 2021). For
    monotone, locally Lipschitz F it converges to some solution, and on games and rotations far faster than the plain
    method. A step costs two evaluations, both in C, and four projections. `step_size` is the first step.

    >>> import torch, torchvip as vip
    >>> vip.solve(lambda x: x - 2, vip.sets.Box(0, 1), torch.zeros(1), method=RestartedExtragradient()).x
    tensor([1.])
    """

    _may_refuse: ClassVar[bool] = True
    takes_penalty: ClassVar[bool] = True

    def init(self, vi: VI, x: Tensor, previous: Tensor) -> State:
        state = feasible_start(vi, x, self.step_size)
        return state._replace(memory=new_average(state))

    def step(self, vi: VI, state: State, k: int) -> State:
        trial = forward(vi, state.x, state.step, state.fx)
        safe, step = backtrack(vi, trial)
        average, x, _ = average_step(vi, state.memory, trial, extragradient(vi, trial), safe, k)
        x = vi.project(torch.where(safe, x, state.x))  # an average leaves C by rounding
        return move_if_defined(vi, state._replace(memory=average), x, step)[0]
