"""A small affine problem that one call of a kernel solves needs no loop.

This is the default method's first stage by itself, judged by the same backward error. Whatever it leaves goes through
the loop from the beginning.
"""

import functools
import time
from typing import Any

import torch
from torch import Tensor

from .._core import are_transforms_active, cast, is_forward_mode_on
from .._lcp import LARGEST_IN_ONE_CALL, LIMITS, Constraints, System, in_one_call
from .._linalg import Array, as_tensor, length, stack_times
from ..operators import AffineOperator, coefficients_of
from ..sets import prepare
from ._log import is_logging, log_stage
from ._loop import Options
from ._problem import Canonical, Packing, unpacked
from ._result import Result
from ._sensitivity import AffineProblem, MultiplierSource, ShortSolve, with_derivatives

_STAGE = "active-set"


def has_shortcut(problem: Canonical, options: Options) -> bool:
    """Whether the problem is small and affine, and the caller asks for no more than the answer and its gradients."""
    x = problem.start
    if not isinstance(problem.F, AffineOperator) or problem.Q or x.ndim != 1 + problem.batched:
        return False
    if options.history or options.callback or options.progress or options.max_iter == 0:
        return False
    if x.shape[-1] > LARGEST_IN_ONE_CALL or type(x) is not Tensor or x.is_meta:
        return False
    return not (are_transforms_active() or is_forward_mode_on())


def by_shortcut(problem: Canonical, tol: float | None) -> Result | None:
    """None unless every item is solved."""
    assert isinstance(problem.F, AffineOperator)
    began = time.perf_counter()
    like = problem.start
    M, q = coefficients_of(problem.F, like)
    prepared = prepare(problem.C, like, problem.batched)
    if prepared.facets is None or prepared.known_empty is not None:
        return None
    facets = prepared.facets()
    if like.shape[-1] + facets.equal.shape[0] > LARGEST_IN_ONE_CALL:
        return None
    system = System.of(M, facets)
    constraints = system.constraints
    start = constraints.vectors(like)
    exact = in_one_call(system, constraints.vectors(q), start, like.dtype)
    if exact is None:
        return None
    residuals = constraints.residuals(exact.w, exact.value)
    residual = length(residuals)
    if tol is not None and not (residual <= tol).all():
        return None
    if is_logging():
        log_stage(_STAGE, residual, time.perf_counter() - began)
    return _result(
        problem, ShortSolve(AffineProblem(M, q, facets), prepared, system, exact), start, residuals, residual
    )


def _result(problem: Canonical, solve: ShortSolve, start: Array, residuals: Array, residual: Array) -> Result:
    like = problem.start
    constraints = solve.system.constraints
    n = constraints.n
    w, value, _ = solve.exact
    x = w[:, :n]
    fx = value[:, :n]
    if constraints.m:
        fx = fx - stack_times(constraints.dense_rows.swapaxes(1, 2), w[:, n:])
    answer = constraints.points(x * 1.0, like)  # a copy, which the caller may change
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in solve.problem.tensors()):
        point, fx = answer, _ = with_derivatives(solve, answer, constraints.points(fx, like))
    else:
        point = constraints.points(x, like)
    source = MultiplierSource(constraints.facets, point, fx, None, residual >= 0, w, problem.batched, problem.packing)
    entries = functools.partial(_entries, problem.packing, residuals[:, :n], like)
    has_moved = (abs(x - start) > LIMITS[like.dtype].aim * abs(x)).any(1)
    work = (problem.evaluations + 1, 0, None, (_STAGE,), entries, source)
    if not problem.batched:
        return Result(problem.unpack(answer), True, "converged", residual.item(), int(has_moved.item()), *work)
    converged = torch.ones(len(x), dtype=torch.bool, device=like.device)
    iterations = as_tensor(has_moved).to(like.device, torch.int64)
    statuses = ("converged",) * len(x)
    return Result(problem.unpack(answer), converged, statuses, cast(as_tensor(residual[:, 0]), like), iterations, *work)


def _entries(packing: Packing | None, residuals: Array, like: Tensor) -> Any:
    return unpacked(packing, Constraints.points(residuals, like))
