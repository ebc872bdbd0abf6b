"""Parts of a product that are sets of another shape."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._lcp import Facets
from .._linalg import Entries, as_dense
from ._base import ConvexSet
from ._prepared import Fault, PreparedSet, prepare


class Blocks(ConvexSet):
    """The points whose last axis splits into blocks of one size, each an item of the batched set `rows`."""

    def __init__(self, rows: ConvexSet, size: int) -> None:
        self._rows = rows
        self._size = size

    def _prepare(self, like: Tensor, batched: bool) -> PreparedSet:
        size = self._size
        count = like.shape[-1] // self._size
        prepared = self._rows._prepare(like.reshape(-1, size), True)

        def facets() -> Facets:
            assert prepared.facets
            lower, upper, rows, sides, equal, eps = prepared.facets()  # of half-spaces: one row for each block
            places = torch.arange(like.shape[-1], device=like.device)
            entries = Entries(places // size, places, as_dense(rows).reshape(-1, len(places)), (count, len(places)))
            lower = lower.reshape(-1, len(places))
            upper = upper.reshape(-1, len(places))
            return Facets(lower, upper, entries, sides.reshape(-1, count), equal.repeat(count), eps)

        def project(x: Tensor) -> Tensor:
            return prepared.project(x.reshape(-1, size)).reshape(x.shape)

        return PreparedSet(project, facets=facets if prepared.facets else None)


class Reshaped(ConvexSet):
    """A set of points of the given shape, flattened."""

    def __init__(self, inner: ConvexSet, shape: Sequence[int]) -> None:
        self._inner = inner
        self._shape = tuple(shape)

    def _faults(self) -> list[Fault]:
        return self._inner._faults()

    def _bounds(self, like: Tensor, batched: bool) -> tuple[Tensor, Tensor]:
        shape = (*like.shape[:-1], *self._shape)
        lower, upper = self._inner._bounds(like.reshape(shape), batched)
        return lower.expand(shape).reshape(like.shape), upper.expand(shape).reshape(like.shape)

    def _prepare(self, like: Tensor, batched: bool) -> PreparedSet:
        shape = (*like.shape[:-1], *self._shape)
        prepared = prepare(self._inner, like.reshape(shape), batched)
        is_one_row = len(self._shape) <= 1 or prepared.coupled is False
        return prepared._replace(
            project=lambda x: prepared.project(x.reshape(shape)).reshape(x.shape),
            constraint=None,
            facets=prepared.facets if is_one_row else None,
        )


class Shrunk(ConvexSet):
    """{x : factor x lies in `inner`}, for flat points and one positive factor per item."""

    def __init__(self, inner: ConvexSet, factor: Tensor) -> None:
        self._inner = inner
        self._factor = factor

    def _faults(self) -> list[Fault]:
        return self._inner._faults()

    def _prepare(self, like: Tensor, batched: bool) -> PreparedSet:
        prepared = self._inner._prepare(like, batched)
        factor = self._factor

        def facets() -> Facets:
            assert prepared.facets
            inner = prepared.facets()
            inverse = 1 / factor.reshape(-1, 1)
            return inner._replace(lower=inner.lower * inverse, upper=inner.upper * inverse, sides=inner.sides * inverse)

        return prepared._replace(
            project=lambda x: prepared.project(factor * x) / factor, facets=facets if prepared.facets else None
        )
