"""A method's step under torch.compile."""

from collections.abc import Callable
from types import CodeType

import torch

from ..methods import VI, Method, State, Structure

_EAGER_STEPS = 2  # these settle the state's layout and finish the inspection of F
_CODE: dict[type, CodeType] = {}


def compiled_step(method: Method, work: Structure) -> Callable[[VI, State, int], State]:
    def plain(vi: VI, state: State, k: int) -> State:
        return method.step(vi, state, k)

    # torch.compile keeps a few graphs per code object and then gives up: each class of method gets its own.
    plain.__code__ = _CODE.setdefault(type(method), plain.__code__.replace(co_name=type(method).__name__))
    fast = torch.compile(plain)

    def step(vi: VI, state: State, k: int) -> State:
        if k <= _EAGER_STEPS:
            return method.step(vi, state, k)
        # A graph is tied to the counters' values, so it always finds them at zero.
        evaluations, projections = work.evaluations, work.projections
        work.evaluations = work.projections = 0
        state = fast(vi, state, k)
        work.evaluations += evaluations
        work.projections += projections
        return state

    return step
