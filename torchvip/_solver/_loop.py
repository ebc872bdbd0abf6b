"""The one loop."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core import TimeLimit, has_cut_work, refuse
from ..methods import Feedback, Report, informed, report_of
from ._log import StageLog, is_logging
from ._problem import Flat
from ._termination import (
    MAX_ITER,
    RUNNING,
    STOPPED,
    TIME_LIMIT,
    History,
    Outcome,
    candidate,
    first_history,
    measure,
    no_higher_than_start,
    statuses,
    updated_outcome,
)

Callback = Callable[[int, Any, Tensor], object]
_CHECK_GAPS = (1, 1, 1, 1, 2, 4, 4, 8, 16, 32, 32, 64)  # the steps between checks, by the number of binary digits of k


class Options(NamedTuple):
    tol: float | None
    max_iter: int
    time_limit: TimeLimit
    history: bool
    callback: Callback | None
    progress: bool
    compile: bool


class Ending(NamedTuple):
    outcome: Outcome
    history: History
    residuals: list[Tensor]  # at the start and after each update, if they were to be recorded
    stages: tuple[str, ...]


def run(problem: Flat, options: Options, unpack: Callable[[Tensor], Any]) -> Ending:
    """Steps until every item has a status. `unpack` gives a point the form that the callback expects."""
    if not options.progress:
        return _run(problem, options, unpack, None)
    with _progress_bar() as show:
        return _run(problem, options, unpack, show)


def _run(
    problem: Flat,
    options: Options,
    unpack: Callable[[Tensor], Any],
    show: Callable[[int, Report, Outcome], None] | None,
) -> Ending:
    method = problem.method
    layout = problem.layout
    state = method.init(problem.vi, problem.start, problem.previous)
    history = first_history(state, report_of(method, state))
    outcome = None
    running = np.ones(math.prod(layout.items), bool)
    residuals = []
    log = StageLog(problem) if is_logging() else None
    for k in itertools.count():
        if k:
            state = method.step(problem.vi, state, k)
        report = report_of(method, state)
        if log:
            log.note(state, report)
        ending = _ending(problem, options, k)
        is_check = ending != RUNNING or _is_check_due(report, k)
        if not (is_check or options.history or options.callback):
            continue

        point = candidate(problem, state, report.primal_dual or report.on_cones)
        if k == 0 and not (problem.set.facets or problem.set.empty or options.time_limit.has_passed()):
            refuse(problem.vi.norm(point.x).isnan().all(), "projecting x0 gave NaN: check that C is not empty")
        if options.history:
            residuals.append(point.residual.reshape(layout.items))
        if options.callback and k:
            answer = options.callback(k, unpack(layout.unflatten(point.x)), point.residual.reshape(layout.items))
            ending = STOPPED if _is_true(answer) else ending
        if not is_check and ending == RUNNING:
            continue

        measured, history = measure(problem, history, k, state, point, report, running)
        if ending != STOPPED and not measured.is_finite.all():  # the time limit may have cut a projection short
            ending = _ending(problem, options, k)
        outcome = updated_outcome(problem, outcome, measured, statuses(measured, running, ending), running)
        running = outcome.status == RUNNING
        if show:
            show(k, report, outcome)
        if not running.any():
            break
        verdicts = measured.accuracy.is_false_convergence, measured.is_unfinished, measured.is_uphill
        state = informed(method, state, Feedback(running, *(running & verdict for verdict in verdicts)))
    assert outcome
    outcome = no_higher_than_start(problem, history, outcome)
    if log:
        log.end(outcome.residual)
    return Ending(outcome, history, residuals, report.stages)


def _ending(problem: Flat, options: Options, k: int) -> int:
    is_late = options.time_limit.has_passed() or has_cut_work()  # the limit may be that of an outer solve
    if problem.layout.total and options.time_limit.deadline < math.inf:  # the ranks must stop together
        is_late = bool(problem.layout.total(problem.start.new_full((1,), is_late)))
    if is_late:
        return TIME_LIMIT
    return MAX_ITER if k == options.max_iter else RUNNING


def _is_check_due(report: Report, k: int) -> bool:
    """Every step at first, then ever more rarely. It depends on k alone, so items stop as they would by themselves."""
    if report.is_check_due is not None:
        return report.is_check_due
    return k % _CHECK_GAPS[min(k.bit_length(), len(_CHECK_GAPS) - 1)] == 0


def _is_true(answer: object) -> bool:
    """Only a boolean ends the solve, not whatever a logging callback happens to return."""
    is_boolean = isinstance(answer, bool | np.bool_) or (isinstance(answer, Tensor) and answer.dtype == torch.bool)
    return is_boolean and bool(torch.as_tensor(answer, device="cpu").all())


@contextlib.contextmanager
def _progress_bar() -> Iterator[Callable[[int, Report, Outcome], None]]:
    from tqdm.auto import tqdm

    with tqdm(desc="solve", unit=" iterations") as bar:

        def show(k: int, report: Report, outcome: Outcome) -> None:
            parts = [f"residual {outcome.residual.max():.1e}", *dict.fromkeys(report.stages)]
            bar.set_postfix_str(", ".join(parts), refresh=False)
            bar.update(k - bar.n)

        yield show
