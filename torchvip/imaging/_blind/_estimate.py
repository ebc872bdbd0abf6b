"""Estimates an unknown blur, coarse to fine, after Cho and Lee (2009) and Xu, Zheng and Jia (2013)."""

import math

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from .._model import WHITE, ToneCurve
from . import _kernel_shape as shapes
from ._level import Level
from ._line import best_line
from ._sharpness import is_sharper, looks_blurred
from ._windows import richest_window

_REGION, _WINDOW = 1280, 448  # the most pixels along a side that the coarse levels, and any one level, look at
_SUBJECT, _LARGEST, _SMALLEST_PICTURE = 256, 101, 32
_ROUNDS, _LAST_PRICE = 5, 4e-4
# Two runs, since either may settle in a wrong valley: the pyramid's zoom, and the first price of an edge. The scene
# starts as a cartoon and gains detail as the price falls.
_STARTS = ((1.41, 4e-3), (1.33, 1e-2))
# Scores of a straight path. In simulations, sharp print reached 0.42 and other blurs 0.34.
_CLEAR_LINE, _POSSIBLE_LINE = 0.5, 0.25
_PLAIN_FORM_BONUS = 1.02  # a free kernel also fits the noise, so a plain form wins if it comes this near


def estimate_kernel(picture: Tensor, curve: ToneCurve, size: int | None, device: torch.device) -> Tensor | None:
    """The blur of a picture (C, H, W), or None if it shows none."""
    if min(picture.shape[1:]) < _SMALLEST_PICTURE:
        return None
    region = picture[:, *richest_window(picture, max(_REGION, 4 * (size or 0)))].to(device)
    grey = region.mean(0)
    score, line = best_line(grey)
    score = score if len(line) <= (size or len(line)) else 0
    if score >= _CLEAR_LINE:
        return shapes.resized(line, shapes.extent(line)).cpu()
    if not looks_blurred(grey):
        return None
    clipped = (region.amax(0) >= WHITE).to(grey.dtype) * (region.max() <= 1)
    grey = grey if curve.is_straight else curve.light(region).mean(0)
    # A small subject on a plain ground has more contrast than the whole suggests.
    contrast = torch.maximum(grey.std(), grey[richest_window(grey[None], _SUBJECT)].std())
    layers = torch.stack([grey * (0.2 / contrast), clipped])
    largest = (size or min(min(grey.shape) // 6, _LARGEST)) - 1 | 1
    estimates = [_coarse_to_fine(layers, largest, *start) for start in _STARTS]
    lines = [line] * (score >= _POSSIBLE_LINE)
    judge = _level(layers, max(map(len, estimates + lines)) + 8)
    best = _polished(layers, min(estimates, key=judge.energy))
    forms = [shapes.resized(form, min(len(form), largest, judge.size)) for form in shapes.plain_forms(best)]
    if forms := forms + lines:
        best = min([best, *forms], key=lambda k: judge.energy(k) * (_PLAIN_FORM_BONUS if k is best else 1))
    return shapes.resized(best, shapes.extent(best)).cpu()


def _level(layers: Tensor, size: int) -> Level:
    picture, clipped = layers[:, *richest_window(layers[:1], max(_WINDOW, 4 * size))]
    return Level(picture, clipped, size)


def _coarse_to_fine(layers: Tensor, largest: int, zoom: float, first_price: float) -> Tensor:
    depths = max(math.ceil(math.log(largest / 5, zoom)), 0)
    kernel = layers.new_ones(1, 1)
    for depth in range(depths, -1, -1):
        scale = zoom**-depth
        size = max(int(largest * scale) - 1 | 1, 3)
        if depth == depths:
            kernel = shapes.resized(kernel, size)
        else:
            # The support follows the kernel, with room to grow.
            size = min(size, int(zoom * shapes.extent(kernel)) + 12 | 1)
            kernel = shapes.enlarged(kernel, zoom, size)
        shape = [max(round(side * scale), size) for side in layers.shape[1:]]
        level = _level(interpolate(layers[None], size=shape, mode="bilinear", antialias=True)[0], size)
        for turn in range(_ROUNDS):
            progress = ((depths - depth) * _ROUNDS + turn + 1) / ((depths + 1) * _ROUNDS)
            scene = level.scene(kernel, first_price * (_LAST_PRICE / first_price) ** progress)
            kernel = shapes.tidied(level.kernel(scene, kernel, share=0.09), faint=0.05)
    return kernel


def _polished(layers: Tensor, kernel: Tensor) -> Tensor:
    """Some last rounds on all of the scene's edges, which bring out the kernel's faint parts."""
    level = _level(layers, len(kernel))
    for _ in range(3):
        kernel = shapes.tidied(level.kernel(level.scene(kernel, _LAST_PRICE / 2), kernel, share=1), faint=0.02)
    return kernel


def is_trustworthy(kernel: Tensor, restored: Tensor, blurred: Tensor) -> bool:
    """A kernel that is shorter than the path that the spectrum shows sharpens only the noise."""
    score, line = best_line(blurred[:, *richest_window(blurred, _REGION)].mean(0))
    return not (score >= _POSSIBLE_LINE and len(line) > 2 * len(kernel)) and is_sharper(restored, blurred)
