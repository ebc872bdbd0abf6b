"""The trial step that most methods begin with, and the corrections that follow it."""

from typing import NamedTuple

from torch import Tensor

from ..._core import Map
from ..._linalg import quotient
from ._vi import VI, descend, forward_backward


class Trial(NamedTuple):
    """y = P(w - step F(w)), with F at both ends. `armijo` returns one."""

    w: Tensor
    fw: Tensor
    y: Tensor
    fy: Tensor
    step: Tensor


def forward(vi: VI, w: Tensor, step: Tensor, fw: Tensor | None = None, project: Map | None = None) -> Trial:
    if fw is None:
        fw = vi.operator(w)
    y = _projected_step(vi, w, step, fw, project)
    return Trial(w, fw, y, vi.operator(y), step)


def extragradient(vi: VI, trial: Trial, project: Map | None = None) -> Tensor:
    """P(w - step F(y))."""
    return _projected_step(vi, trial.w, trial.step, trial.fy, project)


def _projected_step(vi: VI, w: Tensor, step: Tensor, direction: Tensor, project: Map | None) -> Tensor:
    if project is None:
        return forward_backward(vi, w, step, direction)
    return project(descend(w, step, direction))


def tseng(trial: Trial) -> Tensor:
    """y - step (F(y) - F(w))."""
    return descend(trial.y, trial.step, trial.fy - trial.fw)


def half_space(vi: VI, v: Tensor, normal: Tensor, base: Tensor, value: Tensor | float = 0.0) -> Tensor:
    """The projection of v onto `{z : value + <normal, z - base> <= 0}`. With a zero normal it is v.

    >>> import torch, torchvip as vip
    >>> class Mine(vip.methods.Method):
    ...     def step(self, vi, state, k):
    ...         return vip.methods.State(half_space(vi, state.x, state.x, state.x / 4), state.x)
    >>> next(vip.iterate(lambda x: x, vip.sets.Reals(), torch.ones(1), method=Mine()))
    tensor([0.2500])
    """
    return descend(v, quotient((value + vi.dot(normal, v - base)).relu(), vi.dot(normal, normal)), normal)


def subgradient(vi: VI, trial: Trial, stretch: Tensor | float = 1.0) -> Tensor:
    """w - stretch step F(y), projected onto the half-space that supports C at y."""
    normal = descend(trial.w, trial.step, trial.fw) - trial.y
    return half_space(vi, descend(trial.w, stretch * trial.step, trial.fy), normal, trial.y)


def contraction_length(vi: VI, trial: Trial, safety: float | None = None) -> tuple[Tensor, Tensor]:
    """The direction h = w - y - step (F(w) - F(y)), and the length <w - y, h> / |h|^2 along it.

    With `safety`, the inner product gives way to its lower bound (1 - safety) |w - y|^2.
    """
    gap = trial.w - trial.y
    h = trial.w - tseng(trial)
    overlap = vi.dot(gap, h) if safety is None else (1 - safety) * vi.dot(gap, gap)
    return quotient(overlap, vi.dot(h, h)), h


def contraction(vi: VI, trial: Trial, relaxation: float, safety: float | None = None) -> Tensor:
    length, h = contraction_length(vi, trial, safety)
    return descend(trial.w, relaxation * length, h)
