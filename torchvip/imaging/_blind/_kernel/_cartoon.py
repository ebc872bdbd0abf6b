"""Rounds on a plain cartoon's edges, after Cho and Lee (2009). They go astray more often, but leave thinner kernels."""

from typing import NamedTuple

from torch import Tensor

from .._trials import ZOOM, Level, Pyramid, Trial, differences, shapes, with_room
from ._fit import least_squares_kernel, normal_equations


class Round(NamedTuple):
    edge_penalty: float
    share: float  # of the slopes count as edges
    haze: float  # of the kernel's peak


_STRONG = Round(edge_penalty=4e-4, share=0.09, haze=0.05)
_ALL = Round(edge_penalty=2e-4, share=1.0, haze=0.02)
POLISH = (_STRONG, _STRONG, _ALL, _ALL, _ALL)  # strong edges alone thin a kernel, and all bring out its faint parts
_COARSEST_PENALTY = 4e-3  # a scene starts as a bold cartoon, and gains detail with the scale
_RIDGE = 0.05  # half that of the network's search
_POLISH_STEPS = 24
_ROUNDS_PER_LEVEL = 4
_ROUGH_STEPS = 12  # a rough answer will do, since the next round goes on from it


def polished(level: Level, kernel: Tensor) -> Tensor:
    for settings in POLISH:
        kernel = _refitted(level, kernel, settings, _POLISH_STEPS)
    return shapes.trimmed(kernel)


def cartoon_kernel(pyramid: Pyramid, largest: int) -> Tensor:
    """A search of its own, coarse to fine."""
    kernel = pyramid.layers.new_ones(1, 1)
    for scale, limit in pyramid.scales(largest):
        kernel = with_room(kernel, ZOOM, limit)
        level = pyramid.level_for(scale, len(kernel))
        settings = _STRONG._replace(edge_penalty=min(_STRONG.edge_penalty / scale, _COARSEST_PENALTY))
        for _ in range(_ROUNDS_PER_LEVEL):
            kernel = _refitted(level, kernel, settings, _ROUGH_STEPS)
    return shapes.trimmed(kernel)


def cartoon_edges(trial: Trial, settings: Round) -> Tensor:
    edges = differences(trial.cartoon(settings.edge_penalty))
    if settings.share < 1:
        strength = (edges / trial.slope).square().sum(0)
        edges *= strength >= strength[trial.frame].flatten().quantile(1 - settings.share)
    return edges


def _refitted(level: Level, kernel: Tensor, settings: Round, steps: int) -> Tensor:
    trial = Trial(level, kernel)
    equations = normal_equations(cartoon_edges(trial, settings), trial)
    return shapes.tidied(least_squares_kernel(equations, kernel, _RIDGE, steps), settings.haze)
