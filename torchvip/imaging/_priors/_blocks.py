"""The DCT of overlapping 8 x 8 blocks, as a few shifted tilings."""

import math

import torch
from torch import Tensor

from .._blur import mirror_indices

SIZE = 8
_SPAN = 2 * SIZE  # a product with two blocks at once is three times as fast
# Tilings with no row or column in common. The last four gain a few hundredths of a decibel, so colour, which is three
# times the work, goes without them.
_SHIFTS = ((0, 0), (2, 4), (4, 2), (6, 6), (1, 5), (3, 1), (5, 7), (7, 3))


def dct_matrix(size: int, like: Tensor) -> Tensor:
    index = torch.arange(size, dtype=like.dtype, device=like.device)
    matrix = torch.cos(math.pi / size * torch.outer(index, index + 0.5)) * math.sqrt(2 / size)
    matrix[0] /= math.sqrt(2)
    return matrix


class BlockGrid:
    """The orthonormal DCT of one tiling of a flat padded canvas by square blocks.

    A shifted tiling is a slice of the flat array. Blocks that run over a row's end lie in the padding.
    """

    def __init__(self, row: int, column: int, width: int, like: Tensor) -> None:
        self.row = row
        self.column = column
        self.width = width
        self.down = dct_matrix(SIZE, like)
        self.across = torch.block_diag(self.down, self.down)
        self.across_transposed = self.across.T.contiguous()

    def _part(self, flat: Tensor) -> Tensor:
        start = self.row * self.width + self.column
        return flat[start : start + len(flat) - SIZE * self.width].view(-1, SIZE, self.width)

    def analyse(self, flat: Tensor) -> Tensor:
        part = self._part(flat)
        return torch.bmm(self.down.expand(len(part), -1, -1), part).view(-1, _SPAN) @ self.across_transposed

    def add_synthesis(self, coefficients: Tensor, flat: Tensor) -> None:
        part = self._part(flat)
        part.baddbmm_(self.down.T.expand(len(part), -1, -1), (coefficients @ self.across).view(part.shape))


class BlockFrame:
    """Several shifted tilings of a picture, in an opponent colour basis, mirrored at its frame."""

    def __init__(self, like: Tensor) -> None:
        self.channels, self.height, self.width = like.shape
        tall, self.wide = (_SPAN * math.ceil((side + 2 * SIZE - 1) / _SPAN) for side in like.shape[-2:])
        self.rows = mirror_indices(self.height, SIZE, tall, like.device)
        self.columns = mirror_indices(self.width, SIZE, self.wide, like.device)
        self.colours = dct_matrix(self.channels, like)
        shifts = _SHIFTS if self.channels == 1 else _SHIFTS[:4]
        self.grids = [BlockGrid(row, column, self.wide, like) for row, column in shifts]

    def canvas(self, flat: Tensor) -> Tensor:
        return flat[: -SIZE * self.wide].view(self.channels, -1, self.wide)

    def pad(self, w: Tensor) -> Tensor:
        flat = w.new_empty((self.channels * len(self.rows) + SIZE) * self.wide)
        flat[-SIZE * self.wide :] = 0
        canvas = self.canvas(flat)
        m = SIZE
        band = canvas[:, m : m + self.height]
        band[..., m : m + self.width] = w if self.channels == 1 else torch.tensordot(self.colours, w, 1)
        for strip in (slice(0, m), slice(m + self.width, None)):
            band[..., strip] = band.index_select(-1, self.columns[strip] + m)
        for strip in (slice(0, m), slice(m + self.height, None)):
            canvas[:, strip] = band.index_select(-2, self.rows[strip])
        return flat

    def fold(self, flat: Tensor) -> Tensor:
        """The adjoint of `pad`. It overwrites its argument."""
        canvas = self.canvas(flat)
        m = SIZE
        band = canvas[:, m : m + self.height]
        for strip in (slice(0, m), slice(m + self.height, None)):
            band.index_add_(-2, self.rows[strip], canvas[:, strip].clone())
        for strip in (slice(0, m), slice(m + self.width, None)):
            band.index_add_(-1, self.columns[strip] + m, band[..., strip].clone())
        inside = band[..., m : m + self.width]
        return inside if self.channels == 1 else torch.tensordot(self.colours.T, inside, 1)

    def inside(self, like: Tensor) -> Tensor:
        """One in the picture and zero in the padding."""
        mask = like.new_zeros(len(self.rows), self.wide)
        mask[SIZE : SIZE + self.height, SIZE : SIZE + self.width] = 1
        return mask

    def coverage(self, grid: BlockGrid) -> Tensor:
        """Per coefficient, the share of its block that lies in the picture. Mirrored pixels then count once in all."""
        shares = []
        for places, shift, side in ((self.rows, grid.row, self.height), (self.columns, grid.column, self.width)):
            first = torch.arange(len(places), device=places.device) // SIZE * SIZE + shift - SIZE
            shares.append(((first + SIZE).clamp(0, side) - first.clamp(0, side)) / SIZE)
        return shares[0][:, None] * shares[1]
