"""Products with a Jacobian, by differences."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._core import Map
from ._arrays import Array, median, namespace, total
from ._vectors import norm, probe_vectors, quotient

_REACH = 1e-2  # of each entry's size: the move that shows the size of F's terms
_PROBES = 3  # along one alone, a row's terms may cancel
_JITTER = 16  # times the rounding error of those terms
_BORROWED = 1e-2  # of the typical size
_SHORTENING = 32  # of a move, from one secant to the next
_CURVED = 4  # times the next secant's slope: a steeper one shows curvature
_SHORTEST = 100  # times eps: over a shorter move F's rounding may pass for its slope


def typical_size(x: Array) -> Array:
    """Per item: the median of |x|, which a few huge entries do not move. Where that is less, the mean, up to one."""
    xp = namespace(x)
    sizes = abs(x)
    mean = total(sizes) / x.shape[-1]
    return xp.where(mean > 0, xp.maximum(median(sizes), xp.where(mean < 1, mean, 1.0)), 1.0)


def entry_sizes(x: Array) -> Array:
    """A length for each entry. An entry at zero has none of its own, and borrows some."""
    return abs(x) + _BORROWED * typical_size(x) + (total(abs(x)) == 0)


def straight_slopes(
    change: Callable[[float], Tensor], share: float, is_any: Callable[[Tensor], Tensor] = torch.any
) -> Tensor:
    """change(s) / s, for the size of a function's change over the share s of each unknown.

    Far from the origin a small share is a long way, and curvature would pass for slope. So s shrinks for as long as
    that flattens the secant.
    """
    slopes = change(share) / share
    is_curved = torch.ones_like(slopes, dtype=torch.bool)
    while (share := share / _SHORTENING) > _SHORTEST * torch.finfo(slopes.dtype).eps:
        shorter = change(share) / share
        is_curved = is_curved & (shorter != 0) & ~(slopes.nan_to_num(torch.inf, torch.inf) < _CURVED * shorter)
        if not is_any(is_curved).any():
            break
        slopes = shorter.where(is_curved, slopes)
    return slopes


def directional_difference(function: Map, x: Tensor, value: Tensor) -> Map:
    """v -> J v, where `value` is the function's at x."""
    reach = torch.finfo(x.dtype).eps ** 0.5 * x.shape[-1] ** 0.5
    sizes = entry_sizes(x)

    def times(v: Tensor) -> Tensor:
        length = quotient(reach, norm(v / sizes), 1.0)
        return (function(x + length * v) - value) / length

    return times


def jitter_of(F: Map, x: Tensor, fx: Tensor) -> Tensor | None:
    """How far each row may differ between calls at x, as sums in no fixed order do on a GPU. None if F repeats."""
    difference = (F(x) - fx).abs()
    if not (difference > 0).any():
        return None
    changes = torch.stack([F(x + _REACH * entry_sizes(x) * probe) - fx for probe in probe_vectors(x, _PROBES)])
    terms = changes.abs().nan_to_num(0, 0, 0).amax(0) / _REACH + fx.abs()
    return _JITTER * torch.maximum(torch.finfo(x.dtype).eps * terms, difference)
