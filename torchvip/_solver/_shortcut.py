"""A small affine problem that the compiled path solves needs no loop.

This is the default method's first stage by itself, judged by the same backward error. Whatever it leaves goes through
the loop from the beginning.
"""

import functools
import time
from typing import Any

import numpy as np
import torch

from .._core import is_constant, is_on_host, may_be_differentiated, no_derivatives
from .._lcp import LARGEST_COMPILED, LIMITS, Constraints, System, by_active_set, error_of
from .._linalg import length, stack_times
from ..operators import AffineOperator, coefficients_of
from ..sets import ConvexSet, prepare
from ._log import log_stage
from ._loop import Options
from ._problem import Canonical, Packing, unpacked
from ._result import Result
from ._sensitivity import MultiplierSource

_STAGE = "active-set"


def has_shortcut(problem: Canonical, options: Options) -> bool:
    """Whether the problem is small and affine, and the caller asks for the answer alone."""
    x = problem.start
    if not isinstance(problem.F, AffineOperator) or problem.Q or x.ndim != 1 + problem.batched:
        return False
    if options.history or options.callback or options.progress or options.tol is not None or options.max_iter == 0:
        return False
    if x.shape[-1] > LARGEST_COMPILED or not is_on_host(x):
        return False
    return not may_be_differentiated() or is_constant([problem.F, problem.C], (AffineOperator, ConvexSet))


def by_shortcut(problem: Canonical) -> Result | None:
    """None unless every item is solved."""
    assert isinstance(problem.F, AffineOperator)
    began = time.perf_counter()
    with no_derivatives():
        M, constant = coefficients_of(problem.F, problem.start)
        prepared = prepare(problem.C, problem.start, problem.batched)
        if prepared.facets is None or prepared.known_empty is not None:
            return None
        system = System.of(M, prepared.facets())
    if not system.is_compiled:
        return None
    constraints = system.constraints
    limits = LIMITS[problem.start.dtype]
    start = constraints.vectors(problem.start)
    q = constraints.vectors(constant)
    solution = by_active_set(system, q, start, limits, is_warm=False)
    if not np.maximum.reduce(solution.error, None) <= limits.aim:
        return None
    w = solution.w
    value = solution.value
    if problem.start.dtype is torch.float32:
        w[:, : constraints.n] = w[:, : constraints.n].astype(np.float32)
        if not error_of(system, q, w, limits).max() <= limits.accepted:
            return None
        value = constraints.kkt_value(w, system.times(w[:, : constraints.n]) + q)
    assert value is not None
    result = _result(problem, constraints, start, w, value)
    log_stage(_STAGE, result.residual, time.perf_counter() - began)
    return result


def _result(
    problem: Canonical, constraints: Constraints, start: np.ndarray, w: np.ndarray, value: np.ndarray
) -> Result:
    like = problem.start
    n = constraints.n
    x = w[:, :n]
    fx = value[:, :n]
    if constraints.m:
        fx = fx - stack_times(constraints.dense_rows.swapaxes(1, 2), w[:, n:])
    residuals = constraints.residuals(w, value)
    residual = length(residuals)[:, 0]
    has_moved = np.logical_or.reduce(abs(x - start) > LIMITS[like.dtype].aim * abs(x), 1)
    point = constraints.points(x, like)
    source = MultiplierSource(constraints.facets, point, fx, None, residual >= 0, w, problem.batched, problem.packing)
    answer = problem.unpack(constraints.points(x.copy(), like))
    entries = functools.partial(_entries, problem.packing, residuals[:, :n], like)
    work = (problem.evaluations + 1, 0, None, (_STAGE,), entries, source)
    if not problem.batched:
        return Result(answer, True, "converged", residual.item(), int(has_moved.item()), *work)
    converged = torch.ones(len(x), dtype=torch.bool, device=like.device)
    iterations = torch.from_numpy(has_moved.astype(np.int64))
    return Result(
        answer, converged, ("converged",) * len(x), torch.from_numpy(residual).to(like.dtype), iterations, *work
    )


def _entries(packing: Packing | None, residuals: np.ndarray, like: torch.Tensor) -> Any:
    return unpacked(packing, Constraints.points(residuals, like))
