"""Dense linear systems, in torch and in batches."""

import functools

import numpy as np
import torch
from torch import Tensor

from .._core import Map
from ._arrays import stack_times
from ._limits import LARGEST_BATCHED
from ._square import CONSTRAINT_WEIGHT, ruiz_scale


def solve_linear(matrix: Tensor, right: Tensor) -> Tensor:
    """matrix^-1 right along the last axis. A singular matrix gives non-finite entries, and no error or host read."""
    if matrix.is_cpu and matrix.ndim > 2 and matrix.shape[-1] > LARGEST_BATCHED:
        return torch.stack([solve_linear(one, side) for one, side in zip(matrix, right, strict=True)])
    return torch.linalg.solve_ex(matrix, right.unsqueeze(-1))[0].squeeze(-1)


def lu_solver(block: Tensor, by_rows: bool = False) -> Map:
    """Unless the pivots must be chosen `by_rows`, it factors the transpose, which is already in LAPACK's layout."""
    if block.is_cpu and len(block) > 1 and block.shape[-1] > LARGEST_BATCHED:
        solvers = [lu_solver(one, by_rows) for one in block.split(1)]
        return lambda right: torch.cat([solve(one) for solve, one in zip(solvers, right.split(1), strict=True)])
    if not by_rows:
        block = block.mT
    lu, pivots, _ = torch.linalg.lu_factor_ex(block)
    return lambda right: torch.linalg.lu_solve(lu, pivots, right[..., None], adjoint=not by_rows)[..., 0]


class DenseMatrix:
    """A `SquareMatrix` whose entries are a tensor (1 or items, size, size)."""

    is_pivoted = True

    def __init__(self, entries: Tensor, border: int) -> None:
        self.entries = entries
        self.border = border

    def times(self, w: Tensor) -> Tensor:
        return stack_times(self.entries, w)

    def magnitudes_times(self, w: Tensor) -> Tensor:
        return stack_times(self._magnitudes, w)

    @functools.cached_property
    def _magnitudes(self) -> Tensor:
        return self.entries.abs()

    def diagonal(self) -> Tensor:
        return self.entries.diagonal(dim1=1, dim2=2)

    def transposed(self) -> "DenseMatrix":
        return self._transposed

    @functools.cached_property
    def _transposed(self) -> "DenseMatrix":
        return type(self)(self.entries.mT, self.border)

    def of_items(self, places: Tensor) -> "DenseMatrix":
        if len(self.entries) == 1:
            return self
        return DenseMatrix(self.entries.index_select(0, places), self.border)

    def shifted(self, diagonal: Tensor) -> "DenseMatrix":
        return type(self)(self.entries + torch.diag_embed(diagonal), self.border)

    def dense(self) -> Tensor:
        return self.entries

    def listed(self, item: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        entries = self.entries[item % len(self.entries)].numpy(force=True)
        rows, columns = entries.nonzero()
        return rows, columns, entries[rows, columns]

    def equilibrated(self) -> tuple["DenseMatrix", Tensor]:
        return self._equilibrated

    @functools.cached_property
    def _equilibrated(self) -> tuple["DenseMatrix", Tensor]:
        sizes = torch.maximum(self._magnitudes, self._magnitudes.mT)
        buffer = torch.empty_like(sizes)
        scale = ruiz_scale(lambda d: torch.mul(sizes, d[:, None], out=buffer).amax(-1), torch.ones_like(sizes[:, 0]))
        scaled = torch.mul(self.entries, scale[:, None], out=buffer).mul_(scale[..., None])
        return type(self)(scaled, self.border), scale

    def factor(self, shift: Tensor | None, free: Tensor | None = None) -> Map:
        if free is None:
            assert shift is not None
            block = self.entries.expand(len(shift), -1, -1).clone(memory_format=torch.contiguous_format)
            block.diagonal(dim1=1, dim2=2).add_(shift)
            return lu_solver(block)
        order, weights, block = self._free_block(free)
        if shift is not None:
            block.diagonal(dim1=1, dim2=2).add_(shift.gather(1, order))
        has_exact_rows = shift is None and self.border < free.shape[1]
        if has_exact_rows:
            row_weights = torch.where(order >= self.border, CONSTRAINT_WEIGHT, 1.0).to(block.dtype)
            block.mul_(row_weights[..., None])
            weights = weights * row_weights
        solve = lu_solver(block, by_rows=has_exact_rows)
        return lambda right: torch.zeros_like(right).scatter_(1, order, solve(right.gather(1, order) * weights))

    def _free_block(self, free: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The places of the block's entries, which of them are free, and the block.

        Free entries come first, so all systems have the size of the largest, padded by the identity.
        """
        items, size = free.shape
        width = int(free.sum(1).max())
        order = torch.argsort(~free, dim=1, stable=True)[:, :width]
        is_free = free.gather(1, order).to(self.entries.dtype)
        if len(self.entries) == 1:
            rows = self.entries[0].index_select(0, order.flatten())
        else:
            offsets = size * torch.arange(items, device=free.device)[:, None]
            rows = self.entries.reshape(-1, size).index_select(0, (order + offsets).flatten())
        block = rows.view(items, width, size).gather(2, order[:, None].expand(-1, width, -1))
        if items > 1:
            block.mul_(is_free[..., None]).mul_(is_free[:, None])
            block.diagonal(dim1=1, dim2=2).add_(1 - is_free)
        return order, is_free, block
