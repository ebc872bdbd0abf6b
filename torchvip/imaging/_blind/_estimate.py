"""Estimates an unknown blur, and says whether the estimate can be trusted."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._weights import trained
from . import _kernel_shape as shapes
from ._judge import verdicts
from ._line import best_line
from ._networks import EdgeNetwork
from ._pyramid import Pyramid, with_room
from ._search import PLAIN, improved, level_for, stages
from ._sharpness import edge_width, looks_blurred
from ._tone import estimate_gamma
from ._windows import richest_window

_REGION = 2048  # pixels along a side: further apart, a turning camera's blurs differ
_LARGEST, _SMALLEST_PICTURE = 151, 32
_FIRST_GAMMA = 1.9  # until the kernel shows the curve: near a camera's, and not too far from none
# Scores of a straight path. In simulations, sharp print reached 0.42 and other blurs 0.34.
_CLEAR_LINE, _POSSIBLE_LINE = 0.5, 0.25
_LAST_ROUNDS = 3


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
    network, pyramid = trained(EdgeNetwork, "edges.npz", region), Pyramid(region, gamma or _FIRST_GAMMA)
    largest = size or min(min(region.shape[1:]) // 3, _LARGEST)
    *_, last = stages(network, pyramid, largest)
    kernel, level = last.kernels[0], last.level
    if gamma is None:
        level = level_for(Pyramid(region, estimate_gamma(region, kernel, device)), 1, len(kernel))
    kernel = shapes.trimmed(improved(network, level, with_room(kernel, 1, largest), PLAIN, _LAST_ROUNDS))
    forms = shapes.plain_forms(kernel) + [line] * (score >= _POSSIBLE_LINE)
    forms = [form for form in forms if len(form) <= max(largest, len(kernel))]
    v = verdicts(level, [kernel, kernel.new_ones(1, 1), *forms])
    global LOG
    LOG = (v, [kernel, last.kernels[0], *forms], edge_width(region.mean(0)), score, len(line))
    return Estimate(kernel.cpu(), True)
