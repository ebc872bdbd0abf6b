"""The point that a state stands for, and what the method's evidence shows about it once it has been checked."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core import cast
from .._lcp import LIMITS, backward_error, imbalance, is_proof
from ..methods import Evidence, State, error_at, natural_residual
from ._setup import Setup


class Findings(NamedTuple):
    """Per item, on the host."""

    is_solved: np.ndarray  # with its multipliers, to the accepted backward error
    is_infeasible: np.ndarray
    escapes: np.ndarray  # F pushes without end, as far as it was followed


class Candidate(NamedTuple):
    x: Tensor  # in C
    fx: Tensor
    residual: Tensor
    drift: Tensor | None  # |x - Q(x)|


def candidate(setup: Setup, state: State) -> Candidate:
    vi, structure = setup.vi, setup.structure
    x = vi.project(state.x) if state.fx is None else state.x
    fx = vi.operator(x) if state.fx is None else state.fx
    evidence = structure.evidence
    if evidence and structure.is_projection_costly and structure.tol is None and evidence.holds.all():
        system, w = evidence.system, evidence.w
        (bound,) = system.each(lambda problem, w: [imbalance(problem, w)], _constant(setup, evidence, x, fx), w)
        return Candidate(x, fx, cast(bound, x).reshape(*x.shape[:-1], 1), None)
    residual = natural_residual(vi, x, fx)
    if structure.fixed_point is None:
        return Candidate(x, fx, residual, None)
    drift = vi.norm(x - structure.fixed_point(x))
    return Candidate(x, fx, torch.maximum(residual, drift), drift)


def _constant(setup: Setup, evidence: Evidence, x: Tensor, fx: Tensor) -> Tensor:
    """q of the affine map M x + q that the evidence is about."""
    system = evidence.system
    if setup.structure.coefficients:
        return setup.structure.coefficients()[1].reshape(system.items, -1)
    return system.moved(fx.reshape(system.items, -1)) - system.times(x.reshape(system.items, -1))


def findings(setup: Setup, point: Candidate, evidence: Evidence) -> Findings:
    system, limits, is_affine = evidence.system, LIMITS[point.x.dtype], setup.structure.coefficients is not None
    is_solved, is_infeasible, escapes = np.zeros((3, system.items), bool)
    if setup.structure.tol is None and evidence.holds.any():
        if is_affine:
            q = _constant(setup, evidence, point.x, point.fx)
            (error,) = system.each(lambda problem, w: [backward_error(problem, w, limits)], q, evidence.w)
        else:
            error = error_at(system, evidence.w, point.x, point.fx)
        is_solved = (evidence.holds & (error <= limits.accepted)).cpu().numpy()[:, 0]
    if evidence.proof.any():
        # For any other F, only a proof that leaves F out counts: that the set is empty.
        proof = evidence.proof if is_affine else evidence.proof * ~evidence.proof[:, : system.n].any(1, keepdim=True)
        q, eps = _constant(setup, evidence, point.x, point.fx).nan_to_num(0, 0, 0), max(system.facets.eps, limits.eps)
        is_infeasible = system.each(lambda problem, d: [is_proof(problem, d, eps)], q, proof)[0].cpu().numpy()[:, 0]
    return Findings(
        is_solved, is_infeasible, escapes if evidence.escapes is None else evidence.escapes.cpu().numpy()[:, 0]
    )
