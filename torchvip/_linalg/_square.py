"""What dense and sparse square matrices both offer, so that one algorithm serves both."""

from collections.abc import Callable
from typing import Protocol, TypeAlias

import numpy as np

from ._arrays import Array, largest, namespace

Solver: TypeAlias = Callable[[Array], Array]
CONSTRAINT_WEIGHT = 2.0**20  # pivoting on the constraints first avoids squaring their condition number
_RUIZ_ROUNDS = 10  # each halves the logarithm of an imbalance


class SquareMatrix(Protocol):
    """One matrix, or one for each item. Vectors have shape (items, size)."""

    border: int  # the rows from here on are constraints

    @property
    def is_pivoted(self) -> bool:
        """If not, only a shifted matrix can be factored."""

    def times(self, w: Array) -> Array:
        """K w."""

    def magnitudes_times(self, w: Array) -> Array:
        """|K| w."""

    def diagonal(self) -> Array: ...

    def transposed(self) -> "SquareMatrix": ...

    def of_items(self, places: Array) -> "SquareMatrix": ...

    def shifted(self, diagonal: Array) -> "SquareMatrix":
        """K + diag(diagonal)."""

    def dense(self) -> Array:
        """The entries, (1 or items, size, size)."""

    def listed(self, item: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows, columns and values of one item's entries, on the host."""

    def equilibrated(self) -> tuple["SquareMatrix", Array]:
        """D K D and the diagonal of D, so that each row or its column has a largest entry near one (Ruiz, 2001)."""

    def factor(self, shift: Array | None, free: Array | None = None) -> Solver:
        """Solves with K + diag(shift), or with its `free` rows and columns. A singular matrix gives NaN."""


def ruiz_scale(peaks: Callable[[Array], Array], scale: Array) -> Array:
    """`peaks(d)` is the largest entry of |K| d or |K'| d, row by row. Powers of two change no digit."""
    xp = namespace(scale)
    for _ in range(_RUIZ_ROUNDS):
        sizes = peaks(scale) * scale
        sizes = xp.where(sizes > 0, sizes, 1.0)
        is_unbalanced = largest(abs(xp.log2(sizes))) > 1
        if not is_unbalanced.any():
            break
        scale = xp.where(is_unbalanced, scale / sizes**0.5, scale)
    return xp.exp2(xp.round(xp.log2(scale)))
