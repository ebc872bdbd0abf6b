"""The parts that the small networks of the blind estimate are made of."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pixel_unshuffle

_RESIDUAL_GAIN = 0.3  # a new block starts near the identity


class ResidualBlock(nn.Sequential):
    def __init__(self, width: int) -> None:
        last = nn.Conv2d(width, width, 3, padding=1, bias=False)
        last.weight.data.mul_(_RESIDUAL_GAIN)
        super().__init__(nn.Conv2d(width, width, 3, padding=1), nn.ReLU(inplace=True), last)

    def forward(self, features: Tensor) -> Tensor:
        return super().forward(features).add_(features)


def unshuffled(inputs: Tensor) -> Tensor:
    """Maps (N, C, H, W) as (N, 4 C, H / 2, W / 2), in the memory layout in which convolutions are fastest."""
    return pixel_unshuffle(inputs, 2).contiguous(memory_format=torch.channels_last)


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
