"""One large dense matrix, where two kinds of Schur complement save most of the factorising."""

import functools

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import Map
from ._dense import DenseMatrix, lu_solver

SMALLEST_LARGE = 300
_MOST_CHANGES = 0.2  # of a factored face's size: bordering it by more costs as much as new factors
_LEAST_PIVOT = 1e-7  # in an equilibrated matrix


class LargeMatrix(DenseMatrix):
    """A `DenseMatrix` for one item."""

    _base: "_Face | None" = None

    def factor(self, shift: Tensor | None, free: Tensor | None = None) -> Map:
        if shift is None and free is not None:
            if self._base is None or (free[0] != self._base.free).sum() > _MOST_CHANGES * len(self._base.places):
                self._base = _Face(self.entries[0], free[0])
            return self._base.solver(free[0])
        if free is None and shift is not None and self._diagonal_block is not None:
            return self._with_block_eliminated(shift[0], self._diagonal_block)
        return super().factor(shift, free)

    @functools.cached_property
    def _diagonal_block(self) -> Tensor | None:
        """The longest run of first or last entries that meet each other only on the diagonal, as in a game."""
        meets = (self.entries[0] != 0).fill_diagonal_(False)
        meets, places = meets | meets.T, torch.arange(len(meets), device=meets.device)
        first, last = (int((part.triu(1).any(0).cumsum(0) == 0).sum()) for part in (meets, meets.flip(0, 1)))
        block = places < first if first >= last else places >= len(places) - last
        return block if 4 * max(first, last) >= len(places) else None

    def _with_block_eliminated(self, shift: Tensor, block: Tensor) -> Map:
        K, diagonal = self.entries[0], self.diagonal()[0] + shift
        is_pivot = block & (diagonal >= _LEAST_PIVOT)
        gone, kept = is_pivot.nonzero()[:, 0], (~is_pivot).nonzero()[:, 0]
        pivots, rows = diagonal[gone], K.index_select(0, kept)
        left, right, rest = (
            _columns(rows, gone).div_(pivots),
            _columns(K.index_select(0, gone), kept),
            _columns(rows, kept),
        )
        rest.diagonal().add_(shift[kept])
        inner = lu_solver(rest.addmm_(left, right, alpha=-1)[None])

        def solve(target: Tensor) -> Tensor:
            answer, own = torch.empty_like(target), target[0, gone]
            answer[0, kept] = found = inner((target[0, kept] - left @ own)[None])[0]
            answer[0, gone] = (own - right @ found) / pivots
            return answer

        return solve


def _columns(matrix: Tensor, places: Tensor) -> Tensor:
    return matrix.gather(1, places.expand(len(matrix), -1))


class _Face:
    """The LU factors of one face, which serve nearby faces too."""

    def __init__(self, K: Tensor, free: Tensor) -> None:
        self.K, self.free, self.places = K, free, free.nonzero()[:, 0]
        block = _columns(K.index_select(0, self.places), self.places)
        self.lu, self.pivots, _ = torch.linalg.lu_factor_ex(block.T)  # LAPACK's own layout saves a copy

    def _inverse(self, columns: Tensor) -> Tensor:
        return torch.linalg.lu_solve(self.lu, self.pivots, columns, adjoint=True)

    def solver(self, free: Tensor) -> Map:
        """An entry that is no longer free is held at zero by a multiplier of its own."""
        K, base = self.K, self.places
        added, dropped = (free & ~self.free).nonzero()[:, 0], (~free)[base].nonzero()[:, 0]
        pins = K.new_zeros(len(dropped), len(base)).scatter_(1, dropped[:, None], 1)
        rows = torch.cat([_columns(K.index_select(0, added), base), pins])
        solved = self._inverse(torch.cat([K[base[:, None], added], pins.T], 1))
        corner = lu_solver((pad(K[added[:, None], added], (0, len(dropped)) * 2) - rows @ solved)[None])

        def solve(target: Tensor) -> Tensor:
            target, answer = (target * free)[0], torch.zeros_like(target)
            inner = self._inverse(target[base, None])[:, 0]
            outer = corner((pad(target[added], (0, len(dropped))) - rows @ inner)[None])[0]
            answer[0, base], answer[0, added] = inner - solved @ outer, outer[: len(added)]
            return answer * free

        return solve
