"""A method's own iterates, with the work that they took, for callers that bring their own stopping rule."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import full_precision, is_any, no_derivatives
from ..methods import Method, State, may_refuse
from ._problem import Canonical, Flat, flattened
from ._termination import candidate

_MOST_TRIALS = 200  # each shortens the step
_SAMPLES = 8  # of a noisy F


class Judged(NamedTuple):
    x: Tensor  # the iterate, moved into C
    residual: Tensor  # for each item


class Update(NamedTuple):
    k: int
    x: Any  # in the form of x0
    evaluations: int  # by the method itself, up to here
    projections: int
    judged: Callable[[], Judged]  # its work is not counted
    noise: Callable[[], float]  # how far F's values at the iterate differ. Nor is this


def iterates_of(
    problem: Canonical, method: Method, tol: float | None = None, compile: bool = False
) -> Iterator[Update]:
    """The start, and then each update, without end. Bad arguments are refused at once."""
    with no_derivatives():
        flat = flattened(problem.owned(), method, tol, compile)
    return _updates(problem, flat, may_refuse(method))


def _updates(problem: Canonical, flat: Flat, has_trials: bool) -> Iterator[Update]:
    counts = flat.counts
    evaluations = 0
    projections = 0
    state = State(flat.start, flat.previous)
    calls = itertools.count(1)
    for k in itertools.count():
        before = dataclasses.replace(counts)  # the caller may have judged the last update
        with no_derivatives(), full_precision(flat.start.device):
            if k == 0:
                state = flat.method.init(flat.vi, flat.start, flat.previous)
            else:
                for _ in range(_MOST_TRIALS):
                    old, state = state, flat.method.step(flat.vi, state, next(calls))
                    if not (has_trials and _was_refused(flat, old, state)):
                        break
            x = problem.unpack(flat.layout.unflatten(state.x.clone()))
        evaluations += counts.evaluations - before.evaluations
        projections += counts.projections - before.projections
        judged, noise = functools.partial(_judged, flat, state), functools.partial(_noise, flat, state)
        yield Update(k, x, evaluations, projections, judged, noise)


def _was_refused(flat: Flat, old: State, new: State) -> bool:
    """Such a trial costs evaluations, and is no update. Nor is a stage's step that stays put, far from a solution."""
    if new.x.is_meta:
        return False
    if new.step is not None:
        return not is_any(new.x != old.x) and is_any(new.step < old.step)
    slight = torch.finfo(new.x.dtype).eps ** 0.5 * (1 + flat.vi.norm(new.x))
    if is_any(flat.vi.norm(new.x - old.x) > slight):
        return False
    counts = dataclasses.replace(flat.counts)
    residual = candidate(flat, new, None).residual
    vars(flat.counts).update(vars(counts))
    return is_any(residual > slight)


def _noise(flat: Flat, state: State) -> float:
    with no_derivatives(), full_precision(flat.start.device):
        x = state.x if state.fx is not None else flat.vi.project(state.x)
        first = flat.vi.operator(x)
        if not is_any(flat.vi.operator(x) != first):
            return 0.0
        return max(float(flat.vi.norm(flat.vi.operator(x) - first).max()) for _ in range(_SAMPLES))


def _judged(flat: Flat, state: State) -> Judged:
    with no_derivatives(), full_precision(flat.start.device):
        point = candidate(flat, state, None)
    return Judged(flat.layout.unflatten(point.x), point.residual)
