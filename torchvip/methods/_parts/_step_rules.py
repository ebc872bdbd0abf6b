"""Ways to choose the step length."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._core import possibly_any
from ..._linalg import quotient
from ._base import Method, State
from ._fields import number, schedule
from ._schedules import Schedule, at, slowly_summable
from ._steps import Trial, forward
from ._vi import VI, forward_backward


def local_step(vi: VI, x: Tensor, fx: Tensor, size: Tensor, guess: Tensor | None = None) -> Tensor:
    """1 / L, for the rate L at which F changes along the projected step from x. `size` is a typical length."""
    step, defined = measured_step(vi, x, fx, size, guess, torch.finfo(x.dtype).eps ** (1 / 3))
    sweep = quotient(size, vi.norm(fx), 1.0)
    # Where F is constant any step is stable: take one that crosses the set.
    return torch.where(step.isfinite(), step, torch.where(defined, 1e3 * sweep, sweep))


def measured_step(
    vi: VI, x: Tensor, fx: Tensor, size: Tensor, guess: Tensor | None, share: float
) -> tuple[Tensor, Tensor]:
    """The same over this share of `size`, or infinity if F shows no change. Also whether F was defined there."""
    direction = forward_backward(vi, x, quotient(size, vi.norm(fx), 1.0) if guess is None else guess, fx) - x
    probe = quotient(share * size, vi.norm(direction)) * direction
    step = torch.full_like(size, math.inf)
    defined = torch.zeros_like(size, dtype=torch.bool)
    # One side may lie past a kink, or outside the domain of F.
    for y in (vi.project(x + probe), vi.project(x - probe)):
        distance = vi.norm(y - x)
        change = vi.norm(vi.operator(y) - fx)
        # At a vertex one side is projected back to x, but for rounding, and shows no slope.
        counts = change.isfinite() & (distance > torch.finfo(x.dtype).eps ** (2 / 3) * size)
        step = torch.where(counts, torch.minimum(step, distance / change), step)
        defined = defined | counts
    return step, defined


def first_step(vi: VI, x: Tensor, given: float | None, share: float = 0.5, fx: Tensor | None = None) -> Tensor:
    """The given step for every item, or else a share of 1 / L as measured near x."""
    if given is not None:
        return x.new_full((*x.shape[:-1], 1), given)
    if fx is None:
        x = vi.project(x)
        fx = vi.operator(x)
    size = vi.norm(x)
    return share * local_step(vi, x, fx, torch.where(size > 0, size, 1))


def feasible_start(vi: VI, x: Tensor, given: float | None, share: float = 0.5) -> State:
    """The start of a method that stays in C and carries F(x)."""
    x = vi.project(x)
    fx = vi.operator(x)
    return State(x, x, first_step(vi, x, given, share, fx), fx)


def stiffness(vi: VI, trial: Trial) -> Tensor:
    """step |F(w) - F(y)| / |w - y|, which is at most step L. It is NaN or infinite where F(y) is."""
    distance = vi.norm(trial.w - trial.y)
    return trial.step * vi.norm(trial.fw - trial.fy) / torch.where(distance > 0, distance, math.inf)


def ratio_rule(vi: VI, ceiling: Tensor, safety: float, move: Tensor, change: Tensor) -> Tensor:
    """min(ceiling, safety |move| / change)."""
    distance = vi.norm(move)
    return torch.where((change > 0) & (distance > 0), torch.minimum(ceiling, safety * distance / change), ceiling)


def cocoercive_rule(vi: VI, step: Tensor, x: Tensor, move: Tensor, change: Tensor, k: int) -> Tensor:
    """A step that grows by a summable factor, held under 0.8 <change, move> / |change|^2."""
    overlap = vi.dot(change, move)
    above_rounding = vi.norm(move) > 1e3 * torch.finfo(x.dtype).eps * vi.norm(x)
    grown = torch.minimum(step * (1 + slowly_summable(k)), 0.8 * overlap / vi.dot(change, change))
    return torch.where(above_rounding & (overlap > 0), grown, step)


def armijo(vi: VI, w: Tensor, step: Tensor, shrink: float, safety: float) -> Trial:
    """Armijo's search: the trial y = P(w - s F(w)) for the first s of step, step shrink, step shrink^2, ... with

        s |F(w) - F(y)| <= safety |w - y|

    `step` has one number per item, as `vi.norm` does. It reads from the device.

    >>> import torch, torchvip as vip
    >>> class Mine(vip.methods.Method):
    ...     def step(self, vi, state, k):
    ...         return vip.methods.State(armijo(vi, state.x, vi.norm(state.x), 0.5, 0.9).y, state.x)
    >>> next(vip.iterate(lambda x: 2 * x, vip.sets.Reals(), torch.ones(1), method=Mine()))
    tensor([0.5000])
    """
    trial = forward(vi, w, step)
    hopeless = ~vi.norm(trial.fw).isfinite()
    for _ in range(math.ceil(math.log(1e-30) / math.log(shrink))):
        accepted = hopeless | (stiffness(vi, trial) <= safety)
        if vi._all(accepted):
            break
        trial = forward(vi, w, torch.where(accepted, trial.step, shrink * trial.step), trial.fw)
    return trial


@dataclass(frozen=True, kw_only=True)
class Stepped(Method):
    """A method with a first step length, which it measures near the start if none is given.

    `step_size` may also be a function of k = 1, 2, ..., which then sets the length of every step.
    """

    step_size: Any = schedule(None, "(0, inf)")  # a step sees a number, since `Scheduled` evaluates a function

    def init(self, vi: VI, x: Tensor, previous: Tensor) -> State:
        return State(x, previous, first_step(vi, x, self.step_size))


@dataclass(frozen=True, kw_only=True)
class SelfAdaptive(Stepped):
    """step+ = min(step + growth, safety |w - y| / |F(w) - F(y)|), for a summable growth.

    Without a `step_size`, growth counts relative to the step, so that the scale of F does not matter.
    """

    safety: float = number(0.6, "(0, 1)")
    growth: Schedule = schedule(slowly_summable, "[0, inf)")

    def _ceiling(self, step: Tensor, k: int) -> Tensor:
        return step + at(self.growth, k) * (step if self.step_size is None else 1)

    def _next_step(self, vi: VI, trial: Trial, k: int, extra: Tensor | float = 0.0, boost: float = 1.0) -> Tensor:
        change = vi.norm(trial.fw - trial.fy) + extra
        return ratio_rule(vi, self._ceiling(trial.step, k), boost * self.safety, trial.w - trial.y, change)


@dataclass(frozen=True, kw_only=True)
class LineSearching(Stepped):
    """Armijo's search, from `step_size` each time, or without one from a little above the last step found."""

    shrink: float = number(0.5, "(0, 1)")
    safety: float = number(0.8, "(0, 1)")

    def _search(self, vi: VI, w: Tensor, state: State) -> Trial:
        start = first_step(vi, w, self.step_size) if self.step_size else capped(1.1 * state.step)
        return armijo(vi, w, start, self.shrink, self.safety)


def capped(step: Tensor) -> Tensor:
    """Keeps a step that grows without hindrance, as it does where F is constant, from overflowing."""
    return step.clamp_max(torch.finfo(step.dtype).max ** 0.6)


def backtrack(vi: VI, trial: Trial) -> tuple[Tensor, Tensor]:
    """Whether a trial is safe to use, and the next step. A search spread over the iterations needs no host read."""
    ratio = stiffness(vi, trial)
    accepted = ratio <= 0.9
    grown = torch.where(ratio > 0.7, 1.0, torch.where(ratio > 0.1, 1.05, 1.5))
    moved = vi.norm(trial.w - trial.y) > 0
    # The target lies off the thresholds, or rounding would decide what the next trial does.
    factor = torch.where(accepted, torch.where(moved, grown, 1.0), shrinkage(ratio, 0.75))
    return accepted, capped(trial.step * factor.to(ratio.dtype))


def shrinkage(ratio: Tensor, target: float) -> Tensor:
    """The factor that brings a refused trial's stiffness to `target`. A wild or NaN value says little: go by tenths."""
    return (target / ratio).nan_to_num(0.25).clamp(0.1, 0.8)


def move_if_defined(
    vi: VI, state: State, x: Tensor, step: Tensor, ceiling: Tensor | float = math.inf
) -> tuple[State, Tensor]:
    """The state at x where |F(x)| is under the ceiling. Other items stay where they are, with half the step."""
    fx = vi.operator(x)
    defined = vi.norm(fx) < ceiling
    if possibly_any(~defined):
        x = torch.where(defined, x, state.x)
        fx = torch.where(defined, fx, state.fx)
        step = torch.where(defined, step, step / 2)
    return State(x, state.x, step, fx, state.memory), defined
