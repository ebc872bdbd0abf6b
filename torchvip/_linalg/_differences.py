"""Products with a Jacobian, by differences."""

import numpy as np
import torch
from torch import Tensor

from .._core import Map
from ._arrays import Array, namespace, total
from ._vectors import norm, quotient

_BORROWED = 1e-2  # of the typical size


def typical_size(x: Array) -> Array:
    """Per item: the median of |x|, which a few huge entries do not move. Where that is less, the mean, up to one."""
    xp = namespace(x)
    sizes = abs(x)
    mean = total(sizes) / x.shape[-1]
    middle = (x.shape[-1] - 1) // 2
    median = sizes.median(-1, True).values if isinstance(sizes, Tensor) else np.partition(sizes, middle)[..., [middle]]
    return xp.where(mean > 0, xp.maximum(median, xp.where(mean < 1, mean, 1.0)), 1.0)


def entry_sizes(x: Array) -> Array:
    """A length for each entry. An entry at zero has none of its own, and borrows some."""
    return abs(x) + _BORROWED * typical_size(x) + (total(abs(x)) == 0)


def directional_difference(function: Map, x: Tensor, value: Tensor) -> Map:
    """v -> J v, where `value` is the function's at x."""
    reach = torch.finfo(x.dtype).eps ** 0.5 * x.shape[-1] ** 0.5
    sizes = entry_sizes(x)

    def times(v: Tensor) -> Tensor:
        length = quotient(reach, norm(v / sizes), 1.0)
        return (function(x + length * v) - value) / length

    return times
