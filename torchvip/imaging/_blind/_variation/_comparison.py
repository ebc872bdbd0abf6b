"""Whether a grid of kernels explains a picture better than one kernel does."""

import itertools
import statistics

from torch import Tensor

from ..._varying import kernel_in
from .._kernel import predicted_errors
from .._trials import Level, Pyramid, richest_window

_ZONES = 3  # along a side of the frame
_LEAST_WINDOW = 112  # pixels along a side
_KERNELS_PER_WINDOW = 3


def lead_of(kernels: Tensor, kernel: Tensor, pyramid: Pyramid) -> float:
    """By how much the ranking model prefers the grid, in the mean over windows from all parts of the frame."""
    shape = pyramid.layers.shape[1:]
    side = max(_LEAST_WINDOW, _KERNELS_PER_WINDOW * kernels.shape[-1])
    leads = []
    for zone in itertools.product(*(_zones(length, side) for length in shape)):
        part = pyramid.layers[:, *zone]
        light, clipped = part[:, *(inner := richest_window(part[:1], side))]
        starts = [outer.start + (own.start or 0) for outer, own in zip(zone, inner, strict=True)]
        rows, columns = (slice(start, start + length) for start, length in zip(starts, light.shape, strict=True))
        level = Level(light, clipped, pyramid.gamma, pyramid.noise)
        of_one, of_grid = predicted_errors(level, [kernel, kernel_in(kernels, (rows, columns), shape)])
        leads.append(of_one - of_grid)
    return statistics.fmean(leads)


def _zones(length: int, least: int) -> list[slice]:
    size = min(max(length // _ZONES, least), length)
    starts = ((length - size) * i // (_ZONES - 1) for i in range(_ZONES))
    return [slice(start, start + size) for start in starts]
