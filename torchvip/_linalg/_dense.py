"""Dense linear systems, in torch and in batches."""

import functools

import numpy as np
import torch
from torch import Tensor

from .._core import Map
from ._arrays import places_of, stack_times
from ._limits import LARGEST_BATCHED, LARGEST_UNBLOCKED
from ._square import CONSTRAINT_WEIGHT, ruiz_scale

_LEAST_PIVOT = 1e-7  # in an equilibrated matrix
_LEAST_DIAGONAL_SHARE = 0.25  # eliminating a smaller diagonal block saves too little


def solve_linear(matrix: Tensor, right: Tensor) -> Tensor:
    """matrix^-1 right along the last axis. A singular matrix gives non-finite entries, and no error or host read."""
    if matrix.is_cpu and matrix.ndim > 2 and matrix.shape[-1] > LARGEST_BATCHED:
        return torch.stack([solve_linear(one, side) for one, side in zip(matrix, right, strict=True)])
    return torch.linalg.solve_ex(matrix, right.unsqueeze(-1))[0].squeeze(-1)


def lu_solver(block: Tensor, by_rows: bool = False) -> Map:
    """Unless the pivots must be chosen `by_rows`, it factors the transpose, which is already in LAPACK's layout."""
    if block.is_cpu and len(block) > 1 and block.shape[-1] > LARGEST_BATCHED:
        return _item_by_item([lu_solver(one, by_rows) for one in block.split(1)])
    if not by_rows:
        block = block.mT
    lu, pivots, _ = torch.linalg.lu_factor_ex(block)
    return lambda right: torch.linalg.lu_solve(lu, pivots, right[..., None], adjoint=not by_rows)[..., 0]


def _block(entries: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Of each matrix of a stack."""
    if entries.is_cpu:  # NumPy picks columns four times as fast
        return torch.from_numpy(entries.numpy().take(rows.numpy(), 1).take(columns.numpy(), 2))
    return entries.index_select(1, rows).index_select(2, columns)


def _item_by_item(solvers: list[Map]) -> Map:
    return lambda right: torch.cat([solve(one) for solve, one in zip(solvers, right.split(1), strict=True)])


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
        return DenseMatrix(self.entries.mT, self.border)

    def of_items(self, places: Tensor) -> "DenseMatrix":
        if len(self.entries) == 1:
            return self
        return DenseMatrix(self.entries.index_select(0, places), self.border)

    def shifted(self, diagonal: Tensor) -> "DenseMatrix":
        return DenseMatrix(self.entries + torch.diag_embed(diagonal), self.border)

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
        return DenseMatrix(scaled, self.border), scale

    def eliminated(self, is_kept: Tensor, c: Tensor) -> tuple["DenseMatrix", Tensor]:
        """The Schur complement and its constants: K w + c on the kept entries, where it is zero on the others."""
        kept = places_of(is_kept)
        others = places_of(~is_kept)
        K = self.entries
        weights = torch.linalg.solve_ex(_block(K, others, others), _block(K, kept, others), left=False)[0]
        complement = _block(K, kept, kept) - weights @ _block(K, others, kept)
        return DenseMatrix(complement, len(kept)), c[:, kept] - c[:, others] @ weights[0].T

    def factor(self, shift: Tensor | None, free: Tensor | None = None) -> Map:
        if free is not None and free.is_cpu and len(free) > 1 and free.shape[1] > LARGEST_BATCHED:
            # They are factored one by one anyway, so none needs padding.
            solvers = [
                DenseMatrix(self.entries[item % len(self.entries), None], self.border).factor(
                    None if shift is None else shift[item, None], free[item, None]
                )
                for item in range(len(free))
            ]
            return _item_by_item(solvers)
        if free is None:
            assert shift is not None
            if len(shift) == 1 and shift.shape[1] > LARGEST_UNBLOCKED and self._diagonal_block is not None:
                return self._with_block_eliminated(shift[0], self._diagonal_block)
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

    @functools.cached_property
    def _diagonal_block(self) -> Tensor | None:
        """The first entries, if their block is diagonal and large, as one player's is in a game."""
        is_coupled = (self.entries[0] != 0).fill_diagonal_(False)
        is_in_block = (is_coupled | is_coupled.T).triu(1).any(0).cumsum(0) == 0
        return is_in_block if is_in_block.sum() >= _LEAST_DIAGONAL_SHARE * len(is_in_block) else None

    def _with_block_eliminated(self, shift: Tensor, block: Tensor) -> Map:
        diagonal = self.diagonal()[0] + shift
        is_pivot = block & (diagonal >= _LEAST_PIVOT)
        pivots = places_of(is_pivot)
        kept = places_of(~is_pivot)
        below = _block(self.entries, kept, pivots)[0] / diagonal[pivots]
        beside = _block(self.entries, pivots, kept)[0]
        complement = _block(self.entries, kept, kept)[0]
        complement.diagonal().add_(shift[kept])
        solve_complement = lu_solver(complement.addmm_(below, beside, alpha=-1)[None])

        def solve(right: Tensor) -> Tensor:
            top = right[:, pivots]
            answer = torch.empty_like(right)
            answer[:, kept] = solve_complement(right[:, kept] - top @ below.T)
            answer[:, pivots] = (top - answer[:, kept] @ beside.T) / diagonal[pivots]
            return answer

        return solve

    def _free_block(self, free: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The places of the block's entries, which of them are free, and the block.

        Free entries come first, so all systems have the size of the largest, padded by the identity.
        """
        items, size = free.shape
        width = int(free.sum(1).max())
        order = torch.argsort(~free, dim=1, stable=True)[:, :width]
        is_free = free.gather(1, order).to(self.entries.dtype)
        if items == 1:
            return order, is_free, _block(self.entries, order[0], order[0])
        if len(self.entries) == 1:
            rows = self.entries[0].index_select(0, order.flatten())
        else:
            offsets = size * torch.arange(items, device=free.device)[:, None]
            rows = self.entries.reshape(-1, size).index_select(0, (order + offsets).flatten())
        block = rows.view(items, width, size).gather(2, order[:, None].expand(-1, width, -1))
        block.mul_(is_free[..., None]).mul_(is_free[:, None])
        block.diagonal(dim1=1, dim2=2).add_(1 - is_free)
        return order, is_free, block
