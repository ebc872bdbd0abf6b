"""What the gain network says of a whole picture, and of a restoration of it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, max_pool2d

from ..._blur import mirrored
from ..._weights import trained
from ._network import CELL, GRID, GainNetwork, Prediction, inputs_for

_LARGEST_SPREAD = 9.0  # pixels: a picture with a longer blur is reduced, since training met few of those
_TILE = 896  # pixels along a side, which bounds the memory
_MARGIN = 64
_SNAP = 0.12  # a weight this near zero or one is taken as such, so that a still ground stays exactly as it was
_SPECK_REACH = 4  # cells
_DECIBELS = 10 / math.log(10)


class Assessment(NamedTuple):
    """The maps have one entry for each cell of the picture. The gains are predicted ones, in dB over the input."""

    weight: Tensor  # the result's share in the best blend with the input
    blurred: Tensor  # the probability that the cell has the kernel's blur
    gain: float  # of the result as it is
    blended_gain: float


def assessed(picture: Tensor, result: Tensor, kernel_spread: float, device: torch.device) -> Assessment:
    """For a picture (C, H, W), its restoration, and the kernel's radius of gyration."""
    scale = min(_LARGEST_SPREAD / max(kernel_spread, 1e-3), 1)
    greys = _reduced(torch.stack([picture.mean(0), result.mean(0)]), scale)
    prediction = _predicted(greys, max(scale * kernel_spread, 1e-3), device)
    errors = (prediction.input_error, prediction.result_error, prediction.blend_error)
    of_input, of_result, of_blend = (_DECIBELS * float(error.logsumexp((0, 1))) for error in errors)
    weight = ((prediction.weight.sigmoid() - _SNAP) / (1 - 2 * _SNAP)).clamp(0, 1)
    return Assessment(weight, prediction.blurred.sigmoid(), of_input - of_result, of_input - of_blend)


def blur_maps(picture: Tensor, scale: float, device: torch.device) -> tuple[Tensor, Tensor]:
    """For each cell of the picture at this scale, the probabilities that it is blurred, and blurred by motion."""
    grey = _reduced(picture.mean(0, keepdim=True), scale)
    prediction = _predicted(grey.expand(2, -1, -1), 0.0, device)
    return prediction.blurred.sigmoid(), prediction.moved.sigmoid()


def outline_of(probability: Tensor) -> Tensor:
    """One in the likely cells, but for those in specks and thin lines, and zero elsewhere."""
    side = 2 * _SPECK_REACH + 1
    eroded = -max_pool2d(-probability[None], side, 1, _SPECK_REACH)
    return (max_pool2d(eroded, side, 1, _SPECK_REACH)[0] > 0.5).to(probability.dtype)


def detail_map(picture: Tensor, shape: torch.Size) -> Tensor:
    """The mean size of the slopes in each cell of a map of this shape."""
    grey = _reduced(picture.mean(0, keepdim=True), CELL * shape[0] / picture.shape[1])
    slopes = grey.diff(dim=1)[:, :, 1:].abs() + grey.diff(dim=2)[:, 1:].abs()
    return interpolate(avg_pool2d(slopes, 2)[None], size=shape, mode="area")[0, 0].cpu()


def _reduced(greys: Tensor, scale: float) -> Tensor:
    if scale >= 1:
        return greys
    shape = [max(round(side * scale), CELL) for side in greys.shape[1:]]
    return interpolate(greys[None], size=shape, mode="bilinear", antialias=True)[0]


def _predicted(greys: Tensor, kernel_spread: float, device: torch.device) -> Prediction:
    """The maps for the pair (2, H, W), on the host."""
    height, width = greys.shape[1:]
    bands = []
    for top in range(0, height, _TILE):
        tiles = [_of_tile(greys, top, left, kernel_spread, device) for left in range(0, width, _TILE)]
        bands.append(torch.cat(tiles, 2))
    return Prediction(*torch.cat(bands, 1))


def _of_tile(greys: Tensor, top: int, left: int, kernel_spread: float, device: torch.device) -> Tensor:
    above = min(top, _MARGIN)
    before = min(left, _MARGIN)
    tile = greys[:, top - above : top + _TILE + _MARGIN, left - before : left + _TILE + _MARGIN].to(device)
    padded = mirrored(tile, 0, 0, [GRID * math.ceil(side / GRID) for side in tile.shape[1:]])
    network = trained(GainNetwork, "gain.npz", tile)
    maps = network(inputs_for(padded[:1], padded[1:], tile.new_full((1,), kernel_spread)))[0]
    rows = math.ceil(min(tile.shape[1] - above, _TILE) / CELL)
    columns = math.ceil(min(tile.shape[2] - before, _TILE) / CELL)
    return maps[:, above // CELL :, before // CELL :][:, :rows, :columns].cpu()
