"""The blurs that the estimators find in a picture, as plain data."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .. import kernels as forms
from .._model import filled, spans_of
from .._varying import VaryingBlur, stretched
from . import shapes
from ._pyramid import Pyramid, richest_window
from ._refine import refined_kernel
from ._roll import rolling_kernels
from ._search import best_of, searched_kernel
from ._survey import SEARCHED_SIDE, Survey
from ._tone import USUAL_GAMMA, curve_lead, estimate_gamma, may_have_curve

SOURCES = ("search", "refined", "form", "line", "trail", "roll", "subject line", "subject")
_LARGEST = 151  # pixels: a hand's longest shake
_LARGEST_ROLLING = 50_000_000  # pixels: the fit of a roll holds the whole frame on the device
_LEAST_CROP = 64  # pixels along a side
# A slight blur is about this, plus this share of the edges' width. Both err low, since too much gives strong halos.
_SLIGHT_OFFSET = 0.25
_SLIGHT_SHARE = 0.45


class Candidate(NamedTuple):
    source: str  # one of SOURCES
    blur: VaryingBlur  # on the host
    gamma: float  # the tone curve under which it was fitted


class Findings(NamedTuple):
    candidates: list[Candidate]  # in no meaningful order
    curve_lead: float  # in log odds: it is positive if a tone curve is the better guess


def findings(
    picture: Tensor,
    survey: Survey,
    gamma: float | None,
    size: int | None,
    device: torch.device,
    report: Callable[[float], object],
) -> Findings:
    """`size` limits the kernels' extent.

    A kernel that is fitted under a wrong tone curve absorbs the error, and then seems to confirm that curve. So without
    `gamma` the search runs twice, with a camera's curve and with none. A clear line shows its own curve, and the other
    estimators take the likelier one.
    """
    region, largest = _searched_region(picture, size, device)
    gammas = [1.0, USUAL_GAMMA] if gamma is None and may_have_curve(picture) else [gamma or 1.0]
    pyramids = [Pyramid(region, one) for one in gammas]
    searched = {}
    for done, pyramid in enumerate(pyramids, 1):
        searched[pyramid.gamma] = _searched(pyramid, largest)
        report(done / (len(pyramids) + 1))
    lead = 0.0
    if len(gammas) > 1:
        lead = curve_lead(region, [kernels["refined"] for kernels in searched.values()], device)
    likelier = pyramids[-1] if lead > 0 else pyramids[0]
    own = searched[likelier.gamma]

    others = _plain_kernels(likelier, own["refined"], survey, largest)
    if picture[0].numel() <= _LARGEST_ROLLING:
        whole = likelier if region.shape == picture.shape else Pyramid(picture.to(device), likelier.gamma)
        if (grid := rolling_kernels(whole, own["search"], largest)) is not None:
            others["roll"] = grid
    line = others.pop("line", None)
    searched[likelier.gamma] = own | others

    def candidate(source: str, kernels: Tensor, gamma: float, outline: Tensor | None = None) -> Candidate:
        grid = kernels[None, None] if kernels.ndim == 2 else kernels
        return Candidate(source, VaryingBlur(grid.cpu(), (picture.shape[1], picture.shape[2]), outline=outline), gamma)

    found = [candidate(source, kernels, one) for one in searched for source, kernels in searched[one].items()]
    if survey.subject is not None:
        kernel = _subject_kernel(picture, survey.subject, likelier.gamma, size, device)
        found.append(candidate("subject", kernel, likelier.gamma, survey.subject))
    if line is not None:
        # A clear line is as good as a known kernel, and has absorbed no curve. So it can show its own.
        curve = likelier.gamma
        if survey.line.is_clear and len(gammas) > 1:
            moved = picture if survey.subject is None else filled(picture, stretched(survey.subject, picture) >= 0.5)
            curve = estimate_gamma(moved, line, device)
        found.append(candidate("line", line, curve))
        if survey.subject is not None:
            found.append(candidate("subject line", line, curve, survey.subject))
    report(1)
    return Findings(found, lead)


def slight_softness(survey: Survey) -> Tensor:
    """The blur of a picture that passes for sharp. It is too slight to search for, so it is taken to be a Gaussian."""
    return forms.gaussian(_SLIGHT_OFFSET + _SLIGHT_SHARE * survey.signs.edge_width, device="cpu")


def _searched_region(picture: Tensor, size: int | None, device: torch.device) -> tuple[Tensor, int]:
    """The picture's most detailed part, and the largest extent of a kernel in it."""
    region = picture[:, *richest_window(picture, max(SEARCHED_SIDE, 4 * (size or 0)))].to(device)
    return region, size or min(min(region.shape[1:]) // 3, _LARGEST)


def _searched(pyramid: Pyramid, largest: int) -> dict[str, Tensor]:
    rough = searched_kernel(pyramid, largest)
    return {"search": rough, "refined": refined_kernel(pyramid, rough, largest)}


def _plain_kernels(pyramid: Pyramid, refined: Tensor, survey: Survey, largest: int) -> dict[str, Tensor]:
    """The best of each group of kernels that no round has fitted. A fitted kernel also fits the noise."""
    groups = {
        "form": shapes.plain_forms(refined),
        "line": [survey.line.kernel] if survey.line.is_possible else [],
        "trail": survey.trails,
    }
    best = {}
    for source, group in groups.items():
        trimmed = (shapes.trimmed(kernel.to(refined)) for kernel in group)
        if kernels := [kernel for kernel in trimmed if len(kernel) <= largest]:
            best[source] = best_of(pyramid.level_for(1, max(map(len, kernels))), kernels)
    return best


def _subject_kernel(picture: Tensor, outline: Tensor, gamma: float, size: int | None, device: torch.device) -> Tensor:
    """From the box around the subject, without the sharp edges of its ground."""
    inside = stretched(outline, picture) >= 0.5
    box = [
        slice(max(min(span.start, side - _LEAST_CROP), 0), max(span.stop, span.start + _LEAST_CROP))
        for span, side in zip(spans_of(inside), inside.shape, strict=True)
    ]
    region, largest = _searched_region(filled(picture[:, *box], inside[*box]), size, device)
    pyramid = Pyramid(region, gamma)
    return refined_kernel(pyramid, searched_kernel(pyramid, largest), largest)
