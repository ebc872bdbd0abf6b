"""The blurs that are worth a restoration, the likeliest first."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .. import kernels
from .._model import filled
from .._varying import VaryingBlur, stretched
from ._kernel import (
    Line,
    best_line,
    best_of,
    cartoon_kernel,
    predicted_errors,
    searched_kernel,
    shared_streaks,
    shows_in_spectrum,
)
from ._survey import SEARCHED_SIDE, Survey
from ._tone import expected_gamma
from ._trials import Pyramid, richest_window, shapes
from ._variation import lead_of, refined_kernel, rolling_kernels

_LARGEST = 151  # pixels: a hand's longest shake
_LARGEST_ROLLING = 50_000_000  # pixels: the fit of a roll holds the whole frame on the device
_CAMERA_GAMMA = 1.9  # of a colour picture until its kernel shows the curve: near a camera's, and not too far from none
_PLAIN_FORM_BONUS = 0.05  # a free kernel also fits the noise, so a plain form wins if it comes this near
_LEAST_LEAD = 0.1  # of a grid of kernels over one kernel: the grid has more freedom to fit the noise
# A slight blur is about this, plus this share of the edges' width. Both err low, since too much gives strong halos.
_SLIGHT_OFFSET = 0.25
_SLIGHT_SHARE = 0.45
_SEARCH_SHARE = 0.6  # of the first candidates' time
_LEAST_CROP = 64  # pixels along a side


class Candidate(NamedTuple):
    blur: VaryingBlur
    is_evident: bool  # whether the picture's edges or its spectrum show a blur, apart from any network


def candidates(
    picture: Tensor,
    survey: Survey,
    gamma: float | None,
    size: int | None,
    device: torch.device,
    report: Callable[[float], object],
) -> Iterator[Candidate]:
    """On the host. Each is worked out only if no earlier one has helped. `size` limits their extent."""

    def candidate(weights: Tensor, is_shown: bool, outline: Tensor | None) -> Candidate:
        grid = weights[None, None] if weights.ndim == 2 else weights
        return Candidate(VaryingBlur(grid.cpu(), (picture.shape[1], picture.shape[2]), outline=outline), is_shown)

    if survey.line is not None and len(survey.line) <= (size or len(survey.line)):
        yield candidate(survey.line, survey.is_soft, survey.subject)
    for weights, is_shown in _searched(picture, gamma, size, device, report, may_roll=True):
        yield candidate(weights, survey.is_soft or is_shown, None)
        if not (survey.is_soft or is_shown or weights.ndim > 2):
            break
    if survey.subject is not None:
        alone = _subject_alone(picture, survey.subject)
        weights, is_shown = next(_searched(alone, gamma, size, device, report, may_roll=False))
        yield candidate(weights, is_shown, survey.subject)


def _searched(
    picture: Tensor,
    gamma: float | None,
    size: int | None,
    device: torch.device,
    report: Callable[[float], object],
    may_roll: bool,
) -> Iterator[tuple[Tensor, bool]]:
    """Kernels, or grids of them, and whether the spectrum shows the searched blur."""
    region = picture[:, *richest_window(picture, max(SEARCHED_SIDE, 4 * (size or 0)))].to(device)
    largest = size or min(min(region.shape[1:]) // 3, _LARGEST)
    line = best_line(region.mean(0))
    pyramid = Pyramid(region, gamma or _usual_gamma(region))
    rough = searched_kernel(pyramid, largest, lambda done: report(_SEARCH_SHARE * done))
    if gamma is None:  # a rough kernel hides a curve, so the usual one keeps half its weight
        pyramid = Pyramid(region, (pyramid.gamma + expected_gamma(region, rough, device)) / 2)
    kernel = _finished(pyramid, rough, line, largest)
    is_shown = shows_in_spectrum(region, rough) or shows_in_spectrum(region, kernel)
    if may_roll and picture[0].numel() <= _LARGEST_ROLLING:
        whole = pyramid if region.shape == picture.shape else Pyramid(picture.to(device), pyramid.gamma)
        grid = rolling_kernels(whole, rough, largest, lambda done: report(_SEARCH_SHARE + (1 - _SEARCH_SHARE) * done))
        if grid is not None and lead_of(grid, kernel, whole) > _LEAST_LEAD:
            yield grid, is_shown
    yield kernel, is_shown
    yield _finished(pyramid, cartoon_kernel(pyramid, largest), line, largest), is_shown
    if streaks := shared_streaks(pyramid, largest):
        yield best_of(pyramid.level_for(1, max(map(len, streaks))), streaks), is_shown


def slight_softness(survey: Survey) -> Tensor:
    """The blur of a picture that passes for sharp. It is too slight to search for, so it is taken to be a Gaussian."""
    return kernels.gaussian(_SLIGHT_OFFSET + _SLIGHT_SHARE * survey.edge_width, device="cpu")


def _usual_gamma(picture: Tensor) -> float:
    is_colour = len(picture) == 3 and bool((picture[0] != picture[2]).any())
    return _CAMERA_GAMMA if is_colour else 1.0


def _subject_alone(picture: Tensor, outline: Tensor) -> Tensor:
    """The box around the subject, without the sharp edges of its ground."""
    inside = stretched(outline, picture) >= 0.5
    spans = []
    for axis, side in enumerate(inside.shape):
        first, last = inside.any(1 - axis).nonzero()[[0, -1], 0].tolist()
        spans.append(slice(max(min(first, side - _LEAST_CROP), 0), max(last + 1, first + _LEAST_CROP)))
    return filled(picture[:, *spans], inside[*spans])


def _finished(pyramid: Pyramid, rough: Tensor, line: Line, largest: int) -> Tensor:
    """The refined kernel, or a line, a disk or a Gaussian that explains the picture as well."""
    fine = refined_kernel(pyramid, rough, largest)
    forms = shapes.plain_forms(fine) + [line.kernel] * line.is_possible
    forms = [form for form in map(shapes.trimmed, forms) if len(form) <= largest]
    if not forms:
        return fine
    own_error, *errors = predicted_errors(pyramid.level_for(1, len(fine)), [fine, *forms])
    return forms[errors.index(min(errors))] if min(errors) < own_error + _PLAIN_FORM_BONUS else fine
