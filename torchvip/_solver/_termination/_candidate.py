"""The point of C that a state stands for, and what the method's primal-dual solution shows about it."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._lcp import LIMITS, error_at, error_of, is_infeasible, kkt_residual
from ..._linalg import Array, as_numpy, length, namespace, total
from ...methods import PrimalDual, State, natural_residual
from .._problem import Flat


class Candidate(NamedTuple):
    x: Tensor
    fx: Tensor
    residual: Tensor
    fixed_point_residual: Tensor | None = None  # |x - Q(x)|


def candidate(problem: Flat, state: State, found: PrimalDual | None) -> Candidate:
    vi = problem.vi
    structure = problem.structure
    x = state.x
    fx = state.fx
    if fx is None:
        x = vi.project(x)
        fx = vi.operator(x)
    if found and found.system.constraints.m and structure.tol is None and found.holds.all():
        return Candidate(x, fx, _residual_by_multipliers(found, x, fx))
    residual = natural_residual(vi, x, fx)
    if structure.fixed_point is None:
        return Candidate(x, fx, residual)
    fixed_point_residual = vi.norm(x - structure.fixed_point(x))
    return Candidate(x, fx, torch.maximum(residual, fixed_point_residual), fixed_point_residual)


def _with_multipliers(found: PrimalDual, x: Tensor) -> Array:
    """The point as it will be returned, with the method's multipliers."""
    constraints = found.system.constraints
    point = constraints.vectors(x)
    if not constraints.m:
        return point
    return namespace(point).concatenate([point, found.w[:, constraints.n :]], 1)


def _residual_by_multipliers(found: PrimalDual, x: Tensor, fx: Tensor) -> Tensor:
    """A bound on the natural residual that needs no projection."""
    constraints = found.system.constraints
    w = _with_multipliers(found, x)
    value = constraints.kkt_value(w, constraints.vectors(fx))
    return constraints.points(kkt_residual(value, w, constraints.lower, constraints.upper), x[..., :1])


def is_solved(problem: Flat, point: Candidate, found: PrimalDual, first_value: Tensor) -> np.ndarray:
    """Whether the point and its multipliers have an accepted backward error."""
    system = found.system
    constraints = system.constraints
    limits = LIMITS[point.x.dtype]
    w = _with_multipliers(found, point.x)
    if coefficients := problem.structure.coefficients:
        error = error_of(system, constraints.vectors(coefficients()[1]), w, limits)
        return as_numpy(found.holds & (error <= limits.accepted))[:, 0]

    f = constraints.vectors(point.fx)
    # Where a point has run off, the Jacobian's terms can excuse any residual. A large one is left to the probes.
    is_small = constraints.vectors(point.residual) <= limits.imbalance * length(constraints.vectors(first_value))
    return as_numpy(found.holds & is_small & (error_at(system, w, f, limits) <= limits.accepted))[:, 0]


def has_certificate(problem: Flat, point: Candidate, found: PrimalDual) -> np.ndarray:
    """Whether the certificate shows that there is no solution."""
    constraints = found.system.constraints
    certificate: Array = found.certificate
    if coefficients := problem.structure.coefficients:
        q = constraints.vectors(coefficients()[1])
    else:  # only a certificate that leaves F out counts: that the set is empty
        q = 0 * certificate[:, : constraints.n]
        certificate = certificate * (total(abs(certificate[:, : constraints.n])) == 0)
    return as_numpy(is_infeasible(found.system, q, certificate, LIMITS[point.x.dtype]))[:, 0]


def may_have_faded(point: Candidate, found: PrimalDual, first_value: Tensor) -> bool:
    """Whether the Jacobian shows an entry of F that hardly depends on x, beside its value at the start."""
    constraints = found.system.constraints
    terms = found.system.magnitudes_times(abs(constraints.vectors(point.x))) + abs(constraints.vectors(point.fx))
    return bool((terms < LIMITS[point.x.dtype].eps ** 0.5 * abs(constraints.vectors(first_value))).any())
