"""What is measured of a picture before it is restored."""

from typing import NamedTuple

from torch import Tensor

from ._spectrum import Detail, detail, measure, noise_level, with_model_error

_LEAST_NOISE = 2e-4  # below this float32 cannot finish the hand-made priors' solves
_LEAST_HARDNESS, _ROUNDING = 0.004, 2e-6  # the learned prior's limits: noise over contrast, and float32's own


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
        least = max(_LEAST_HARDNESS * detail(spectrum, max(error, _ROUNDING), min(error, white)).contrast, _ROUNDING)
    error = max(error, least)
    return Measure(white if noise is None else noise, error, detail(spectrum, error, min(error, white)))
