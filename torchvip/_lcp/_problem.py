"""A linear complementarity problem on a box."""

from typing import NamedTuple

from .._linalg import Array, SquareMatrix, namespace


class Lcp(NamedTuple):
    """Find w in the box at which K w + c is zero, or points into the box from a bound that w is on."""

    K: SquareMatrix
    c: Array
    lower: Array
    upper: Array

    def value(self, w: Array) -> Array:
        return self.K.times(w) + self.c

    def terms(self, w: Array) -> Array:
        """|K| |w| + |c|: the size of what cancels in each entry of the value."""
        return self.K.magnitudes_times(abs(w)) + abs(self.c)

    def clipped(self, w: Array) -> Array:
        xp = namespace(w)
        return xp.minimum(xp.maximum(w, self.lower), self.upper)

    def of_items(self, places: Array) -> "Lcp":
        if len(places) == len(self.c):
            return self
        return Lcp(self.K.of_items(places), self.c[places], self.lower[places], self.upper[places])

    def equilibrated(self) -> tuple["Lcp", Array]:
        """The problem in w / scale, and the scale."""
        K, scale = self.K.equilibrated()
        return Lcp(K, self.c * scale, self.lower / scale, self.upper / scale), scale
