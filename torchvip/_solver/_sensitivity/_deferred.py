"""Derivatives for the short path. It builds one node of the graph, and all the work waits for the backward pass."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core import Transforms, are_transforms_active, cast, full_precision, is_legacy_batched
from ..._lcp import Exact, Facets, System, adjoint_on_face, implicit_on_face
from ..._linalg import Entries, Matrix, as_tensor, product, values_of, warn_of_derivative
from ...sets import PreparedSet
from ._alarms import with_warning
from ._kinks import KINKED, can_show_kinks, is_kinked, may_be_kinked
from ._solved import step_along_probe


class AffineProblem(NamedTuple):
    """F(x) = M x + q on a polyhedron, in tensors that autograd may follow."""

    M: Matrix
    q: Tensor
    facets: Facets

    def tensors(self) -> tuple[Tensor, ...]:
        return values_of(self.M), self.q, *self.facets.tensors()

    def operator(self, x: Tensor) -> Tensor:
        return product(self.M, x.reshape(self.q.shape)) + self.q

    def aliased(self) -> "AffineProblem":
        """With new nodes, so that a derivative in one tensor leaves out its share in the others, as of M in q."""
        M, q, lower, upper, sides, rows = (tensor.view_as(tensor) for tensor in self.tensors())
        facets = self.facets._replace(lower=lower, upper=upper, sides=sides, rows=_with_values(self.facets.rows, rows))
        return AffineProblem(_with_values(self.M, M), q, facets)


def _with_values(matrix: Matrix, values: Tensor) -> Matrix:
    return matrix._replace(values=values) if isinstance(matrix, Entries) else values


class ShortSolve(NamedTuple):
    problem: AffineProblem
    set: PreparedSet
    system: System
    exact: Exact


def with_derivatives(solve: ShortSolve, x: Tensor, fx: Tensor) -> tuple[Tensor, Tensor]:
    """The solution and F there, in reverse mode."""
    return _Solution.apply((solve, x, fx), *solve.problem.tensors())


class _Solution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, found: tuple[ShortSolve, Tensor, Tensor], *tensors: Tensor) -> tuple[Tensor, Tensor]:
        ctx.solve, x, fx = found
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(tensors[0], tensors[-1])  # the system may share their memory
        return x, fx

    @staticmethod
    def backward(ctx: Any, of_x: Tensor | None, of_fx: Tensor | None) -> tuple:
        solve: ShortSolve = ctx.solve
        M, _ = ctx.saved_tensors
        needs = ctx.needs_input_grad[1:]
        is_plain = not (of_x is None or torch.is_grad_enabled() or are_transforms_active() or is_legacy_batched(of_x))
        is_dense = isinstance(solve.problem.M, Tensor) and not (
            needs[-1] and isinstance(solve.problem.facets.rows, Entries)
        )
        with full_precision(M.device):
            if of_x is not None and of_fx is None and is_plain and is_dense:
                return None, *_by_formulas(solve, of_x, needs)
            return None, *_by_autograd(solve, of_x, of_fx, needs)


def _by_formulas(solve: ShortSolve, of_x: Tensor, needs: tuple[bool, ...]) -> list[Tensor | None]:
    """With the adjoint u, the derivative is -u' dG, for the face's equations G = (M x + q + A'y, b - A x)."""
    constraints = solve.system.constraints
    n = constraints.n
    w = as_tensor(solve.exact.w)
    u, free, face = adjoint_on_face(solve.system, solve.exact, constraints.vectors(of_x), of_x.dtype)
    if _has_kink(solve):
        warn_of_derivative(KINKED)
    u, free, at_lower, at_upper = map(as_tensor, (u, free, *face))
    pull = u.neg().mul_(free)
    M, *_, rows = tensors = solve.problem.tensors()
    formulas = (
        lambda: _outer(pull[:, :n], w[:, :n], M),
        lambda: pull[:, :n],
        lambda: (u * at_lower)[:, :n],
        lambda: (u * at_upper)[:, :n],
        lambda: pull[:, n:],
        lambda: _outer(w[:, n:], pull[:, :n], rows) - _outer(pull[:, n:], w[:, :n], rows),
    )
    parts = zip(formulas, tensors, needs, strict=True)
    return [cast(formula().reshape(like.shape), like) if is_needed else None for formula, like, is_needed in parts]


def _outer(left: Tensor, right: Tensor, like: Tensor) -> Tensor:
    """For each item, or summed over the items if they share the matrix `like`."""
    if like.ndim == 2 or len(like) == 1:
        return left.T @ right
    return left.to(like.dtype)[:, :, None] * right.to(like.dtype)[:, None]


def _by_autograd(
    solve: ShortSolve, of_x: Tensor | None, of_fx: Tensor | None, needs: tuple[bool, ...]
) -> list[Tensor | None]:
    """Through the graph that the long path builds, which has second derivatives and takes batches of gradients."""
    is_second_order = torch.is_grad_enabled()
    with Transforms().outside(), torch.enable_grad():
        problem = solve.problem.aliased()
        w = cast(as_tensor(solve.exact.w), problem.q)
        is_sound = torch.ones_like(w[:, :1], dtype=torch.bool)
        root = implicit_on_face(
            w, lambda z: problem.operator(z).reshape(z.shape), problem.facets, solve.system, is_sound, Transforms()
        )
        x = root[:, : solve.system.constraints.n].reshape(problem.q.shape)
        with torch.no_grad():
            has_kink = _has_kink(solve)
        x = with_warning(x, KINKED) if has_kink else x
        pairs = [(part, given) for part, given in ((x, of_x), (problem.operator(x), of_fx)) if given is not None]
    if not pairs:
        return [None] * len(needs)
    outputs, given = zip(*pairs, strict=True)
    wanted = [tensor for tensor, is_needed in zip(problem.tensors(), needs, strict=True) if is_needed]
    found = iter(torch.autograd.grad(outputs, wanted, given, create_graph=is_second_order, allow_unused=True))
    return [next(found) if is_needed else None for is_needed in needs]


def _has_kink(solve: ShortSolve) -> bool:
    problem, prepared, system, (w, value, *_) = solve
    like = problem.q
    if not (can_show_kinks(prepared.coupled, like) and may_be_kinked(system, w, value, like.dtype)):
        return False
    x = system.constraints.points(w[:, : system.constraints.n], like)
    fx = problem.operator(x)
    step, _ = step_along_probe(problem.operator, prepared.project, x, fx)
    coupled = torch.as_tensor(prepared.coupled, device=x.device).expand_as(x)
    return bool(is_kinked(prepared.project, coupled, x - step * fx).any())
