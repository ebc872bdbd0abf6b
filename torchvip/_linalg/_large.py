"""One large dense matrix, where two kinds of Schur complement save most of the factorising."""

import functools

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import Map
from ._arrays import places_of
from ._dense import DenseMatrix, lu_solver

SMALLEST_LARGE = 300
_MOST_CHANGES = 0.2  # of a factored block's size: bordering it by more costs as much as new factors
_LEAST_PIVOT = 1e-7  # in an equilibrated matrix
_LEAST_DIAGONAL_SHARE = 0.25  # eliminating a smaller diagonal block saves too little


class LargeMatrix(DenseMatrix):
    """A `DenseMatrix` for one item. On the CPU it keeps its last factors, which serve for nearby faces."""

    _last_block: "_FactoredBlock | None" = None

    def factor(self, shift: Tensor | None, free: Tensor | None = None) -> Map:
        if shift is None and free is not None and free.is_cpu:  # on a device, bordering would wait four times
            block = self._last_block
            if block is None or (free[0] != block.free).sum() > _MOST_CHANGES * len(block.places):
                block = _FactoredBlock(self.entries[0], free[0])
                self._last_block = block
            return block.bordered(free[0])
        if free is None and shift is not None and self._diagonal_block is not None:
            return self._with_block_eliminated(shift[0], self._diagonal_block)
        return super().factor(shift, free)

    @functools.cached_property
    def _diagonal_block(self) -> Tensor | None:
        """The longest run of first or last entries whose block is diagonal, as in a game."""
        is_coupled = (self.entries[0] != 0).fill_diagonal_(False)
        is_coupled = is_coupled | is_coupled.T
        size = len(is_coupled)
        first = _uncoupled_run(is_coupled)
        last = _uncoupled_run(is_coupled.flip(0, 1))
        if max(first, last) < _LEAST_DIAGONAL_SHARE * size:
            return None
        places = torch.arange(size, device=is_coupled.device)
        if first >= last:
            return places < first
        return places >= size - last

    def _with_block_eliminated(self, shift: Tensor, block: Tensor) -> Map:
        K = self.entries[0]
        diagonal = self.diagonal()[0] + shift
        is_pivot = block & (diagonal >= _LEAST_PIVOT)
        eliminated = places_of(is_pivot)
        kept = places_of(~is_pivot)
        pivots = diagonal[eliminated]
        kept_rows = K.index_select(0, kept)
        below = _columns(kept_rows, eliminated).div_(pivots)
        beside = _columns(K.index_select(0, eliminated), kept)
        complement = _columns(kept_rows, kept)
        complement.diagonal().add_(shift[kept])
        solve_complement = lu_solver(complement.addmm_(below, beside, alpha=-1)[None])

        def solve(right: Tensor) -> Tensor:
            top = right[0, eliminated]
            bottom = solve_complement((right[0, kept] - below @ top)[None])[0]
            answer = torch.empty_like(right)
            answer[0, kept] = bottom
            answer[0, eliminated] = (top - beside @ bottom) / pivots
            return answer

        return solve


def _uncoupled_run(is_coupled: Tensor) -> int:
    return int((is_coupled.triu(1).any(0).cumsum(0) == 0).sum())


def _columns(matrix: Tensor, places: Tensor) -> Tensor:
    return matrix.gather(1, places.expand(len(matrix), -1))


class _FactoredBlock:
    """The LU factors of the free rows and columns."""

    def __init__(self, K: Tensor, free: Tensor) -> None:
        self.K = K
        self.free = free
        self.places = places_of(free)
        block = _columns(K.index_select(0, self.places), self.places)
        self.lu, self.pivots, _ = torch.linalg.lu_factor_ex(block.T)  # LAPACK's own layout saves a copy

    def _inverse_times(self, right: Tensor) -> Tensor:
        return torch.linalg.lu_solve(self.lu, self.pivots, right, adjoint=True)

    def bordered(self, free: Tensor) -> Map:
        """A solver for other free entries. One that is no longer free is held at zero by a multiplier of its own."""
        K = self.K
        base = self.places
        added = places_of(free & ~self.free)
        dropped = places_of(~free[base])
        unit_rows = K.new_zeros(len(dropped), len(base)).scatter_(1, dropped[:, None], 1)
        border_rows = torch.cat([_columns(K.index_select(0, added), base), unit_rows])
        solved_columns = self._inverse_times(torch.cat([K[base[:, None], added], unit_rows.T], 1))
        corner = pad(K[added[:, None], added], (0, len(dropped), 0, len(dropped)))
        solve_complement = lu_solver((corner - border_rows @ solved_columns)[None])

        def solve(right: Tensor) -> Tensor:
            vector = (right * free)[0]
            inner = self._inverse_times(vector[base, None])[:, 0]
            outer = solve_complement((pad(vector[added], (0, len(dropped))) - border_rows @ inner)[None])[0]
            answer = torch.zeros_like(right)
            answer[0, base] = inner - solved_columns @ outer
            answer[0, added] = outer[: len(added)]
            return answer * free

        return solve
