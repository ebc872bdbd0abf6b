"""What a cone supplies: its projection, and a smoothed one with its slopes.

Smoothing puts p(e) = (e + sqrt(e^2 + 4 t^2)) / 2 in the place of max(e, 0), for each eigenvalue e (Chen and Harker,
1993). The point and its normal then lie on the central path of an interior-point method, with products t^2.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from torch import Tensor

from ..._linalg import TINY, Array, namespace


class Slope(NamedTuple):
    """A symmetric matrix for each cone: `values` along its orthonormal `vectors`, and `base` across them."""

    base: Array  # (items, cones, 1)
    vectors: Array = None  # (items, cones, count, size)
    values: Array = None  # (items, cones, count)

    def times(self, u: Array) -> Array:
        if self.vectors is None:
            return self.base * u
        along = (self.values - self.base) * (self.vectors @ u[..., None])[..., 0]
        return self.base * u + (along[..., None, :] @ self.vectors)[..., 0, :]

    def mapped(self, function: Callable[[Array], Array]) -> "Slope":
        """That function of the matrix."""
        return Slope(function(self.base), self.vectors, None if self.vectors is None else function(self.values))


class Smoothed(NamedTuple):
    """v = point + normal, all of shape (items, cones, size). With t = 0 the point is the projection of v."""

    point: Array
    normal: Array
    drift: Array  # the point's slope in t
    slope: Callable[[], Slope]  # and in v
    slope_times: Callable[[Array], Array] | None = None  # for a cone whose vectors are too many to list


class Cone(Protocol):
    """Any number of like cones. `t` and `step` have one entry for each. Only a penalty's map depends on the step."""

    @property
    def size(self) -> int:
        """The entries of one cone."""

    @property
    def rank(self) -> int:
        """The vectors of its slope."""

    def project(self, v: Tensor, step: Tensor) -> Tensor:
        """With first and second derivatives."""

    def smoothed(self, v: Array, t: Array, step: Array) -> Smoothed: ...


def lift(eigenvalues: Array, t: Array) -> tuple[Array, Array]:
    """p(e) - max(e, 0), in a form without cancellation, and the root in p. The slope of p is (1 + e / root) / 2."""
    width = t + t
    root = namespace(t).hypot(eigenvalues, width + TINY)
    return width * t / (root + abs(eigenvalues)), root
