"""Extragradient with Anderson acceleration, and the safeguard that keeps its guarantee."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ..._core import check_whole, possibly_any
from .._parts import (
    VI,
    Average,
    Secants,
    State,
    Stepped,
    average_step,
    capped,
    changed,
    choice,
    extragradient,
    extrapolate,
    feasible_start,
    forget,
    forward,
    move_if_defined,
    new_average,
    no_secants,
    shrinkage,
    stiffness,
    trial_residual,
)

_PATIENCE = 30  # steps that acceleration may go without gaining a tenth
_LARGEST_RISE = 1e3  # a mixed point where F is so many times larger would ruin the step length before it is dropped
_FAR = 1e3  # times the point's size. A bounded F does not show that such a mixed point is lost
_FALL_FAR_OUT = 0.5  # so there it must fall to this share
_TARGET_STIFFNESS = 0.75  # the stiffness that a new step aims at


class _Guard(NamedTuple):
    """The record of one run of acceleration."""

    best_x: Tensor  # the plain step from the point of least residual
    best: Tensor
    first: Tensor  # the run's first residual
    last_gain: Tensor  # the residual at the last clear gain
    stall_count: Tensor  # steps since then
    pause: Tensor  # plain steps still to go before the next run
    last_pause: Tensor


class _Window(NamedTuple):
    """The steps since the step length was last reviewed."""

    peak: Tensor  # their largest stiffness
    length: Tensor


class _Memory(NamedTuple):
    secants: Secants
    guard: _Guard
    window: _Window
    average: Average


@dataclass(frozen=True, kw_only=True)
class Anderson(Stepped):
    """Safeguarded Anderson acceleration of extragradient (Anderson, 1965; Walker and Ni, 2011).

        t = the extragradient step from x;  x+ = P(sum of a_j t_j),  with a minimising |sum of a_j (t_j - x_j)|

    The sums run over the last `memory` steps. A mixed point that is much worse than the best so far is dropped. When
    mixing stops gaining, the method goes back to its best point and takes plain steps, with the restarts of
    `RestartedExtragradient` if `averaging` is set. Each run of mixing either cuts the residual tenfold or doubles
    the next pause, so for monotone, locally Lipschitz F the residual tends to zero as in the plain method.

    A step costs two evaluations, both in C, four projections, and O(memory n) time and space. The step length starts
    at `step_size`, grows and shrinks, and backs off where F is not finite.

    >>> import torch, torchvip as vip
    >>> vip.solve(lambda x: x - 2, vip.sets.Box(0, 1), torch.zeros(1), method=Anderson()).x
    tensor([1.])
    """

    _may_refuse: ClassVar[bool] = True
    takes_penalty: ClassVar[bool] = True

    memory: int = 30
    averaging: bool = choice(True, False, True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_whole("memory", self.memory, 1)

    def init(self, vi: VI, x: Tensor, previous: Tensor) -> State:
        state = feasible_start(vi, x, self.step_size, _TARGET_STIFFNESS)
        zero = torch.zeros_like(state.step)
        guard = _Guard(state.x, zero + math.inf, zero, zero + math.inf, zero, zero, zero + _PATIENCE / 2)
        secants = no_secants(state.x, min(self.memory, vi._structure.size))
        return state._replace(memory=_Memory(secants, guard, _Window(zero, zero), new_average(state)))

    def step(self, vi: VI, state: State, k: int) -> State:
        secants, guard, window, average = state.memory
        trial = forward(vi, state.x, state.step, state.fx)
        ratio = stiffness(vi, trial)
        safe = ratio <= 0.95
        plain = torch.where(safe, extragradient(vi, trial), state.x)
        mixing = safe & (guard.pause <= 0)
        pausing = safe & (guard.pause > 0)

        x = plain
        may_resume = pausing
        go_back = mixing
        if possibly_any(pausing):
            if self.averaging:
                average, x, may_resume = average_step(vi, average, trial, plain, pausing, k)
            # The pause's last step waits for a restart, so that the average is not lost.
            guard = guard._replace(
                pause=torch.where(may_resume | (pausing & (guard.pause > 1)), guard.pause - 1, guard.pause)
            )
        if possibly_any(mixing):
            secants, mixed = extrapolate(vi, secants, state.x, plain, k)
            guard, go_back = _guarded(guard, trial_residual(vi, trial), plain, mixing)
            x = torch.where(go_back, guard.best_x, torch.where(mixing, mixed, x))

        window, factor = _reviewed(window, ratio, safe, mixing)
        step = capped(state.step * factor)
        is_mixed = mixing & secants.valid.any(-1, keepdim=True) & ~go_back
        rise = torch.where(vi.norm(x) > _FAR * vi.norm(plain).clamp_min(1), _FALL_FAR_OUT, _LARGEST_RISE)
        ceiling = torch.where(is_mixed, rise * vi.norm(state.fx), math.inf)
        moved, defined = move_if_defined(vi, state, vi.project(x), step, ceiling)
        # A mixed point outside the domain of F is the mixing's fault, and no reason to shorten the step.
        step = torch.where(is_mixed, step, moved.step)
        secants = forget(secants, ~mixing | go_back | ~defined | (factor != 1))
        return changed(moved, step=step, memory=_Memory(secants, guard, window, average))

    def _restarted(self, state: State, x: Tensor, fx: Tensor, where: Tensor) -> State:
        secants, guard, window, average = state.memory
        fresh = guard._replace(best=torch.where(where, math.inf, guard.best))
        average = average._replace(terms=torch.where(where, 0, average.terms))
        memory = _Memory(forget(secants, where), fresh, window, average)
        return state._replace(x=torch.where(where, x, state.x), fx=torch.where(where, fx, state.fx), memory=memory)


def _guarded(guard: _Guard, residual: Tensor, plain: Tensor, mixing: Tensor) -> tuple[_Guard, Tensor]:
    """The guard after this step, and the items that must go back to their best point."""
    first = torch.where(guard.best == math.inf, residual, guard.first)
    improved = mixing & (residual < guard.best)
    gained = mixing & (residual < 0.9 * guard.last_gain)
    best = torch.where(improved, residual, guard.best)
    stall_count = torch.where(gained, 0, guard.stall_count + mixing)
    ended = stall_count > _PATIENCE
    length = torch.where(best > 0.1 * first, 2 * guard.last_pause, _PATIENCE)
    updated = _Guard(
        best_x=torch.where(improved, plain, guard.best_x),
        best=torch.where(ended, math.inf, best),
        first=first,
        last_gain=torch.where(ended, math.inf, torch.where(gained, residual, guard.last_gain)),
        stall_count=torch.where(ended, 0, stall_count),
        pause=torch.where(ended, length, guard.pause),
        last_pause=torch.where(ended, length, guard.last_pause),
    )
    return updated, mixing & torch.where(ended, residual > 1.001 * best, residual > 1.5 * best)


def _reviewed(window: _Window, ratio: Tensor, safe: Tensor, mixing: Tensor) -> tuple[_Window, Tensor]:
    """The factor for the step length. A change voids the secants, so while mixing it must be worth a lot."""
    peak = torch.maximum(window.peak, ratio)
    length = window.length + 1
    due = (length >= _PATIENCE) | ((length >= 3) & (peak < _TARGET_STIFFNESS / 200))
    over = due | ~safe
    if not possibly_any(over):
        return _Window(peak, length), torch.ones_like(peak)
    room = _TARGET_STIFFNESS / peak
    growth = torch.where(due & (room > 1 + 7 * mixing), room.clamp_max(4), 1)
    window = _Window(torch.where(over, 0, peak), torch.where(over, 0, length))
    return window, torch.where(safe, growth, shrinkage(ratio, _TARGET_STIFFNESS))
