"""What the method's multipliers show about a point: that it is accurate, or that there is no solution."""

import numpy as np
import torch
from torch import Tensor

from ..._conic import Point, Run
from ..._lcp import LIMITS, error_at, error_of, is_infeasible, violations
from ..._linalg import Array, as_numpy, as_tensor, largest, length, like_array, namespace, total
from ...methods import PrimalDual, relaxed
from .._problem import Flat
from ._candidate import Candidate, with_multipliers
from ._fading import has_faded
from ._history import Trail, on_device, read
from ._own_metric import faint_rows, moves_in_own_metric
from ._probes import probe_at

_ALIKE = 1e-3  # of the largest row's terms times its unknown: the others' rounding excuses little in such a row
_SHORT_OF_AIM = 100  # times the aim: Newton's steps that end further off may have had slopes that were all rounding
_BALANCED = 0.1  # of a row of F: if less is left, a normal has taken it up
_FAINT = 0.1  # of a row's first value: smaller terms may be the rounding of a tail
_WITHOUT_MULTIPLIERS = 0.1  # of F: what the rounding of huge ones may leave, as where two balls touch


def needs_probes(problem: Flat, found: Run) -> bool:
    """Only they show which rows a bare projection mixes. Among like rows, that is not worth a solve for each."""
    program, model, scales, *_ = found.point
    if not program.form.has_bare_projection or found.is_local:
        return False
    has_stalled = found.holds & (found.error > _SHORT_OF_AIM * found.limits.aim)
    if has_stalled.any() or not problem.structure.is_projection_costly:
        return True
    work = (model.stiffness * scales.sizes + abs(found.point.f)) * scales.sizes
    return bool((work < _ALIKE * largest(work)).any())


@np.errstate(all="ignore")
def meets_cones(problem: Flat, found: Run, trail: Trail, x: Tensor, fx: Tensor) -> np.ndarray:
    """Whether each row is met beside its own terms. An x that may have run off is left to the probes."""
    point = found.point.at(x, fx)
    limits = LIMITS[x.dtype]
    growing, constants, noise = point.terms(limits)
    if found.is_local:  # no probes can take over
        constants = constants + noise
    sizes = abs(point.x)
    holds = point.backward_error(limits) <= like_array(found.accepted, sizes) + limits.eps  # x has been rounded
    needed = namespace(sizes).maximum(limits.eps / limits.noise * growing, abs(point.dual) / limits.imbalance)
    holds = holds & (total(sizes * needed) <= total(sizes * constants))
    start, first_value = (point.program.array(part).reshape(sizes.shape) for part in (problem.start, trail.first_value))
    holds = holds & _is_small_beside_F(problem, found, point, start, first_value, growing)
    if found.is_local:
        return as_numpy(holds & ~point.is_chasing_its_set(start))[:, 0]
    holds = _unless_weak_row_moves(problem, x, fx, as_numpy(holds)[:, 0], point, growing + abs(point.f))
    if problem.structure.coefficients:
        return holds
    terms = sum(point.terms(limits, found.peak.clip(0, 1)))
    is_faint = as_numpy(total(terms < limits.eps**0.5 * abs(first_value)) > 0)[:, 0]
    return _unless_faded(problem, x, fx, trail, holds, is_faint, abs(point.dual) < _BALANCED * abs(point.f))


def _unless_weak_row_moves(
    problem: Flat, x: Tensor, fx: Tensor, holds: np.ndarray, point: Point, terms: Array
) -> np.ndarray:
    """The rounding of the multipliers may be all of a weak row."""
    if not faint_rows(point.x, terms * abs(point.x), x.dtype).any():
        return holds
    terms = point.program.tensor(terms).reshape(x.shape)
    has_moved = moves_in_own_metric(problem.vi, x, fx, x.abs(), terms, on_device(holds & False, x))
    return holds & ~(read(has_moved)[0] > 0)


def _is_small_beside_F(
    problem: Flat, found: Run, point: Point, start: Array, first_value: Array, growing: Array
) -> Array:
    """Of the residual. Multipliers that have run off can excuse any, and if x has, so can a linearisation's terms."""
    limits = found.limits
    is_linear = problem.structure.coefficients is not None and not point.program.rows.m
    is_trusted = (length(point.x) <= 2 * length(start)) | is_linear
    force = length(point.f) + length(first_value) + is_trusted * length(growing)
    pulls = length(point.model.columns_times(abs(point.pair.y), point.model.magnitudes))
    share = limits.noise if found.is_local else limits.imbalance  # no probes can take over a local solution
    allowed = share * force + namespace(force).minimum(limits.accepted * pulls, _WITHOUT_MULTIPLIERS * force)
    return (length(point.dual) <= allowed) | (force == 0)


def _unless_faded(
    problem: Flat, x: Tensor, fx: Tensor, trail: Trail, holds: np.ndarray, is_faint: np.ndarray, is_balanced: Array
) -> np.ndarray:
    """A row whose terms are faint beside its first value may have faded away. Or the start was far, and F is steep."""
    if not (holds & is_faint).any():
        return holds
    probe = probe_at(relaxed(problem.vi), x, fx, torch.ones_like(x[..., :1]), trail.peak, False)
    is_faded = has_faded(probe, trail, lambda: as_tensor(is_balanced).to(x.device).reshape(x.shape))
    return holds & ~(is_faint & (read(is_faded)[0] > 0))


def is_solved(
    problem: Flat, point: Candidate, found: PrimalDual | None, trail: Trail, running: np.ndarray
) -> np.ndarray:
    """Whether the point and its multipliers have an accepted backward error. What is in doubt is left to the probes."""
    if found is None or problem.structure.tol is not None or not found.holds.any():
        return np.zeros_like(running)
    system = found.system
    constraints = system.constraints
    limits = LIMITS[point.x.dtype]
    holds = found.holds
    w = with_multipliers(found, point.x)
    if coefficients := problem.structure.coefficients:
        if point.x.dtype is not torch.float64:  # `holds` is this very test, from before the point was rounded
            holds = holds & (error_of(system, constraints.vectors(coefficients()[1]), w, limits) <= limits.accepted)
        return as_numpy(holds)[:, 0]

    f = constraints.vectors(point.fx)
    first_value = abs(constraints.vectors(trail.first_value))
    # Where a point has run off, the errors of a Jacobian can excuse any residual.
    holds = holds & (length(constraints.vectors(point.residuals)) <= limits.imbalance * length(first_value))
    holds = as_numpy(holds)[:, 0]
    if problem.structure.is_projection_costly:
        return holds
    terms = system.magnitudes_times(abs(w[:, : constraints.n]) + found.peak.clip(0, 1)) + abs(f)
    is_faint = as_numpy(total(terms < limits.eps**0.5 * first_value) > 0)[:, 0]
    if not (constraints.m and is_faint.any()):
        return holds & ~is_faint
    missed = violations(constraints.kkt_value(w, f), w, constraints.lower, constraints.upper)[:, : constraints.n]
    holds = holds & ~(is_faint & as_numpy(total(missed > limits.imbalance * terms) > 0)[:, 0])
    is_balanced = missed < _BALANCED * abs(f)
    return _unless_faded(problem, point.x, point.fx, trail, holds, is_faint, is_balanced)


def meets_rows(found: PrimalDual, x: Tensor, fx: Tensor) -> np.ndarray:
    """Whether each row of a nonlinear F is met beside its own terms, however small they are."""
    system = found.system
    constraints = system.constraints
    n = constraints.n
    w = with_multipliers(found, x)
    f = constraints.vectors(fx)
    missed = violations(constraints.kkt_value(w, f), w, constraints.lower, constraints.upper)[:, :n]
    terms = system.magnitudes_times(abs(w[:, :n])) + abs(f - system.times(w[:, :n]))
    limits = LIMITS[x.dtype]
    allowed = limits.accepted * terms
    if constraints.m:  # the multipliers pass their rounding on to the rows that they reach
        passed_on = limits.accepted * largest(abs(f)) * (constraints.kkt_value(w, 0 * f)[:, :n] != 0)
        # That may be all of a weak row. Unless it needs no multiplier, only the probes can then judge it.
        xp = namespace(f)
        allowed = allowed + xp.where(abs(f) <= allowed, passed_on, xp.minimum(passed_on, limits.imbalance * terms))
    return as_numpy(total(missed > allowed) == 0)[:, 0]


def meets_all_rows(found: PrimalDual, x: Tensor, fx: Tensor) -> np.ndarray:
    """The same for a point that the method has not tested, whose constraints may have come off their multipliers."""
    constraints = found.system.constraints
    if not constraints.m:
        return meets_rows(found, x, fx)
    limits = LIMITS[x.dtype]
    error = error_at(found.system, with_multipliers(found, x), constraints.vectors(fx), 0 * found.peak, limits)
    return as_numpy(error <= limits.accepted)[:, 0] & meets_rows(found, x, fx)


def has_faint_row(found: PrimalDual, x: Tensor, trail: Trail) -> bool:
    """Whether the Jacobian leaves some row next to no terms, beside its first value or beside the other rows."""
    constraints = found.system.constraints
    sizes = abs(constraints.vectors(x))
    terms = found.system.magnitudes_times(sizes)
    most = _FAINT * abs(constraints.vectors(trail.first_value)) + LIMITS[x.dtype].noise * largest(terms)
    return bool(((terms <= most) & (sizes > 0)).any())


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
