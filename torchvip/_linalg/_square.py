"""What dense and sparse square matrices both offer, so that one algorithm serves both.

Vectors have shape (items, size). They are tensors for a dense matrix, and NumPy arrays for a sparse one, where the
factors live on the host and NumPy's calls cost less. `xp` is the module that fits.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, Protocol, Self, TypeAlias

from torch import Tensor

Array: TypeAlias = Any
RUIZ_ROUNDS = 8  # each halves the logarithm of an imbalance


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
        """D K D and the diagonal of D, such that the largest entry of each row or its column is near one (Ruiz, 2001)."""

    def factor(self, shift: Array | None, free: Array | None = None) -> Callable[[Array], Array]:
        """Solves with K + diag(shift), or with its `free` rows and columns. A singular matrix gives NaN, not an error."""


def largest(values: Array) -> Array:
    return values.amax(-1, keepdim=True) if isinstance(values, Tensor) else values.max(-1, keepdims=True)


def total(values: Array) -> Array:
    return values.sum(-1, keepdims=True)


def copied(values: Array) -> Array:
    return values.clone() if isinstance(values, Tensor) else values.copy()
