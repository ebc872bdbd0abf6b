"""Ties a solution of G(z) = 0 to autograd, in every mode, by the implicit function theorem.

With S the inverse of G's Jacobian, held constant, the step z - S G(z) from the solution leaves its value alone and has
its first derivatives in whatever G closes over. A second step has the second derivatives too. A third derivative
raises.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor

from ._precision import full_precision
from ._transforms import Transforms, current_level, forward_mode
from ._types import Map

# Applies S, or its transpose, to a stack of plain tensors, each shaped like the solution outside all transforms.
Inverse: TypeAlias = Callable[[Tensor, bool], Tensor]
_Axes: TypeAlias = tuple[int, ...]  # for each leading axis, the level of the solution's own vmap, or zero for another


@dataclass
class _Tie:
    inverse: Inverse
    levels: tuple[int, ...]
    may_be_second_order: bool = False

    def with_axis(self, axes: _Axes) -> _Axes:
        """From within a vmap rule, which runs just below its own level."""
        level = current_level() + 1
        return (level if level in self.levels and level not in axes else 0, *axes)


def tied(solution: Tensor, residual: Map, inverse: Inverse, transforms: Transforms) -> Tensor:
    """`solution`, a constant that `transforms` has lifted, with the derivatives of the root of `residual`."""
    tie = _Tie(inverse, transforms.levels)
    move = _Gate.apply(_Step.apply(residual(solution), solution, tie, ()), tie)
    near = solution - move
    return near - _Step.apply(residual(near), solution, tie, ()) + up_to_second_order(move)


def up_to_second_order(move: Tensor) -> Tensor:
    """Zeros whose first two derivatives are zero, and whose third raises. `move` must vary wherever the result does."""
    return _Vanishing.apply(move, 0)


def _leading(tensor: Tensor, axis: int | None, size: int) -> Tensor:
    return tensor.expand(size, *tensor.shape) if axis is None else tensor.movedim(axis, 0)


class _Step(torch.autograd.Function):
    """Zero, with the derivative of S G. The solution is an input only so that each of its vmaps calls the rule."""

    @staticmethod
    def forward(residual: Tensor, solution: Tensor, tie: _Tie, axes: _Axes) -> Tensor:
        return torch.zeros_like(residual)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(inputs[1])
        ctx.save_for_forward(inputs[1])
        ctx.tie, ctx.axes = inputs[2:4]

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple:
        ctx.tie.may_be_second_order |= torch.is_grad_enabled()
        pulled = None if grad is None else _Solve.apply(grad, *ctx.saved_tensors, ctx.tie, ctx.axes, True)
        return pulled, None, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor | None, *_: object) -> Tensor:
        ctx.tie.may_be_second_order = True
        (solution,) = ctx.saved_tensors
        return _Solve.apply(
            torch.zeros_like(solution) if tangent is None else tangent, solution, ctx.tie, ctx.axes, False
        )

    @staticmethod
    def vmap(info: Any, dims: tuple, residual: Tensor, solution: Tensor, tie: _Tie, axes: _Axes) -> tuple[Tensor, int]:
        stacks = (_leading(part, dim, info.batch_size) for part, dim in zip((residual, solution), dims, strict=False))
        return _Step.apply(*stacks, tie, tie.with_axis(axes)), 0


class _Solve(torch.autograd.Function):
    """S or its transpose. Each is the other's derivative."""

    @staticmethod
    def forward(right: Tensor, solution: Tensor, tie: _Tie, axes: _Axes, is_transposed: bool) -> Tensor:
        order, front = sorted(range(len(axes)), key=axes.__getitem__), list(range(len(axes)))
        right = right.movedim(order, front)
        stack = right.reshape(-1, *right.shape[axes.count(0) :])
        with full_precision(right.device), forward_mode(False):
            return tie.inverse(stack, is_transposed).reshape(right.shape).movedim(front, order)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        _Step.setup_context(ctx, inputs, output)
        ctx.is_transposed = inputs[4]

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple:
        ctx.tie.may_be_second_order |= torch.is_grad_enabled()
        rest = ctx.tie, ctx.axes, not ctx.is_transposed
        return None if grad is None else _Solve.apply(grad, *ctx.saved_tensors, *rest), None, None, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: object) -> Tensor:
        return _Solve.apply(tangent, *ctx.saved_tensors, ctx.tie, ctx.axes, ctx.is_transposed)

    @staticmethod
    def vmap(info: Any, dims: tuple, right: Tensor, solution: Tensor, tie: _Tie, axes: _Axes, flag: bool) -> tuple:
        stacks = (_leading(part, dim, info.batch_size) for part, dim in zip((right, solution), dims, strict=False))
        return _Solve.apply(*stacks, tie, tie.with_axis(axes), flag), 0


class _Gate(torch.autograd.Function):
    """The identity. What a plain backward pass brings here is zero, so it stops, and saves the first step's solve."""

    generate_vmap_rule = True

    @staticmethod
    def forward(move: Tensor, tie: _Tie) -> Tensor:
        return move.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.tie = inputs[1]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple:
        return grad if ctx.tie.may_be_second_order else None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return tangent


class _Vanishing(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(move: Tensor, order: int) -> Tensor:
        return torch.zeros_like(move)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.save_for_forward(inputs[0])
        ctx.order = inputs[1]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple:
        return _Vanishing.jvp(ctx, grad), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        if ctx.order == 2:
            raise RuntimeError("a solution or a projection has first and second derivatives here, but no third")
        return tangent * _Vanishing.apply(*ctx.saved_tensors, ctx.order + 1)
