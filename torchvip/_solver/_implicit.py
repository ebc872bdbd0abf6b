"""Gradients through the solution, by the implicit function theorem.

A solution is a fixed point of T(x) = P(x - s F(x)). So the gradient g of a loss in x becomes u = (I - dT/dx')^-1 g,
which autograd carries through one application of T to whatever F and C close over.
"""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import Map, checked_output, full_precision, is_sharded
from .._linalg import gmres, matvec, norm, quotient
from ..methods import FaceSolver, Newton
from ._result import ConvergenceWarning
from ._setup import Setup, bind

# The backward residual to aim at, and the one above which to warn.
_TOLERANCES = {torch.float32: (1e-6, 1e-3), torch.float64: (1e-11, 1e-7)}


def with_gradient(setup: Setup, flat: Tensor, is_sound: np.ndarray) -> Tensor:
    """The answer in the shape of x0, tied to the autograd graph if F or C depends on anything that needs a gradient."""
    layout, vi = setup.layout, setup.vi
    x = layout.unflatten(flat).clone()
    if not torch.is_grad_enabled() or torch.is_inference_mode_enabled():
        return x
    project = bind(setup.C, layout).project

    def evaluate(point: Tensor) -> Tensor:
        vi._evaluations += 1
        return checked_output(setup.F(point.clone()), point, "F")

    def advance(point: Tensor, value: Tensor, step: Tensor) -> Tensor:
        vi._projections += 1
        moved = project(layout.unflatten(layout.flatten(point) - step * layout.flatten(value)))
        return moved if setup.Q is None else (moved + setup.Q(point.clone())) / 2

    fx = evaluate(x)
    if not advance(x, fx, torch.zeros_like(flat[..., :1])).requires_grad:
        return x
    if is_sharded(x):
        return _Refusal.apply(x, fx, "gradients through a sharded solve are not supported")
    with torch.no_grad():
        step, varies = _step(setup, flat, layout.flatten(fx))
    sound = torch.tensor(is_sound, device=x.device).reshape(step.shape)
    # A failed item borrows a sound one's point, or its zero weight would put 0 * NaN into shared parameters.
    stand_in = flat[int(is_sound.argmax())] if layout.items else flat
    leaf = layout.unflatten(torch.where(sound, flat, stand_in)).requires_grad_()
    try:
        value = evaluate(leaf)
        image = layout.flatten(advance(leaf, value, step))
        opaque = varies and not _depends(value, leaf)
    except RuntimeError:  # F or C turns its argument into a NumPy array
        opaque = True
    if opaque:
        message = "cannot differentiate the solution, because autograd cannot differentiate F or C in x"
        return _Refusal.apply(x, advance(x, fx, step), message)
    return layout.unflatten(
        _FixedPoint.apply(image, flat, [leaf], sound, _direct_guess(setup, flat, layout.flatten(fx.detach()), step))
    )


def _step(setup: Setup, x: Tensor, fx: Tensor) -> tuple[Tensor, bool]:
    """About 1 / L, measured toward a fixed irregular point of C, and whether F varies at all."""
    vi, size = setup.vi, norm(x)
    size = torch.where(size > 0, size, 1)
    wobble = torch.arange(1, x.shape[-1] + 1, dtype=x.dtype, device=x.device).square().sin()
    y = vi.project(x + 1e-3 * size * wobble / norm(wobble))
    change = norm(vi.operator(y) - fx)
    # The second bound keeps x - s F(x) from drowning x where F is nearly constant.
    step = torch.minimum(quotient(norm(y - x), change, torch.inf), quotient(1e2 * size, norm(fx), torch.inf))
    return torch.where((step > 0) & step.isfinite(), step, 1), bool((change > 0).any())


def _direct_guess(setup: Setup, x: Tensor, fx: Tensor, step: Tensor) -> Map | None:
    """Where Newton steps found x with a dense matrix, one more solve on its face gives u, which GMRES then checks."""
    structure = setup.vi._structure
    if not (isinstance(setup.method, Newton) and structure.face and structure.jacobian) or structure.is_sparse:
        return None
    with torch.no_grad():
        face, transposed = structure.face(x - step * fx), structure.jacobian().mT

    def guess(rows: Tensor) -> Tensor:
        grad, shift = rows.reshape(x.shape), torch.zeros_like(step)
        along = FaceSolver(transposed).solve(face, step, shift, -grad, step > 0)
        return (grad + along - step * matvec(transposed, along)).reshape(rows.shape)

    return guess


def _depends(value: Tensor, leaf: Tensor) -> bool:
    return value.requires_grad and (
        torch.autograd.grad(value, leaf, torch.ones_like(value), retain_graph=True, allow_unused=True)[0] is not None
    )


class _FixedPoint(torch.autograd.Function):
    """Has the value x, and turns g into u on the way back."""

    @staticmethod
    def forward(ctx: Any, image: Tensor, x: Tensor, leaf: list[Tensor], sound: Tensor, guess: Map | None) -> Tensor:
        ctx.save_for_backward(image, sound)
        ctx.leaf, ctx.guess = leaf[0], guess
        return x.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None, None]:
        image, sound = ctx.saved_tensors
        n = image.shape[-1]

        def apply(u: Tensor) -> Tensor:
            (pulled,) = torch.autograd.grad(
                image, ctx.leaf, u.reshape(image.shape), retain_graph=True, materialize_grads=True
            )
            return u - pulled.reshape(-1, n).nan_to_num(0)  # 0 * inf, as from a root at an active bound

        aim, limit = _TOLERANCES[grad.dtype]
        with full_precision(grad.device):
            u, error = gmres(apply, torch.where(sound, grad, 0).reshape(-1, n), aim, ctx.guess)
        if (error > limit).any():
            warnings.warn(
                f"the gradient is inexact: its linear solve ended at relative residual {float(error.max()):.1e}. "
                "The solution may not be unique or smooth here. Add a small multiple of x to F, or use float64.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return u.reshape(image.shape), None, None, None, None


class _Refusal(torch.autograd.Function):
    """Has the value x, and raises only if someone asks for its gradient."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, dependent: Tensor, message: str) -> Tensor:
        ctx.message = message
        return x.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> None:
        raise RuntimeError(ctx.message)
