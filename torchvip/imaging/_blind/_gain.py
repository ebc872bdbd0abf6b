"""The gain network: region by region, whether a restoration is better than its input."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, max_pool2d

from .._varying import VaryingBlur, central_kernel, stretched
from .._weights import trained
from . import shapes
from ._layers import ENERGIES, UNet, asinh, directional_energies, mapped, outline_of, reduced, zero_initialised

CELL = 4  # pixels along a side of the cells that it predicts for
GRID = 32  # a picture's sides must be multiples of this
_WIDTHS = (24, 48, 64, 80, 96)
_INPUTS = 8
_SLOPE_UNIT = 0.02  # slopes are compressed above this, so that faint ripples show beside strong edges
_LEAST_CHANGE = 1e-4  # squared: 40 dB

_LARGEST_SPREAD = 9.0  # pixels: a picture with a longer blur is reduced, since training met few of those
_SNAP = 0.12  # a weight this near zero or one is taken as such, so that a still ground stays exactly as it was
_SPECK_REACH = 4  # cells
_VISIBLE = 0.1  # of the picture's deviation: about five levels of 255
_LEAST_VISIBLE_SHARE = 0.005  # of the pixels must change by that much
_DECIBELS = 10 / math.log(10)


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
        maps = [*_slopes(picture), 2 * picture - 1, *_slopes(result), asinh(change / _SLOPE_UNIT), size, is_white]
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
    return [asinh(down / _SLOPE_UNIT), asinh(across / _SLOPE_UNIT)]


class Attempt(NamedTuple):
    """A restoration, as it is or blended with its input."""

    gain: float  # predicted, in dB over the input
    is_visible: bool
    is_blended: bool


def spread_of(blur: VaryingBlur) -> float:
    return shapes.spread(central_kernel(blur.kernels))


def scale_for(kernel_spread: float) -> float:
    return _LARGEST_SPREAD / max(kernel_spread, _LARGEST_SPREAD)


def assessed(picture: Tensor, result: Tensor, blur: VaryingBlur, device: torch.device) -> tuple[list[Attempt], Tensor]:
    """The attempts that a restoration with this blur offers, and its share in each cell of the blend.

    A subject is always blended, since the rest of its result is filled in.
    """
    prediction = _predicted(picture, result, blur, device)
    errors = (prediction.input_error, prediction.result_error, prediction.blend_error)
    of_input, of_result, of_blend = (_DECIBELS * float(error.logsumexp((0, 1))) for error in errors)
    weight = ((prediction.weight.sigmoid() - _SNAP) / (1 - 2 * _SNAP)).clamp(0, 1)
    change = (result.mean(0) - picture.mean(0)).abs_()
    attempts = []
    if blur.outline is None:
        attempts.append(Attempt(of_input - of_result, _is_visible(change, picture), is_blended=False))
    else:
        inside = outline_of(prediction.blurred.sigmoid(), _SPECK_REACH) * stretched(blur.outline, weight[None])
        weight *= -max_pool2d(-inside[None], 3, 1, 1)[0]  # a cell on the subject's rim is partly ground
    change *= stretched(weight, picture)
    attempts.append(Attempt(of_input - of_blend, _is_visible(change, picture), is_blended=True))
    return attempts, weight


def _predicted(picture: Tensor, result: Tensor, blur: VaryingBlur, device: torch.device) -> Prediction:
    kernel_spread = spread_of(blur)
    scale = scale_for(kernel_spread)

    def maps_of(pair: Tensor) -> Tensor:
        network = trained(GainNetwork, "gain.npz", pair)
        return network(pair[:1], pair[1:], pair.new_full((1,), scale * kernel_spread))[0]

    greys = reduced(torch.stack([picture.mean(0), result.mean(0)]), scale)
    return Prediction(*mapped(maps_of, greys, CELL, GRID, device))


def _is_visible(change: Tensor, picture: Tensor) -> bool:
    return int((change > _VISIBLE * picture.std()).count_nonzero()) >= _LEAST_VISIBLE_SHARE * change.numel()
