"""A small affine problem that the compiled path solves and verifies needs no loop.

This is the default method's first stage by itself. Whatever it leaves goes through the loop from the beginning.
"""

import numpy as np
import torch

from .._core import is_constant, is_on_host, may_be_differentiated, no_derivatives, parameters_of
from .._lcp import (
    LARGEST_COMPILED,
    LIMITS,
    Constraints,
    System,
    by_active_set,
    error_of,
    keep_warm_start,
    kept_system,
    kkt_residual,
    take_warm_start,
    was_solved,
)
from .._linalg import Array, Matrix, length, stack_times
from ..operators import AffineOperator, coefficients_of, matrix_of
from ..sets import ConvexSet, prepare, right_sides
from ._loop import Options
from ._problem import Canonical
from ._result import Result
from ._sensitivity import MultiplierSource

_LARGEST_FINGERPRINT = 2**16  # entries of one parameter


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
    fingerprint = _fingerprint(problem) if was_solved(problem.F, problem.C) else None
    with no_derivatives():
        M, constant = coefficients_of(problem.F, problem.start)
        system = _kept_system(problem, fingerprint) or _new_system(problem, M)
    if system is None or not system.is_compiled:
        return None
    constraints = system.constraints
    limits = LIMITS[problem.start.dtype]
    start = constraints.vectors(problem.start)
    q = constraints.vectors(constant)
    warm = take_warm_start(problem.F, problem.C, system, start)
    w, error, _, value = by_active_set(system, q, start if warm.w is None else warm.w, limits, warm.w is not None)
    if not error.max() <= limits.aim:
        return None
    if problem.start.dtype is torch.float32:
        w[:, : constraints.n] = w[:, : constraints.n].astype(np.float32)
        if not error_of(system, q, w, limits).max() <= limits.accepted:
            return None
        value = constraints.kkt_value(w, system.times(w[:, : constraints.n]) + q)
    keep_warm_start(problem.F, problem.C, warm, start, w, fingerprint)
    return _result(problem, constraints, start, w, value)


def _new_system(problem: Canonical, M: Matrix) -> System | None:
    prepared = prepare(problem.C, problem.start, problem.batched)
    if prepared.facets is None or prepared.known_empty is not None:
        return None
    return System.of(M, prepared.facets())


def _kept_system(problem: Canonical, fingerprint: object) -> System | None:
    """The last solve's, with the right-hand sides as they are now. In a control loop nothing else changes."""
    system = None if fingerprint is None else kept_system(problem.F, fingerprint)
    parts = right_sides(problem.C)
    if system is None or not parts:
        return system
    sides = np.concatenate([part.numpy(force=True) for part in parts], dtype=np.float64)[None]
    old_sides = system.constraints.facets.sides.numpy(force=True)
    if sides.shape != old_sides.shape or not np.isfinite(sides + old_sides).all():
        return None
    return system.with_sides(sides)


def _fingerprint(problem: Canonical) -> object:
    """All that decides the system but for its right-hand sides, as bytes. None if that is too much to compare."""
    assert isinstance(problem.F, AffineOperator)
    parameters = parameters_of([matrix_of(problem.F), problem.C], (ConvexSet,))
    if parameters is None:
        return None
    sides = right_sides(problem.C)
    marks: list[object] = [problem.start.shape, problem.start.dtype, [part.dtype for part in sides]]
    for tensor in parameters:
        if any(tensor is part for part in sides) and sum(other is tensor for other in parameters) == 1:
            continue
        parts = [tensor._indices(), tensor._values()] if tensor.is_sparse else [tensor]
        if (
            parts[-1].layout != torch.strided
            or parts[-1].numel() > _LARGEST_FINGERPRINT
            or tensor.dtype is torch.bfloat16
        ):
            return None
        marks += [tensor.shape, tensor.dtype, *(part.numpy(force=True).tobytes() for part in parts)]
    return marks


def _result(problem: Canonical, constraints: Constraints, start: np.ndarray, w: np.ndarray, value: Array) -> Result:
    like = problem.start
    x = w[:, : constraints.n]
    fx = value[:, : constraints.n]
    if constraints.m:
        fx = fx - stack_times(constraints.dense_rows.swapaxes(1, 2), w[:, constraints.n :])
    residual = kkt_residual(value, w, constraints.lower, constraints.upper)[:, 0]
    has_moved = (length(x - start) > LIMITS[like.dtype].aim * length(x))[:, 0]
    point = constraints.points(x, like)
    source = MultiplierSource(constraints.facets, point, fx, None, residual >= 0, w, problem.batched, problem.packing)
    answer = problem.unpack(constraints.points(x.copy(), like))
    work = (problem.evaluations + 1, 0, None, ("active-set",), source)
    if not problem.batched:
        return Result(answer, True, "converged", residual.item(), int(has_moved.item()), *work)
    converged = torch.ones(len(x), dtype=torch.bool, device=like.device)
    iterations = torch.from_numpy(has_moved.astype(np.int64))
    return Result(
        answer, converged, ("converged",) * len(x), torch.from_numpy(residual).to(like.dtype), iterations, *work
    )
