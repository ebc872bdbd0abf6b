"""Rounds on a plain cartoon's edges, without the network. They go astray more often, but leave a truer kernel."""

from torch import Tensor

from . import _kernel_shape as shapes
from ._fit import fit_to
from ._pyramid import ZOOM, Pyramid, with_room
from ._trial import Level, Trial, differences

# For a round: the price of an edge, the share of slopes that count, and the share of the peak that counts as haze.
# Strong edges alone thin the kernel, and then all of them bring out its faint parts.
_STRONG, _ALL = (4e-4, 0.09, 0.05), (2e-4, 1.0, 0.02)
_RIDGE, _STEPS = 0.05, 24  # half the search's ridge, and half as many steps again
_ROUNDS_PER_LEVEL, _ROUGH_STEPS = 4, 12  # a rough answer will do, since the next round goes on from it
_COARSEST_PRICE = 4e-3  # a scene starts as a bold cartoon, and gains detail with the scale


def polished(level: Level, kernel: Tensor) -> Tensor:
    for settings in (_STRONG, _STRONG, _ALL, _ALL, _ALL):
        kernel = _refitted(level, kernel, *settings, _STEPS)
    return shapes.trimmed(kernel)


def second_opinion(pyramid: Pyramid, largest: int) -> Tensor:
    """A search of its own, coarse to fine, after Cho and Lee (2009)."""
    kernel, (finest_price, share, faint) = pyramid.layers.new_ones(1, 1), _STRONG
    for scale, limit in pyramid.scales(largest):
        kernel = with_room(kernel, ZOOM, limit)
        level, price = pyramid.level_for(scale, len(kernel)), min(finest_price / scale, _COARSEST_PRICE)
        for _ in range(_ROUNDS_PER_LEVEL):
            kernel = _refitted(level, kernel, price, share, faint, _ROUGH_STEPS)
    return kernel


def _refitted(level: Level, kernel: Tensor, price: float, share: float, faint: float, steps: int) -> Tensor:
    trial = Trial(level, kernel)
    edges = differences(trial.cartoon(price))
    if share < 1:
        strength = (edges / trial.slope).square().sum(0)
        edges *= strength >= strength[trial.frame].flatten().quantile(1 - share)
    return shapes.tidied(fit_to(edges, trial).kernel(kernel, _RIDGE, steps), faint)
