"""Products and norms along the last axis."""

import torch
from torch import Tensor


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
