"""Products and norms of tensors, along the last axis."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from .._core import cast

_LARGEST_REMEMBERED = 1000  # entries: for so few, seeding a generator takes longer than all the rest
_PERIOD = 50_021  # a prime, so unlike a grid's strides. A longer probe repeats, or a GPU would wait for the draws


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def norm(a: Tensor) -> Tensor:
    return torch.linalg.vector_norm(a, dim=-1, keepdim=True)


def quotient(top: Tensor | float, bottom: Tensor, otherwise: Tensor | float = 0.0) -> Tensor:
    """top / bottom where bottom is positive."""
    return torch.where(bottom > 0, top / bottom, otherwise)


def matvec(matrix: Tensor, x: Tensor) -> Tensor:
    """matrix @ x along the last axis of x, for a dense or sparse matrix or a stack of dense ones."""
    if matrix.ndim > 2:
        return (x.unsqueeze(-2) @ matrix.mT).squeeze(-2)
    if x.ndim == 1:
        return torch.mv(matrix, x)
    if matrix.layout == torch.strided:
        return x @ matrix.T
    return (matrix @ x.reshape(-1, x.shape[-1]).T).T.reshape(*x.shape[:-1], -1)


def probe_vectors(like: Tensor, count: int) -> Tensor:
    """Fixed vectors (count, n) with entries of either sign and of size 0.5 to 1.5, that no problem is aligned with."""
    size = like.shape[-1]
    if size > _PERIOD:
        period = cast(torch.from_numpy(_remembered_draws(count, _PERIOD)), like)
        return period.repeat(1, math.ceil(size / _PERIOD))[:, :size]
    draws = _remembered_draws(count, size) if size <= _LARGEST_REMEMBERED else _draws(count, size)
    return cast(torch.from_numpy(draws), like)


def _draws(count: int, size: int) -> np.ndarray:
    uniform = np.random.default_rng(0).uniform(-1, 1, (count, size))
    return uniform + np.copysign(0.5, uniform)


_remembered_draws = functools.lru_cache(64)(_draws)
