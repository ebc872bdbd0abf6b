"""The stages of the default method, and their order.

    Affine on a polyhedron:      active-set, interior-point, lemke, then the next line
    F with a cheap Jacobian:     newton, fischer-burmeister, homotopy, restart, then the next line
    any F:                       first-order steps, and where those are slow a retry of a second-order stage

A stage runs only on the items that those before it have left. Costs are in first-order steps.
"""

import math
from typing import NamedTuple

from ..._lcp import Facets, System
from .._parts import VI
from ._newton import (
    Direct,
    FischerBurmeister,
    FullSteps,
    Homotopy,
    Iterate,
    Jacobians,
    JosephyNewton,
    NewtonKrylov,
    Origin,
    Separable,
    Stage,
    affine_system,
    suits_full_steps,
)

FEWEST_STEPS = 8  # an easy problem is over before anything has been paid for
_LARGEST_BY_DIFFERENCES = 128  # unknowns for which a black box's Jacobian costs no more than the steps that it saves
_LARGEST_CHEAP = 500  # unknowns and rows, with a Jacobian from autograd
_LARGEST_DENSE = 3000
_MOST_DENSE_ENTRIES = 2**27  # over a batch: a gigabyte
_KRYLOV_COST = 128
_MULTIGRID_COST = 128
_WORK_PER_STEP = 5e6  # the operations of a factorisation, or of a band solver, that take as long as one small step
_PATIENCE_AFTER_HOMOTOPY = 500
_PATIENCE_AFTER_KRYLOV = 5000


class Plan(NamedTuple):
    """Stages to run one after the other."""

    stages: tuple[Stage, ...]
    cost: float = 0.0

    @property
    def patience(self) -> int:
        """If these stages have failed: the first-order steps without any gain that show a stall."""
        if any(isinstance(stage, Homotopy) for stage in self.stages):
            return _PATIENCE_AFTER_HOMOTOPY
        return _PATIENCE_AFTER_KRYLOV


def affine_opening(vi: VI) -> Plan:
    """What runs first for an affine F on a polyhedron. It is empty if first-order steps may be cheaper."""
    system = affine_system(vi)
    if _affine_cost(vi, system) > FEWEST_STEPS:
        return Plan(())
    return Plan((Direct(system),))


def opening(vi: VI, start: Iterate) -> Plan:
    """What runs first for any other F. It is empty unless the Jacobian is cheap, or a projection costs as much."""
    structure = vi._structure
    facets = structure.facets
    if facets is None:
        return Plan(())
    jacobians = Jacobians(vi, start)
    if structure.is_projection_costly and _is_jacobian_affordable(jacobians, facets):
        return Plan(_newton_with_safeguards(jacobians, facets))
    if structure.is_gradient:  # momentum keeps away from the maxima that Newton's method would find
        return Plan(())
    size = _size(facets)
    if size > _LARGEST_CHEAP or not _fits_dense(facets):
        slopes = jacobians.diagonal if size == structure.size else None
        return Plan(() if slopes is None else (Separable(slopes),))
    if suits_full_steps(vi, start.x):
        return Plan((FullSteps(), *_newton_with_safeguards(jacobians, facets)))
    if structure.size <= _LARGEST_BY_DIFFERENCES or jacobians.is_traceable:
        return Plan(_newton_with_safeguards(jacobians, facets))
    return Plan(())


def retries(vi: VI, point: Iterate, has_opened: bool) -> tuple[Plan, ...]:
    """What to try in turn while first-order steps are slow. `has_opened` says that an opening has failed."""
    structure = vi._structure
    facets = structure.facets
    jacobians = Jacobians(vi, point)
    krylov = Plan((NewtonKrylov(jacobians),), _krylov_cost(vi, jacobians))
    if facets is None:
        return (krylov,)
    origin = Origin.BEST if has_opened and not structure.coefficients else Origin.START
    newton = Plan(_newton_with_safeguards(jacobians, facets, origin), _dense_cost(vi, jacobians, facets))
    if structure.coefficients:
        return _affine_retries(vi, newton, krylov, has_opened)
    if structure.is_projection_costly and has_opened:
        return (newton._replace(cost=0),)
    if _size(facets) <= _LARGEST_CHEAP and _fits_dense(facets):
        return (newton, krylov)
    if not _fits_dense(facets):
        return (krylov,)
    if jacobians.is_symmetric:  # conjugate gradients are cheaper
        return (krylov, newton)
    return (newton, krylov)


def _newton_with_safeguards(jacobians: Jacobians, facets: Facets, origin: Origin = Origin.START) -> tuple[Stage, ...]:
    """The fallbacks start from `origin`, and Newton's method finishes from where each of them ends."""
    newton = JosephyNewton(jacobians)
    if _size(facets) > _LARGEST_CHEAP:
        return (newton,)
    restart = (
        FischerBurmeister(jacobians, Origin.UNIT, name="restart"),
        JosephyNewton(jacobians, name="restart", origin=Origin.LAST),
    )
    return (
        newton,
        FischerBurmeister(jacobians, origin),
        JosephyNewton(jacobians, name=FischerBurmeister.name, origin=Origin.LAST),
        Homotopy(jacobians, origin),
        JosephyNewton(jacobians, name=Homotopy.name, origin=Origin.LAST),
        *(restart if origin is Origin.START else ()),
    )


def _affine_retries(vi: VI, newton: Plan, krylov: Plan, has_opened: bool) -> tuple[Plan, ...]:
    system = affine_system(vi)
    cost = _affine_cost(vi, system)
    if cost > 100 * _KRYLOV_COST:
        return (krylov,)
    plans = [Plan((Direct(system),), cost), newton._replace(cost=cost), krylov]
    if has_opened:
        del plans[0]
    if vi._structure.is_projection_costly:
        del plans[-1]
    return tuple(plans)


def _size(facets: Facets) -> int:
    return facets.lower.shape[1] + facets.equal.shape[0]


def _fits_dense(facets: Facets) -> bool:
    size = _size(facets)
    return size <= _LARGEST_DENSE and facets.lower.shape[0] * size**2 <= _MOST_DENSE_ENTRIES


def _is_jacobian_affordable(jacobians: Jacobians, facets: Facets) -> bool:
    n = facets.lower.shape[1]
    if n <= _LARGEST_CHEAP:
        return True
    return jacobians.is_traceable and (n <= _LARGEST_DENSE or jacobians.pattern is not None)


def _affine_cost(vi: VI, system: System) -> float:
    size = system.constraints.size
    if vi._structure.is_projection_costly or size**3 <= 12 * _WORK_PER_STEP:
        return 0
    if not system.is_sparse:
        if size > 3 * _LARGEST_DENSE:
            return math.inf
        # A cube over a step's square. On a device a step costs its launches, which do not shrink with the size.
        return size / (50 if system.constraints.is_on_host else 400)
    matrix = system.sparse_matrix()
    if matrix.suits_multigrid:
        return _MULTIGRID_COST
    return matrix.band_work() / (_WORK_PER_STEP * (1 + size / 7000))


def _dense_cost(vi: VI, jacobians: Jacobians, facets: Facets) -> float:
    n = vi._structure.size
    if vi._structure.is_gradient and _size(facets) <= _LARGEST_CHEAP:
        return FEWEST_STEPS
    # A difference costs an evaluation, where a step costs two, and the first Jacobian is seldom the last.
    jacobian_cost = n / 16 if jacobians.is_traceable else 2 * n
    return FEWEST_STEPS + _size(facets) ** 3 / _WORK_PER_STEP + jacobian_cost


def _krylov_cost(vi: VI, jacobians: Jacobians) -> float:
    if vi._structure.is_gradient:
        return FEWEST_STEPS
    if vi._structure.coefficients:
        return _KRYLOV_COST
    cost = min(vi._structure.size + FEWEST_STEPS, _KRYLOV_COST)
    return cost if jacobians.is_traceable else 8 * cost
