"""The point of C that a state stands for, and its residuals."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._conic import Run
from ..._linalg import Array, length, namespace
from ...methods import PrimalDual, State, natural_residuals
from .._problem import Flat


class Candidate(NamedTuple):
    x: Tensor
    fx: Tensor
    residuals: Tensor  # of each entry
    residual: Tensor
    fixed_point_residual: Tensor | None = None  # |x - Q(x)|


def candidate(problem: Flat, state: State, found: PrimalDual | Run | None) -> Candidate:
    if state.fx is not None:
        return candidate_at(problem, state.x, state.fx, found)
    x = problem.vi.project(state.x)
    return candidate_at(problem, x, problem.vi.operator(x), found)


def candidate_at(problem: Flat, x: Tensor, fx: Tensor, found: PrimalDual | Run | None) -> Candidate:
    vi = problem.vi
    structure = problem.structure
    if isinstance(found, Run) and found.is_local:
        return _by_cones(found, x, fx)
    if found and structure.tol is None and found.holds.all():
        if isinstance(found, Run) and structure.relaxed:
            return _by_cones(found, x, fx)
        if isinstance(found, PrimalDual) and found.system.constraints.m:
            return _by_multipliers(found, x, fx)
    residuals = natural_residuals(vi, x, fx)
    residual = vi.norm(residuals)
    if structure.fixed_point is None:
        return Candidate(x, fx, residuals, residual)
    fixed_point_residual = vi.norm(x - structure.fixed_point(x))
    return Candidate(x, fx, residuals, torch.maximum(residual, fixed_point_residual), fixed_point_residual)


def with_multipliers(found: PrimalDual, x: Tensor) -> Array:
    """The point as it will be returned, with the method's multipliers."""
    constraints = found.system.constraints
    point = constraints.vectors(x)
    if not constraints.m:
        return point
    return namespace(point).concatenate([point, found.w[:, constraints.n :]], 1)


def _by_multipliers(found: PrimalDual, x: Tensor, fx: Tensor) -> Candidate:
    """The residuals of the point and its multipliers together need no projection, and bound the natural one."""
    constraints = found.system.constraints
    w = with_multipliers(found, x)
    residuals = constraints.residuals(w, constraints.kkt_value(w, constraints.vectors(fx)))
    residual = constraints.points(length(residuals), x[..., :1])
    return Candidate(x, fx, constraints.points(residuals[:, : constraints.n], x), residual)


def _by_cones(found: Run, x: Tensor, fx: Tensor) -> Candidate:
    """Likewise."""
    point = found.point.at(x, fx)
    tensor = point.program.tensor
    residual = tensor(length(point.dual) + length(point.primal)).reshape(*x.shape[:-1], 1)
    return Candidate(x, fx, tensor(point.dual).reshape(x.shape), residual)
