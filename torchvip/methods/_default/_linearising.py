"""Newton's method on a polyhedron (Josephy, 1979): each round solves the affine problem of the linearised F.

Where the linear model fails, a proximal term sigma (z - x) shortens the step, as in Monteiro and Svaiter (2012).
"""

import math
import time
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core import cast
from ..._lcp import LIMITS, System, backward_error, solve_system
from ..._linalg import chosen, dot, norm, quotient
from .._parts import VI, Evidence, State, natural_residual
from ._jacobians import Jacobians

_MOST_ROUNDS, _PATIENCE = 60, 10
_STILL_LINEAR = 1e-3  # with an error below this share of the predicted change, the Jacobian serves again
_FAR = (1e2, 1e5, 1e8, 1e12, 1e16)  # times the point's size


class Jump(NamedTuple):
    x: Tensor
    fx: Tensor
    taken: Tensor  # per item


def affine_system(vi: VI) -> System:
    coefficients, facets = vi._structure.coefficients, vi._structure.facets()
    assert coefficients and facets
    return System(coefficients()[0], facets)


def solve_affine(vi: VI, system: System, x: Tensor) -> tuple[Tensor, Tensor]:
    """The solution of an affine problem, and the items that have one. The others stay at x."""
    structure, rows = vi._structure, x.reshape(system.items, -1)
    assert structure.coefficients
    found = solve_system(system, structure.coefficients()[1].reshape(rows.shape), rows, x.dtype, structure.deadline)
    holds = found.error <= LIMITS[x.dtype].accepted
    structure.evidence = Evidence(system, found.w, holds, found.proof)
    solved = holds.to(x.device).reshape(*x.shape[:-1], 1)
    return torch.where(solved, cast(found.w[:, : system.n], x).reshape(x.shape), x), solved


def by_linearising(vi: VI, state: State, jacobians: Jacobians, wanted: Tensor) -> Jump:
    structure, facets, limits = vi._structure, vi._structure.facets(), LIMITS[state.x.dtype]
    assert facets
    x, fx, step, shape = state.x, state.fx, state.step, facets.lower.shape

    def per_item(values: Tensor) -> Tensor:
        return values.to(x.dtype if values.is_floating_point() else values.dtype).to(x.device).reshape(step.shape)

    opening = residual = best = natural_residual(vi, x, step * fx)
    best_x, best_fx, going = x, fx, wanted
    sigma, idle, error = torch.zeros_like(step), torch.zeros_like(step), torch.full_like(step, math.inf)
    system = System(jacobians.matrix(vi, x, fx), facets)
    w, is_stale, escapes = x.reshape(shape), False, torch.zeros_like(wanted)
    for turn in range(_MOST_ROUNDS):
        if is_stale:
            system = System(jacobians.matrix(vi, x, fx), facets)
        rows, shift = system.moved(x.reshape(shape)), system.moved(sigma.reshape(-1, 1)).expand(shape)
        q = system.moved(fx.reshape(shape)) - system.times(rows) - shift * rows
        found = solve_system(system, q, w, x.dtype, structure.deadline, shift if sigma.any() else None)
        if turn == 0:
            w, proof = pad(rows, (0, found.w.shape[1] - system.n)), found.proof
            escapes = _escapes(vi, system, x, proof) if proof.any() else escapes
            going = going & ~escapes & ~per_item(proof.any(1) & ~proof[:, : system.n].any(1))

        is_solved = going & per_item(found.error <= 1e3 * limits.accepted)
        y = torch.where(is_solved, cast(found.w[:, : system.n], x).reshape(x.shape), x)
        y = y if structure.is_projection_costly else vi.project(y)
        fy = vi.operator(y)
        predicted = cast(system.times((y - x).reshape(shape)), x).reshape(x.shape)
        surprise, pull, trial = norm(fy - fx - predicted), sigma * norm(y - x), natural_residual(vi, y, step * fy)
        trial_error = per_item(error_at(system, found.w, y, fy))
        is_settled = (trial_error <= limits.accepted) & (trial_error < error)
        taken = is_solved & norm(fy).isfinite() & ((trial < 0.9 * residual) | (surprise < 0.5 * pull) | is_settled)

        is_linear = surprise <= _STILL_LINEAR * (norm(predicted) + pull)
        cautious = quotient(
            residual / step, torch.maximum(norm(x), 1e-3 * residual)
        )  # a move of about the point's size
        lighter = torch.where(is_linear, 0 * sigma, sigma / 4)
        sigma = torch.where(taken, lighter, torch.maximum(4 * sigma, cautious))
        is_stale = bool((taken & ~(is_linear & (trial < 0.1 * residual))).any())
        going = going & ~((error <= limits.accepted) & ~(taken & (trial_error < 0.5 * error)))
        x, fx, residual, error = chosen(taken, (y, fy, trial, trial_error), (x, fx, residual, error))
        w = torch.where(taken.reshape(-1, 1).to(w.device), found.w, w)

        is_best = taken & ((residual < best) | (error <= limits.accepted))
        idle = torch.where(taken & (residual < 0.9 * best), 0, idle + 1)
        best_x, best_fx, best = chosen(is_best, (x, fx, residual), (best_x, best_fx, best))
        going = going & (error > limits.aim) & (idle < _PATIENCE)
        if not going.any() or time.monotonic() > structure.deadline:
            break
    holds = wanted & (error <= limits.accepted)
    structure.evidence = Evidence(system, w, holds.reshape(-1, 1).to(w.device), proof, escapes.reshape(-1, 1))
    return Jump(best_x, best_fx, holds | (wanted & (best < 0.5 * opening)))


def error_at(system: System, w: Tensor, x: Tensor, fx: Tensor) -> Tensor:
    """The backward error of x with the multipliers of w, for an F with the value fx and the system's slope."""
    rows, limits = system.moved(x.reshape(system.items, -1)), LIMITS[x.dtype]
    q, w = system.moved(fx.reshape(rows.shape)) - system.times(rows), torch.cat([rows, w[:, system.n :]], 1)
    return system.each(lambda problem, w: [backward_error(problem, w, limits, limits.eps)], q, w)[0]


def _escapes(vi: VI, system: System, x: Tensor, proof: Tensor) -> Tensor:
    """Whether F keeps pushing along the proof's direction, as far out as rounding lets one see."""
    d = cast(proof[:, : system.n], x).reshape(x.shape)
    d = quotient(d, norm(d))
    sizes = pad(d.abs().reshape(system.items, -1), (0, proof.shape[1] - system.n))
    (terms,) = system.each(lambda problem, w: [problem.K.magnitudes_times(w)], sizes[:, : system.n], sizes)
    doubt = torch.finfo(x.dtype).eps ** 0.5 * dot(d.abs(), cast(terms[:, : system.n], x).reshape(x.shape))
    escapes = norm(d) > 0
    for factor in _FAR:
        length = factor * norm(x).clamp_min(1)
        escapes = escapes & (dot(vi.operator(torch.where(escapes, x + length * d, x)), d) < length * doubt)
    return escapes
