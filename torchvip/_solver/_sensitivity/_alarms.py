"""Solutions that warn or raise when someone asks for their derivative, and only then."""

from typing import Any

import torch
from torch import Tensor

from ..._core import cast
from ..._linalg import warn_of_derivative


def with_warning(x: Tensor, cause: str) -> Tensor:
    return _Alarm.apply(x, cause, False)


def refused(x: Tensor, inputs: list[Tensor], message: str) -> Tensor:
    """x, whose derivative in any of the inputs raises."""
    for part in inputs:
        zero = torch.where(torch.zeros_like(part, dtype=torch.bool), part, 0).sum()
        x = x + cast(zero, x)
    return _Alarm.apply(x, message, True)


class _Alarm(torch.autograd.Function):
    """The identity."""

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
