"""Newton steps on any set, by Robinson's (1992) normal map with a proximal term:

    N(z) = s F(p) + sigma (p - centre) + z - p,   p = P(z)

Its roots solve the inequality of F + sigma (. - centre) / s, and F is called only in C. The centre follows the roots.
For a gradient this is the projected Newton method of Bertsekas (1982), and every descent moves the centre.
"""

import math
import time
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import Linearised
from ..._linalg import as_dense, conjugate_gradients, dot, gmres, norm, solve_linear
from .._parts import VI, State, natural_residual
from ._jacobians import Jacobians, by_difference, dense_jacobian
from ._linearising import Jump

_FIRST_SIGMA = 1e-2  # beside s L, which is near one
_TRIES, _CUTS, _CUT = 8, 5, 0.4  # steps on one subproblem; cuts of one step, and their factor
_SETBACK = 10  # the residual may grow so much in one step: it often must, while the active set changes
_FORCING, _DESCENT_FORCING = 0.1, 0.2  # the share of the residual that a linear solve may leave
_MOST_PRODUCTS, _LARGEST_DENSE = 300, 2000  # in one linear solve; unknowns


class _Point(NamedTuple):
    p: Tensor
    fp: Tensor

    def where(self, mask: Tensor, other: "_Point") -> "_Point":
        return _Point(torch.where(mask, self.p, other.p), torch.where(mask, self.fp, other.fp))


class _Subproblem(NamedTuple):
    vi: VI
    step: Tensor
    centre: _Point
    sigma: Tensor

    def at(self, z: Tensor) -> _Point:
        p = self.vi.project(z)
        return _Point(p, self.vi.operator(p))

    def push(self, point: _Point) -> Tensor:
        return self.step * point.fp + self.sigma * (point.p - self.centre.p)

    def residual(self, point: _Point) -> Tensor:
        return natural_residual(self.vi, point.p, self.push(point))


class _Steps:
    """Solves (I + (s J + sigma - I) W) d = -N(z), where W is the slope of P, and searches along the answer."""

    def __init__(self, jacobians: Jacobians, like: Tensor) -> None:
        self.jacobians, self.is_gradient = jacobians, bool(jacobians.is_traceable and jacobians.is_symmetric)
        n, self.products, self.is_dense = like.shape[-1], 0, False
        fits = jacobians.is_traceable and n <= _LARGEST_DENSE and like.numel() * n <= 8 * _LARGEST_DENSE**2
        self.dense_price = 10 + n // 8 if fits else math.inf  # in products

    def take(self, sub: _Subproblem, point: _Point, before: Tensor, wanted: Tensor) -> tuple[_Point, Tensor, Tensor]:
        """The new point, its residual, and how often the step was cut: `_CUTS` times where it failed."""
        z, products = point.p - sub.push(point), self.products
        start = sub.at(z)
        move = self._direction(sub, z, start, torch.where(wanted, start.p - z - sub.push(start), 0)).nan_to_num(0, 0, 0)
        self.is_dense = self.is_dense or self.products - products > self.dense_price
        cuts = torch.zeros_like(before)
        for _ in range(_CUTS):
            end = sub.at((start.p if self.is_gradient else z) + move)
            after = sub.residual(end)
            is_good = after <= (0.9 if self.is_gradient else _SETBACK) * before
            if self.is_gradient:  # the trapezoid rule gives the change of the function that F is the gradient of
                is_good = is_good | (dot(sub.push(start) + sub.push(end), end.p - start.p) < 0)
            if not (wanted := wanted & ~is_good).any():
                break
            move, cuts = torch.where(wanted, _CUT * move, move), cuts + wanted
        return end, after, cuts

    def _direction(self, sub: _Subproblem, z: Tensor, point: _Point, right: Tensor) -> Tensor:
        """d, or for a gradient W d."""
        vi, graph = sub.vi, Linearised.at(sub.vi.project, z)
        graph = graph if graph and graph.column_sums.isfinite().all() else None
        along = graph.transposed_times if graph else by_difference(vi.project, z, point.p)
        if graph and self.is_dense:
            self.products += int(self.dense_price)
            J, eye = as_dense(self.jacobians.matrix(vi, *point)), torch.eye(z.shape[-1], dtype=z.dtype, device=z.device)
            d = solve_linear(
                (sub.step[..., None] * J + (sub.sigma[..., None] - 1) * eye) @ dense_jacobian(graph) + eye, right
            )
            return along(d) if self.is_gradient else d
        times = self.jacobians.product(vi, *point)

        def excess(u: Tensor) -> Tensor:
            self.products += 1
            return torch.addcmul((sub.sigma - 1) * u, sub.step, times(u))

        def symmetric(v: Tensor) -> Tensor:
            return along(v + excess(v if vi._structure.facets() else along(v)))  # on a polyhedron W W = W

        def general(rows: Tensor) -> Tensor:
            return rows + excess(along(rows.reshape(z.shape))).reshape(rows.shape)

        if self.is_gradient:
            return along(conjugate_gradients(symmetric, along(right), _MOST_PRODUCTS, _DESCENT_FORCING))
        return gmres(general, right.reshape(-1, z.shape[-1]), _FORCING, _MOST_PRODUCTS)[0].reshape(z.shape)


def by_normal_map(vi: VI, state: State, jacobians: Jacobians, wanted: Tensor, budget: int) -> Jump:
    """`budget` limits the products that may pass without a gain."""
    step, eps, tol = state.step, torch.finfo(state.x.dtype).eps, vi._structure.tol
    opening = best = mark = first = natural_residual(vi, state.x, step * state.fx)
    best_point = point = _Point(state.x, state.fx)
    sub, steps = _Subproblem(vi, step, point, torch.full_like(step, _FIRST_SIGMA)), _Steps(jacobians, state.x)
    going, tries, before, last_product = wanted, torch.zeros_like(step), first, budget
    while going.any() and steps.products < last_product and time.monotonic() < vi._structure.deadline:
        end, after, cuts = steps.take(sub, point, before, going)
        moved = going & (cuts < _CUTS)
        point, tries, steps.products = end.where(moved, point), tries + 1, steps.products + 2 * _CUTS

        residual = natural_residual(vi, point.p, step * point.fp)
        best_point, best = (
            point.where(moved & (residual < best), best_point),
            torch.where(moved, best.fmin(residual), best),
        )
        if (best < 0.5 * mark).any():
            mark, last_product = best, steps.products + budget
        going = going & (best > 4 * eps * norm(point.p))
        if tol is not None and (best <= tol * step.clamp_min(1)).any():
            going = going & (natural_residual(vi, *best_point) > tol)

        # The hybrid proximal test of Solodov and Svaiter (1999), or a plain gain.
        enough = torch.maximum(sub.sigma * norm(point.p - sub.centre.p), 0.3 * first)
        solved = moved & ((after <= enough) | steps.is_gradient)
        failed = ~solved & (~moved | (tries >= _TRIES))
        going, point = going & ~(failed & (sub.sigma >= 1)), sub.centre.where(failed, point)
        easing = torch.where(cuts == 0, 1 / 3, 2**cuts) if steps.is_gradient else torch.where(tries > 2, 1 / 2, 1 / 6)
        sigma = (sub.sigma * torch.where(solved, easing, torch.where(failed, 5.0, 1.0))).clamp_min(1e3 * eps)
        sub, tries = (
            sub._replace(centre=point.where(solved, sub.centre), sigma=sigma),
            torch.where(solved | failed, 0, tries),
        )
        before = torch.where(solved, residual, sub.residual(point)) if not solved.all() else residual
        first = torch.where(tries == 0, before, first)
    return Jump(best_point.p, best_point.fp, wanted & (best < 0.5 * opening))
