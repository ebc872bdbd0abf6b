"""Products with a Jacobian, by differences."""

import torch
from torch import Tensor

from .._core import Map
from ._vectors import norm, quotient


def entry_sizes(x: Tensor) -> Tensor:
    """A length for each entry. An entry at zero has none of its own, and borrows some."""
    sizes = x.abs()
    typical = sizes.mean(-1, keepdim=True)
    return sizes.add(torch.where(typical > 0, typical, 100), alpha=1e-2)


def directional_difference(function: Map, x: Tensor, value: Tensor) -> Map:
    """v -> J v, where `value` is the function's at x."""
    reach = torch.finfo(x.dtype).eps ** 0.5 * norm(entry_sizes(x))

    def times(v: Tensor) -> Tensor:
        length = quotient(reach, norm(v), 1.0)
        return (function(x + length * v) - value) / length

    return times
