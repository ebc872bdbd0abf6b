"""Maps with one entry for each cell of a picture."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import interpolate, max_pool2d

from ..._blur import mirrored

_TILE = 896  # pixels along a side, which bounds the memory
_MARGIN = 64
_LEAST_SIDE = 8


def reduced(greys: Tensor, scale: float) -> Tensor:
    if scale >= 1:
        return greys
    shape = [max(round(side * scale), _LEAST_SIDE) for side in greys.shape[1:]]
    return interpolate(greys[None], size=shape, mode="bilinear", antialias=True)[0]


def mapped(network: Callable[[Tensor], Tensor], greys: Tensor, cell: int, grid: int, device: torch.device) -> Tensor:
    """A network's maps of pictures (C, H, W), tile by tile, on the host. Its sides are multiples of `grid`."""

    def of_tile(top: int, left: int) -> Tensor:
        above = min(top, _MARGIN)
        before = min(left, _MARGIN)
        tile = greys[:, top - above : top + _TILE + _MARGIN, left - before : left + _TILE + _MARGIN].to(device)
        maps = network(mirrored(tile, 0, 0, [grid * math.ceil(side / grid) for side in tile.shape[1:]]))
        rows = math.ceil(min(tile.shape[1] - above, _TILE) / cell)
        columns = math.ceil(min(tile.shape[2] - before, _TILE) / cell)
        return maps[:, above // cell :, before // cell :][:, :rows, :columns].cpu()

    height, width = greys.shape[1:]
    bands = [torch.cat([of_tile(top, left) for left in range(0, width, _TILE)], 2) for top in range(0, height, _TILE)]
    return torch.cat(bands, 1)


def outline_of(probability: Tensor, reach: int) -> Tensor:
    """One in the likely cells, but for specks and lines that are narrower than 2 reach + 1 cells. Zero elsewhere."""
    side = 2 * reach + 1
    eroded = -max_pool2d(-probability[None], side, 1, reach)
    return (max_pool2d(eroded, side, 1, reach)[0] > 0.5).to(probability.dtype)
