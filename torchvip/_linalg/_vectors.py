"""Products and norms along the last axis."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._core import cast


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
        if x.ndim == 1:
            return torch.mv(matrix, x)
        return (matrix @ x.reshape(-1, x.shape[-1]).T).T.reshape(*x.shape[:-1], -1)
    if matrix.ndim > 2:
        return (x.unsqueeze(-2) @ matrix.mT).squeeze(-2)
    return torch.mv(matrix, x) if x.ndim == 1 else x @ matrix.T


def irregular(like: Tensor, count: int) -> Tensor:
    """Fixed vectors (count, n) with entries of either sign and of size 0.5 to 1.5, that no problem is aligned with."""
    draws = torch.rand(
        count, like.shape[-1], generator=torch.Generator().manual_seed(0), dtype=torch.float32, device="cpu"
    )
    return cast(2 * draws - 1 + torch.where(draws < 0.5, -0.5, 0.5), like)


def chosen(mask: Tensor, these: Sequence[Tensor], those: Sequence[Tensor]) -> list[Tensor]:
    """`torch.where` for several pairs."""
    return [torch.where(mask, this, that) for this, that in zip(these, those, strict=True)]
