"""A first look at a picture: whether it is blurred, and where."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, avg_pool2d

from ..._weights import trained
from .._kernel import Line, best_line
from .._trials import mapped, outline_of, reduced, richest_window
from ._network import CELL, GRID, MotionNetwork
from ._sharpness import SHARP_WIDTH, edge_width

SEARCHED_SIDE = 2048  # pixels along a side of the part that is searched
_SMALLEST_PICTURE = 32  # pixels along a side: less has too few edges
_SURVEYED_SIDE = 1100  # a larger picture is reduced to about this side, squared
_LEAST_SUBJECT = 0.04  # of the picture's area, and of its detail
_SPECK_REACH = 2  # cells
_MOSTLY = 0.75  # of the picture's detail: with more of it in motion, the camera moved
_SURE = 0.75  # a probability that sharp pictures seldom reach over a subject's area
_EXTENT_PER_WIDTH = 2  # no kernel has a deviation of more than half its extent
_LINE_WINDOWS = (96, 160)  # pixels along a side: a small subject fills the first, and a long path needs the second
_LIKELIEST_WINDOWS = 5


class Survey(NamedTuple):
    edge_width: float  # in pixels, of the sharpest edges in the direction where they are softest
    line: Tensor | None  # the kernel of a straight motion that the picture, or a part of it, shows clearly
    has_motion: bool  # whether the motion network finds a region that moved
    subject: Tensor | None  # a map of that region, if the rest is sharp
    moved: Tensor  # its map of the probability of motion
    is_sure: bool  # whether the motion network is sure of a blur

    @property
    def is_soft(self) -> bool:
        return self.edge_width > SHARP_WIDTH

    @property
    def least_extent(self) -> float:
        """In pixels. A smaller kernel cannot be this blur, and would sharpen only the noise."""
        of_edges = _EXTENT_PER_WIDTH * self.edge_width if math.isfinite(self.edge_width) else 0
        return max(of_edges, 0 if self.line is None else len(self.line) / 2)

    @property
    def is_suspect(self) -> bool:
        """A round blur in a part of a sharp picture does not count: a shallow focus is taken as meant."""
        return self.is_soft or self.has_motion or self.line is not None


def surveyed(picture: Tensor, device: torch.device) -> Survey | None:
    """For a picture (C, H, W), with all tensors on the host. None if it has no edges to measure."""
    if min(picture.shape[1:]) < _SMALLEST_PICTURE:
        return None
    grey = picture.mean(0, keepdim=True)
    detailed = grey[0][richest_window(picture, SEARCHED_SIDE)].to(device)
    line = best_line(detailed)
    width = edge_width(detailed)
    if width is None and not line.is_clear:
        return None
    width = math.inf if width is None else width
    small = reduced(grey, _SURVEYED_SIDE / math.sqrt(grey.numel()))
    blurred, moved = mapped(_logits, small, CELL, GRID, device).sigmoid()
    detail = _detail_shares(small, moved.shape)
    outline = outline_of(moved, _SPECK_REACH)
    moved_detail = float((outline * detail).sum())
    has_motion = min(float(outline.mean()), moved_detail) > _LEAST_SUBJECT
    is_sure = float(outline_of((moved > _SURE).to(moved.dtype), _SPECK_REACH).mean()) > _LEAST_SUBJECT
    subject = None
    if width > SHARP_WIDTH:
        is_sure = is_sure or float((blurred * detail).sum()) > 0.5
    else:
        subject = outline if has_motion and moved_detail < _MOSTLY else None
        if not line.is_clear:
            line = max(line, *_local_lines(grey[0], moved, device), key=lambda one: one.score)
    return Survey(width, line.kernel.cpu() if line.is_clear else None, has_motion, subject, moved, is_sure)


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
