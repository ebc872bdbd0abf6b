"""A small affine problem that one call of a kernel solves needs no loop.

This is the default method's first stage by itself, judged by the same backward error. Whatever it leaves goes through
the loop from the beginning.
"""

import time
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core import are_transforms_active, cast, is_forward_mode_on
from .._lcp import LARGEST_IN_ONE_CALL, Constraints, Facets, System, in_one_call
from .._linalg import Array, as_tensor, copied, stack_times
from ..operators import AffineOperator, coefficients_of
from ..sets import prepare
from ._log import log_stage
from ._loop import Options
from ._problem import Canonical, Packing, unpacked
from ._result import Result
from ._sensitivity import AffineProblem, Multipliers, MultiplierSource, ShortSolve, with_derivatives

_STAGE = "active-set"


class _Found(NamedTuple):
    """What the residuals and the multipliers need. Few callers ask, so the work waits for them."""

    facets: Facets
    w: Array
    value: Array  # K w + c
    x: Tensor  # only its shape, dtype and device count
    batched: bool
    packing: Packing | None
    followed: tuple[Tensor, Tensor] | None = None  # the answer and F there, with their derivatives

    def operator_value(self, constraints: Constraints) -> Array:
        n = constraints.n
        if not constraints.m:
            return self.value
        return self.value[:, :n] - stack_times(constraints.dense_rows.swapaxes(1, 2), self.w[:, n:])

    def residuals(self) -> Any:
        constraints = Constraints(self.facets)
        entries = constraints.residuals(self.w, self.value)[:, : constraints.n]
        return unpacked(self.packing, constraints.points(entries, self.x))

    def multipliers(self) -> Multipliers:
        constraints = Constraints(self.facets)
        x, fx = self.followed or (
            constraints.points(self.w[:, : constraints.n], self.x),
            self.operator_value(constraints),
        )
        is_sound = np.ones(len(self.w), bool)
        return MultiplierSource(self.facets, x, fx, None, is_sound, self.w, self.batched, self.packing).multipliers()


def has_shortcut(problem: Canonical, options: Options) -> bool:
    """Whether the problem is small and affine, and the caller asks for no more than the answer and its gradients."""
    x = problem.start
    if not isinstance(problem.F, AffineOperator) or problem.Q or x.ndim != 1 + problem.batched:
        return False
    if options.history or options.callback or options.progress or options.max_iter == 0:
        return False
    if x.shape[-1] > LARGEST_IN_ONE_CALL or type(x) is not Tensor or x.is_meta:
        return False
    return not (are_transforms_active() or is_forward_mode_on())


def by_shortcut(problem: Canonical, tol: float | None) -> Result | None:
    """None unless every item is solved."""
    assert isinstance(problem.F, AffineOperator)
    began = time.perf_counter()
    like = problem.start
    M, q = coefficients_of(problem.F, like)
    prepared = prepare(problem.C, like, problem.batched)
    if prepared.facets is None or prepared.known_empty is not None:
        return None
    facets = prepared.facets()
    if like.shape[-1] + facets.equal.shape[0] > LARGEST_IN_ONE_CALL:
        return None
    system = System.of(M, facets)
    constraints = system.constraints
    exact = in_one_call(system, constraints.vectors(q), constraints.vectors(like), like.dtype)
    if exact is None:
        return None
    worst = exact.residual.max() if problem.batched else exact.residual.item()
    if tol is not None and not worst <= tol:
        return None
    log_stage(_STAGE, worst, time.perf_counter() - began)

    w = exact.w
    answer = constraints.points(copied(w[:, : constraints.n]), like)  # the caller may change it
    found = _Found(facets, w, exact.value, like, problem.batched, problem.packing)
    affine = AffineProblem(M, q, facets)
    if torch.is_grad_enabled() and [tensor for tensor in affine.tensors() if tensor.requires_grad]:
        fx = constraints.points(found.operator_value(constraints), like)
        answer, fx = with_derivatives(ShortSolve(affine, prepared, system, exact), answer, fx)
        found = found._replace(followed=(answer, fx))
    work = (problem.evaluations + 1, 0, None, (_STAGE,), found.residuals, found)
    if not problem.batched:
        return Result(problem.unpack(answer), True, "converged", worst, int(exact.has_moved.item()), *work)
    converged = torch.ones(len(w), dtype=torch.bool, device=like.device)
    iterations = as_tensor(exact.has_moved).to(like.device, torch.int64)
    residual = cast(as_tensor(exact.residual), like).contiguous()
    return Result(problem.unpack(answer), converged, ("converged",) * len(w), residual, iterations, *work)
