"""What speaks for each candidate before any is restored: a few numbers from quick trials on common patches."""

import math
import statistics

import torch
from torch import Tensor

from .._varying import VaryingBlur, central_kernel
from . import shapes
from ._candidates import Candidate, Findings
from ._pyramid import Pyramid, cepstra_of, patches_of, richest_window
from ._survey import SEARCHED_SIDE
from ._trials import Level, Trial

_USUAL_SIDE = 48  # pixels: the trials are reduced until the median kernel is no larger
_LARGEST_SIDE = 71  # a candidate that is larger even then is cut, and so loses
_PIXELS = 120_000  # of all patches together
_ODDS_UNIT = 3.0  # log odds beyond this count by their logarithm: a wrong kernel can make the tone network very sure
_FLOOR = 1e-4  # of light: less shows in no picture


def evidence(picture: Tensor, found: Findings, device: torch.device) -> list[dict[str, float]]:
    """For each candidate, the features that `_choice` weighs."""
    window = richest_window(picture, SEARCHED_SIDE)
    pyramid = Pyramid(picture[:, *window].to(device), 1.0)
    sides = [candidate.blur.kernels.shape[-1] for candidate in found.candidates]
    scale = min(1, _USUAL_SIDE / statistics.median(sides))
    side = min(int(scale * max(sides)) + 2 | 1, _LARGEST_SIDE)
    stored, places = patches_of(pyramid, scale, side, _PIXELS)
    places = places.cpu() / scale + torch.tensor([span.start or 0 for span in window], device="cpu")
    cepstra = cepstra_of(pyramid)
    curve_lead = math.asinh(found.curve_lead / _ODDS_UNIT)

    def features_of(candidate: Candidate) -> dict[str, float]:
        central = central_kernel(candidate.blur.kernels)
        local = torch.stack([shapes.rescaled(kernel, scale, side) for kernel in _kernels_at(candidate.blur, places)])
        level = Level(stored.light.relu() ** candidate.gamma, stored.clipped, candidate.gamma, pyramid.noise * scale)
        return {
            "subject": float(candidate.blur.outline is not None),
            "curve": curve_lead * (candidate.gamma != 1),
            "cepstrum": min(cepstrum.left_by(_reduced(central, zoom)) for zoom, cepstrum in cepstra.items()),
            "negative light": _negative_light(level, local.to(device)),
            "variation": shapes.variation(candidate.blur.kernels),
            candidate.source: 1.0,
        }

    return [features_of(candidate) for candidate in found.candidates]


def _kernels_at(blur: VaryingBlur, places: Tensor) -> list[Tensor]:
    cells = places * places.new_tensor(blur.kernels.shape[:2]) / places.new_tensor(blur.shape)
    return [blur.kernels[row, column] for row, column in cells.long().tolist()]


def _reduced(kernel: Tensor, zoom: float) -> Tensor:
    return shapes.rescaled(kernel, zoom, int(len(kernel) * zoom) + 2 | 1)


def _negative_light(level: Level, kernels: Tensor) -> float:
    """What a wrong kernel leaves in a linear trial, as a logarithm, and relative to a trial without blur."""
    trials = (Trial(level, tried, kernels.shape[-1]) for tried in (kernels, shapes.resized(kernels.new_ones(1, 1), 3)))
    with_blur, without = ((-trial.linear[trial.frame]).relu().mean() + _FLOOR for trial in trials)
    return math.log(with_blur / without)
