"""Runs a method until a stopping rule is met. The rule is tested at every update, and its cost is not counted."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import TimeLimit, is_late, no_derivatives
from .._solver import Update, canonical, iterates_of
from ..methods import Method
from ..problems import Problem
from ._timing import timed

Rule = Callable[[Update, Tensor], float]  # the error of an update, given the iterate before it
STOPS = ("residual", "step", "error")


class Limits(NamedTuple):
    tol: float
    max_iter: int
    seconds: float | None = None


class Trace(NamedTuple):
    """Each list has an entry for the start, and one for each update."""

    status: str
    last: Update
    errors: list[float]
    evaluations: list[int]
    seconds: list[float]


def updates_on(
    problem: Problem,
    method: Method,
    *,
    batched: bool = False,
    previous: Tensor | None = None,
    tol: float | None = None,
    compile: bool = False,
) -> Iterator[Update]:
    """The set-up is part of the first item, so that it is timed with it."""
    with no_derivatives():
        stated = canonical(problem.F, problem.C, problem.x0, batched, previous, problem.fixed_point)
    yield from iterates_of(stated, method, tol, compile)


def rule_for(stop: str, problem: Problem, items: int) -> Rule:
    """In a batch, the worst item counts."""

    def length(difference: Tensor) -> float:
        return float(difference.reshape(items, -1).norm(dim=1).max())

    if stop == "residual":
        return lambda update, before: float(update.judged().residual.max())
    if stop == "step":
        return lambda update, before: length(update.x - before) if update.k else math.inf
    solution = problem.solution
    if solution is None:
        raise ValueError("stop='error' needs the problem's solution, and this one has none")
    return lambda update, before: length(update.x - solution)


def run_until(updates: Iterator[Update], rule: Rule, limits: Limits, device: torch.device | None = None) -> Trace:
    errors: list[float] = []
    evaluations: list[int] = []
    seconds: list[float] = []
    spent = 0.0
    before = None
    with TimeLimit(limits.seconds):  # it also cuts a long update short
        while True:
            update, taken = timed(updates.__next__, device=device)
            spent += taken
            is_finite = bool(update.x.norm().isfinite())
            errors.append(rule(update, update.x if before is None else before) if is_finite else math.inf)
            evaluations.append(update.evaluations)
            seconds.append(spent)
            if status := _status(is_finite, errors[-1], update.k, limits):
                return Trace(status, update, errors, evaluations, seconds)
            before = update.x


def _status(is_finite: bool, error: float, k: int, limits: Limits) -> str | None:
    if not is_finite:
        return "nonfinite"
    if is_late():  # the error may rest on a projection that was cut short
        return "time_limit"
    if error <= limits.tol:
        return "converged"
    return "max_iter" if k >= limits.max_iter else None
