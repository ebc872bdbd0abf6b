"""The learned prior's network: a small U-Net that remembers its last pass."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, pad, pixel_shuffle, pixel_unshuffle

PASSES = 4
GRID = 8  # a picture's sides must be multiples of this
_FINE = 48  # channels at half the picture's size
_MIDDLE = 80  # at a quarter
_COARSE = 112  # at an eighth
_CONDITIONS = 6
_HINTS = 7
_PLANNER_WIDTH = 64
_BLOCKS = (_FINE, _MIDDLE, _COARSE, _FINE)


class Plan(NamedTuple):
    """What the conditions say about each pass, before any pixel is looked at."""

    stiffness: Tensor  # (N, PASSES + 1, 2, 2): logarithms of each solve's two weights, for brightness and for colour
    shifts: Tensor  # (N, PASSES, channels of all blocks, 1, 1)
    gains: Tensor  # (N, PASSES, channels of the memory, 1, 1)


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = (nn.Conv2d(width, width, 3, padding=1, bias=False) for _ in range(2))
        self.second.weight.data.mul_(0.3)

    def forward(self, features: Tensor, shift: Tensor) -> Tensor:
        return self.second(self.first(features).add_(shift).relu_()).add_(features)


class Network(nn.Module):
    """From an estimate and hints about its errors, to a correction and a trust in each observed pixel."""

    def __init__(self) -> None:
        super().__init__()
        outputs = (PASSES + 1) * 4 + PASSES * (sum(_BLOCKS) + _FINE)
        last = nn.Linear(_PLANNER_WIDTH, outputs)
        self.planner = nn.Sequential(nn.Linear(_CONDITIONS, _PLANNER_WIDTH), nn.SiLU(), last)
        self.head = nn.Conv2d(3 + _HINTS, _FINE, 6, 2, bias=False)
        self.blocks = nn.ModuleList(map(_Block, _BLOCKS))
        steps = ((_FINE, _MIDDLE), (_MIDDLE, _COARSE))
        self.down = nn.ModuleList(nn.Conv2d(upper, lower, 2, 2, bias=False) for upper, lower in steps)
        self.up = nn.ModuleList(nn.ConvTranspose2d(lower, upper, 2, 2, bias=False) for upper, lower in steps)
        self.tail = nn.Conv2d(_FINE, 4 * 4, 3, padding=1, bias=False)
        for silent in (last.weight, last.bias, self.tail.weight):
            nn.init.zeros_(silent)

    def plan(self, conditions: Tensor) -> Plan:
        sizes = [(PASSES + 1) * 4, PASSES * sum(_BLOCKS), PASSES * _FINE]
        stiffness, shifts, gains = self.planner(conditions).split(sizes, 1)
        by_pass = (len(conditions), PASSES, -1, 1, 1)
        return Plan(stiffness.reshape(-1, PASSES + 1, 2, 2), shifts.reshape(by_pass), gains.reshape(by_pass))

    def forward(self, inputs: Tensor, memory: Tensor | None, plan: Plan, turn: int) -> tuple[Tensor, Tensor]:
        """Three channels of correction and one of trust, and the memory for the next pass."""
        # Filters of sum zero cannot see the estimate's offset.
        of_estimate, of_hints = self.head.weight.split([3, _HINTS], 1)
        filters = torch.cat([of_estimate - of_estimate.mean((2, 3), keepdim=True), of_hints], 1)
        # The head's stride of two runs three times as fast on unshuffled pixels.
        padded = pixel_unshuffle(pad(inputs, (2, 2, 2, 2), mode="replicate"), 2)
        fine = conv2d(padded.contiguous(memory_format=torch.channels_last), pixel_unshuffle(filters.contiguous(), 2))
        shifts = plan.shifts[:, turn].split(list(_BLOCKS), 1)
        if memory is not None:
            fine = fine.addcmul_(memory, 0.3 + plan.gains[:, turn])
        fine = self.blocks[0](fine, shifts[0])
        middle = self.blocks[1](self.down[0](fine), shifts[1])
        coarse = self.blocks[2](self.down[1](middle), shifts[2])
        fine = self.blocks[3](self.up[0](self.up[1](coarse).add_(middle)).add_(fine), shifts[3])
        return pixel_shuffle(self.tail(fine).contiguous(), 2), fine
