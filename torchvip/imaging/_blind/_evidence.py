"""What speaks for each candidate before any is restored: a few numbers from quick trials on common patches."""

import functools
import math
import statistics
from typing import NamedTuple

import torch
from torch import Tensor

from .._varying import EstimatedBlur, central_kernel
from . import shapes
from ._candidates import Candidate
from ._gain import scale_for
from ._layers import reduced
from ._pyramid import Pyramid, cepstra_of, patches_of, richest_window
from ._survey import SEARCHED_SIDE
from ._trials import Level, Trial

_USUAL_SIDE = 48  # pixels: the trials are reduced until the median kernel is no larger
_LARGEST_SIDE = 71  # a candidate that is larger even then is cut, and so loses
_PIXELS = 120_000  # of all patches together
_ODDS_UNIT = 3.0  # log odds beyond this count by their logarithm: a wrong kernel can make the tone network very sure
_FLOOR = 1e-4  # of light: less shows in no picture
_WINDOW = 256  # pixels along a side, once reduced: about six of the longest kernels that the gain network is shown


def evidence(picture: Tensor, candidates: list[Candidate], device: torch.device) -> list[dict[str, float]]:
    """For each candidate, the features that `_choice` weighs."""
    window = richest_window(picture, SEARCHED_SIDE)
    pyramid = Pyramid(picture[:, *window].to(device), 1.0)
    sides = [candidate.kernels.shape[-1] for candidate in candidates]
    scale = min(1, _USUAL_SIDE / statistics.median(sides))
    side = min(int(scale * max(sides)) + 2 | 1, _LARGEST_SIDE)
    stored, places = patches_of(pyramid, scale, side, _PIXELS)
    places = places.cpu() / scale + torch.tensor([span.start or 0 for span in window], device="cpu")
    cepstra = cepstra_of(pyramid)

    @functools.cache
    def under(gamma: float) -> tuple[Level, float]:
        """The patches in light, and what a trial without blur leaves in them."""
        level = Level(stored.light.relu() ** gamma, stored.clipped, gamma, pyramid.noise * scale)
        return level, _negative_light(level, shapes.resized(level.light.new_ones(1, 1), 3), side)

    def features_of(candidate: Candidate) -> dict[str, float]:
        kernels = _kernels_at(candidate.kernels, places, picture.shape[1:])
        local = torch.stack([shapes.rescaled(kernel, scale, side) for kernel in kernels])
        level, without_blur = under(candidate.gamma)
        return {
            "subject": float(candidate.outline is not None),
            "curve": math.asinh(candidate.curve_lead / _ODDS_UNIT) * (candidate.gamma != 1),
            "cepstrum": min(cepstrum.left_by(_all_reduced(kernels, zoom)) for zoom, cepstrum in cepstra.items()),
            "negative light": math.log(_negative_light(level, local, side) / without_blur),
            "variation": shapes.variation(candidate.kernels),
            candidate.source: 1.0,
        }

    return [features_of(candidate) for candidate in candidates]


class Window(NamedTuple):
    """A detailed part on which to compare restorations, at the scale at which the gain network would see them."""

    spans: tuple[slice, slice]
    scale: float

    def cut(self, picture: Tensor) -> Tensor:
        return reduced(picture[:, *self.spans], self.scale).contiguous()

    def blur_of(self, candidate: Candidate, part: Tensor) -> EstimatedBlur:
        """For the part that was `cut`, from a candidate with one kernel."""
        kernel = shapes.trimmed(shapes.at_scale(candidate.kernels[0, 0], self.scale))
        return candidate._replace(kernels=kernel[None, None]).blur_of(part)


def window_for(picture: Tensor, candidates: list[Candidate]) -> Window | None:
    """None if two restorations of it would cost more than they save."""
    scale = scale_for(statistics.median(shapes.spread(central_kernel(one.kernels)) for one in candidates))
    largest = max(candidate.kernels.shape[-1] for candidate in candidates)
    spans = richest_window(picture, max(round(_WINDOW / scale), 2 * largest))
    return Window(spans, scale) if 2 * scale**2 * picture[:, *spans].numel() <= picture.numel() else None


def _kernels_at(grid: Tensor, places: Tensor, frame: torch.Size) -> list[Tensor]:
    cells = places * places.new_tensor(grid.shape[:2]) / places.new_tensor(frame)
    return [grid[row, column] for row, column in cells.long().tolist()]


def _all_reduced(kernels: list[Tensor], zoom: float) -> Tensor:
    return torch.stack([shapes.at_scale(kernel, zoom) for kernel in kernels])


def _negative_light(level: Level, kernels: Tensor, room: int) -> float:
    """What a wrong kernel leaves below zero in a linear trial."""
    trial = Trial(level, kernels, room)
    return float((-trial.linear[trial.frame]).relu().mean()) + _FLOOR
