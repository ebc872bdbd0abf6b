"""The stages of the default method, their order, and what each costs.

    Affine on a polyhedron:    active-set, interior-point, lemke
    any F on a polyhedron:     newton, interior-newton, fischer-burmeister, homotopy, restart
    any F on any set:          newton-krylov

A line opens the solve if it costs no more than a few first-order steps. Otherwise these come first (spectral-gradient,
then first-order), and the line gets its turn once their measured rate shows that it pays. A stage runs only on the
items that those before it have left.
"""

import math
from typing import NamedTuple

from ..._lcp import System
from ..._linalg import LARGEST_PIVOTED, LARGEST_UNBLOCKED, Entries, Jacobians, fits_dense
from .._parts import VI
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
    Separable,
    Stage,
    affine_system,
    jacobians_at,
    suits_full_steps,
)
from ._spectral import Spectral

# Costs are counted in first-order steps. One step has a fixed cost, and takes twice as long with so many entries.
_ENTRIES_PER_STEP = 7000
_WORK_PER_STEP = 3e7  # size^3 of dense factors, or the operations of an envelope solver, that cost as much as that
_JACOBIAN_ENTRIES_PER_STEP = 2e4  # that autograd makes in that time
_NEWTON_STEPS = 5  # in a usual solve
FEWEST_STEPS = 8  # an easy problem is over before anything has been paid for
_CHEAP = 8 * FEWEST_STEPS  # no more than even a fast first-order solve
_BEST_REUSE = 10  # items that share a matrix take a step up to so much faster each, since it is read only once
_KRYLOV_COST = 128
_MULTIGRID_COST = 128
_PATTERN_COST = 128  # a few hundred products
_MARGINS = (0.1, 0.4)  # unless F is monotone the interior-point method may jam, but seldom from both starts
_PATIENCE_AFTER_HOMOTOPY = 500
_PATIENCE_AFTER_KRYLOV = 5000


class Plan(NamedTuple):
    """Stages to run one after the other."""

    stages: tuple[Stage, ...]
    cost: float = 0.0
    patience: float = _PATIENCE_AFTER_KRYLOV  # if they have failed: the steps without any gain that show a stall


def affine_opening(vi: VI) -> Plan:
    """What runs first for an affine F on a polyhedron. It is empty if first-order steps may be cheaper."""
    system = affine_system(vi)
    if _factoring_cost(vi, system) <= FEWEST_STEPS:
        return Plan((Direct(system),))
    return Plan(())


def opening(vi: VI, start: Iterate) -> Plan:
    """What runs first for any other problem."""
    jacobians = jacobians_at(vi, start)
    if vi._structure.facets:
        return _opening_on_polyhedron(vi, start, jacobians)
    if vi._structure.relaxed:  # a projection costs as much as the whole solve
        is_known_sparse = jacobians.is_given and isinstance(jacobians.matrix(start), Entries)
        return Plan((ConicNewton(jacobians, tries_products=not (is_known_sparse or _is_cheap(vi, start, jacobians))),))
    if not _is_cheap(vi, start, jacobians):
        return _cheap_steps(vi, jacobians)
    if vi._structure.is_gradient and not jacobians.is_definite:
        return Plan(())
    if vi._structure.is_gradient or vi._structure.coefficients:
        return Plan((ConicNewton(jacobians),))
    return Plan((Spectral(), ConicNewton(jacobians)))


def _opening_on_polyhedron(vi: VI, start: Iterate, jacobians: Jacobians) -> Plan:
    structure = vi._structure
    if structure.coefficients:
        return Plan((Spectral(),), patience=math.inf)
    if structure.is_projection_costly or structure.jacobian:
        return _newton_with_safeguards(vi, jacobians)
    if structure.is_gradient:
        return Plan(())
    if suits_full_steps(vi, start.x):
        return _after(FullSteps(jacobians), _newton_with_safeguards(vi, jacobians))
    if _is_cheap(vi, start, jacobians):
        return _newton_with_safeguards(vi, jacobians)
    if structure.is_box and (slopes := jacobians.diagonal) is not None:
        return Plan((Separable(slopes),))
    return _cheap_steps(vi, jacobians)


def _cheap_steps(vi: VI, jacobians: Jacobians) -> Plan:
    """Momentum keeps a gradient away from maxima. A black box's evaluations are its cost, and Anderson needs fewest."""
    if vi._structure.is_gradient or jacobians.is_black_box:
        return Plan(())
    return Plan((Spectral(),), patience=math.inf)


def retries(vi: VI, point: Iterate, has_opened: bool) -> tuple[Plan, ...]:
    """What to try in turn while first-order steps are slow. `has_opened` says that second-order stages have failed."""
    structure = vi._structure
    jacobians = jacobians_at(vi, point)
    krylov = Plan((NewtonKrylov(jacobians),), _krylov_cost(vi, jacobians))
    if structure.facets is None:
        plans = [Plan((ConicNewton(jacobians),), _newton_cost(vi, point, jacobians)), krylov]
        if plans[0].cost > max(krylov.cost, _CHEAP):
            plans.reverse()
    elif structure.coefficients:
        system = affine_system(vi)
        cost = _factoring_cost(vi, system)
        plans = [Plan((Direct(system),), cost), _newton_with_safeguards(vi, jacobians)._replace(cost=cost), krylov]
        plans = plans[has_opened:]
    else:
        newton = _newton_with_safeguards(vi, jacobians, Origin.BEST if has_opened else Origin.START)
        plans = [newton._replace(cost=_newton_cost(vi, point, jacobians)), krylov]
        if jacobians.is_symmetric and plans[0].cost > _CHEAP:  # conjugate gradients are cheaper
            plans.reverse()
    if structure.is_projection_costly:  # a Krylov step takes many projections
        return tuple(plan._replace(cost=0) for plan in plans if plan is not krylov)
    return tuple(plan for plan in plans if plan.cost <= 100 * krylov.cost)


def finish(vi: VI, progress: Progress) -> Stage:
    """Further Newton steps from where a stage has ended, which measure each unknown by the size that it has there."""
    return JosephyNewton(jacobians_at(vi, progress.point), name=progress.stage.name, origin=Origin.LAST)


def _after(first: Stage, plan: Plan) -> Plan:
    return plan._replace(stages=(first, *plan.stages))


def _newton_with_safeguards(vi: VI, jacobians: Jacobians, origin: Origin = Origin.START) -> Plan:
    """The safeguards start from `origin`, and Newton's method finishes from where each of them ends."""
    safeguards: list[Stage] = [FischerBurmeister(jacobians, origin), Homotopy(jacobians, origin)]
    if origin is Origin.START:
        interior = [InteriorNewton(jacobians, margin) for margin in _MARGINS]
        safeguards = [*interior, *safeguards, FischerBurmeister(jacobians, Origin.UNIT, name="restart")]
    # The interior-point method takes a Jacobian for each step, which is dear at one difference for each unknown.
    is_jacobian_cheap = vi._structure.size <= LARGEST_UNBLOCKED or jacobians.is_exact or jacobians.may_be_sparse
    assert vi._structure.facets
    is_large = vi._structure.size + vi._structure.facets.equal.shape[0] > LARGEST_PIVOTED
    effort = Effort.PIVOTS if origin is Origin.START and is_jacobian_cheap and is_large else Effort.FULL
    stages: list[Stage] = [JosephyNewton(jacobians, effort=effort)]
    for safeguard in safeguards:
        stages += [safeguard, JosephyNewton(jacobians, name=safeguard.name, origin=Origin.LAST)]
    return Plan(tuple(stages), patience=_PATIENCE_AFTER_HOMOTOPY)


def _is_cheap(vi: VI, point: Iterate, jacobians: Jacobians) -> bool:
    """Whether dense Newton steps cost no more than a fast first-order solve. The first test needs no look at F."""
    return _dense_cost(vi, point, is_exact=True) <= _CHEAP and _dense_cost(vi, point, jacobians.is_exact) <= 4 * _CHEAP


def _step_cost(entries: int) -> float:
    return 1 + entries / _ENTRIES_PER_STEP


def _dense_cost(vi: VI, point: Iterate, is_exact: bool) -> float:
    """Of a solve by Newton steps with dense Jacobians."""
    structure = vi._structure
    n = structure.size
    items = point.x.numel() // n
    size = n + (structure.facets.equal.shape[0] if structure.facets else 0)
    if not fits_dense(items, size):
        return math.inf
    work = items * (size**3 / _WORK_PER_STEP + n**2 / _JACOBIAN_ENTRIES_PER_STEP)
    # A difference costs an evaluation, where a step costs two, and Broyden's update saves some Jacobians.
    differences = 0 if is_exact else 2 * n
    return FEWEST_STEPS + _NEWTON_STEPS * work / _step_cost(items * n) + differences


def _newton_cost(vi: VI, point: Iterate, jacobians: Jacobians) -> float:
    """Of a solve by Newton steps on a polyhedron."""
    structure = vi._structure
    dense_cost = _dense_cost(vi, point, jacobians.is_exact)
    if structure.size <= LARGEST_UNBLOCKED or (structure.jacobian is None and not jacobians.may_be_sparse):
        return dense_cost
    return min(dense_cost, _PATTERN_COST * (1 if jacobians.is_exact else 4))


def _factoring_cost(vi: VI, system: System) -> float:
    """Of a solve by factors of this system."""
    size = system.constraints.size
    if vi._structure.is_projection_costly or size <= LARGEST_UNBLOCKED:
        return 0
    if not system.is_sparse:
        if not fits_dense(1, size):
            return math.inf
        # A cube over a step's square. On a device a step costs its launches, which do not shrink with the size.
        if not system.constraints.is_on_host:
            return size / 400
        sharing = min(system.constraints.items // len(system.dense_M), _BEST_REUSE)
        return sharing * size / 50
    matrix = system.sparse_matrix()
    if matrix.suits_multigrid:
        return _MULTIGRID_COST
    return _NEWTON_STEPS * matrix.band_work() / (_WORK_PER_STEP * _step_cost(size))


def _krylov_cost(vi: VI, jacobians: Jacobians) -> float:
    if vi._structure.is_gradient:
        return FEWEST_STEPS
    if vi._structure.coefficients:
        return _KRYLOV_COST
    cost = min(vi._structure.size + FEWEST_STEPS, _KRYLOV_COST)
    return cost if jacobians.is_exact else 8 * cost
