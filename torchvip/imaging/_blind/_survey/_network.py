"""The motion network: where a picture is blurred, and where by motion and not by a lens."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from .._trials import ENERGIES, UNet, directional_energies

CELL = 8  # pixels along a side of the cells that it predicts for
GRID = 64  # a picture's sides must be multiples of this
_WIDTHS = (32, 48, 64, 64)


class MotionNetwork(UNet):
    """It sees how much detail each direction holds. Motion empties one direction, and a lens empties all."""

    def __init__(self) -> None:
        super().__init__(ENERGIES + 2, _WIDTHS, 2)

    def forward(self, grey: Tensor) -> Tensor:  # type: ignore[override]
        """For pictures (N, H, W), the logits (N, 2, H / CELL, W / CELL) of blur and of motion."""
        energies = directional_energies(grey)
        level = energies.mean(1, keepdim=True)
        brightness = avg_pool2d(grey[:, None], CELL // 2)
        return super().forward(torch.cat([energies - level, level / 2 + 4, 2 * brightness - 1], 1))
