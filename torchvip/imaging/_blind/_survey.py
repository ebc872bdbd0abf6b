"""A first look at a picture: its signs of blur, and where something moved."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, avg_pool2d

from ..._core import cast
from .. import kernels
from .._blur import blur
from .._weights import trained
from ._layers import ENERGIES, UNet, directional_energies, mapped, outline_of, reduced
from ._marks import Line, best_line, shared_streaks
from ._pyramid import Pyramid, cepstra_of, richest_window
from ._spectrum import best_path
from ._tone import USUAL_GAMMA

CELL = 8  # pixels along a side of the cells that it predicts for
GRID = 64  # a picture's sides must be multiples of this
_WIDTHS = (32, 48, 64, 64)

SEARCHED_SIDE = 2048  # pixels along a side of the part that is searched
_SMALLEST_PICTURE = 32  # pixels along a side: less has too few edges
_SURVEYED_SIDE = 1100  # a larger picture is reduced to about this side, squared
_LEAST_SUBJECT = 0.04  # of the picture's area, and of its detail
_SPECK_REACH = 2  # cells
_MOSTLY = 0.75  # of the picture's detail: with more of it in motion, the camera moved
_WIDEST = 8.0  # pixels: the width of a softer edge cannot be measured
_EXTENT_PER_WIDTH = 2  # no kernel has a deviation of more than half its extent
_TWINS = 2  # a trail with fewer is not worth a trial
_PLAIN_TWINS = 3
_LINE_WINDOWS = (96, 160)  # pixels along a side: a small subject fills the first, and a long path needs the second
_LIKELIEST_WINDOWS = 5

_SHARP_WIDTH = 1.12  # in-focus photographs measure up to 1.07 pixels, and a Gaussian blur of 1 makes that 1.15
_FINE = 0.5
_COARSE = 2.0
_RIM = 8


class MotionNetwork(UNet):
    """It sees how much detail each direction holds. Motion empties one direction, and a lens empties all."""

    def __init__(self) -> None:
        super().__init__(ENERGIES + 2, _WIDTHS, 2)

    def forward(self, grey: Tensor) -> Tensor:  # type: ignore[override]
        """For pictures (N, H, W), the logits (N, 2, H / CELL, W / CELL) of blur and of motion."""
        energies = directional_energies(grey)
        level = energies.mean(1, keepdim=True)
        brightness = avg_pool2d(grey[:, None], CELL // 2)
        return super().forward(torch.cat([energies - level, level / 2 + 4, 2 * brightness - 1], 1))


class Signs(NamedTuple):
    """What shows a blur before any search."""

    edge_width: float  # in pixels, of the sharpest edges in the direction where they are softest
    line: float  # the score of the best straight motion
    path: float  # the logarithm of the share of the cepstrum that the best smooth path leaves
    trails: float  # how many other highlights leave the same trail as the most typical one
    blurred: float  # the share of the detail that the motion network takes for blurred
    moved: float  # and for moved

    @property
    def are_plain(self) -> bool:
        """Soft edges or shared trails. Fur, grass and regular patterns can give the other signs in a sharp picture."""
        return self.edge_width > _SHARP_WIDTH or self.trails >= _PLAIN_TWINS


class Survey(NamedTuple):
    signs: Signs
    line: Line  # the best straight motion of the picture, or of a part of it
    trails: list[Tensor]  # kernels, read from the trails of highlights
    subject: Tensor | None  # a map of a region that moved, if the rest is sharp

    @property
    def least_extent(self) -> int:
        """In pixels: no smaller kernel can hold the blur that shows."""
        of_line = len(self.line.kernel) / 2 if self.line.is_clear else 0
        return math.ceil(max(_EXTENT_PER_WIDTH * self.signs.edge_width, of_line))


def surveyed(picture: Tensor, device: torch.device) -> Survey | None:
    """For a picture (C, H, W), with all tensors on the host. None if it has no edges to measure."""
    if min(picture.shape[1:]) < _SMALLEST_PICTURE:
        return None
    detailed = picture[:, *richest_window(picture, SEARCHED_SIDE)].to(device)
    line = best_line(detailed.mean(0))
    width = edge_width(detailed.mean(0))
    if width is None and not line.is_clear:
        return None
    width = _WIDEST if width is None else min(width, _WIDEST)

    grey = picture.mean(0, keepdim=True)
    small = reduced(grey, _SURVEYED_SIDE / math.sqrt(grey.numel()))
    blurred, moved = mapped(_logits, small, CELL, GRID, device).sigmoid()
    detail = _detail_shares(small, moved.shape)
    outline = outline_of(moved, _SPECK_REACH)
    moved_detail = float((outline * detail).sum())
    has_subject = width <= _SHARP_WIDTH and _LEAST_SUBJECT < moved_detail < _MOSTLY and outline.mean() > _LEAST_SUBJECT
    if width <= _SHARP_WIDTH and not line.is_clear:
        line = max(line, *_local_lines(grey[0], moved, device), key=lambda one: one.score)

    pyramid = Pyramid(detailed, USUAL_GAMMA)
    trails = shared_streaks(pyramid)
    signs = Signs(
        edge_width=width,
        line=line.score,
        path=min(cepstrum.left_by(best_path(cepstrum)) for cepstrum in cepstra_of(pyramid).values()),
        trails=max((trail.twins for trail in trails), default=0.0),
        blurred=float((blurred * detail).sum()),
        moved=moved_detail,
    )
    kernels = [trail.kernel for trail in trails if trail.twins >= _TWINS]
    return Survey(signs, line._replace(kernel=line.kernel.cpu()), kernels, outline if has_subject else None)


def _local_lines(grey: Tensor, moved: Tensor, device: torch.device) -> Iterator[Line]:
    """The straight motion in each of the windows that most probably moved."""
    cell = len(grey) / len(moved)
    for window in _LINE_WINDOWS:
        cells = [min(window // CELL, count) for count in moved.shape]
        stride = max(min(cells) // 2, 1)
        means = avg_pool2d(moved[None], cells, stride)[0]
        for index in means.flatten().argsort(descending=True)[:_LIKELIEST_WINDOWS].tolist():
            corner = [stride * place for place in divmod(index, means.shape[1])]
            spans = (slice(int(cell * at), int(cell * (at + count))) for at, count in zip(corner, cells, strict=True))
            yield best_line(grey[*spans].to(device))


def _logits(grey: Tensor) -> Tensor:
    return trained(MotionNetwork, "motion.npz", grey)(grey)[0]


def _detail_shares(grey: Tensor, shape: torch.Size) -> Tensor:
    """Each cell's share of the picture's slopes."""
    slopes = grey.diff(dim=1)[:, :, 1:].abs() + grey.diff(dim=2)[:, 1:].abs()
    cells = adaptive_avg_pool2d(slopes.cpu(), (shape[0], shape[1]))[0]
    return cells / cells.sum().clamp_min(1e-12)


def edge_width(grey: Tensor) -> float | None:
    """The width, as a Gaussian's deviation, of the steepest edges in the direction where they are softest.

    An edge of width w, smoothed by s, has a slope proportional to 1 / sqrt(w^2 + s^2), so two smoothings give w.
    None means that the picture has no edges to judge: it is flat, a smooth ramp, or noise.
    """
    fine, middle, coarse, wide = (_slopes(grey, sigma) for sigma in (_FINE, 1.0, _COARSE, 10.0))
    coarse_only = coarse - wide  # a ramp is as steep after any smoothing
    count = max(fine.shape[-1] // 500, 30)
    widths = []
    for angle in (math.pi * turn / 8 for turn in range(8)):
        direction = cast(torch.tensor([math.cos(angle), math.sin(angle)], dtype=grey.dtype, device="cpu"), grey)
        steep = (direction @ coarse).abs().topk(count)[0].mean()
        if steep <= 1e-3 * grey.abs().max() or (direction @ coarse_only).abs().topk(count)[0].mean() < 0.3 * steep:
            continue
        # Places picked at the finest scale would be those of the noise.
        along = direction @ middle
        places = along.abs().topk(count)[1]
        ratio = float(((direction @ fine)[places] * along[places].sign()).mean() / steep) ** 2
        # A difference of pixels smooths by a variance of 1/12 itself.
        variance = (_COARSE**2 - ratio * _FINE**2) / max(ratio - 1, 1e-3) - 1 / 12
        widths.append(math.sqrt(max(variance, 0)))
    return max(widths, default=None)


def _slopes(grey: Tensor, sigma: float) -> Tensor:
    """Both components at every inner pixel, after Gaussian smoothing."""
    down = grey.diff(dim=0)
    across = grey.diff(dim=1)
    slopes = torch.stack([down[:, 1:] + down[:, :-1], across[1:] + across[:-1]]) / 2
    kernel = kernels.gaussian(min(sigma, (min(grey.shape) - 4) / 8), device="cpu")
    return blur(slopes, kernel)[:, _RIM:-_RIM, _RIM:-_RIM].flatten(1)
