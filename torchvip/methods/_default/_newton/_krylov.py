"""Newton-Krylov steps on any set, by Robinson's (1992) normal map with a proximal term:

    N(z) = s F(p) + sigma (p - centre) + z - p,   p = P(z)

Its roots solve the inequality of F + sigma (. - centre) / s, and F is called only in C. The centre follows the roots.
For a gradient this is the projected Newton method of Bertsekas (1982), and every descent moves the centre.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._core import Linearised, Map, cast
from ...._linalg import (
    LARGEST_UNBLOCKED,
    Entries,
    Jacobians,
    SparseMatrix,
    conjugate_gradients,
    directional_difference,
    dot,
    gmres,
    norm,
)
from ..._parts import VI, first_step, natural_residual
from ._stage import Handover, Iterate, Origin, Progress, Stage, per_item

_FIRST_SIGMA = 1e-2  # beside s L, which is near one
_MOST_INNER_STEPS = 8  # on one subproblem
# A Newton step frees only the entries next to free ones. Projected gradient steps free more, and cost far less than a
# direct solve (More and Toraldo, 1991).
_PROJECTED_STEPS = 16
_BACKTRACKS = 5
_BACKTRACK_FACTOR = 0.4
_LARGEST_RISE = 10  # of the residual in one step: it often must rise while the active set changes
_FORCING = 0.1  # the share of the residual that a linear solve may leave
_DESCENT_FORCING = 0.2
_MOST_PRODUCTS = 300  # in one linear solve
_PATIENCE = 1500  # products without halving the residual
_PATIENCE_PER_STEP = 8  # or so many for each first-order step so far
_SPARSE_COST = 30  # of a sparse Jacobian and its solve, in products
_MOST_WORK_PER_UNKNOWN = 1e5  # of a band solver: the square of the side of a plane grid


class _Subproblem(NamedTuple):
    vi: VI
    step: Tensor  # s
    centre: Iterate
    sigma: Tensor

    def project(self, z: Tensor) -> Tensor:
        return self.vi.prox(z, self.step)

    def at(self, z: Tensor) -> Iterate:
        p = self.project(z)
        return Iterate(p, self.vi.operator(p))

    def value(self, point: Iterate) -> Tensor:
        """s F(p) + sigma (p - centre)."""
        return self.step * point.fx + self.sigma * (point.x - self.centre.x)

    def residual(self, point: Iterate) -> Tensor:
        return natural_residual(self.vi, point.x, self.value(point) / self.step, self.step)


class _Best(NamedTuple):
    point: Iterate
    residual: Tensor
    last_gain: Tensor  # the residual when it was last halved
    products_since: int


class _Memory(NamedTuple):
    subproblem: _Subproblem
    active: Tensor
    point: Iterate
    residual: Tensor  # of the subproblem
    first_residual: Tensor  # at its centre
    inner_steps: Tensor
    best: _Best
    patience: int
    is_direct: bool = False  # whether Krylov solves have proved dearer than factors or multigrid


class _Trial(NamedTuple):
    point: Iterate
    residual: Tensor  # of the subproblem
    backtracks: Tensor  # `_BACKTRACKS` where the search has failed


@dataclass(frozen=True)
class NewtonKrylov(Stage):
    jacobians: Jacobians
    host_penalty: float = 1  # on the cost of a sparse solve
    name = "newton-krylov"
    origin = Origin.BEST

    @property
    def sparse_cost(self) -> float:
        """In products. A solve that runs out of them is worth it on any device."""
        return min(_SPARSE_COST * self.host_penalty, _MOST_PRODUCTS - 1)

    def start(self, vi: VI, given: Handover) -> _Memory:
        point = given.point
        step = first_step(vi, point.x, None, fx=point.fx) if given.step is None else given.step
        residual = natural_residual(vi, *point, step)
        active = step > 0 if given.wanted is None else per_item(given.wanted, step)
        subproblem = _Subproblem(vi, step, point, torch.full_like(step, _FIRST_SIGMA))
        best = _Best(point, residual, residual, 0)
        patience = max(_PATIENCE, _PATIENCE_PER_STEP * given.first_order_steps)
        return _Memory(subproblem, active, point, residual, residual, torch.zeros_like(step), best, patience)

    def step(self, vi: VI, memory: _Memory, is_running: np.ndarray | None) -> Progress:
        subproblem = memory.subproblem
        start = memory.point
        is_gradient = _is_gradient(vi, self.jacobians)
        for _ in range(_PROJECTED_STEPS if is_gradient and memory.is_direct else 1):
            z = start.x - subproblem.value(start)
            start = subproblem.at(z)
        right = torch.where(memory.active, start.x - z - subproblem.value(start), 0)
        direction, products = _direction(self.jacobians, subproblem, z, start, right, memory.is_direct)
        trial = _line_search(memory, z, start, direction.nan_to_num(0, 0, 0), is_gradient)

        has_moved = memory.active & (trial.backtracks < _BACKTRACKS)
        point = trial.point.where(has_moved, memory.point)
        residual = natural_residual(vi, *point, subproblem.step)
        best = _improved(memory.best, point, torch.where(has_moved, residual, math.inf), products + 2 * _BACKTRACKS)
        memory = memory._replace(
            active=memory.active & ~_is_solved(vi, best, subproblem.step),
            point=point,
            best=best,
            is_direct=memory.is_direct or (products > self.sparse_cost and _has_sparse_solves(vi, self.jacobians, z)),
        )
        memory = _recentred(memory, trial, has_moved, residual, is_gradient)
        return Progress(
            self, best.point, memory, is_over=best.products_since >= memory.patience or not memory.active.any()
        )


def _is_gradient(vi: VI, jacobians: Jacobians) -> bool:
    """With a penalty the descent test would need the penalty's value, which a prox does not give."""
    return vi._structure.prox is None and jacobians.is_symmetric


def _has_sparse_solves(vi: VI, jacobians: Jacobians, like: Tensor) -> bool:
    return vi._structure.is_box and like.numel() == like.shape[-1] > LARGEST_UNBLOCKED and jacobians.is_exact


def _direction(
    jacobians: Jacobians, subproblem: _Subproblem, z: Tensor, point: Iterate, right: Tensor, is_direct: bool
) -> tuple[Tensor, int]:
    """d with (I + (s J + sigma - I) W) d = right, where W is the slope of P, or for a gradient W d. Also its cost."""
    graph = Linearised.at(subproblem.project, z)
    if graph is None or not graph.column_sums.isfinite().all():
        along = directional_difference(subproblem.project, z, point.x)
        return _by_krylov(jacobians, subproblem, along, point, right)
    direction = None
    if is_direct and jacobians.pattern is not None:
        direction = _by_sparse_solve(jacobians, subproblem, graph.column_sums > 0, point, right)
    if direction is None:
        return _by_krylov(jacobians, subproblem, graph.transposed_times, point, right)
    if _is_gradient(subproblem.vi, jacobians):
        direction = graph.transposed_times(direction)
    return direction, _SPARSE_COST


def _by_sparse_solve(
    jacobians: Jacobians, subproblem: _Subproblem, is_free: Tensor, point: Iterate, right: Tensor
) -> Tensor | None:
    """On a box, where W picks the free entries: by multigrid, or by factors if they are cheap."""
    entries = jacobians.matrix(point)
    if not isinstance(entries, Entries):
        return None
    n = right.numel()
    rows, columns, values = (part.numpy(force=True) for part in entries[:3])
    matrix = SparseMatrix.of(rows, columns, values.astype(np.float64) * float(subproblem.step), n, n)
    if not matrix.suits_multigrid and matrix.band_work() > _MOST_WORK_PER_UNKNOWN * n:
        return None
    free = is_free.numpy(force=True).reshape(1, n)
    target = right.numpy(force=True).astype(np.float64).reshape(1, n)
    on_face = matrix.factor(np.full((1, n), float(subproblem.sigma)), free)(target * free)
    direction = np.where(free, on_face, target - matrix.times(on_face))
    return cast(torch.from_numpy(direction), right).reshape(right.shape) if np.isfinite(direction).all() else None


def _by_krylov(
    jacobians: Jacobians, subproblem: _Subproblem, along: Map, point: Iterate, right: Tensor
) -> tuple[Tensor, int]:
    times = jacobians.product(point)
    is_polyhedral = subproblem.vi._structure.facets is not None
    products = 0

    def excess(u: Tensor) -> Tensor:
        nonlocal products
        products += 1
        return torch.addcmul((subproblem.sigma - 1) * u, subproblem.step, times(u))

    def symmetric(v: Tensor) -> Tensor:
        return along(v + excess(v if is_polyhedral else along(v)))  # on a polyhedron W W = W

    def general(rows: Tensor) -> Tensor:
        return rows + excess(along(rows.reshape(right.shape))).reshape(rows.shape)

    if _is_gradient(subproblem.vi, jacobians):
        direction = along(conjugate_gradients(symmetric, along(right), _MOST_PRODUCTS, _DESCENT_FORCING))
    else:
        direction = gmres(general, right.reshape(-1, right.shape[-1]), _FORCING, _MOST_PRODUCTS)[0]
    return direction.reshape(right.shape), products


def _line_search(memory: _Memory, z: Tensor, start: Iterate, move: Tensor, is_gradient: bool) -> _Trial:
    subproblem = memory.subproblem
    if is_gradient:
        z = start.x
    searching = memory.active
    backtracks = torch.zeros_like(memory.residual)
    for _ in range(_BACKTRACKS):
        end = subproblem.at(z + move)
        residual = subproblem.residual(end)
        if is_gradient:  # the trapezoid rule gives the change of the function that F is the gradient of
            has_descended = dot(subproblem.value(start) + subproblem.value(end), end.x - start.x) < 0
            is_taken = has_descended | (residual <= 0.9 * memory.residual)
        else:
            is_taken = residual <= _LARGEST_RISE * memory.residual
        searching = searching & ~is_taken
        if not searching.any():
            break
        move = torch.where(searching, _BACKTRACK_FACTOR * move, move)
        backtracks = backtracks + searching
    return _Trial(end, residual, backtracks)


def _improved(best: _Best, point: Iterate, residual: Tensor, products: int) -> _Best:
    point = point.where(residual < best.residual, best.point)
    residual = best.residual.fmin(residual)
    if (residual < 0.5 * best.last_gain).any():
        return _Best(point, residual, residual, 0)
    return _Best(point, residual, best.last_gain, best.products_since + products)


def _is_solved(vi: VI, best: _Best, step: Tensor) -> Tensor:
    is_solved = best.residual <= 4 * torch.finfo(step.dtype).eps * norm(best.point.x)
    tol = vi._structure.tol
    if tol is not None and (best.residual <= tol * step.clamp_min(1)).any():
        return is_solved | (natural_residual(vi, *best.point) <= tol)
    return is_solved


def _recentred(memory: _Memory, trial: _Trial, has_moved: Tensor, residual: Tensor, is_gradient: bool) -> _Memory:
    """A solved subproblem moves the centre and lightens sigma. A failed one starts again with a heavier sigma."""
    subproblem = memory.subproblem
    inner_steps = memory.inner_steps + 1
    if is_gradient:
        is_solved = has_moved
        easing = torch.where(trial.backtracks == 0, 1 / 3, 2**trial.backtracks)
    else:  # the hybrid proximal test of Solodov and Svaiter (1999), or a plain gain
        proximal_term = subproblem.sigma * norm(memory.point.x - subproblem.centre.x)
        is_solved = has_moved & (trial.residual <= torch.maximum(proximal_term, 0.3 * memory.first_residual))
        easing = torch.where(inner_steps > 2, 1 / 2, 1 / 6)
    has_failed = ~is_solved & (~has_moved | (inner_steps >= _MOST_INNER_STEPS))
    active = memory.active & ~(has_failed & (subproblem.sigma >= 1))

    point = subproblem.centre.where(has_failed, memory.point)
    factor = torch.where(is_solved, easing, torch.where(has_failed, 5.0, 1.0))
    sigma = (subproblem.sigma * factor).clamp_min(1e3 * torch.finfo(residual.dtype).eps)
    subproblem = subproblem._replace(centre=point.where(is_solved, subproblem.centre), sigma=sigma)
    if not is_solved.all():
        residual = torch.where(is_solved, residual, subproblem.residual(point))
    is_new = is_solved | has_failed
    return memory._replace(
        subproblem=subproblem,
        active=active,
        point=point,
        residual=residual,
        first_residual=torch.where(is_new, residual, memory.first_residual),
        inner_steps=torch.where(is_new, 0, inner_steps),
    )
