"""What the gain network says of a restoration of a whole picture."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._weights import trained
from .._trials import mapped, outline_of, reduced
from ._network import CELL, GRID, GainNetwork, Prediction

_LARGEST_SPREAD = 9.0  # pixels: a picture with a longer blur is reduced, since training met few of those
_SNAP = 0.12  # a weight this near zero or one is taken as such, so that a still ground stays exactly as it was
_SPECK_REACH = 4  # cells
_DECIBELS = 10 / math.log(10)


class Assessment(NamedTuple):
    """The maps have one entry for each cell of the picture. The gains are predicted ones, in dB over the input."""

    weight: Tensor  # the result's share in the best blend with the input
    outline: Tensor  # one where the picture is blurred, and zero elsewhere
    gain: float  # of the result as it is
    blended_gain: float


def assessed(picture: Tensor, result: Tensor, kernel_spread: float, device: torch.device) -> Assessment:
    """For a picture (C, H, W), its restoration, and the kernel's radius of gyration."""
    scale = min(_LARGEST_SPREAD / max(kernel_spread, 1e-3), 1)

    def maps_of(pair: Tensor) -> Tensor:
        network = trained(GainNetwork, "gain.npz", pair)
        return network(pair[:1], pair[1:], pair.new_full((1,), scale * kernel_spread))[0]

    greys = reduced(torch.stack([picture.mean(0), result.mean(0)]), scale)
    prediction = Prediction(*mapped(maps_of, greys, CELL, GRID, device))
    errors = (prediction.input_error, prediction.result_error, prediction.blend_error)
    of_input, of_result, of_blend = (_DECIBELS * float(error.logsumexp((0, 1))) for error in errors)
    weight = ((prediction.weight.sigmoid() - _SNAP) / (1 - 2 * _SNAP)).clamp(0, 1)
    outline = outline_of(prediction.blurred.sigmoid(), _SPECK_REACH)
    return Assessment(weight, outline, of_input - of_result, of_input - of_blend)
