"""One small dense matrix in main memory. At this size a call of torch costs ten times what its arithmetic does."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ._square import CONSTRAINT_WEIGHT, Array, ruiz_scale

LARGEST_SMALL = 100


class SmallMatrix:
    """A `SquareMatrix` for one item, in NumPy, whose rows from `border` on are constraints."""

    xp: Any = np
    is_pivoted = True

    def __init__(self, entries: Array, border: int) -> None:
        self.entries, self.border = entries, border

    def times(self, w: Array) -> Array:
        return w @ self.entries.T

    def magnitudes_times(self, w: Array) -> Array:
        return w @ abs(self.entries).T

    def diagonal(self) -> Array:
        return self.entries.diagonal()[None]

    def transposed(self) -> "SmallMatrix":
        return SmallMatrix(self.entries.T, self.border)

    def of_items(self, chosen: Array) -> "SmallMatrix":
        return self

    def shifted(self, diagonal: Array) -> "SmallMatrix":
        return SmallMatrix(self.entries + np.diag(diagonal[0]), self.border)

    def equilibrated(self) -> tuple["SmallMatrix", Array]:
        return self._equilibrated

    @functools.cached_property
    def _equilibrated(self) -> tuple["SmallMatrix", Array]:
        sizes = np.maximum(abs(self.entries), abs(self.entries).T)
        scale = ruiz_scale(lambda scale: (sizes * scale).max(1), np.ones((1, len(sizes))))
        return SmallMatrix(self.entries * scale * scale.T, self.border), scale

    def factor(self, shift: Array | None, free: Array | None = None) -> Callable[[Array], Array]:
        places = np.arange(len(self.entries)) if free is None else free[0].nonzero()[0]
        block = self.entries.take(places, 0).take(places, 1)
        weights = np.where(places >= self.border, CONSTRAINT_WEIGHT if shift is None else 1.0, 1.0)
        block = block * weights[:, None] if shift is None else block + np.diag(shift[0, places])

        def solve(right: Array) -> Array:
            answer = np.zeros_like(right)
            try:
                answer[0, places] = np.linalg.solve(block, right[0, places] * weights)
            except np.linalg.LinAlgError:
                answer[0, places] = np.nan
            return answer

        return solve
