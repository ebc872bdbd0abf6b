"""Derivatives of the solution, by the implicit function theorem.

A solution is a root of G(x) = x - P(x - s F(x)). Where an affine problem was solved with its multipliers, the equations
of its face take G's place, and their factors give the inverse.
"""

import functools
from typing import Any

import torch
from torch import Tensor

from .._core import (
    Linearised,
    Transforms,
    cast,
    checked_output,
    has_derivative,
    is_constant,
    may_be_differentiated,
    no_derivatives,
    tied,
)
from .._lcp import tensors_of, tied_to_face
from .._linalg import KrylovInverse, irregular, norm, quotient, warn_of_derivative
from ..methods import VI
from ..operators import AffineOperator
from ..sets import Bound, ConvexSet, bind
from ._judge import Judge
from ._layout import layout_of
from ._problem import Posed
from ._setup import Setup

_KINK_WIDTH = {torch.float32: 4e-7, torch.float64: 1e-9}  # relative: about what a converged solve can resolve


class Differentiator:
    """`problem` lies inside the transforms. `setup` and `judge` are those of its plain form."""

    def __init__(self, problem: Posed, setup: Setup, judge: Judge, transforms: Transforms) -> None:
        self.problem, self.setup, self.judge, self.transforms = problem, setup, judge, transforms
        self.layout = layout_of(problem.start, problem.batched) if transforms.is_active else setup.layout
        with transforms.outside():
            self.x, self.evidence = self.lifted(judge.x.clone()), judge.evidence
            if self.evidence and not self.evidence.holds.cpu().numpy()[judge.is_sound].all():
                self.evidence = None  # it must have the multipliers of every item

    @functools.cached_property
    def bound(self) -> Bound:
        """Bound anew, so that autograd sees the set's parameters."""
        return bind(self.problem.C, self.problem.start, self.problem.batched)

    def lifted(self, plain: Tensor) -> Tensor:
        """From `outside`: flat points, or numbers per item, as the caller's transforms see them."""
        return self.transforms.lift(plain.reshape(*self.transforms.shape, *self.layout.items, -1))

    def force(self, x: Tensor) -> Tensor:
        self.setup.structure.evaluations += 1
        point = self.layout.unflatten(x)
        return self.layout.flatten(checked_output(self.problem.F(point.clone()), point, "F"))

    def _projected(self, v: Tensor) -> Tensor:
        self.setup.structure.projections += 1
        return self.layout.flatten(self.bound.project(self.layout.unflatten(v)))

    def _mixed(self, x: Tensor, moved: Tensor) -> Tensor:
        Q, layout = self.problem.Q, self.layout
        return (
            moved
            if Q is None
            else (
                moved
                + layout.flatten(checked_output(Q(layout.unflatten(x).clone()), layout.unflatten(x), "fixed_point"))
            )
            / 2
        )

    def solution(self) -> Tensor:
        """The flat answer, tied to autograd if F or C depends on anything that is being differentiated."""
        x, evidence = self.x, self.evidence
        if not may_be_differentiated():
            return x
        is_fixed = self.problem.Q is None and is_constant(self.problem.C, (ConvexSet,))
        if is_fixed and is_constant(self.problem.F, (AffineOperator,)):
            return x
        if not has_derivative(fx := self.force(x)) and is_fixed:
            return x
        has_face = self.setup.structure.coefficients and evidence
        facets = self.bound.facets() if self.bound.facets and (has_face or self.bound.is_costly) else None
        inputs = [fx, self._mixed(x, x), *(tensors_of(facets) if facets else [self._projected(x)])]
        if not has_derivative(*inputs):
            return x
        if self.layout.total:
            return _refused(x, inputs, "gradients through a sharded solve are not supported")
        with self.transforms.outside(), no_derivatives():
            step, varies = _step(self.setup.vi, self.judge.x, self.judge.fx)
            is_sound = self.judge.record.on_device(self.judge.is_sound)
            is_kinked = _is_kinked(self.setup, self.judge.x - step * self.judge.fx, is_sound)
        if has_face and facets and evidence:
            with self.transforms.outside():
                rows = self.judge.x.reshape(evidence.system.items, -1)
                w = torch.cat([rows, cast(evidence.w[:, rows.shape[1] :], rows)], 1)
                is_sound = is_sound.reshape(-1, 1)
            tied_w = tied_to_face(
                w,
                lambda z: self.force(z.reshape(x.shape)).reshape(z.shape),
                facets,
                evidence.system,
                is_sound,
                self.transforms,
            )
            solution = tied_w[:, : rows.shape[1]].reshape(x.shape)
        elif (found := self._by_natural_map(step, is_sound, varies)) is not None:
            solution = found
        else:
            return _refused(
                x, inputs, "cannot differentiate the solution, because autograd cannot differentiate F or C in x"
            )
        return _Alarm.apply(solution, _KINKED, False) if is_kinked else solution

    def _by_natural_map(self, step: Tensor, is_sound: Tensor, varies: bool) -> Tensor | None:
        transforms, judge = self.transforms, self.judge
        shape = (*transforms.shape, *self.x.shape)
        with transforms.outside():
            # A failed item borrows a sound one's point, or its zero weight would put 0 * NaN into shared parameters.
            stand_in = judge.x[int(judge.is_sound.argmax())] if self.setup.layout.items else judge.x
            plain = torch.where(is_sound, judge.x, stand_in).reshape(shape)
            point, length, sound = map(self.lifted, (plain, step, is_sound))
            of_force = Linearised.at(transforms.lowered(self.force), plain)
            is_foreign = not self.bound.facets and Linearised.at(transforms.lowered(self._projected), plain) is None
            if is_foreign or (of_force is None and varies):
                return None
            # A root or a logarithm has no slope at zero, but an entry that F holds there does not move.
            is_broken = (
                torch.zeros_like(plain, dtype=torch.bool) if of_force is None else ~of_force.column_sums.isfinite()
            )
            held = self.lifted(is_broken & (plain == 0) & (judge.fx.reshape(shape) > 0))

            def residual(z: Tensor) -> Tensor:
                moved = self._projected(z - length * self.force(torch.where(held, point, z)))
                return z - torch.where(sound, self._mixed(z, moved), point)

            jacobian = Linearised.at(transforms.lowered(residual), plain)
        if jacobian is None:
            return None
        return torch.where(sound, tied(point, residual, KrylovInverse(jacobian, len(judge.status)), transforms), self.x)


def _step(vi: VI, x: Tensor, fx: Tensor) -> tuple[Tensor, bool]:
    """About 1 / L, measured toward a fixed irregular point of C, and whether F varies at all."""
    size, (wobble,) = norm(x), irregular(x, 1)
    size = torch.where(size > 0, size, 1)
    y = vi.project(x + 1e-3 * size * wobble / norm(wobble))
    change = norm(vi.operator(y) - fx)
    # The second bound keeps x - s F(x) from drowning x where F is nearly constant.
    step = torch.minimum(quotient(norm(y - x), change, torch.inf), quotient(1e2 * size, norm(fx), torch.inf))
    return torch.where((step > 0) & step.isfinite(), step, 1), bool((change > 0).any())


_KINKED = "a constraint is active with a zero multiplier, so the solution has a kink here, and this is one side's slope"


def _is_kinked(setup: Setup, v: Tensor, is_sound: Tensor) -> bool:
    """Whether the projection bends at v. In float32 that shows only for entries that no other's rounding reaches."""
    coupled, (wobble,) = setup.bound.coupled, irregular(v, 1)
    coupled = torch.as_tensor(coupled, device=v.device).expand(setup.layout.shape).reshape(v.shape)
    typical = v.abs().mean(-1, keepdim=True)
    width = _KINK_WIDTH[v.dtype] * (v.abs() + torch.where(coupled, 1, 1e-3) * typical) + 1e-30
    below, middle, above = (setup.vi.project(v + side * width * wobble) for side in (-1, 0, 1))
    is_bent = (above + below - 2 * middle).abs() > 0.1 * width + 4 * torch.finfo(v.dtype).eps * middle.abs() * (
        v.dtype == torch.float64
    )
    if v.dtype == torch.float32:
        is_bent = ~coupled & ((above == middle) != (below == middle))
    return bool((is_bent & is_sound).any())


def _refused(x: Tensor, inputs: list[Tensor], message: str) -> Tensor:
    """x, which raises only if someone asks for its derivative in one of the inputs."""
    link = sum(torch.where(torch.zeros_like(part, dtype=torch.bool), part, 0).sum() for part in inputs)
    return _Alarm.apply(x + cast(link, x), message, True)  # type: ignore[arg-type]


class _Alarm(torch.autograd.Function):
    """The identity, which warns or raises when it is differentiated."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, message: str, is_fatal: bool) -> Tensor:
        return x.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        _, ctx.message, ctx.is_fatal = inputs

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple:
        return _Alarm.jvp(ctx, grad), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        if ctx.is_fatal:
            raise RuntimeError(ctx.message)
        warn_of_derivative(ctx.message)
        return tangent
