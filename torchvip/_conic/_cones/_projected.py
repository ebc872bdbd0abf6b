"""A block that only has a projection, or a proximal map. Autograd or differences give its slope.

It cannot be smoothed. Its slope is drawn toward a half in its place, by about as much as smoothing would.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core import Linearised, Map, cast
from ..._linalg import (
    TINY,
    Array,
    as_tensor,
    cast_array,
    directional_difference,
    length,
    namespace,
    norm,
    probe_vectors,
)
from ._base import Slope, Smoothed

_ROUNDING = 16  # times eps and the point's size: what a warm start may change in a projection


@dataclass(frozen=True, eq=False)
class Projected:
    size: int
    rank: int
    prox: Callable[[Tensor, Tensor], Tensor]  # of points (items, size), and a step for each
    like: Tensor  # the dtype and device that it takes
    is_set: bool  # so `prox` ignores its step

    def project(self, v: Tensor, step: Tensor) -> Tensor:
        given = cast(v[:, 0], self.like)
        point = self.prox(given, cast(step[:, 0], self.like))
        # Where the slope is one, rounding it to a narrower dtype would outweigh a weak row of F.
        return torch.where(point == given, v[:, 0] - cast(given - point, v), cast(point, v))[:, None]

    def is_opaque(self, v: Tensor, step: Tensor) -> bool:
        """Whether autograd sees nothing of its slope."""
        return Linearised.at(lambda u: self.prox(u, cast(step[:, 0], self.like)), cast(v[:, 0], self.like)) is None

    def smoothed(self, v: Array, t: Array, step: Array) -> Smoothed:
        given, own_step = (cast(as_tensor(part[:, 0]), self.like) for part in (v, step))
        point = self.prox(given, own_step)
        # A zero stays exact. Any other entry keeps the digits of v that its dtype lacks.
        normal = namespace(v).where(cast_array(point, v)[:, None] == 0, v, cast_array(given - point, v)[:, None])
        blur = (t * self.size**0.5 / (length(v) + TINY)).clip(0, 1)

        @functools.cache
        def products() -> tuple[Map, Linearised | None]:
            graph = Linearised.at(lambda u: self.prox(u, own_step), given)
            if graph is None or not graph.column_sums.isfinite().all():
                return directional_difference(lambda u: self.prox(u, own_step), given, point), None
            return graph.transposed_times, graph

        def slope_times(u: Array) -> Array:
            return cast_array(products()[0](cast(as_tensor(u[:, 0]), given)), v)[:, None]

        def slope() -> Slope:
            times, graph = products()
            units = torch.eye(self.size, dtype=given.dtype, device=given.device)[:, None].expand(-1, len(v), -1)
            matrix = graph.matrix() if graph else torch.stack(list(map(times, units)), 1).nan_to_num(0, 0, 0)
            values, vectors = namespace(v).linalg.eigh(cast_array(matrix + matrix.mT, v)[:, None] / 2)
            return Slope(0 * t + 1, vectors.swapaxes(-1, -2), 0.5 + (1 - blur) * (values.clip(0, 1) - 0.5))

        return Smoothed(v - normal, normal, 0 * v, slope, slope_times)


def apart_from(pushed: Tensor, project: Map, x: Tensor) -> Tensor:
    """The entries whose projection stays as it is when the others are pushed far, as in another factor of a product."""
    eps = torch.finfo(x.dtype).eps
    size = norm(x)
    offset, push = (size * direction for direction in probe_vectors(x, 2))
    v = x + offset / x.shape[-1] ** 0.5  # at x itself, a zero might stay one by symmetry
    push = pushed * push.abs() / eps ** (1 / 3)  # from further off, a projection would lose too many digits
    changes = torch.stack([project(v + push), project(v - push)]) - project(v)
    return ~pushed & (changes.abs() <= _ROUNDING * eps * size).all(0)
