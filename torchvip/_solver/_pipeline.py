"""From a canonical problem to its result: out of the transforms, through the loop, and back to autograd."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core import Transforms, has_derivative, no_derivatives
from .._linalg import probe_vectors
from ..methods import Method, has_stages
from ._complaint import Failure
from ._loop import Ending, Options, run
from ._problem import Canonical, Flat, are_items_tied, check_projection, flattened, plain_problem, transforms_of
from ._result import Result
from ._sensitivity import Solved, differentiable_solution, multiplier_source
from ._termination import CONVERGED, STATUSES

_NAMES = np.array(STATUSES, object)


class Answer(NamedTuple):
    result: Result
    failure: Failure | None
    are_items_tied: bool = False


class _PerItem(NamedTuple):
    converged: Any
    status: Any
    residual: Any
    iterations: Any


def answer_to(problem: Canonical, method: Method, options: Options) -> Answer:
    transforms, prepared = transforms_of(problem)
    with transforms.outside(), no_derivatives():
        plain = plain_problem(problem, transforms, prepared)
        with options.time_limit:  # a projection that is cut short must not reach the derivatives
            flat = flattened(plain, method, options.tol, options.compile)
            ending = _checked_run(plain, flat, options, plain.unpack if transforms.levels else problem.unpack)
        outcome = ending.outcome
        is_converged = outcome.status == CONVERGED
        per_item = _per_item(flat, ending, is_converged)
        history = torch.stack(ending.residuals) if ending.residuals else None

    solved = Solved(problem, transforms, flat, outcome, ending.history)
    x, v = differentiable_solution(solved, options.time_limit)
    with options.time_limit:
        source = multiplier_source(solved, x, v)
    is_tied = False
    if problem.batched and is_converged.any() and (has_stages(method) or has_derivative(x)):
        with transforms.outside(), no_derivatives():
            is_tied = are_items_tied(flat, outcome.x, outcome.fx)
    with transforms.outside():
        entries = solved.lifted(outcome.residuals)
    residuals = problem.unpacking(solved.layout.unflatten(entries))
    stages = tuple(dict.fromkeys(ending.stages[::-1]))[::-1]
    point = problem.unpack(solved.layout.unflatten(x))
    counts = flat.counts
    result = Result(point, *per_item, counts.evaluations, counts.projections, history, stages, residuals, source)
    failure = (
        None
        if is_converged.all()
        else Failure(result, outcome.fx, outcome.residuals, outcome.direction.expand_as(outcome.x))
    )
    if transforms.levels:
        result = _inside_vmap(result, transforms, solved.layout.items)
    return Answer(result, failure, is_tied)


def _checked_run(problem: Canonical, flat: Flat, options: Options, unpack: Callable[[Tensor], Any]) -> Ending:
    """A user's projection is tested before the run, and at its answer."""
    if not problem.has_user_projection:
        return run(flat, options, unpack)
    far = _far_point(flat)
    check_projection(flat.vi, far)
    check_projection(flat.vi, flat.vi.project(far))
    ending = run(flat, options, unpack)
    if (ending.outcome.status == CONVERGED).any():
        check_projection(flat.vi, ending.outcome.x - ending.outcome.fx)
    return ending


def _far_point(problem: Flat) -> Tensor:
    x = problem.start
    return x + 10 * (1 + x.abs()) * probe_vectors(x, 1)[0]


def _per_item(problem: Flat, ending: Ending, is_converged: np.ndarray) -> _PerItem:
    status, iterations, x, _, _, residual, *_ = ending.outcome
    if not problem.layout.items:
        return _PerItem(is_converged.item(), STATUSES[status.item()], residual.item(), iterations.item())
    return _PerItem(
        converged=torch.tensor(is_converged, device=x.device),
        status=tuple(_NAMES[status].tolist()),
        residual=torch.tensor(residual, dtype=x.dtype, device=x.device),
        iterations=torch.tensor(iterations, device=x.device),
    )


def _inside_vmap(result: Result, transforms: Transforms, items: tuple[int, ...]) -> Result:
    shape = (*transforms.shape, *items)
    with transforms.outside():
        fields = {name: getattr(result, name).reshape(shape) for name in ("converged", "residual", "iterations")}
        if result.history is not None:
            fields["history"] = result.history.reshape(-1, *shape).movedim(0, len(transforms.shape))
        lifted: dict[str, Any] = {name: transforms.lift(value) for name, value in fields.items()}
    return dataclasses.replace(result, **lifted)
