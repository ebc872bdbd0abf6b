"""What is measured of a picture before it is restored."""

from typing import NamedTuple

from torch import Tensor

from ._spectrum import Detail, detail, measure, noise_level, with_model_error

_LEAST_NOISE = 2e-4  # below this float32 cannot finish the solves


class Measure(NamedTuple):
    noise: float  # as reported
    error: float  # with what the model gets wrong
    detail: Detail


def measured(picture: Tensor, kernel: Tensor, mask: Tensor | None, noise: float | None, is_open: bool) -> Measure:
    spectrum = measure(picture, kernel, mask)
    white = noise_level(spectrum)
    error = (with_model_error(spectrum, white) if is_open else white) if noise is None else noise
    error = max(error, _LEAST_NOISE)
    return Measure(white if noise is None else noise, error, detail(spectrum, error, min(error, white)))
