"""The search for a kernel, coarse to fine: at each level several candidates are tried, and the judge keeps two."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from . import _kernel_shape as shapes
from ._fit import RIDGE, fit_of
from ._judge import verdicts
from ._networks import EdgeNetwork
from ._pyramid import ZOOM, Pyramid, tidied, with_room
from ._streaks import streaks
from ._trial import Level, Trial

_COARSEST_KERNEL, _COARSEST_PICTURE = 5, 44  # pixels: less kernel is no blur, and less picture has too few edges
_ROUNDS = 3
_WINDOWS, _KERNELS_PER_WINDOW = (208, 384), 8  # the least and the most pixels along a side that a level looks at
_PIXELS_PER_LEVEL = 140_000  # a level's effort, which its candidates share
_STREAK_LENGTHS = (14, 28)  # pixels: a streak is tried at the levels at which it has such a length
_UNLIKE = 0.04  # the runner-up must differ from the winner by this mismatch


class Style(NamedTuple):
    """How a candidate is improved. Each settles in valleys of its own."""

    price: float  # of an edge
    ridge: float
    evenness: float  # the start is raised to this power, which brings back a long path's faint parts
    thinness: float = 1.0  # a factor on the fit's target: the simplex then cuts off the haze


PLAIN, _EVEN, _THIN = Style(1.5e-3, RIDGE, 1.0), Style(1.5e-3, 2 * RIDGE, 0.7), Style(4e-3, RIDGE, 0.85, 1.12)


class Stage(NamedTuple):
    scale: float
    level: Level
    kernels: list[Tensor]  # the best first


def stages(network: EdgeNetwork, pyramid: Pyramid, largest: int) -> Iterator[Stage]:
    """Each level's candidates for a kernel of at most `largest` pixels, up to the picture's own scale."""
    first = max(_COARSEST_KERNEL / largest, _COARSEST_PICTURE / min(pyramid.layers.shape[1:]))
    kernels = [pyramid.layers.new_ones(1, 1)]
    for depth in range(max(round(-math.log(first, ZOOM)), 0), -1, -1):
        scale = ZOOM**-depth
        limit = max(round(largest * scale), min(_COARSEST_KERNEL + 2, largest))
        other = next((kernel for kernel in kernels if shapes.mismatch(kernel, kernels[0])[0] > _UNLIKE), kernels[0])
        best, other = (with_room(kernel, ZOOM, limit) for kernel in (kernels[0], other))
        level = level_for(pyramid, scale, len(best))
        # A path and its mirror image blur alike but for their phase.
        starts = [(best, PLAIN), (best, _EVEN), (other, _THIN), (best.flip(0, 1), PLAIN)]
        starts = starts[: max(_PIXELS_PER_LEVEL // level.light.numel(), 1)]
        kernels = [improved(network, level, kernel, style, _ROUNDS) for kernel, style in starts]
        if marks := [with_room(mark, 1, limit) for mark in _marks(pyramid, scale, limit)]:
            mark = ranked(level, marks)[0]
            kernels += [mark, improved(network, level, mark, PLAIN, 1)]
        kernels = ranked(level, kernels)
        yield Stage(scale, level, kernels)


def level_for(pyramid: Pyramid, scale: float, size: int) -> Level:
    return pyramid.level(scale, max(min(max(_KERNELS_PER_WINDOW * size, _WINDOWS[0]), _WINDOWS[1]), 3 * size))


def improved(network: EdgeNetwork, level: Level, kernel: Tensor, style: Style, rounds: int) -> Tensor:
    kernel = kernel**style.evenness / (kernel**style.evenness).sum()
    for _ in range(rounds):
        fit = fit_of(network, Trial(level, kernel), style.price)
        kernel = tidied(fit._replace(target=style.thinness * fit.target).kernel(kernel, style.ridge))
    return kernel


def ranked(level: Level, kernels: list[Tensor]) -> list[Tensor]:
    scores = verdicts(level, kernels) if len(kernels) > 1 else [0.0]
    return [kernels[i] for i in sorted(range(len(kernels)), key=scores.__getitem__)]


def _marks(pyramid: Pyramid, scale: float, limit: int) -> list[Tensor]:
    shortest, longest = _COARSEST_KERNEL if scale == 1 else _STREAK_LENGTHS[0], min(_STREAK_LENGTHS[1], limit)
    return streaks(pyramid.reduced(scale)[0], shortest, longest) if longest >= shortest else []
