"""Vectors (items, size) that are NumPy arrays on the host, and tensors on a device.

A call of NumPy costs a third of one of torch, which decides the time of a small problem. `xp` names the module that
fits an array, as in the array API standard.
"""

from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

Array: TypeAlias = Any  # np.ndarray | Tensor: mypy cannot follow that all arguments are of the same kind
TINY = 1e-300  # added to a divisor, it turns 0 / 0 into 0


def namespace(values: Array) -> Any:
    if isinstance(values, Tensor):
        return torch
    return np


def largest(values: Array) -> Array:
    if isinstance(values, Tensor):
        return values.amax(-1, keepdim=True)
    return np.maximum.reduce(values, -1, keepdims=True)


def total(values: Array) -> Array:
    if isinstance(values, Tensor):
        return values.sum(-1, keepdim=True)
    return np.add.reduce(values, -1, keepdims=True)


def length(values: Array) -> Array:
    """The Euclidean norm."""
    if isinstance(values, Tensor):
        return torch.linalg.vector_norm(values, dim=-1, keepdim=True)
    if len(values) == 1:
        return np.sqrt(np.add.reduce(values * values, -1, keepdims=True))
    return np.sqrt(np.einsum("...i,...i", values, values)[..., None])  # a reduction over short rows is slower


def median(values: Array) -> Array:
    """The lower one, along the last axis."""
    middle = (values.shape[-1] - 1) // 2
    if not isinstance(values, Tensor):
        return np.partition(values, middle)[..., [middle]]
    if values.is_cpu:
        return values.median(-1, keepdim=True).values
    return values.sort(-1).values[..., middle, None]  # in deterministic mode, CUDA refuses a median along an axis


def copied(values: Array) -> Array:
    if isinstance(values, Tensor):
        return values.clone()
    return values.copy()


def columns(values: Array, places: Array) -> Array:
    """values[:, places], which is slower."""
    if isinstance(values, Tensor):
        return values.index_select(1, places)
    return values.take(places, 1)


def places_of(flags: Array) -> Array:
    """The indices of the true entries of a vector."""
    return namespace(flags).where(flags)[0]


def stack_times(stack: Array, vectors: Array) -> Array:
    """The product of each matrix of a stack (1 or items, rows, size) with its vector."""
    if len(stack) == 1:
        return vectors @ stack[0].T
    return (vectors[:, None] @ stack.swapaxes(1, 2))[:, 0]


def as_numpy(values: Array) -> np.ndarray:
    if isinstance(values, Tensor):
        return values.cpu().numpy()
    return values


def as_tensor(values: Array) -> Tensor:
    if isinstance(values, Tensor):
        return values
    if not values.flags.writeable:
        values = values.copy()
    return torch.from_numpy(values)


def like_array(values: Array, like: Array) -> Array:
    """As an array of the same kind, and on the same device."""
    if isinstance(like, Tensor):
        return as_tensor(values).to(like.device)
    return as_numpy(values)


def cast_array(tensor: Tensor, like: Array) -> Array:
    """In float64, and of the same kind as `like`. It may share the tensor's memory."""
    if isinstance(like, Tensor):
        return tensor.detach().to(like.device).double()
    return tensor.numpy(force=True).astype(np.float64, copy=False)
