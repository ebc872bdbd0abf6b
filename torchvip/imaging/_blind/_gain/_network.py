"""The gain network: region by region, where a picture is blurred, and whether a restoration is better than it."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._trials import UNet

CELL = 4  # pixels along a side of the cells that it predicts for
GRID = 32  # a picture's sides must be multiples of this
_WIDTHS = (24, 48, 64, 80, 96)
_INPUTS = 9
_SLOPE_UNIT = 0.02  # slopes are compressed above this, so that faint ripples show beside strong edges
_USUAL_LOG_ERROR = -7.0


class Prediction(NamedTuple):
    """Maps (N, H / CELL, W / CELL). The errors are logarithms of mean squared distances from the sharp scene."""

    weight: Tensor  # logit of the result's share in the best blend with the input
    input_error: Tensor
    result_error: Tensor
    blend_error: Tensor
    blurred: Tensor  # logit
    moved: Tensor  # logit that the blur is motion, and not a lens's


class GainNetwork(UNet):
    def __init__(self) -> None:
        super().__init__(_INPUTS, _WIDTHS, len(Prediction._fields), last=1)

    def forward(self, inputs: Tensor) -> Tensor:
        offsets = inputs.new_tensor([0, _USUAL_LOG_ERROR, _USUAL_LOG_ERROR, _USUAL_LOG_ERROR, 0, 0])
        return super().forward(inputs) + offsets[:, None, None]


def inputs_for(picture: Tensor, result: Tensor, kernel_spread: Tensor) -> Tensor:
    """For grey pictures (N, H, W), their restorations, and their kernels' radii of gyration (N,).

    A spread of zero says that there is no restoration yet. Only `blurred` and `moved` mean something then.
    """
    has_result = (kernel_spread > 0).to(picture.dtype)[:, None, None].expand_as(picture)
    size = kernel_spread.log1p()[:, None, None].expand_as(picture)
    change = ((result - picture) / _SLOPE_UNIT).asinh()
    of_result = [*_slopes(result), change]
    maps = [*_slopes(picture), 2 * picture - 1, *(has_result * one for one in of_result)]
    return torch.stack([*maps, has_result, size, (picture > 0.97).to(picture.dtype)], 1)


def _slopes(grey: Tensor) -> list[Tensor]:
    down = grey.diff(dim=-2, append=grey[..., -1:, :])
    across = grey.diff(dim=-1, append=grey[..., -1:])
    return [(down / _SLOPE_UNIT).asinh(), (across / _SLOPE_UNIT).asinh()]
