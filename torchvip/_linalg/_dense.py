"""Dense linear systems, in torch and in batches."""

from typing import Any

import torch
from torch import Tensor

from .._core import Map
from ._square import CONSTRAINT_WEIGHT, ruiz_scale

LARGEST_BATCHED = 128  # MKL's threaded LU fails on a batch of larger matrices


def solve_linear(matrix: Tensor, right: Tensor) -> Tensor:
    """matrix^-1 right along the last axis. A singular matrix gives non-finite entries, and no error or host read."""
    if matrix.is_cpu and matrix.ndim > 2 and matrix.shape[-1] > LARGEST_BATCHED:
        return torch.stack([solve_linear(one, side) for one, side in zip(matrix, right, strict=True)])
    return torch.linalg.solve_ex(matrix, right.unsqueeze(-1))[0].squeeze(-1)


class DenseMatrix:
    """A `SquareMatrix` (1 or items, size, size), whose rows from `border` on are constraints."""

    xp: Any = torch
    is_pivoted = True

    def __init__(self, entries: Tensor, border: int) -> None:
        self.entries, self.border = entries, border
        self._magnitudes: Tensor | None = None
        self._equilibrated: tuple[DenseMatrix, Tensor] | None = None

    def times(self, w: Tensor) -> Tensor:
        return _times(self.entries, w)

    def magnitudes_times(self, w: Tensor) -> Tensor:
        if self._magnitudes is None:
            self._magnitudes = self.entries.abs()
        return _times(self._magnitudes, w)

    def diagonal(self) -> Tensor:
        return self.entries.diagonal(dim1=1, dim2=2)

    def transposed(self) -> "DenseMatrix":
        return type(self)(self.entries.mT, self.border)

    def of_items(self, chosen: Tensor) -> "DenseMatrix":
        return self if len(self.entries) == 1 else DenseMatrix(self.entries[chosen], self.border)

    def shifted(self, diagonal: Tensor) -> "DenseMatrix":
        return type(self)(self.entries + torch.diag_embed(diagonal), self.border)

    def equilibrated(self) -> tuple["DenseMatrix", Tensor]:
        if self._equilibrated is None:
            sizes = self.entries.abs()
            sizes, room = torch.maximum(sizes, sizes.mT), sizes
            scale = ruiz_scale(lambda d: torch.mul(sizes, d[:, None], out=room).amax(-1), torch.ones_like(sizes[:, 0]))
            self._equilibrated = type(self)((self.entries * scale[:, None]).mul_(scale[..., None]), self.border), scale
        return self._equilibrated

    def factor(self, shift: Tensor | None, free: Tensor | None = None) -> Map:
        if free is None:
            assert shift is not None
            block = self.entries.expand(len(shift), -1, -1).clone(memory_format=torch.contiguous_format)
            block.diagonal(dim1=1, dim2=2).add_(shift)
            return lu_solver(block)
        order, kept, block = self._free_block(free)
        if shift is not None:
            block.diagonal(dim1=1, dim2=2).add_(shift.gather(1, order))
        if shift is None and self.border < free.shape[1]:
            weights = torch.where(order >= self.border, CONSTRAINT_WEIGHT, 1.0).to(block.dtype)
            kept, solve = weights if kept is None else kept * weights, lu_solver(block.mul_(weights[..., None]), True)
        else:
            solve = lu_solver(block)

        def solve_free(right: Tensor) -> Tensor:
            part = right.gather(1, order)
            return torch.zeros_like(right).scatter_(1, order, solve(part if kept is None else part * kept))

        return solve_free

    def _free_block(self, free: Tensor) -> tuple[Tensor, Tensor | None, Tensor]:
        """Free entries come first, so all systems have the size of the largest, padded by the identity."""
        if len(free) == 1:
            places = free[0].nonzero().T
            return (
                places,
                None,
                self.entries[0].index_select(0, places[0]).gather(1, places.expand(places.shape[1], -1))[None],
            )
        (items, size), width = free.shape, int(free.sum(1).max())
        order = torch.argsort(~free, dim=1, stable=True)[:, :width]
        kept, stack = free.gather(1, order).to(self.entries.dtype), self.entries.reshape(-1, size)
        places = order + size * torch.arange(len(self.entries), device=free.device)[:, None]
        block = stack.index_select(0, places.flatten()).view(items, width, size)
        block = block.gather(2, order[:, None].expand(-1, width, -1)).mul_(kept[..., None]).mul_(kept[:, None])
        block.diagonal(dim1=1, dim2=2).add_(1 - kept)
        return order, kept, block


def _times(stack: Tensor, w: Tensor) -> Tensor:
    return (
        torch.mv(stack[0], w[0])[None]
        if len(w) == 1
        else w @ stack[0].T
        if len(stack) == 1
        else (w[:, None] @ stack.mT)[:, 0]
    )


def lu_solver(block: Tensor, by_rows: bool = False) -> Map:
    """Unless the pivots must be chosen `by_rows`, it factors the transpose, which is already in LAPACK's layout."""
    if block.is_cpu and len(block) > 1 and block.shape[-1] > LARGEST_BATCHED:
        solvers = [lu_solver(one, by_rows) for one in block.split(1)]
        return lambda right: torch.cat([solve(one) for solve, one in zip(solvers, right.split(1), strict=True)])
    lu, pivots, _ = torch.linalg.lu_factor_ex(block if by_rows else block.mT)
    return lambda right: torch.linalg.lu_solve(lu, pivots, right[..., None], adjoint=not by_rows)[..., 0]
