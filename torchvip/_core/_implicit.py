"""Implicit differentiation of a root of G(z) = 0, in every mode of autograd.

Let S be the inverse of G's Jacobian, held constant. The Newton step z - S G(z) from the root leaves its value alone,
and has its first derivatives in whatever G closes over. A second step has the second derivatives too. A third
derivative raises.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import torch
from torch import Tensor

from ._precision import full_precision
from ._transforms import (
    Transforms,
    are_transforms_active,
    current_level,
    is_forward_mode_on,
    is_legacy_batched,
    without_forward_mode,
    without_legacy_batch,
)
from ._types import Map

# Applies S, or its transpose, to a stack of plain tensors, each shaped like the root outside all transforms.
Inverse: TypeAlias = Callable[[Tensor, bool], Tensor]
_Forward = TypeVar("_Forward", bound=Callable)
_Axes: TypeAlias = tuple[int, ...]  # for each leading axis, the level of the root's own vmap, or zero for another


@dataclass
class _Root:
    """What the autograd nodes of one root share."""

    inverse: Inverse
    levels: tuple[int, ...]
    may_be_second_order: bool = False  # autograd tells this to one node at a time

    def with_axis(self, axes: _Axes) -> _Axes:
        """From within a vmap rule, which runs just below its own level."""
        level = current_level() + 1
        if level in self.levels and level not in axes:
            return (level, *axes)
        return (0, *axes)


def implicit_root(solution: Tensor, residual: Map, inverse: Inverse, transforms: Transforms) -> Tensor:
    """`solution`, a constant that `transforms` has lifted, with the derivatives of the root of `residual`."""
    root = _Root(inverse, transforms.levels)
    first_step = _NewtonStep.apply(residual(solution), solution, root, ())
    near = solution - first_step
    second_step = _NewtonStep.apply(residual(_SecondOrderOnly.apply(near, root)), solution, root, ())
    return near - _SecondOrderOnly.apply(second_step + up_to_second_order(first_step), root)


def up_to_second_order(move: Tensor) -> Tensor:
    """Zeros whose first two derivatives are zero, and whose third raises. `move` must vary wherever the result does."""
    return _NoThirdDerivative.apply(move, 0)


def postponed(term: Map, z: Tensor) -> Tensor:
    """For a term of a residual that closes over constants alone. Only second derivatives need it, and then call it."""
    if are_transforms_active() or is_forward_mode_on():
        return term(z)
    return _Postponed.apply(z, term) if z.requires_grad else torch.zeros_like(z)


class _Postponed(torch.autograd.Function):
    """Zero, with the term's derivatives."""

    @staticmethod
    def forward(ctx: Any, z: Tensor, term: Map) -> Tensor:
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(z)
        ctx.term = term
        return torch.zeros_like(z)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple:
        if grad is None:
            return None, None
        is_followed = torch.is_grad_enabled()
        with torch.enable_grad():
            (z,) = ctx.saved_tensors
            return *torch.autograd.grad(ctx.term(z), z, grad, create_graph=is_followed), None


def _with_signature(forward: _Forward) -> _Forward:
    """torch asks for it at every call, and working it out takes longer than the call."""
    forward.__signature__ = inspect.signature(forward)  # type: ignore[attr-defined]
    return forward


def _with_leading_axis(tensor: Tensor, axis: int | None, size: int) -> Tensor:
    if axis is None:
        return tensor.expand(size, *tensor.shape)
    return tensor.movedim(axis, 0)


class _NewtonStep(torch.autograd.Function):
    """Zero, with the derivative of S G. The solution is an input only so that each of its vmaps calls the rule."""

    @staticmethod
    @_with_signature
    def forward(residual: Tensor, solution: Tensor, root: _Root, axes: _Axes) -> Tensor:
        return torch.zeros_like(residual)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(inputs[1])
        ctx.save_for_forward(inputs[1])
        ctx.root = inputs[2]
        ctx.axes = inputs[3]

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple:
        ctx.root.may_be_second_order |= torch.is_grad_enabled()
        if grad is not None:
            grad = _LinearSolve.apply(grad, *ctx.saved_tensors, ctx.root, ctx.axes, True)
        return grad, None, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor | None, *_: object) -> Tensor:
        ctx.root.may_be_second_order = True
        (solution,) = ctx.saved_tensors
        if tangent is None:
            tangent = torch.zeros_like(solution)
        return _LinearSolve.apply(tangent, solution, ctx.root, ctx.axes, False)

    @staticmethod
    def vmap(info: Any, dims: tuple, residual: Tensor, solution: Tensor, root: _Root, axes: _Axes) -> tuple:
        residual = _with_leading_axis(residual, dims[0], info.batch_size)
        solution = _with_leading_axis(solution, dims[1], info.batch_size)
        return _NewtonStep.apply(residual, solution, root, root.with_axis(axes)), 0


class _LinearSolve(torch.autograd.Function):
    """S or its transpose. Each is the other's derivative."""

    @staticmethod
    @_with_signature
    def forward(right: Tensor, solution: Tensor, root: _Root, axes: _Axes, is_transposed: bool) -> Tensor:
        if is_legacy_batched(right):
            whole, batched = without_legacy_batch(right)
            return batched(_LinearSolve.forward(whole, solution, root, (0, *axes), is_transposed))
        order = sorted(range(len(axes)), key=axes.__getitem__)
        front = list(range(len(axes)))
        right = right.movedim(order, front)
        stack = right.reshape(-1, *right.shape[axes.count(0) :])
        with full_precision(right.device), without_forward_mode():
            return root.inverse(stack, is_transposed).reshape(right.shape).movedim(front, order)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        _NewtonStep.setup_context(ctx, inputs, output)
        ctx.is_transposed = inputs[4]

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple:
        ctx.root.may_be_second_order |= torch.is_grad_enabled()
        if grad is not None:
            grad = _LinearSolve.apply(grad, *ctx.saved_tensors, ctx.root, ctx.axes, not ctx.is_transposed)
        return grad, None, None, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: object) -> Tensor:
        return _LinearSolve.apply(tangent, *ctx.saved_tensors, ctx.root, ctx.axes, ctx.is_transposed)

    @staticmethod
    def vmap(info: Any, dims: tuple, right: Tensor, solution: Tensor, root: _Root, axes: _Axes, flag: bool) -> tuple:
        right = _with_leading_axis(right, dims[0], info.batch_size)
        solution = _with_leading_axis(solution, dims[1], info.batch_size)
        return _LinearSolve.apply(right, solution, root, root.with_axis(axes), flag), 0


class _SecondOrderOnly(torch.autograd.Function):
    """The identity. The second step adds zero to a plain backward pass, which therefore stops at both its ends."""

    @staticmethod
    @_with_signature
    def forward(step: Tensor, root: _Root) -> Tensor:
        return step.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.set_materialize_grads(False)
        ctx.root = inputs[1]

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple:
        ctx.root.may_be_second_order |= torch.is_grad_enabled()
        if ctx.root.may_be_second_order:
            return grad, None
        return None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return tangent

    @staticmethod
    def vmap(info: Any, dims: tuple, step: Tensor, root: _Root) -> tuple:
        """The rule that torch 2.6 would generate fails on a gradient that is None."""
        return _SecondOrderOnly.apply(step, root), dims[0]


class _NoThirdDerivative(torch.autograd.Function):
    @staticmethod
    @_with_signature
    def forward(move: Tensor, order: int) -> Tensor:
        return torch.zeros_like(move)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(inputs[0])
        ctx.save_for_forward(inputs[0])
        ctx.order = inputs[1]

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple:
        return None if grad is None else _NoThirdDerivative.jvp(ctx, grad), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        if ctx.order == 2:
            raise RuntimeError("a solution or a projection has first and second derivatives here, but no third")
        return tangent * _NoThirdDerivative.apply(*ctx.saved_tensors, ctx.order + 1)

    @staticmethod
    def vmap(info: Any, dims: tuple, move: Tensor, order: int) -> tuple:
        return _NoThirdDerivative.apply(move, order), dims[0]
