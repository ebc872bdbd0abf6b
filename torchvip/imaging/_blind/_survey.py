"""A first look at a picture: whether it is blurred, and where."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ._gain import SHARP_WIDTH, blur_maps, detail_map, edge_width, outline_of
from ._kernel import best_line
from ._trials import richest_window

SEARCHED_SIDE = 2048  # pixels along a side of the part that is searched
_SMALLEST_PICTURE = 32  # pixels along a side: less has too few edges
_SURVEYED_SIDE = 1100  # a larger picture is reduced to about this side, squared
_LEAST_SUBJECT = 0.04  # of the picture's area
_MOSTLY = 0.75  # of the picture's detail: with more of it in motion, the camera moved


class Survey(NamedTuple):
    edge_width: float  # in pixels, of the sharpest edges in the direction where they are softest
    is_suspect: bool  # whether anything shows a blur
    looks_blurred: bool  # whether the gain network sees it too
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
    blurred, moved = blur_maps(picture, min(_SURVEYED_SIDE / math.sqrt(picture[0].numel()), 1), device)
    detail = detail_map(picture, moved.shape)
    detail = detail / detail.sum().clamp_min(1e-12)
    outline = outline_of(moved)
    has_motion = float(outline.mean()) > _LEAST_SUBJECT
    is_subject = has_motion and not is_soft and float((outline * detail).sum()) < _MOSTLY
    # A round blur in part of a sharp picture is a shallow focus, which is taken as meant.
    looks_blurred = has_motion or (is_soft and float((blurred * detail).sum()) > 0.5)
    return Survey(width or 0.0, is_soft or is_streaked or has_motion, looks_blurred, outline if is_subject else None)
