"""Small tensor helpers that every layer shares."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

Map: TypeAlias = Callable[[Tensor], Tensor]
Data: TypeAlias = Tensor | np.ndarray | Sequence[Any] | float


def as_data(value: Data, name: str) -> Tensor:
    """A tensor as it is, and anything else in float64, so that no digit is lost before the dtype is known."""
    try:
        tensor = value if isinstance(value, Tensor) else torch.from_numpy(np.asarray(np.array(value) * 1.0))
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number, a tensor or a list of numbers, not {value!r}") from None
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, not {tensor.dtype}")
    return tensor if tensor.is_floating_point() else tensor.to(widest(tensor))


def widest(like: Tensor) -> torch.dtype:
    """The most precise dtype that this tensor's device has."""
    return torch.float32 if like.device.type == "mps" else torch.float64


def cast(tensor: Tensor, like: Tensor) -> Tensor:
    # The dtype changes first, because a float64 tensor cannot be moved to MPS.
    return tensor.to(like.dtype).to(like.device)


def is_sharded(tensor: Tensor) -> bool:
    """Whether this is a DTensor, without the cost of importing the class."""
    return hasattr(tensor, "device_mesh")


def is_on_host(tensor: Tensor) -> bool:
    """Whether this is a plain tensor in main memory, outside any compiler, so that looking at it costs nothing."""
    return not torch.compiler.is_compiling() and type(tensor) is Tensor and tensor.is_cpu


def refuse(faults: Tensor, message: str) -> None:
    """Raise ValueError if any entry is true. Meta and fake tensors hold no values, and pass."""
    found: Any = faults.any()
    if is_sharded(found):
        found = found.full_tensor()
    if not (found.is_meta or hasattr(found, "fake_mode")) and found:
        raise ValueError(message)


def finite_data(value: Data, name: str) -> Tensor:
    tensor = as_data(value, name)
    refuse(~tensor.isfinite(), f"{name} has a NaN or infinite entry")
    return tensor


def broadcasts_to(shape: Sequence[int], target: Sequence[int]) -> bool:
    return len(shape) <= len(target) and all(a in (1, b) for a, b in zip(shape[::-1], target[::-1], strict=False))


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def norm(a: Tensor) -> Tensor:
    return torch.linalg.vector_norm(a, dim=-1, keepdim=True)


def quotient(top: Tensor | float, bottom: Tensor, otherwise: Tensor | float = 0.0) -> Tensor:
    """top / bottom where bottom is positive."""
    return torch.where(bottom > 0, top / bottom, otherwise)


def matvec(matrix: Tensor, x: Tensor) -> Tensor:
    """matrix @ x along the last axis of x, for a dense or sparse matrix or a stack of dense ones."""
    if matrix.layout != torch.strided:
        return (matrix @ x.reshape(-1, x.shape[-1]).T).T.reshape(*x.shape[:-1], -1)
    if matrix.ndim > 2:
        return (x.unsqueeze(-2) @ matrix.mT).squeeze(-2)
    return torch.mv(matrix, x) if x.ndim == 1 else x @ matrix.T


def solve_linear(matrix: Tensor, right: Tensor) -> Tensor:
    """matrix^-1 right along the last axis. A singular matrix gives non-finite entries, and no error or host read."""
    if matrix.is_cpu and matrix.ndim > 2 and matrix.shape[-1] > 128:
        # MKL's threaded LU fails on a batch of large matrices.
        return torch.stack([solve_linear(one, side) for one, side in zip(matrix, right, strict=True)])
    return torch.linalg.solve_ex(matrix, right.unsqueeze(-1))[0].squeeze(-1)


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


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Switch off autocast and TF32 or bfloat16 products, whose rounding would pass for convergence."""
    backends: Any = torch.backends
    switches = [backends.cuda.matmul, backends.cudnn.conv, backends.mkldnn.matmul, backends.mkldnn.conv]
    reduced = [(switch, switch.fp32_precision) for switch in switches if switch.fp32_precision in ("tf32", "bf16")]
    with contextlib.ExitStack() as stack:
        for switch, setting in reduced:
            stack.callback(setattr, switch, "fp32_precision", setting)
            switch.fp32_precision = "ieee"
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        yield
