"""Runs a method until a stopping rule is met. The rule is tested at every update, and its cost is not counted."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import TimeLimit, is_late, no_derivatives
from .._solver import Update, canonical, iterates_of
from ..methods import Method
from ..problems import Problem
from ._measures import Rule, flat
from ._timing import timed


class Limits(NamedTuple):
    tol: float  # zero for a fixed budget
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
    previous = problem.previous if previous is None else previous
    with no_derivatives():
        stated = canonical(problem.F, problem.C, problem.x0, batched, previous, problem.fixed_point)
    yield from iterates_of(stated, method, tol, compile)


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
            is_finite = bool(flat(update.x).norm().isfinite())
            errors.append(rule(update, update.x if before is None else before) if is_finite else math.inf)
            if errors[-1] <= limits.tol:  # one sample of a noisy F may be small by luck
                errors[-1] += update.noise()
            evaluations.append(update.evaluations)
            seconds.append(spent)
            if status := _status(is_finite, errors[-1], update.k, limits):
                return Trace(status, update, errors, evaluations, seconds)
            before = update.x


def _status(is_finite: bool, error: float, k: int, limits: Limits) -> str | None:
    if not is_finite or math.isnan(error):
        return "nonfinite"
    if is_late():  # the error may rest on a projection that was cut short
        return "time_limit"
    if error <= limits.tol and limits.tol > 0:
        return "converged"
    return "max_iter" if k >= limits.max_iter else None
