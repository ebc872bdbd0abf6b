"""The inequality that `deblur` solves under the `tv` prior with a periodic boundary, for methods to be compared on."""

import math

from torch import Tensor

from .._core import silenced
from ..sets import Box
from ._checks import normalised_kernel
from ._model import FractionalModel, Misfit, measured, numerator_of, warmed
from ._priors import stages


def total_variation_operator(blurred: Tensor, kernel: Tensor) -> tuple[FractionalModel, float]:
    """F on the box from 0 to 1, for a picture (C, H, W), and the residual at which `deblur` stops."""
    kernel = normalised_kernel(kernel, blurred)
    found = measured(blurred, kernel, None, None, is_open=False, is_scale_free=False)
    (stage,) = stages("tv", found.error, found.detail, 1.0, len(blurred))
    misfit = Misfit(blurred, kernel, "periodic", None)
    start = misfit.wiener((found.error / found.detail.contrast) ** 2).clamp_(0, 1)
    prior = stage.prior(start)
    with silenced():  # it takes a fixed number of steps
        guess, _ = warmed(misfit, prior, start, Box(0, 1))
    return FractionalModel(numerator_of(misfit, prior), guess), stage.tolerance * math.sqrt(blurred.numel())
