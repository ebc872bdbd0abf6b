"""Estimates an unknown blur, and says whether the estimate can be trusted."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._weights import trained
from . import _kernel_shape as shapes
from ._judge import best_of, verdicts
from ._line import best_line
from ._networks import EdgeNetwork
from ._polish import polished, second_opinion
from ._pyramid import Pyramid, with_room
from ._search import followed, stages
from ._sharpness import SHARP_WIDTH, edge_width
from ._streaks import lamp_streaks
from ._tone import estimate_gamma
from ._trial import Level
from ._trust import doubt_about, explained, explained_by_a_path
from ._windows import richest_window

_REGION = 2048  # pixels along a side: further apart, a turning camera's blurs differ
_LARGEST, _SMALLEST_PICTURE = 151, 32  # pixels: a hand's longest shake, and the least picture that has enough edges
_CAMERA_GAMMA = 1.9  # of a colour picture until its kernel shows the curve: near a camera's, and not too far from none
_FAR_GAMMA, _REPEATED_LEVELS = 0.7, 3  # under a curve that is this far off, a kernel's finest levels go wrong
# Scores of a straight path. In simulations, sharp print reached 0.42 and other blurs 0.34.
_CLEAR_LINE, _POSSIBLE_LINE = 0.5, 0.25
# Lamps and print keep sharp edges under a blur. Such a picture is searched if a path explains this much of its
# cepstrum, as on 3 of 54 sharp pictures. It counts as blurred if the kernel explains that much, as on none of them.
_SUSPECT, _SHAKEN = -0.1, -0.12
# Log odds. From the first on, a second search is made. The second turned down half of the useless kernels in
# simulations, and 6% of the useful ones.
_SOME_DOUBT, _MOST_DOUBT = -1.5, 0.5
_SECOND_HANDICAP = 0.1  # the second search is the less reliable one
_PLAIN_FORM_BONUS = 0.05  # a free kernel also fits the noise, so a plain form wins if it comes this near
_SHORT = 8  # pixels of deviation: a longer kernel's polish mostly adds noise


class Estimate(NamedTuple):
    kernel: Tensor | None  # None if the picture shows no blur
    is_trusted: bool


def estimate_kernel(picture: Tensor, gamma: float | None, size: int | None, device: torch.device) -> Estimate:
    """The blur of a picture (C, H, W), of at most `size` pixels."""
    if min(picture.shape[1:]) < _SMALLEST_PICTURE:
        return Estimate(None, True)
    region = picture[:, *richest_window(picture, max(_REGION, 4 * (size or 0)))].to(device)
    score, line = best_line(region.mean(0))
    if score >= _CLEAR_LINE and len(line) <= (size or len(line)):
        return Estimate(shapes.trimmed(line).cpu(), True)
    if (width := edge_width(region.mean(0))) is None:
        return Estimate(None, True)
    is_colour = len(region) == 3 and bool((region[0] != region[2]).any())
    pyramid, is_soft = Pyramid(region, gamma or (_CAMERA_GAMMA if is_colour else 1.0)), width > SHARP_WIDTH
    if not is_soft and explained_by_a_path(pyramid) > _SUSPECT:
        return Estimate(None, True)
    largest = size or min(min(region.shape[1:]) // 3, _LARGEST)
    pyramid, rough = _searched(region, pyramid, largest, is_curve_known=gamma is not None)
    level, lines = pyramid.level_for(1, len(rough)), [line] * (score >= _POSSIBLE_LINE)
    kernel, judged = _finished(level, with_room(rough, 1, largest), lines, largest)
    if (doubt := doubt_about(pyramid, level, judged)) > _SOME_DOUBT:
        other = polished(level, with_room(second_opinion(pyramid, largest), 1, largest))
        first, second = verdicts(level, [judged, other])
        if second + _SECOND_HANDICAP < first:
            kernel, judged, doubt = other, other, doubt_about(pyramid, level, other)
    # A kernel that is shorter than the path that the spectrum shows sharpens only the noise.
    is_too_short = bool(lines) and len(line) > 2 * len(kernel)
    is_blurred = is_soft or explained(pyramid, judged) <= _SHAKEN or (is_too_short and size is not None)
    if is_blurred and doubt <= _MOST_DOUBT and not is_too_short:
        return Estimate(kernel.cpu(), True)
    if marks := lamp_streaks(pyramid, largest):  # they show a blur, even where the search has found none
        kernel = best_of(level, marks)
        is_blurred = is_soft or explained(pyramid, kernel) <= _SHAKEN
        return Estimate(kernel.cpu(), is_blurred and doubt_about(pyramid, level, kernel) <= _MOST_DOUBT)
    return Estimate(kernel.cpu(), False) if is_blurred else Estimate(None, True)


def _searched(region: Tensor, pyramid: Pyramid, largest: int, is_curve_known: bool) -> tuple[Pyramid, Tensor]:
    """The pyramid under the found tone curve, and a kernel. A wrong curve leaves a thick one, so levels are redone."""
    network = trained(EdgeNetwork, "edges.npz", region)
    history = list(stages(network, pyramid, largest))
    kernel = history[-1].kernels[0]
    if is_curve_known or (gamma := estimate_gamma(region, kernel, region.device)) == pyramid.gamma:
        return pyramid, kernel
    corrected = Pyramid(region, gamma)
    if abs(gamma - pyramid.gamma) < _FAR_GAMMA:
        return corrected, kernel
    redone = followed(network, corrected, history[-_REPEATED_LEVELS:], largest)
    return corrected, best_of(corrected.level_for(1, len(kernel)), [kernel, redone])


def _finished(level: Level, rough: Tensor, lines: list[Tensor], largest: int) -> tuple[Tensor, Tensor]:
    """The kernel to restore with, and the judge's favourite, which is the same or a part of it."""
    fine = polished(level, rough)
    forms = [form for form in map(shapes.trimmed, shapes.plain_forms(fine) + lines) if len(form) <= largest]
    kernels = [rough, fine, *forms]
    scores = [score - _PLAIN_FORM_BONUS * (i > 1) for i, score in enumerate(verdicts(level, kernels))]
    best = kernels[scores.index(min(scores))]
    if best is not rough or shapes.axes(rough)[1] > _SHORT:
        return shapes.trimmed(best), best
    # The judge favours thick kernels, which restore less well than thin ones of the same error.
    fine = shapes.resized(fine, len(rough))
    return shapes.trimmed(fine + rough.roll(shapes.mismatch(fine, rough)[1], (0, 1))), rough
