"""One small dense matrix in main memory. At this size a call of torch costs ten times what its arithmetic does."""

import functools

import numpy as np

from ._square import CONSTRAINT_WEIGHT, Solver, ruiz_scale


class SmallMatrix:
    """A `SquareMatrix` for one item, in NumPy."""

    is_pivoted = True

    def __init__(self, entries: np.ndarray, border: int) -> None:
        self.entries = entries
        self.border = border

    def times(self, w: np.ndarray) -> np.ndarray:
        return w @ self.entries.T

    def magnitudes_times(self, w: np.ndarray) -> np.ndarray:
        return w @ abs(self.entries).T

    def diagonal(self) -> np.ndarray:
        return self.entries.diagonal()[None]

    def transposed(self) -> "SmallMatrix":
        return SmallMatrix(self.entries.T, self.border)

    def of_items(self, places: np.ndarray) -> "SmallMatrix":
        return self

    def shifted(self, diagonal: np.ndarray) -> "SmallMatrix":
        return SmallMatrix(self.entries + np.diag(diagonal[0]), self.border)

    def dense(self) -> np.ndarray:
        return self.entries[None]

    def listed(self, item: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows, columns = self.entries.nonzero()
        return rows, columns, self.entries[rows, columns]

    def equilibrated(self) -> tuple["SmallMatrix", np.ndarray]:
        return self._equilibrated

    @functools.cached_property
    def _equilibrated(self) -> tuple["SmallMatrix", np.ndarray]:
        sizes = np.maximum(abs(self.entries), abs(self.entries).T)
        scale = ruiz_scale(lambda d: (sizes * d).max(1), np.ones((1, len(sizes))))
        return SmallMatrix(self.entries * scale * scale.T, self.border), scale

    def factor(self, shift: np.ndarray | None, free: np.ndarray | None = None) -> Solver:
        places = np.arange(len(self.entries))
        if free is not None:
            places = places[free[0]]
        block = self.entries.take(places, 0).take(places, 1)
        weights = np.ones(len(places))
        if shift is None:
            weights[places >= self.border] = CONSTRAINT_WEIGHT
            block *= weights[:, None]
        else:
            block += np.diag(shift[0, places])

        def solve(right: np.ndarray) -> np.ndarray:
            answer = np.zeros_like(right)
            try:
                answer[0, places] = np.linalg.solve(block, right[0, places] * weights)
            except np.linalg.LinAlgError:
                answer[0, places] = np.nan
            return answer

        return solve
