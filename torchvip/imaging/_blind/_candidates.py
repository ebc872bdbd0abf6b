"""The blurs that the estimators find in a picture, as plain data."""

import statistics
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .. import kernels as forms
from .._model import filled, spans_of
from .._varying import EstimatedBlur, stretched
from . import shapes
from ._pyramid import Pyramid, even_part, richest_window
from ._refine import refined_kernel
from ._roll import rolling_kernels
from ._search import best_of, searched_kernel
from ._survey import SEARCHED_SIDE, Survey
from ._tone import USUAL_GAMMA, curve_lead, estimate_gamma, may_have_curve

SOURCES = ("search", "refined", "form", "line", "trail", "roll", "subject line", "subject")
_LARGEST = 151  # pixels: a hand's longest shake
_LARGEST_ROLLING = 50_000_000  # pixels: the fit of a roll holds the whole frame on the device
_CLEAR_LEAD = 4.0  # in log odds: generated rolls that were fitted under the wrong curve gave it up to 3.1
_LEAST_CROP = 64  # pixels along a side
# A slight blur is about this, plus this share of the edges' width. Both err low, since too much gives strong halos.
_SLIGHT_OFFSET = 0.25
_SLIGHT_SHARE = 0.45


class Candidate(NamedTuple):
    source: str  # one of SOURCES
    kernels: Tensor  # their grid over the frame, (rows, columns, n, n), on the host
    gamma: float  # the tone curve under which it was fitted
    curve_lead: float  # in log odds: it is positive if a tone curve is the better guess
    outline: Tensor | None = None  # of a subject, if only that is blurred

    def blur_of(self, picture: Tensor) -> EstimatedBlur:
        return EstimatedBlur(self.kernels, (picture.shape[1], picture.shape[2]), outline=self.outline, gamma=self.gamma)


class _Search(NamedTuple):
    """What the search finds under one tone curve."""

    pyramid: Pyramid
    rough: Tensor
    refined: Tensor


def candidates_in(
    picture: Tensor,
    survey: Survey,
    gamma: float | None,
    size: int | None,
    device: torch.device,
    report: Callable[[float], object],
) -> list[Candidate]:
    """In no meaningful order. `size` limits the kernels' extent.

    A kernel that is fitted under a wrong tone curve absorbs the error, and then seems to confirm that curve. So without
    `gamma` the search runs twice, with a camera's curve and with none. The other estimators start from the likelier.
    """
    region, largest = searched_region(picture, size, device)
    gammas = [1.0, USUAL_GAMMA] if gamma is None and may_have_curve(picture) else [gamma or 1.0]
    is_curve_unknown = len(gammas) > 1
    searches = []
    for one in gammas:
        searches.append(_search(Pyramid(region, one), largest))
        report(len(searches) / (len(gammas) + 1))
    lead = curve_lead(region, [search.refined for search in searches], device) if is_curve_unknown else 0.0
    if lead > 0:
        searches.reverse()
    likelier = searches[0]

    def even(source: str, kernel: Tensor, gamma: float, outline: Tensor | None = None) -> Candidate:
        return Candidate(source, kernel[None, None], gamma, lead, outline)

    found = [even("search", search.rough, search.pyramid.gamma) for search in searches]
    found += [even("refined", search.refined, search.pyramid.gamma) for search in searches]
    found += _rolls(picture, searches, largest, device)
    gamma = likelier.pyramid.gamma
    for source, group in {"form": shapes.plain_forms(likelier.refined), "trail": survey.trails}.items():
        if kernels := _fitting(group, largest):
            found.append(even(source, best_of(likelier.pyramid.level_for(1, max(map(len, kernels))), kernels), gamma))
    if survey.subject is not None:
        kernel = _subject_kernel(picture, survey.subject, gamma, size, device)
        found.append(even("subject", kernel, gamma, survey.subject))
    if survey.line.is_possible and _fitting([survey.line.kernel], largest):
        own_gamma = _gamma_of_line(picture, survey, device) if survey.line.is_clear and is_curve_unknown else gamma
        found.append(even("line", survey.line.kernel, own_gamma))
        if survey.subject is not None:
            found.append(even("subject line", survey.line.kernel, own_gamma, survey.subject))
    report(1)
    return found


def slight_softness(survey: Survey) -> Tensor:
    """The blur of a picture that passes for sharp. It is too slight to search for, so it is taken to be a Gaussian."""
    return forms.gaussian(_SLIGHT_OFFSET + _SLIGHT_SHARE * survey.signs.edge_width, device="cpu")


def searched_region(picture: Tensor, size: int | None, device: torch.device) -> tuple[Tensor, int]:
    """The picture's most detailed part, and the largest extent of a kernel in it."""
    region = picture[:, *richest_window(picture, max(SEARCHED_SIDE, 4 * (size or 0)))].to(device)
    return region, size or min(min(region.shape[1:]) // 3, _LARGEST)


def _search(pyramid: Pyramid, largest: int) -> _Search:
    rough = searched_kernel(pyramid, largest)
    return _Search(pyramid, rough, refined_kernel(pyramid, rough, largest))


def _fitting(kernels: list[Tensor], largest: int) -> list[Tensor]:
    return [kernel for kernel in map(shapes.trimmed, kernels) if len(kernel) <= largest]


def _rolls(picture: Tensor, searches: list[_Search], largest: int, device: torch.device) -> list[Candidate]:
    """A rolling camera under the first search's curve, and under the second's too unless the first is clearly right.

    One kernel fits no part of a rolled picture, and so says little about its curve.
    """
    if picture[0].numel() > _LARGEST_ROLLING:
        return []
    grids = {}
    leads = []
    for pyramid, rough, _ in searches:
        is_whole = pyramid.layers.shape[1:] == picture.shape[1:]
        grid = rolling_kernels(pyramid if is_whole else Pyramid(picture.to(device), pyramid.gamma), rough, largest)
        if grid is None:
            break
        grids[pyramid.gamma] = grid
        window, kernel = even_part(picture, grid)
        leads.append(curve_lead(picture[:, *window], [kernel], device) if len(searches) > 1 else 0.0)
        own_lead = leads[-1] if pyramid.gamma != 1 else -leads[-1]
        if own_lead > _CLEAR_LEAD:
            break
    return [Candidate("roll", grid, gamma, statistics.mean(leads)) for gamma, grid in grids.items()]


def _gamma_of_line(picture: Tensor, survey: Survey, device: torch.device) -> float:
    """A clear line is as good as a known kernel, and has absorbed no curve. So it can show its own."""
    moved = picture if survey.subject is None else filled(picture, stretched(survey.subject, picture) >= 0.5)
    return estimate_gamma(moved, survey.line.kernel, device)


def _subject_kernel(picture: Tensor, outline: Tensor, gamma: float, size: int | None, device: torch.device) -> Tensor:
    """From the box around the subject, without the sharp edges of its ground."""
    inside = stretched(outline, picture) >= 0.5
    box = [
        slice(max(min(span.start, side - _LEAST_CROP), 0), max(span.stop, span.start + _LEAST_CROP))
        for span, side in zip(spans_of(inside), inside.shape, strict=True)
    ]
    region, largest = searched_region(filled(picture[:, *box], inside[*box]), size, device)
    return _search(Pyramid(region, gamma), largest).refined
