"""The search for the blur of dark print on light paper."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import adaptive_max_pool2d, avg_pool2d, interpolate, max_pool2d

from . import shapes
from ._candidates import searched_region
from ._ink import Sheet
from ._layers import reduced
from ._pyramid import ZOOM, richest_window, with_room
from ._spectrum import Cepstrum, best_path
from ._tone import USUAL_GAMMA

_SMALLEST_PAGE = 96  # pixels along a side
_PAPER_CELLS = 4  # along a side. The brightest place in each and its neighbours is bare paper
_LEAST_PAPER = 0.35  # of white
_MOST_INK = 0.3  # the mean, as a share of the paper's brightness
_MOST_COLOUR = 0.25  # of the ink: the mean by which the channels differ, beside the paper's own colour

# These set generated pages apart from photographs on a light ground, and right kernels from wrong ones.
_THICKEST_STROKE = 9  # pixels
_MOST_SOLID = 0.42  # of the ink may lie in thicker shapes
_LEAST_EVEN = 0.66  # the ink's mean depth over its full one
_SHOWN = -0.25  # the logarithm of the share of the cepstrum that a right kernel leaves, at most
_PALE = 0.55  # ink that is no deeper has mostly been lightened by a tone curve
_LONG_SPREAD = 4.0  # pixels: under a longer blur, other estimators leave print doubled

_WINDOW = 320  # pixels along a side, at any scale
_SMALLEST_LEVEL = 44
_SUPPORT = 37  # pixels: a little more than the longest path that a cepstrum shows
_LEVELS = 5  # down to a quarter of the size
_BLOB = 0.2  # of the support: the deviation of a start that assumes no path
# They best rank the fitted starts of generated pages.
_CEPSTRUM_WEIGHT = 2.5
_MISFIT_WEIGHT = 0.65
_HAZE = 0.02  # of a kernel's peak


class Print(NamedTuple):
    kernel: Tensor
    gamma: float
    cepstra: dict[float, Cepstrum]  # of the page, by scale

    def shows(self, kernel: Tensor) -> bool:
        """Whether the page's spectrum bears this kernel out."""
        left = (cepstrum.left_by(shapes.at_scale(kernel, scale)) for scale, cepstrum in self.cepstra.items())
        return min(left) < _SHOWN

    @property
    def is_long(self) -> bool:
        return shapes.spread(self.kernel) > _LONG_SPREAD


def _paper_of(picture: Tensor) -> Tensor:
    """What the picture (C, H, W) would show without any ink. The light on a sheet varies, but slowly."""
    brightest = max_pool2d(adaptive_max_pool2d(avg_pool2d(picture, 4), _PAPER_CELLS), 3, 1, 1)
    return interpolate(brightest[None], picture.shape[1:], mode="bilinear")[0]


def _may_be_page(picture: Tensor) -> bool:
    """Whether it is mostly one light colour, and the rest a darker shade of that."""
    if min(picture.shape[1:]) < _SMALLEST_PAGE:
        return False
    small = reduced(picture, 2 * _WINDOW / max(picture.shape[1:]))
    paper = _paper_of(small)
    ink = 1 - small / paper.clamp_min(1e-3)
    colour = (ink - ink.mean(0)).abs().mean()
    return bool(paper.mean(0).min() > _LEAST_PAPER and ink.mean() < _MOST_INK and colour < _MOST_COLOUR * ink.mean())


def searched_print(picture: Tensor, gamma: float | None, size: int | None, device: torch.device) -> Print | None:
    """None unless the picture (C, H, W) is a page of print. `size` limits the kernel's extent."""
    if not _may_be_page(picture):
        return None
    region, largest = searched_region(picture, size, device)
    grey = region.mean(0, keepdim=True)
    shade = (grey / _paper_of(grey)).relu()
    blurred = 1 - shade ** (gamma or 1)
    scales = [ZOOM**-depth for depth in range(_LEVELS) if ZOOM**-depth * min(grey.shape[1:]) >= _SMALLEST_LEVEL]
    levels = {scale: _window(reduced(blurred, scale), largest * scale) for scale in scales}
    cepstra = {scale: Cepstrum(level) for scale, level in levels.items()}
    scale, kernel = _best_start(levels, cepstra, largest)
    for finer in sorted(one for one in scales if one > scale):
        kernel = with_room(shapes.tidied(kernel, _HAZE), finer / scale, round(largest * finer))
        kernel = Sheet(levels[finer], len(kernel)).fitted(kernel)
        scale = finer

    kernel = with_room(shapes.tidied(kernel, _HAZE), 1, largest)
    ink = avg_pool2d(Sheet(levels[1], len(kernel)).explained(kernel)[0][None], 2, 1)
    mass, second, third = (float(ink.pow(power).sum()) + 1e-12 for power in (1, 2, 3))
    depth = third / second
    if _solid_share(ink) > _MOST_SOLID or second / mass < _LEAST_EVEN * depth:
        return None
    if gamma is None and depth < _PALE:
        gamma = USUAL_GAMMA
        kernel = Sheet(_window(1 - shade**gamma, largest), len(kernel)).fitted(kernel)
    judges = {scale: cepstra[scale] for scale in scales[::2]}
    return Print(shapes.trimmed(shapes.tidied(kernel, _HAZE)), gamma or 1.0, judges)


def _window(blurred: Tensor, largest: float) -> Tensor:
    return blurred[0][richest_window(1 - blurred, max(_WINDOW, round(3 * largest)))]


def _best_start(levels: dict[float, Tensor], cepstra: dict[float, Cepstrum], largest: int) -> tuple[float, Tensor]:
    """From no blur, a fit finds one end of a long path and leaves the text doubled. So it starts from the cepstrum.

    The paths of the two scales that show one best, their mirror images and a blob are all fitted at one scale.
    """
    paths = {scale: best_path(cepstrum).to(levels[scale].dtype) for scale, cepstrum in cepstra.items()}
    coarse, *finer = sorted(sorted(paths, key=lambda scale: cepstra[scale].left_by(paths[scale]))[:2])
    scale = max([coarse, *finer])
    side = min(round(_SUPPORT * math.sqrt(scale / coarse)), round(largest * scale)) | 1
    starts = [shapes.rescaled(paths[one], scale / one, side) for one in (coarse, *finer)]
    starts += [start.flip(0, 1) for start in starts]
    profile = (shapes.offsets(starts[0]) / (_BLOB * side)).square().div(-2).exp()
    starts.append(torch.outer(profile, profile) / profile.sum() ** 2)
    sheet = Sheet(levels[scale], side)

    def error(kernel: Tensor) -> float:
        misfit = sheet.explained(kernel)[1] + 1e-12
        return _CEPSTRUM_WEIGHT * cepstra[scale].left_by(kernel) + _MISFIT_WEIGHT * math.log(misfit)

    return scale, min(map(sheet.fitted, starts), key=error)


def _solid_share(ink: Tensor) -> float:
    """Of the ink, what a morphological opening leaves."""
    smooth = avg_pool2d(ink, 3, 1)
    opened = max_pool2d(-max_pool2d(-smooth, _THICKEST_STROKE, 1), _THICKEST_STROKE, 1)
    return float(opened.sum() / smooth.sum().clamp_min(1e-6))
