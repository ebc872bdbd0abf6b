"""Dense linear systems, in torch and in batches."""

import torch
from torch import Tensor


def solve_linear(matrix: Tensor, right: Tensor) -> Tensor:
    """matrix^-1 right along the last axis. A singular matrix gives non-finite entries, and no error or host read."""
    if matrix.is_cpu and matrix.ndim > 2 and matrix.shape[-1] > 128:
        # MKL's threaded LU fails on a batch of large matrices.
        return torch.stack([solve_linear(one, side) for one, side in zip(matrix, right, strict=True)])
    return torch.linalg.solve_ex(matrix, right.unsqueeze(-1))[0].squeeze(-1)
