"""The gain network: region by region, where a picture is blurred, and whether a restoration is better than it."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d

from .._trials import ENERGIES, UNet, directional_energies, zero_initialised

CELL = 4  # pixels along a side of the cells that it predicts for
GRID = 32  # a picture's sides must be multiples of this
_WIDTHS = (24, 48, 64, 80, 96)
_INPUTS = 8
_SLOPE_UNIT = 0.02  # slopes are compressed above this, so that faint ripples show beside strong edges
_LEAST_CHANGE = 1e-4  # squared: 40 dB


class Prediction(NamedTuple):
    """Maps (N, H / CELL, W / CELL). The errors are logarithms of mean squared distances from the sharp scene."""

    weight: Tensor  # logit of the result's share in the best blend with the input
    input_error: Tensor
    result_error: Tensor
    blend_error: Tensor
    blurred: Tensor  # logit


class GainNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.body = UNet(_INPUTS, _WIDTHS, len(Prediction._fields), last=1)
        self.side = zero_initialised(nn.Conv2d(2 * ENERGIES + 2, _WIDTHS[1], 1))

    def forward(self, picture: Tensor, result: Tensor, kernel_spread: Tensor) -> Tensor:
        """The fields of `Prediction` along axis 1, for grey pictures (N, H, W) and their kernels' spreads (N,)."""
        change = result - picture
        size = kernel_spread.log1p()[:, None, None].expand_as(picture)
        is_white = (picture > 0.97).to(picture.dtype)
        maps = [*_slopes(picture), 2 * picture - 1, *_slopes(result), (change / _SLOPE_UNIT).asinh(), size, is_white]
        before = directional_energies(picture)
        level = before.mean(1, keepdim=True)
        log_change = (avg_pool2d(change[:, None].square(), CELL) + _LEAST_CHANGE).log()
        energies = [before - level, directional_energies(result) - before, level / 2 + 4, log_change / 2 + 3.5]
        outputs = self.body(torch.stack(maps, 1), self.side(torch.cat(energies, 1)))
        # The input's error is the change itself if the result is right, and the result's is if the input is.
        is_error = outputs.new_tensor([name.endswith("error") for name in Prediction._fields])
        return outputs + is_error[:, None, None] * log_change


def _slopes(grey: Tensor) -> list[Tensor]:
    down = grey.diff(dim=-2, append=grey[..., -1:, :])
    across = grey.diff(dim=-1, append=grey[..., -1:])
    return [(down / _SLOPE_UNIT).asinh(), (across / _SLOPE_UNIT).asinh()]
