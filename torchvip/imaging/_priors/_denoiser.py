"""A user's denoiser in the network's place: half-quadratic splitting, on the schedule of Zhang et al. (2021).

    w = argmin |H w - y|^2 + pull (noise / sigma)^2 |w - p|^2;   p = denoiser(w, sigma),  for a falling sigma

The last p is the pilot of the quadratic that the result solves.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..._core import refuse
from .._blur import filtered, gradient_power, power
from .._model import Canvas, ToneCurve
from ._unrolled import Proposal

Denoiser: TypeAlias = Callable[[Tensor, float], Tensor]

_CALLS = 8
_FIRST_SIGMA = 49 / 255  # the most noise that the usual denoisers were trained on
_PULL = 0.23
_LAST_PULL = 4.0  # no call follows the last solve, so it must let little of the noise back in


def denoised(denoiser: Denoiser, canvas: Canvas, curve: ToneCurve, noise: float, smoothing: float) -> Proposal:
    """The denoiser sees stored values, as it did in training, and not light."""
    passed = power(canvas.response)
    black = curve.light(torch.zeros_like(canvas.brightest()))

    def about(pilot: Tensor, pull: float) -> Proposal:
        misfit = canvas.residual(filtered(pilot, canvas.response))
        estimate = pilot + filtered(misfit, canvas.response.conj() / (passed + pull))
        return Proposal(pilot, misfit, torch.full_like(passed, pull).expand(-1, 2, -1, -1), estimate)

    # The first pilot is the smooth scene that the canvas's guesses beyond the frame came from.
    roughness = smoothing * gradient_power(canvas.observed.shape, canvas.observed)
    pilot = filtered(canvas.observed, canvas.response.conj() / (passed + roughness))
    for sigma in np.geomspace(max(_FIRST_SIGMA, noise), noise, _CALLS).tolist():
        shown = curve.values(about(pilot, _PULL * (noise / sigma) ** 2).estimate)
        pilot = curve.light(_checked(denoiser(shown, sigma), shown)).clamp(black, canvas.brightest())
    return about(pilot, _LAST_PULL)


def _checked(answer: object, shown: Tensor) -> Tensor:
    if not (isinstance(answer, Tensor) and answer.shape == shown.shape):
        found = f"shape {tuple(answer.shape)}" if isinstance(answer, Tensor) else type(answer).__name__
        raise ValueError(f"the denoiser must return a tensor of its input's shape {tuple(shown.shape)}, not {found}")
    refuse(~answer.isfinite(), "the denoiser returned a NaN or infinite pixel")
    return answer.detach().to(shown)
