"""A first look at a picture: whether it is blurred, and where."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

from ..._weights import trained
from .._kernel import best_line
from .._trials import mapped, outline_of, reduced, richest_window
from ._network import CELL, GRID, MotionNetwork
from ._sharpness import SHARP_WIDTH, edge_width

SEARCHED_SIDE = 2048  # pixels along a side of the part that is searched
_SMALLEST_PICTURE = 32  # pixels along a side: less has too few edges
_SURVEYED_SIDE = 1100  # a larger picture is reduced to about this side, squared
_LEAST_SUBJECT = 0.04  # of the picture's area
_SPECK_REACH = 2  # cells
_MOSTLY = 0.75  # of the picture's detail: with more of it in motion, the camera moved


class Survey(NamedTuple):
    edge_width: float  # in pixels, of the sharpest edges in the direction where they are softest
    is_suspect: bool  # whether anything shows a blur
    looks_blurred: bool  # whether the motion network sees it too
    subject: Tensor | None  # a map of a moving subject in a sharp picture


def surveyed(picture: Tensor, device: torch.device) -> Survey | None:
    """None for a picture (C, H, W) without edges to judge."""
    if min(picture.shape[1:]) < _SMALLEST_PICTURE:
        return None
    grey = picture[:, *richest_window(picture, SEARCHED_SIDE)].to(device).mean(0)
    is_streaked = best_line(grey).is_clear
    width = edge_width(grey)
    if width is None and not is_streaked:
        return None
    is_soft = width is None or width > SHARP_WIDTH
    small = reduced(picture.mean(0, keepdim=True), _SURVEYED_SIDE / math.sqrt(picture[0].numel()))
    blurred, moved = mapped(_logits, small, CELL, GRID, device).sigmoid()
    detail = _detail_shares(small, moved.shape)
    outline = outline_of(moved, _SPECK_REACH)
    has_motion = float(outline.mean()) > _LEAST_SUBJECT
    is_subject = has_motion and not is_soft and float((outline * detail).sum()) < _MOSTLY
    # A round blur in part of a sharp picture is a shallow focus, which is taken as meant.
    looks_blurred = has_motion or (is_soft and float((blurred * detail).sum()) > 0.5)
    return Survey(width or 0.0, is_soft or is_streaked or has_motion, looks_blurred, outline if is_subject else None)


def _logits(grey: Tensor) -> Tensor:
    return trained(MotionNetwork, "motion.npz", grey)(grey)[0]


def _detail_shares(grey: Tensor, shape: torch.Size) -> Tensor:
    """Each cell's share of the picture's slopes."""
    slopes = grey.diff(dim=1)[:, :, 1:].abs() + grey.diff(dim=2)[:, 1:].abs()
    cells = adaptive_avg_pool2d(slopes.cpu(), (shape[0], shape[1]))[0]
    return cells / cells.sum().clamp_min(1e-12)
