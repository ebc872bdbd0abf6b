"""What a Newton stage costs, counted in first-order steps."""

import math

from torch import Tensor

from ..._lcp import System
from ..._linalg import LARGEST_UNBLOCKED, Jacobians, fits_dense
from .._parts import VI
from ._newton import Iterate

_ENTRIES_PER_STEP = 7000  # one step has a fixed cost, and takes twice as long with so many entries
_DEVICE_SPEED = 100  # a GPU has about that fixed cost, and takes so many times more entries in the same time
_WORK_PER_STEP = 3e7  # size^3 of dense factors, or the operations of an envelope solver, that cost as much as that
_JACOBIAN_ENTRIES_PER_STEP = 2e4  # that autograd makes in that time
_NEWTON_STEPS = 5  # in a usual solve
FEWEST_STEPS = 8  # an easy problem is over before anything has been paid for
CHEAP = 8 * FEWEST_STEPS  # no more than even a fast first-order solve
_BEST_REUSE = 10  # items that share a matrix take a step up to so much faster each, since it is read only once
_KRYLOV_COST = 128
_MULTIGRID_COST = 128
_PATTERN_COST = 128  # a few hundred products


def is_cheap(vi: VI, point: Iterate, jacobians: Jacobians) -> bool:
    """Whether dense Newton steps cost no more than a fast first-order solve. Only the last test needs a look at F."""
    if _dense_cost(vi, point, is_exact=True) > CHEAP:
        return False
    return _dense_cost(vi, point, is_exact=False) <= 4 * CHEAP or jacobians.is_exact


def _step_cost(entries: float) -> float:
    return 1 + entries / _ENTRIES_PER_STEP


def host_penalty(x: Tensor) -> float:
    """How many times more steps work on the host costs, its transfers included, if the steps run on a device."""
    if x.is_cpu:
        return 1
    return _step_cost(x.numel()) / _step_cost(x.numel() / _DEVICE_SPEED)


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


def newton_cost(vi: VI, point: Iterate, jacobians: Jacobians) -> float:
    """Of a solve by Newton steps, with dense or sparse factors."""
    structure = vi._structure
    dense_cost = _dense_cost(vi, point, jacobians.is_exact)
    if structure.size <= LARGEST_UNBLOCKED or (structure.jacobian is None and not jacobians.may_be_sparse):
        return dense_cost
    return min(dense_cost, _PATTERN_COST * (1 if jacobians.is_exact else 4) * host_penalty(point.x))


def factoring_cost(vi: VI, system: System) -> float:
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
    penalty = host_penalty(system.constraints.facets.lower)
    if matrix.suits_multigrid:
        return penalty * _MULTIGRID_COST
    return penalty * _NEWTON_STEPS * matrix.band_work() / (_WORK_PER_STEP * _step_cost(size))


def krylov_cost(vi: VI, jacobians: Jacobians) -> float:
    if vi._structure.is_gradient:
        return FEWEST_STEPS
    if vi._structure.coefficients:
        return _KRYLOV_COST
    cost = min(vi._structure.size + FEWEST_STEPS, _KRYLOV_COST)
    return cost if jacobians.is_exact else 8 * cost
