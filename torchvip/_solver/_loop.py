"""The one loop."""

import contextlib
import itertools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core import refuse
from ..methods import State, finished
from ._candidate import candidate
from ._compile import compiled_step
from ._judge import Judge
from ._setup import Setup
from ._status import MAX_ITER, RUNNING, STOPPED, TIME_LIMIT

Callback = Callable[[int, Any, Tensor], object]
_CHECK_GAPS = (1, 1, 1, 1, 2, 4, 4, 8, 16, 32, 32, 64)  # by the number of binary digits of k


class LoopOptions(NamedTuple):
    tol: float | None
    max_iter: int
    deadline: float
    history: bool
    callback: Callback | None
    progress: bool
    compile: bool


def run(setup: Setup, options: LoopOptions, unpack: Callable[[Tensor], Any]) -> tuple[Judge, list[Tensor]]:
    """Steps until the judge has settled every item. Returns it, with the residuals if they were to be recorded."""
    layout, structure, callback = setup.layout, setup.structure, options.callback
    structure.tol, structure.deadline = options.tol, options.deadline
    judge, residuals = Judge(setup), []
    with _progress_bar(options.progress) as show:
        for k, state in enumerate(states(setup, options.compile)):
            ending = MAX_ITER if k == options.max_iter else TIME_LIMIT if _is_late(setup) else RUNNING
            due = ending or (_is_check(k) if k else not (structure.is_start_unused and setup.bound.empty))
            if not (due or options.history or callback):
                continue
            point = candidate(setup, state)
            if k == 0 and not setup.bound.facets:
                refuse(setup.vi.norm(point.x).isnan().all(), "projecting x0 gave NaN: check that C is not empty")
            if options.history:
                residuals.append(point.residual.reshape(layout.items))
            if (
                callback
                and k
                and _is_true(callback(k, unpack(layout.unflatten(point.x)), point.residual.reshape(layout.items)))
            ):
                ending = STOPPED
            if due or ending:
                judge.check(k, state, point, ending)
                show(k, judge.residual)
                if judge.done:
                    break
    return judge, residuals


def _is_late(setup: Setup) -> bool:
    deadline, total = setup.structure.deadline, setup.layout.total
    if deadline == math.inf:
        return False
    is_late = time.monotonic() > deadline
    return bool(total(setup.start.new_full((1,), is_late))) if total else is_late  # ranks must stop together


def states(setup: Setup, compile: bool) -> Iterator[State]:
    vi, method = setup.vi, setup.method
    state = method.init(vi, setup.start, setup.previous)
    step = compiled_step(method, setup.structure) if compile else method.step
    for k in itertools.count(1):
        yield state
        state = step(vi, state, k)
        if k & (k - 1) == 0:
            state = finished(method, vi, state, k)


def _is_check(k: int) -> bool:
    """Every step at first, then ever more rarely. It depends on k alone, so items stop as they would by themselves."""
    return k % _CHECK_GAPS[min(k.bit_length(), len(_CHECK_GAPS) - 1)] == 0


def _is_true(answer: object) -> bool:
    """Only a boolean ends the solve, not whatever a logging callback happens to return."""
    is_boolean = isinstance(answer, bool | np.bool_) or (isinstance(answer, Tensor) and answer.dtype == torch.bool)
    return is_boolean and bool(torch.as_tensor(answer).all())


@contextlib.contextmanager
def _progress_bar(wanted: bool) -> Iterator[Callable[[int, np.ndarray], None]]:
    if not wanted:
        yield lambda k, residual: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc="solve", unit=" iterations") as bar:

        def show(k: int, residual: np.ndarray) -> None:
            bar.set_postfix_str(f"residual {residual.max():.1e}", refresh=False)
            bar.update(k - bar.n)

        yield show
