"""The parts that the small networks are made of, and their run over a whole picture."""

import itertools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, conv2d, interpolate, max_pool2d, pad, pixel_unshuffle

from ..._core import cast
from .._blur import mirrored

_RESIDUAL_GAIN = 0.3  # a new block starts near the identity

_DIRECTIONS = 8
ENERGIES = 4 * _DIRECTIONS
_FLOOR = 2e-6  # of a squared derivative: about the rounding of 8 bits

_TILE = 896  # pixels along a side, which bounds the memory
_MARGIN = 64
_LEAST_SIDE = 8


class ResidualBlock(nn.Sequential):
    def __init__(self, width: int) -> None:
        last = nn.Conv2d(width, width, 3, padding=1, bias=False)
        last.weight.data.mul_(_RESIDUAL_GAIN)
        super().__init__(nn.Conv2d(width, width, 3, padding=1), nn.ReLU(inplace=True), last)

    def forward(self, features: Tensor) -> Tensor:
        return super().forward(features).add_(features)


def unshuffled(inputs: Tensor) -> Tensor:
    """Maps (N, C, H, W) as (N, 4 C, H / 2, W / 2), in the memory layout in which convolutions are fastest."""
    return pixel_unshuffle(inputs.contiguous(memory_format=torch.channels_last), 2)


def asinh(values: Tensor) -> Tensor:
    """By its formula, which is eight times as fast on a CPU as torch's own. It compresses a network's inputs."""
    sign = torch.ones_like(values).copysign_(values.detach())  # unlike abs, this keeps the slope at zero
    return (values.square() + 1).sqrt().addcmul(sign, values).log() * sign


def zero_initialised(layer: nn.Conv2d) -> nn.Module:
    for weight in layer.parameters():
        nn.init.zeros_(weight)
    return layer


class UNet(nn.Module):
    """Level i has `widths[i]` channels, at 2^-(i + 1) of the input's size. The outputs come from level `last`."""

    def __init__(self, inputs: int, widths: Sequence[int], outputs: int, last: int = 0) -> None:
        super().__init__()
        steps = list(itertools.pairwise(widths))
        self.head = nn.Conv2d(4 * inputs, widths[0], 3, padding=1)
        self.down = nn.ModuleList(nn.Conv2d(upper, lower, 2, 2, bias=False) for upper, lower in steps)
        self.up = nn.ModuleList(nn.ConvTranspose2d(lower, upper, 2, 2, bias=False) for upper, lower in steps[last:])
        self.blocks_down = nn.ModuleList(map(ResidualBlock, widths))
        self.blocks_up = nn.ModuleList(map(ResidualBlock, widths[last:]))
        self.tail = zero_initialised(nn.Conv2d(widths[last], outputs, 3, padding=1))

    def forward(self, inputs: Tensor, side: Tensor | None = None) -> Tensor:
        """`side` is added to the features of level 1."""
        features = self.blocks_down[0](self.head(unshuffled(inputs)))
        skipped: list[Tensor] = []
        for down, block in zip(self.down, self.blocks_down[1:], strict=True):
            skipped.append(features)
            features = down(features)
            if side is not None and len(skipped) == 1:
                features = features + side
            features = block(features)
        features = self.blocks_up[-1](features)
        for up, block in zip(self.up[::-1], self.blocks_up[-2::-1], strict=True):
            features = block(up(features).add_(skipped.pop()))
        return self.tail(features).to(inputs.dtype).contiguous()


def directional_energies(grey: Tensor) -> Tensor:
    """For pictures (N, H, W), logarithms (N, ENERGIES, H / 4, W / 4), from the picture and from a half-size copy."""
    grey = grey[:, None]
    return torch.cat([_log_energies(grey, 4), _log_energies(avg_pool2d(grey, 2), 2)], 1)


def _log_energies(grey: Tensor, cell: int) -> Tensor:
    """The mean squares of the first and the second derivative along each direction."""
    derivatives = conv2d(pad(grey, (1, 1, 1, 1), mode="replicate"), cast(_stencils(grey.dtype), grey))
    return avg_pool2d(derivatives.square_(), cell).add_(_FLOOR).log_()


def _stencils(dtype: torch.dtype) -> Tensor:
    mean, slope, bend = torch.tensor([[1 / 6, 2 / 3, 1 / 6], [-0.5, 0, 0.5], [1, -2, 1]], dtype=dtype, device="cpu")
    stencils = []
    for angle in (math.pi * turn / _DIRECTIONS for turn in range(_DIRECTIONS)):
        down = math.sin(angle)
        across = math.cos(angle)
        stencils.append(down * slope.outer(mean) + across * mean.outer(slope))
        mixed = 2 * down * across * slope.outer(slope)
        stencils.append(down**2 * bend.outer(mean) + mixed + across**2 * mean.outer(bend))
    return torch.stack(stencils)[:, None]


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
