"""The patches that a blur is refined on: the most detailed one of each zone of the frame."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ..._blur import fast_size
from ..._model import ToneCurve
from .._trials import TOE, Level, Pyramid

_LEAST_CANVAS = 96  # pixels along a side
_KERNELS_PER_CANVAS = 3.3  # along a side: with fewer, too little of a patch lies clear of its rim
_LEAST_ENERGY = 0.03  # of the best patch's: an emptier one holds only noise


class Patches(NamedTuple):
    level: Level
    places: Tensor  # (N, 2): the row and column of each patch's centre of detail


def patches_of(pyramid: Pyramid, scale: float, kernel_side: int, pixels: int) -> Patches:
    """Patches whose canvases hold about so many pixels."""
    layers = pyramid.reduced(scale)
    canvas = fast_size(max(_LEAST_CANVAS, round(_KERNELS_PER_CANVAS * kernel_side)))
    sides = [min(canvas - kernel_side, side) for side in layers.shape[1:]]
    detail = _detail(layers, pyramid.gamma)
    strides = [max(side // 4, 1) for side in sides]
    scores = avg_pool2d(detail[None], sides, strides)[0].cpu()
    zones = _zone_counts(layers.shape[1:], sides, pixels / canvas**2)
    energies = avg_pool2d(detail[None].square(), sides, strides)[0].cpu()
    windows = []
    for row, column in _best_of_each_zone(scores, zones):
        if energies[row, column] < _LEAST_ENERGY * energies.flatten()[scores.argmax()]:
            continue
        top = row * strides[0]
        left = column * strides[1]
        windows.append((slice(top, top + sides[0]), slice(left, left + sides[1])))
    light, clipped = torch.stack([layers[:, *window] for window in windows], 1)
    places = torch.stack([_centre_of_detail(detail, window) for window in windows])
    return Patches(Level(light, clipped, pyramid.gamma, pyramid.noise * scale), places)


def _detail(layers: Tensor, gamma: float) -> Tensor:
    """The size of the slopes, where the picture is not clipped."""
    shown = ToneCurve(gamma, TOE).values(layers[0])
    down = shown.diff(dim=0, append=shown[-1:])
    across = shown.diff(dim=1, append=shown[:, -1:])
    return torch.hypot(down, across) * (1 - layers[1]) + 1e-6


def _zone_counts(shape: torch.Size, sides: list[int], most: float) -> list[int]:
    counts = [length / side for length, side in zip(shape, sides, strict=True)]
    shrink = min(math.sqrt(most / math.prod(counts)), 1.2)  # a little overlap makes use of the patches' rims
    return [max(round(count * shrink), 1) for count in counts]


def _best_of_each_zone(scores: Tensor, zones: list[int]) -> list[tuple[int, int]]:
    best = []
    for rows in torch.arange(scores.shape[0], device="cpu").tensor_split(min(zones[0], scores.shape[0])):
        for columns in torch.arange(scores.shape[1], device="cpu").tensor_split(min(zones[1], scores.shape[1])):
            row, column = divmod(int(scores[rows[:, None], columns].argmax()), len(columns))
            best.append((int(rows[row]), int(columns[column])))
    return best


def _centre_of_detail(detail: Tensor, window: tuple[slice, slice]) -> Tensor:
    energy = detail[window].square()
    rows, columns = (torch.arange(part.start, part.stop, dtype=detail.dtype, device=detail.device) for part in window)
    return torch.stack([energy.sum(1) @ rows, energy.sum(0) @ columns]) / energy.sum()
