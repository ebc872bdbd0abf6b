"""Methods that add one thing to another method."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ._base import Method, State
from ._compiled import Compiled
from ._vi import VI


@dataclass(frozen=True, kw_only=True)
class Scheduled(Method):
    """Takes step k with the length step_size(k), in place of the method's own rule."""

    method: Method
    step_size: Callable[[int], float]

    def _at(self, k: int) -> Method:
        return dataclasses.replace(self.method, step_size=float(self.step_size(k)))  # type: ignore[call-arg]

    def init(self, vi: VI, x: Tensor, previous: Tensor) -> State:
        return self._at(1).init(vi, x, previous)

    def step(self, vi: VI, state: State, k: int) -> State:
        step = torch.full_like(state.step, float(self.step_size(k)))
        return self._at(k).step(vi, state._replace(step=step), k)


def wrapped(method: Method, vi: VI) -> Method:
    """The method with its schedule of step lengths, or else compiled if the caller has asked for that."""
    step_size = getattr(method, "step_size", None)
    if callable(step_size):
        return Scheduled(method=method, step_size=step_size)
    if vi._structure.compile:
        return Compiled.of(method, vi)
    return method


def resolved(method: Method, vi: VI) -> Method:
    """The method that runs on this problem."""
    method = method._resolve(vi)
    if method._has_stages:  # it wraps its own first-order stage
        return method
    return wrapped(method, vi)
