"""Methods that add one thing to another method."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from types import CodeType

import torch
from torch import Tensor

from ._base import Method, State
from ._vi import VI

_EAGER_STEPS = 2  # these settle the state's layout
_CODE: dict[type, CodeType] = {}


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


@dataclass(frozen=True, kw_only=True)
class Compiled(Method):
    """Runs a method's step under torch.compile."""

    method: Method
    compiled_step: Callable[[VI, State, int], State]

    @classmethod
    def of(cls, method: Method) -> "Compiled":
        def step(vi: VI, state: State, k: int) -> State:
            return method.step(vi, state, k)

        # torch.compile keeps a few graphs per code object and then gives up: each class of method gets its own.
        step.__code__ = _CODE.setdefault(type(method), step.__code__.replace(co_name=type(method).__name__))
        return cls(method=method, compiled_step=torch.compile(step))

    def init(self, vi: VI, x: Tensor, previous: Tensor) -> State:
        return self.method.init(vi, x, previous)

    def step(self, vi: VI, state: State, k: int) -> State:
        if k <= _EAGER_STEPS:
            return self.method.step(vi, state, k)
        # A graph is tied to the counters' values, so it always finds them at zero.
        counts = vi._counts
        before = dataclasses.replace(counts)
        counts.evaluations = 0
        counts.projections = 0
        state = self.compiled_step(vi, state, k)
        counts.evaluations += before.evaluations
        counts.projections += before.projections
        return state

    def _restarted(self, state: State, x: Tensor, fx: Tensor, where: Tensor) -> State:
        return self.method._restarted(state, x, fx, where)


def wrapped(method: Method, vi: VI) -> Method:
    """The method with its schedule of step lengths, or else compiled if the caller has asked for that."""
    step_size = getattr(method, "step_size", None)
    if callable(step_size):
        return Scheduled(method=method, step_size=step_size)
    if vi._structure.compile:
        return Compiled.of(method)
    return method


def resolved(method: Method, vi: VI) -> Method:
    """The method that runs on this problem."""
    method = method._resolve(vi)
    if method._has_stages:  # it wraps its own first-order stage
        return method
    return wrapped(method, vi)
