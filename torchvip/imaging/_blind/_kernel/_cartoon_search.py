"""A search on a plain cartoon's edges, after Cho and Lee (2009). It goes astray more often, but in other ways."""

from torch import Tensor

from .._trials import ZOOM, Level, Pyramid, Trial, differences, shapes, with_room
from ._fit import least_squares_kernel, normal_equations

_FINEST_PENALTY = 4e-4  # on an edge: a scene starts as a bold cartoon, and gains detail with the scale
_COARSEST_PENALTY = 4e-3
_STRONG_SHARE = 0.09  # of the slopes count as edges
_HAZE = 0.05  # of the kernel's peak
_RIDGE = 0.05  # half that of the network's search
_ROUNDS = 4
_STEPS = 12  # a rough answer will do, since the next round goes on from it


def cartoon_kernel(pyramid: Pyramid, largest: int) -> Tensor:
    kernel = pyramid.layers.new_ones(1, 1)
    for scale, limit in pyramid.scales(largest):
        kernel = with_room(kernel, ZOOM, limit)
        level = pyramid.level_for(scale, len(kernel))
        for _ in range(_ROUNDS):
            kernel = _refitted(level, kernel, min(_FINEST_PENALTY / scale, _COARSEST_PENALTY))
    return shapes.trimmed(kernel)


def _refitted(level: Level, kernel: Tensor, edge_penalty: float) -> Tensor:
    trial = Trial(level, kernel)
    edges = differences(trial.cartoon(edge_penalty))
    strength = (edges / trial.slope).square().sum(0)
    edges *= strength >= strength[trial.frame].flatten().quantile(1 - _STRONG_SHARE)
    return shapes.tidied(least_squares_kernel(normal_equations(edges, trial), kernel, _RIDGE, _STEPS), _HAZE)
