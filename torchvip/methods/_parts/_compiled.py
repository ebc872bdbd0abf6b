"""A method's step under torch.compile.

F stays outside the step's graph. Inside it, the compiler would work F out again in every kernel that reads its value,
and would turn each write to a slice into a masked copy of the whole tensor: a stencil ran six times slower so. F is
compiled by itself instead, and that version is used only if it proves faster.
"""

import contextvars
import functools
import time
from collections.abc import Callable
from dataclasses import dataclass
from types import CodeType
from typing import Any

import torch
from torch import Tensor

from ..._core import Map, dispatched_as_here
from ._base import Method, State
from ._vi import VI, Counts

_EAGER_STEPS = 2  # these settle the state's layout
_TIMINGS = 3
_CODE: dict[type, CodeType] = {}
_OPERATOR: contextvars.ContextVar[Map] = contextvars.ContextVar("operator")


@functools.cache
def _opaque_operator() -> Any:
    """An operation that calls this thread's F. The compiler knows only the shape of its result."""

    @torch.library.custom_op("torchvip::operator", mutates_args=())
    def operator(x: Tensor) -> Tensor:
        return _OPERATOR.get()(x).contiguous()

    operator.register_fake(lambda x: x.new_empty(x.shape))
    return torch.ops.torchvip.operator.default


@dataclass(frozen=True, kw_only=True)
class Compiled(Method):
    method: Method
    compiled_step: Callable[[VI, State, int], State]
    operator: Callable[[Tensor], Map]  # from a point at which to time it, the faster version of F

    @classmethod
    def of(cls, method: Method, vi: VI) -> "Compiled":
        def step(vi: VI, state: State, k: int) -> State:
            return method.step(vi, state, k)

        # torch.compile keeps a few graphs per code object and then gives up: each class of method gets its own.
        step.__code__ = _CODE.setdefault(type(method), step.__code__.replace(co_name=type(method).__name__))
        chosen: list[Map] = []

        def operator(x: Tensor) -> Map:
            if not chosen:
                chosen.append(min((vi._operator, torch.compile(vi._operator)), key=lambda F: _seconds(F, x)))
            return chosen[0]

        return cls(method=method, compiled_step=torch.compile(step), operator=operator)

    def init(self, vi: VI, x: Tensor, previous: Tensor) -> State:
        return self.method.init(vi, x, previous)

    def step(self, vi: VI, state: State, k: int) -> State:
        if k <= _EAGER_STEPS:
            return self.method.step(vi, state, k)
        counts = Counts()  # a graph is tied to the counters' values, so it always finds them at zero
        token = _OPERATOR.set(dispatched_as_here(self.operator(state.x)))
        try:
            state = self.compiled_step(VI(_opaque_operator(), vi._project, vi._structure, vi._total, counts), state, k)
        finally:
            _OPERATOR.reset(token)
        vi._counts.evaluations += counts.evaluations
        vi._counts.projections += counts.projections
        return state

    def _restarted(self, state: State, x: Tensor, fx: Tensor, where: Tensor) -> State:
        return self.method._restarted(state, x, fx, where)


def _seconds(F: Map, x: Tensor) -> float:
    """The least of a few timings, the first of which may compile."""
    timings = []
    for _ in range(_TIMINGS):
        start = time.perf_counter()
        F(x).sum().item()  # waits for the device
        timings.append(time.perf_counter() - start)
    return min(timings)
