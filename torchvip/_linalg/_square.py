"""What dense and sparse square matrices both offer, so that one algorithm serves both.

Vectors have shape (items, size). They are tensors for a dense matrix, and NumPy arrays for a sparse one, where the
factors live on the host and NumPy's calls cost less. `xp` is the module that fits.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, Protocol, Self, TypeAlias

import numpy as np
import torch
from torch import Tensor

Array: TypeAlias = Any
_RUIZ_ROUNDS = 10  # each halves the logarithm of an imbalance
CONSTRAINT_WEIGHT = 2.0**20  # pivoting on the constraints first avoids squaring their condition number


class SquareMatrix(Protocol):
    xp: ModuleType
    is_pivoted: bool  # if not, only a shifted matrix can be factored

    def times(self, w: Array) -> Array: ...

    def magnitudes_times(self, w: Array) -> Array:
        """|K| w."""

    def diagonal(self) -> Array: ...

    def transposed(self) -> Self: ...

    def of_items(self, chosen: Array) -> Self: ...

    def shifted(self, diagonal: Array) -> Self: ...

    def equilibrated(self) -> tuple[Self, Array]:
        """D K D and the diagonal of D, so that each row or its column has a largest entry near one (Ruiz, 2001)."""

    def factor(self, shift: Array | None, free: Array | None = None) -> Callable[[Array], Array]:
        """Solves with K + diag(shift), or with its `free` rows and columns. A singular matrix gives NaN."""


def largest(values: Array) -> Array:
    return values.amax(-1, keepdim=True) if isinstance(values, Tensor) else values.max(-1, keepdims=True)


def total(values: Array) -> Array:
    return values.sum(-1, keepdims=True)


def copied(values: Array) -> Array:
    return values.clone() if isinstance(values, Tensor) else values.copy()


def ruiz_scale(peaks: Callable[[Array], Array], scale: Array) -> Array:
    """`peaks(d)` is the largest entry of |K| d or |K'| d, row by row. Powers of two change no digit."""
    xp: Any = torch if isinstance(scale, Tensor) else np
    for _ in range(_RUIZ_ROUNDS):
        found = peaks(scale) * scale
        found = xp.where(found > 0, found, 1.0)
        if not (is_off := largest(abs(xp.log2(found))) > 1).any():
            break
        scale = xp.where(is_off, scale / found**0.5, scale)
    return xp.exp2(xp.round(xp.log2(scale)))
