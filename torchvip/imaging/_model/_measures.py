"""What is measured of a picture before it is restored."""

from typing import NamedTuple

import torch
from torch import Tensor

from ._spectrum import Detail, detail, measure, noise_level, with_model_error

_LEAST_NOISE = 2e-4  # below this float32 cannot finish the hand-made priors' solves
_LEAST_HARDNESS = 0.004  # the learned prior's least noise over contrast
_ROUNDING = 2e-6  # float32's own noise
# A long kernel is never exact, and its errors lie at frequencies too low for the spectrum to show them. This floor on
# noise over contrast, which suited simulated photographs best, comes in between these radii in pixels.
_LONG_KERNEL_HARDNESS = 0.045
_LONG_RADII = (6, 12)


class Measure(NamedTuple):
    noise: float  # as reported
    error: float  # with what the model gets wrong
    detail: Detail


def measured(
    picture: Tensor, kernel: Tensor, mask: Tensor | None, noise: float | None, is_open: bool, is_scale_free: bool
) -> Measure:
    spectrum = measure(picture, kernel, mask)
    white = noise_level(spectrum)
    error = (with_model_error(spectrum, white) if is_open else white) if noise is None else noise
    least = _LEAST_NOISE
    if is_scale_free:
        hardness = max(_LEAST_HARDNESS, _LONG_KERNEL_HARDNESS * _longness(kernel) * (is_open and noise is None))
        least = max(hardness * detail(spectrum, max(error, _ROUNDING), min(error, white)).contrast, _ROUNDING)
    error = max(error, least)
    return Measure(white if noise is None else noise, error, detail(spectrum, error, min(error, white)))


def _longness(kernel: Tensor) -> float:
    variance = 0.0
    for profile in (kernel.sum(0), kernel.sum(1)):
        places = torch.arange(len(profile), dtype=kernel.dtype, device=kernel.device)
        variance += float(profile @ (places - profile @ places).square())
    short, long = _LONG_RADII
    return min(max((max(variance, 0) ** 0.5 - short) / (long - short), 0), 1)
