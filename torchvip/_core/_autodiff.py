"""Derivatives of users' functions, in any autograd mode."""

import torch
from torch import Tensor

from ._arguments import Map


def value_and_gradient(f: Map, x: Tensor) -> tuple[Tensor, Tensor]:
    """f(x) and the gradient of its sum, in any autograd mode. Both carry a graph only if one is being recorded."""
    if torch.is_inference_mode_enabled() or torch.compiler.is_compiling():

        def summed(point: Tensor) -> tuple[Tensor, Tensor]:
            value = f(point)
            return value.sum(), value

        gradient, value = torch.func.grad(summed, has_aux=True)(x)
        return value, gradient
    recording = torch.is_grad_enabled() and (x.requires_grad or f(x).requires_grad)
    with torch.enable_grad():
        point = x if recording and x.requires_grad else x.detach().requires_grad_()
        value = f(point)
        if not (isinstance(value, Tensor) and value.requires_grad):
            raise TypeError("cannot differentiate the function: write it with torch operations on its argument")
        (gradient,) = torch.autograd.grad(value.sum(), point, create_graph=recording, materialize_grads=True)
    return (value if recording else value.detach()), gradient
