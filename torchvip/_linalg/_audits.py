"""Whether the slopes that autograd gives are those of the function itself."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .._core import Linearised, Map
from ._arrays import median
from ._differences import entry_sizes
from ._vectors import dot, norm, probe_vectors, quotient

_LENGTH = 0.4  # eps to this power is a move's share of each entry, at which rounding and curvature are about equal
_SHORTER = (1, 2**-4, 2**-8, 2**-12)  # times that
_SHARE = 1 / 3  # and eps to this power the share of a change that autograd may miss
_ROUNDING = 8  # times eps |F|
_ROUNDS = 5  # of moves. Kinks and rounding may pass for a hidden term in one, but hardly in all
_INNER = 0.382  # of a move. Rounding could look linear at a half
_BEND = 8  # times the bend at that inner point: how far rounding or a kink may have put a whole change off


def has_forward_products(graph: Linearised) -> bool:
    """Whether `times` agrees with `transposed_times`. It does not if some backward pass is itself opaque."""
    u, v = (probe.expand_as(graph.leaf) for probe in probe_vectors(graph.leaf, 2))
    try:
        forward = (u * graph.times(v)).flatten()
    except RuntimeError:  # some operation has no second derivative
        return False
    backward = (v * graph.transposed_times(u)).flatten()
    allowed = 10 * torch.finfo(u.dtype).eps ** 0.5 * (norm(forward) + norm(backward))
    return not (forward.sum() - backward.sum()).abs() > allowed


def undefined_rows(graph: Linearised, columns: Tensor) -> Tensor:
    """The rows whose slope in any of these columns is not finite, as far as forward products show them."""
    if not has_forward_products(graph):
        return torch.zeros_like(columns)
    return ~graph.times(columns.to(graph.leaf.dtype)).isfinite()


def has_hidden_term(function: Map, graph: Linearised, project: Map, is_wanted: Tensor) -> bool:
    """Whether, for a wanted item, the function changes near the graph's point in a way that autograd does not see.

    A random move shows a term in any row. A stiff F would drown a weak term there, but not along x itself.
    """
    x = graph.leaf.detach()
    sizes = entry_sizes(x)

    def at_random(length: Tensor | float, k: int) -> Tensor:
        return project(x + length * sizes * probe_vectors(x, k + 1)[k])

    def along_x(length: Tensor | float, k: int) -> Tensor:
        return project(x - (-1 - _INNER) ** k * length * x)

    def is_missed(length: Tensor | float) -> bool:
        return any(_is_missed(function, graph, partial(ends, length), is_wanted) for ends in (at_random, along_x))

    length = torch.finfo(x.dtype).eps ** _LENGTH
    if not is_missed(length):
        return False
    # Far from the origin, that share of x may span all of the function's curves. The straightest move decides.
    lengths = length * x.new_tensor(_SHORTER)
    straightest = torch.stack([_bend(function, graph, at_random(each, 0)) for each in lengths]).argmin(0)
    return not straightest.any() or is_missed(lengths[straightest])


def _bend(function: Map, graph: Linearised, end: Tensor) -> Tensor:
    """How far the change toward `end` is from linear, as a share of it. Rounding counts too."""
    x = graph.leaf.detach()
    value = graph.image.detach()
    change, inner = ((function(point) - value).nan_to_num(0, 0, 0) for point in (end, x.lerp(end, _INNER)))
    weights = _weights(change, _ROUNDING * torch.finfo(x.dtype).eps * value.abs())
    return quotient(norm(weights * (inner - _INNER * change)), norm(weights * change), torch.inf)


def _is_missed(function: Map, graph: Linearised, ends: Callable[[int], Tensor], suspects: Tensor) -> bool:
    """Compares a weighted sum of the rows' changes with its slope. An item is cleared once the two agree."""
    x = graph.leaf.detach()
    value = graph.image.detach()
    eps = torch.finfo(x.dtype).eps
    evidence = torch.zeros_like(x[..., :1])
    for k in range(_ROUNDS):
        end = ends(k)
        move = end - x
        change = (function(end) - value).nan_to_num(0, 0, 0)
        weights = _weights(change, _ROUNDING * eps * value.abs())
        slope = _slope(graph, weights)
        allowed = eps**_SHARE * norm(weights * change) + _ROUNDING * eps * norm(weights * value.nan_to_num(0, 0, 0))
        if k == 0 and not (suspects & (dot(weights, change) - dot(slope, move)).abs().gt(allowed)).any():
            return False

        # The slope at the far end shows the kinks on the way, and the inner point shows rounding and noise too.
        at_end = Linearised.at(function, end, graph.copies)
        turn = torch.zeros_like(slope) if at_end is None else _slope(at_end, weights) - slope
        bend = (function(x + _INNER * move) - value - _INNER * change).nan_to_num(0, 0, 0)
        gap = dot(weights, change) - dot(slope + turn / 2, move)
        evidence = evidence + gap.abs() - allowed - norm(turn * move) - _BEND * norm(weights * bend)
        suspects = suspects & (evidence > 0)
        if not suspects.any():
            return False
    return True


def _weights(change: Tensor, rounding: Tensor) -> Tensor:
    """They give the rows a like say, whatever their units. One that hardly changes is not blown up."""
    sizes = change.abs()
    scale = sizes + median(sizes) + rounding / torch.finfo(change.dtype).eps ** _SHARE
    return quotient(change.sign(), scale)


def _slope(graph: Linearised, weights: Tensor) -> Tensor:
    slope = graph.transposed_times(weights)
    return slope.nan_to_num(0, 0, 0)
