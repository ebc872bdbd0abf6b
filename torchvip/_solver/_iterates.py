"""A method's own iterates, with the work that they took, for callers that bring their own stopping rule."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from torch import Tensor

from .._core import full_precision, no_derivatives
from ..methods import Method, State
from ._problem import Canonical, Flat, flattened
from ._termination import candidate


class Judged(NamedTuple):
    x: Tensor  # the iterate, moved into C
    residual: Tensor  # for each item


class Update(NamedTuple):
    k: int
    x: Any  # in the form of x0
    evaluations: int  # by the method itself, up to here
    projections: int
    judged: Callable[[], Judged]  # its work is not counted


def iterates_of(
    problem: Canonical, method: Method, tol: float | None = None, compile: bool = False
) -> Iterator[Update]:
    """The start, and then each update, without end. Bad arguments are refused at once."""
    with no_derivatives():
        flat = flattened(problem, method, tol, compile)
    return _updates(problem, flat)


def _updates(problem: Canonical, flat: Flat) -> Iterator[Update]:
    counts = flat.counts
    evaluations = 0
    projections = 0
    state = State(flat.start, flat.previous)
    for k in itertools.count():
        before = dataclasses.replace(counts)  # the caller may have judged the last update
        with no_derivatives(), full_precision(flat.start.device):
            if k == 0:
                state = flat.method.init(flat.vi, flat.start, flat.previous)
            else:
                state = flat.method.step(flat.vi, state, k)
            x = problem.unpack(flat.layout.unflatten(state.x.clone()))
        evaluations += counts.evaluations - before.evaluations
        projections += counts.projections - before.projections
        yield Update(k, x, evaluations, projections, functools.partial(_judged, flat, state))


def _judged(flat: Flat, state: State) -> Judged:
    with no_derivatives(), full_precision(flat.start.device):
        point = candidate(flat, state, None)
    return Judged(flat.layout.unflatten(point.x), point.residual)
