"""The slopes of F and of the constraints near a point."""

import functools
from dataclasses import dataclass

from .._linalg import TINY, Array, Solver, as_tensor, like_array, namespace, probe_vectors
from ._maps import Linear, times, transposed

_BALANCING_ROUNDS = 3  # each halves the logarithm of an imbalance between the unknowns' units
_PROBES = 3  # in one direction a row's terms may cancel by chance


@dataclass(frozen=True, eq=False)
class Model:
    """g' is the identity on top of G."""

    M: Linear  # of F. If only its products are known, a multiple of the identity that stands in for it
    stiffness: Array  # of F in each unknown: about the diagonal of a definite M
    G: Linear
    H: Linear = None  # the Hessian of <y, c>
    products: Solver | None = None
    N: Linear = None  # where the set moves: the slopes of g in the set's own point, which give the normals

    @property
    def normals(self) -> Linear:
        return self.G if self.N is None else self.N

    @functools.cached_property
    def adjoint(self) -> "Model":
        """That of the transposed equations."""
        H = None if self.H is None else transposed(self.H)
        return Model(transposed(self.M), self.stiffness, self.normals, H, None, None if self.N is None else self.G)

    def times(self, x: Array) -> Array:
        """With F's Jacobian."""
        return self.products(x) if self.products else times(self.M, x)

    def terms(self, sizes: Array) -> Array:
        """|M| sizes. Products show it only roughly."""
        if self.products is None:
            return times(abs(self.M), sizes)
        return sum(abs(self.products(probe * sizes)) for probe in probes_like(sizes, _PROBES))

    def rows_times(self, x: Array, G: Linear = None) -> Array:
        """g' x, or the same with another matrix in the place of G."""
        return namespace(x).concatenate([x, times(self.G if G is None else G, x)], 1)

    def columns_times(self, y: Array, G: Linear = None) -> Array:
        """The sum of the normals with weights y, or the same with another matrix."""
        n = self.stiffness.shape[1]
        return y[:, :n] + times(transposed(self.normals if G is None else G), y[:, n:])

    @functools.cached_property
    def jacobian(self) -> Linear:
        """Of F + g'(x)' y."""
        return self.M if self.H is None else self.M + self.H

    @functools.cached_property
    def magnitudes(self) -> Linear:
        return abs(self.G) if self.N is None else (abs(self.G) + abs(self.N)) / 2

    @functools.cached_property
    def squares(self) -> Linear:
        return self.G * self.G if self.N is None else (self.G * self.G + self.N * self.N) / 2


def probes_like(x: Array, count: int) -> Array:
    return like_array(probe_vectors(as_tensor(x), count), x)


def stiffness_of(M: Linear, ones: Array) -> Array:
    """k for which the rows and columns of M / sqrt(k k') have norms near one. It is zero where they are empty."""
    squares = M * M
    squares = (squares + transposed(squares)) / 2
    k = times(squares, ones) ** 0.5
    for _ in range(_BALANCING_ROUNDS):
        k = (k * times(squares, (k > 0) / (k + TINY))) ** 0.5
    return k
