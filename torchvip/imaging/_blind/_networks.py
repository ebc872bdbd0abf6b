"""Two small networks that look at a trial restoration. `scripts/train_blind.py` trains them."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pixel_shuffle, pixel_unshuffle


class _Block(nn.Sequential):
    def __init__(self, width: int) -> None:
        last = nn.Conv2d(width, width, 3, padding=1, bias=False)
        last.weight.data.mul_(0.3)
        super().__init__(nn.Conv2d(width, width, 3, padding=1), nn.ReLU(inplace=True), last)

    def forward(self, features: Tensor) -> Tensor:
        return super().forward(features).add_(features)


def _halved(inputs: Tensor) -> Tensor:
    return pixel_unshuffle(inputs[None], 2).contiguous(memory_format=torch.channels_last)


def _silent(layer: nn.Conv2d) -> nn.Module:
    for weight in layer.parameters():
        nn.init.zeros_(weight)
    return layer


class EdgeNetwork(nn.Module):
    """A U-Net that sharpens and picks the edges to fit a kernel to."""

    def __init__(self) -> None:
        super().__init__()
        fine, middle, coarse = 32, 64, 80
        self.head = nn.Conv2d(4 * 9, fine, 3, padding=1)
        self.blocks = nn.ModuleList(map(_Block, (fine, middle, coarse, fine)))
        steps = ((fine, middle), (middle, coarse))
        self.down = nn.ModuleList(nn.Conv2d(upper, lower, 2, 2, bias=False) for upper, lower in steps)
        self.up = nn.ModuleList(nn.ConvTranspose2d(lower, upper, 2, 2, bias=False) for upper, lower in steps)
        self.tail = _silent(nn.Conv2d(fine, 4 * 3, 3, padding=1))

    def forward(self, inputs: Tensor) -> Tensor:
        """Three maps from nine."""
        fine = self.blocks[0](self.head(_halved(inputs)))
        middle = self.blocks[1](self.down[0](fine))
        middle = self.up[1](self.blocks[2](self.down[1](middle))).add_(middle)
        fine = self.blocks[3](self.up[0](middle).add_(fine))
        return pixel_shuffle(self.tail(fine).contiguous(), 2)[0]


class ToneNetwork(nn.Module):
    """Tells a scene's slopes from the ripples that a wrong tone curve leaves."""

    def __init__(self) -> None:
        super().__init__()
        fine, coarse = 24, 48
        self.head = nn.Conv2d(4 * 8, fine, 3, padding=1)
        self.blocks = nn.ModuleList(map(_Block, (fine, coarse)))
        self.down, self.up = nn.Conv2d(fine, coarse, 2, 2, bias=False), nn.ConvTranspose2d(coarse, fine, 2, 2)
        self.tail = _silent(nn.Conv2d(fine, 4 * 4, 3, padding=1))

    def forward(self, inputs: Tensor) -> Tensor:
        """Four maps from eight."""
        fine = self.blocks[0](self.head(_halved(inputs)))
        fine = self.up(self.blocks[1](self.down(fine))).add_(fine)
        return pixel_shuffle(self.tail(fine).contiguous(), 2)[0]
