"""What a method is."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from ._fields import check_fields
from ._structure import Feedback, Report
from ._vi import VI

_NOTHING_TO_REPORT = Report()


class State(NamedTuple):
    """All that changes while a method runs.

    `x` is the current iterate and `previous` the one before. `step` is the step length, per item. A method whose `x`
    lies in C, and that knows F(x), puts it in `fx`, which saves the loop an evaluation. `memory` holds anything else.
    """

    x: Tensor
    previous: Tensor
    step: Any = None
    fx: Any = None
    memory: Any = None


def changed(state: State, **fields: Any) -> State:
    """`_replace` for a state that the same step has made, on which the compiler of torch 2.11 crashes."""
    return State(*(fields.get(name, value) for name, value in zip(State._fields, state, strict=True)))


@dataclass(frozen=True, kw_only=True)
class Method:
    """An immutable record of options, with a start and a step. It never decides when to stop: the loop does.

    Attributes:
        takes_penalty: Set it in a class whose steps call `vi.prox` in place of `vi.project`.
        takes_fixed_point: Set it in a class whose steps call `vi.fixed_point`.

    >>> import torch, torchvip as vip
    >>> class Plain(Method):
    ...     def step(self, vi, state, k):
    ...         return State(vi.project(state.x - 0.5 * vi.operator(state.x)), state.x)
    >>> vip.solve(lambda x: x - 2, vip.sets.Box(0, 1), torch.zeros(1), method=Plain()).x
    tensor([1.])
    """

    takes_fixed_point: ClassVar[bool] = False
    takes_penalty: ClassVar[bool] = False
    _has_stages: ClassVar[bool] = False
    _may_refuse: ClassVar[bool] = False  # its search is spread over the steps: one may only shorten the next

    def __post_init__(self) -> None:
        check_fields(self)

    def init(self, vi: VI, x: Tensor, previous: Tensor) -> State:
        """The state before the first update."""
        return State(x, previous)

    def step(self, vi: VI, state: State, k: int) -> State:
        """Update number k = 1, 2, ... It must not change the tensors `state.x` and `state.previous` in place."""
        raise NotImplementedError

    def _resolve(self, vi: VI) -> "Method":
        """The method that runs on this problem."""
        return self

    def _report(self, state: State) -> Report:
        return _NOTHING_TO_REPORT

    def _informed(self, state: State, feedback: Feedback) -> State:
        """The state after a check."""
        return state

    def _restarted(self, state: State, x: Tensor, fx: Tensor, where: Tensor) -> State:
        """The state after another method has moved the items `where` to x."""
        raise NotImplementedError


# The loop's side of the private hooks.


def report_of(method: Method, state: State) -> Report:
    return method._report(state)


def informed(method: Method, state: State, feedback: Feedback) -> State:
    return method._informed(state, feedback)


def may_refuse(method: Method) -> bool:
    return (method._may_refuse or method._has_stages) and not callable(getattr(method, "step_size", None))


def has_stages(method: Method) -> bool:
    return method._has_stages
