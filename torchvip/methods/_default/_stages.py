"""Which stages of the default method a problem gets, and in what order.

    Affine on a polyhedron:    active-set, interior-point, lemke
    any F on a polyhedron:     newton, interior-newton, fischer-burmeister, homotopy, restart
    any other set or penalty:  conic-newton, and if that fails restart, or the lines above on its polyhedral part

That line opens the solve if it is cheap, or if a projection costs as much. Otherwise first-order steps come first, and
the line and newton-krylov get their turns once the measured rate shows that they pay. A stage runs only on the items
that those before it have left.
"""

import math
from typing import NamedTuple

from ..._lcp import Facets
from ..._linalg import LARGEST_PIVOTED, LARGEST_UNBLOCKED, Entries, Jacobians
from .._parts import VI
from ._costs import CHEAP, FEWEST_STEPS, factoring_cost, host_penalty, is_cheap, krylov_cost, newton_cost
from ._newton import (
    ConicNewton,
    Direct,
    Effort,
    FischerBurmeister,
    FullSteps,
    Homotopy,
    InteriorNewton,
    Iterate,
    JosephyNewton,
    NewtonKrylov,
    Origin,
    Progress,
    Relaxed,
    Separable,
    Stage,
    affine_system,
    jacobians_at,
    polyhedral_part,
    suits_full_steps,
)
from ._spectral import Spectral

_MARGINS = (0.1, 0.4)  # unless F is monotone the interior-point method may jam, but seldom from both starts
_ONE_SIDED = 0.1  # of the unknowns with two bounds: so many more may have only one
_DEAREST = 100  # times the cost of Krylov steps: no plan is worth more
_PATIENCE_AFTER_HOMOTOPY = 500
_PATIENCE_AFTER_KRYLOV = 5000


class Plan(NamedTuple):
    """Stages to run one after the other."""

    stages: tuple[Stage, ...]
    cost: float = 0.0
    patience: float = _PATIENCE_AFTER_KRYLOV  # if they have failed: the steps without any gain that show a stall


_CHEAP_STEPS = Plan((Spectral(),), patience=math.inf)


def affine_opening(vi: VI) -> Plan:
    """What runs first for an affine F on a polyhedron. It is empty if first-order steps may be cheaper."""
    system = affine_system(vi)
    if factoring_cost(vi, system) <= FEWEST_STEPS:
        return Plan((Direct(system),))
    return Plan(())


def opening(vi: VI, start: Iterate) -> Plan:
    """What runs first for any other problem."""
    structure = vi._structure
    jacobians = jacobians_at(vi, start)
    if structure.facets and structure.coefficients:
        return _CHEAP_STEPS
    if structure.is_projection_costly or (structure.facets and structure.jacobian):
        return _newton(vi, start, jacobians)
    if structure.is_gradient:  # momentum keeps away from the maxima that Newton's method would find
        is_convex = not structure.facets and is_cheap(vi, start, jacobians) and jacobians.is_definite
        return _newton(vi, start, jacobians) if is_convex else Plan(())
    if is_cheap(vi, start, jacobians):
        return _after(_first_try(vi, start, jacobians), _newton(vi, start, jacobians))
    if structure.is_box and (slopes := jacobians.diagonal) is not None:
        return Plan((Separable(slopes),))
    # A black box's evaluations are its cost, and Anderson's steps need the fewest.
    return Plan(()) if jacobians.is_black_box else _CHEAP_STEPS


def _first_try(vi: VI, start: Iterate, jacobians: Jacobians) -> tuple[Stage, ...]:
    """A stage without safeguards, which ends at its first setback."""
    if vi._structure.facets:
        return (FullSteps(jacobians),) if suits_full_steps(vi, start.x) else ()
    return () if vi._structure.coefficients else (Spectral(),)


def _newton(vi: VI, point: Iterate, jacobians: Jacobians, origin: Origin = Origin.START) -> Plan:
    if vi._structure.facets:
        return _newton_with_safeguards(vi, jacobians, origin)
    if vi._structure.relaxed is None and not vi._structure.coefficients:  # no polyhedral part has safeguards for it
        return Plan((ConicNewton(jacobians), ConicNewton(jacobians, origin=Origin.UNIT, name="restart")))
    needs_curvature = vi._structure.players() is not None and vi._structure.form().has_functions
    if vi._structure.relaxed is None or needs_curvature or is_cheap(vi, point, jacobians):
        return Plan((ConicNewton(jacobians),))
    is_known_sparse = jacobians.is_given and isinstance(jacobians.matrix(point), Entries)
    return Plan((ConicNewton(jacobians, tries_products=not is_known_sparse),))


def retries(vi: VI, point: Iterate, has_opened: bool) -> tuple[Plan, ...]:
    """What to try in turn while first-order steps are slow. `has_opened` says that second-order stages have failed."""
    structure = vi._structure
    jacobians = jacobians_at(vi, point)
    if structure.relaxed:
        return (_after(_newton(vi, point, jacobians).stages, _without_curved_parts(vi, point)),)
    krylov = Plan((NewtonKrylov(jacobians, host_penalty(point.x)),), krylov_cost(vi, jacobians))
    if structure.facets and structure.coefficients:
        system = affine_system(vi)
        cost = factoring_cost(vi, system)
        plans = [Plan((Direct(system),), cost), _newton(vi, point, jacobians)._replace(cost=cost), krylov][has_opened:]
    else:
        newton = _newton(vi, point, jacobians, Origin.BEST if has_opened else Origin.START)
        plans = [newton._replace(cost=newton_cost(vi, point, jacobians)), krylov]
        is_krylov_cheaper = jacobians.is_symmetric if structure.facets else plans[0].cost > krylov.cost
        if is_krylov_cheaper and plans[0].cost > CHEAP:
            plans.reverse()
    if structure.is_projection_costly:  # a Krylov step takes many projections
        return tuple(plan._replace(cost=0) for plan in plans if plan is not krylov)
    return tuple(plan for plan in plans if plan.cost <= _DEAREST * krylov.cost * host_penalty(point.x))


def _without_curved_parts(vi: VI, point: Iterate) -> Plan:
    """Unless F is monotone, smoothing may fail where pivots and the safeguards do not."""
    part = polyhedral_part(vi)
    plan = _newton_with_safeguards(part, jacobians_at(part, point), Origin.START)
    first = (Direct(affine_system(part)),) if vi._structure.coefficients else ()
    return plan._replace(stages=tuple(Relaxed(part, stage) for stage in first + plan.stages))


def finish(vi: VI, progress: Progress) -> Stage:
    """Further Newton steps from where a stage has ended, which measure each unknown by the size that it has there."""
    return JosephyNewton(jacobians_at(vi, progress.point), name=progress.stage.name, origin=Origin.LAST)


def _after(first: tuple[Stage, ...], plan: Plan) -> Plan:
    return plan._replace(stages=first + plan.stages)


def _has_few_limits(facets: Facets) -> bool:
    """As on a power grid, where the first steps press unknowns against limits that the solution hardly feels.

    A bound on one side alone is mostly that of a price or a multiplier, and the problem is another without it.
    """
    has_lower, has_upper = facets.lower.isfinite(), facets.upper.isfinite()
    limits = int((has_lower & has_upper & (facets.lower < facets.upper)).sum())
    is_few = 0 < limits <= has_lower.numel() / 2
    return not len(facets.equal) and is_few and int((has_lower != has_upper).sum()) <= _ONE_SIDED * limits


def _newton_with_safeguards(vi: VI, jacobians: Jacobians, origin: Origin) -> Plan:
    """The safeguards start from `origin`, and Newton's method finishes from where each of them ends."""
    safeguards: list[Stage] = [FischerBurmeister(jacobians, origin), Homotopy(jacobians, origin)]
    if origin is Origin.START:
        interior = [InteriorNewton(jacobians, margin) for margin in _MARGINS]
        restarts = [kind(jacobians, origin=Origin.UNIT, name="restart") for kind in (FischerBurmeister, ConicNewton)]
        safeguards = [*interior, *safeguards, *restarts]
    # The interior-point method takes a Jacobian for each step, which is dear at one difference for each unknown.
    is_jacobian_cheap = vi._structure.size <= LARGEST_UNBLOCKED or jacobians.is_exact or jacobians.may_be_sparse
    facets = vi._structure.facets
    assert facets
    is_large_opening = origin is Origin.START and vi._structure.size + len(facets.equal) > LARGEST_PIVOTED
    if is_large_opening and len(facets.equal) and jacobians.is_zero:
        is_large_opening = False  # one whole subproblem settles a linear program
    effort = Effort.PIVOTS if is_large_opening and is_jacobian_cheap else Effort.FULL
    if is_large_opening and vi._structure.is_projection_costly and jacobians.is_exact:
        safeguards.insert(0, ConicNewton(jacobians))  # one factorisation a step, where pivots would take many
    if is_large_opening and _has_few_limits(facets):
        safeguards.insert(0, ConicNewton(jacobians, drops_bounds=True, origin=origin, name="unbounded-newton"))
    stages: list[Stage] = [JosephyNewton(jacobians, effort=effort)]
    for safeguard in safeguards:
        stages += [safeguard, JosephyNewton(jacobians, name=safeguard.name, origin=Origin.LAST)]
    return Plan(tuple(stages), patience=_PATIENCE_AFTER_HOMOTOPY)
