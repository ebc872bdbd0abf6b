"""Overlapping tiles whose weights add up to one."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._blur import fast_size

_LEAST_CORE = 32  # pixels
_GRID_FADE = 0.5  # of a cell: a longer fade would follow the kernels better, but restore each pixel more often
_BLEND = 8  # neighbours cross-fade over this many pixels


class Span(NamedTuple):
    """Along one axis: the pixels that a tile reads, and those that it writes. Both may wrap around."""

    read: range
    write: range
    fades_in: bool
    fades_out: bool
    fade: int = _BLEND

    def weights(self, like: Tensor) -> Tensor:
        place = torch.arange(len(self.write), dtype=like.dtype, device=like.device) + 0.5
        rise = (place / self.fade).clamp_max(1)
        fall = (place.flip(0) / self.fade).clamp_max(1)
        return (rise if self.fades_in else torch.ones_like(place)) * (fall if self.fades_out else 1)


class Tile(NamedTuple):
    rows: Span
    columns: Span

    def cut(self, image: Tensor) -> Tensor:
        for axis, span in zip((-2, -1), self, strict=True):
            start = span.read.start
            stop = span.read.stop
            side = image.shape[axis]
            if start >= 0 and stop <= side:
                image = image.narrow(axis, start, stop - start)
            else:
                image = image.index_select(axis, torch.arange(start, stop, device=image.device) % side)
        return image

    def seams(self, shape: tuple[int, ...]) -> tuple[list[int], ...]:
        """The rows and columns of the tile at which the picture starts again."""
        reads = (span.read for span in self)
        return tuple([i for i in range(1, len(r)) if r[i] % side == 0] for r, side in zip(reads, shape, strict=True))

    def add_to(self, total: Tensor, restored: Tensor) -> None:
        own = [slice(span.write.start - span.read.start, span.write.stop - span.read.start) for span in self]
        weights = torch.outer(self.rows.weights(restored), self.columns.weights(restored))
        place = [slice(span.write.start, span.write.stop) for span in self]
        total[:, place[0], place[1]] += (restored[:, own[0], own[1]] * weights).to(total.device)


def tiles(
    shape: tuple[int, ...],
    kernel_shape: tuple[int, ...],
    size: int,
    periodic: bool,
    margin: int,
    is_tight: bool = False,
) -> list[Tile]:
    """Tiles whose canvases have sides of about `size`, or more if the kernel needs it.

    `is_tight` accepts tiles that are mostly overlap, for a device that has no memory for better ones.
    """
    axes = [
        _spans(side, reach, size, periodic, reach // 2 + margin, is_tight)
        for side, reach in zip(shape, kernel_shape, strict=True)
    ]
    return list(itertools.starmap(Tile, itertools.product(*axes)))


def grid_tiles(shape: Sequence[int], counts: Sequence[int], margins: Sequence[int]) -> list[Tile]:
    """One tile for each cell of an even grid, row by row. They fade into each other over a good part of a cell."""
    axes = []
    for side, count, margin in zip(shape, counts, margins, strict=True):
        fade = max(2 * int(_GRID_FADE * side / count / 2), 1)
        cuts = [side * i // count for i in range(count + 1)]
        axes.append([_span(low, high, side, margin, False, fade) for low, high in itertools.pairwise(cuts)])
    return list(itertools.starmap(Tile, itertools.product(*axes)))


def even_tiles(shape: Sequence[int], size: int, margin: int) -> list[Tile]:
    """Tiles of equal size, which write at most `size` pixels along a side."""
    axes = []
    for side in shape:
        count = math.ceil(side / size)
        cuts = [side * i // count for i in range(count + 1)]
        axes.append([_span(low, high, side, margin, False, _BLEND) for low, high in itertools.pairwise(cuts)])
    return list(itertools.starmap(Tile, itertools.product(*axes)))


def _spans(side: int, reach: int, size: int, periodic: bool, margin: int, is_tight: bool) -> list[Span]:
    overhead = 2 * margin + _BLEND + reach
    # Full tiles first, since a canvas of any other size is padded. The last one takes the rest.
    least_side = overhead + _LEAST_CORE if is_tight else 3 * overhead
    core = fast_size(max(size, least_side)) - overhead
    cuts = [0, *range(core + margin, side - margin, core), side]
    return [_span(low, high, side, margin, periodic, _BLEND) for low, high in itertools.pairwise(cuts)]


def _span(low: int, high: int, side: int, margin: int, periodic: bool, fade: int) -> Span:
    write = range(max(low - fade // 2, 0), min(high + fade // 2, side))
    read = range(write.start - margin, write.stop + margin)
    if not periodic:
        read = range(max(read.start, 0), min(read.stop, side))
    return Span(read, write, low > 0 and fade > 1, high < side and fade > 1, fade)
