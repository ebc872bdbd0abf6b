"""Parts of a product that are sets of another shape."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._lcp import Facets
from .._linalg import Entries, as_dense
from ._base import Bound, ConvexSet, Fault, bind


class Blocks(ConvexSet):
    """The points whose last axis splits into blocks of one size, each an item of the batched set `rows`."""

    def __init__(self, rows: ConvexSet, size: int) -> None:
        self._rows, self._size = rows, size

    def _bind(self, like: Tensor, batched: bool) -> Bound:
        size, count = self._size, like.shape[-1] // self._size
        bound = self._rows._bind(like.reshape(-1, size), True)

        def facets() -> Facets:
            assert bound.facets
            lower, upper, rows, sides, equal, eps = bound.facets()  # of half-spaces: one row for each block
            places = torch.arange(like.shape[-1], device=like.device)
            entries = Entries(places // size, places, as_dense(rows).reshape(-1, len(places)), (count, len(places)))
            lower, upper = lower.reshape(-1, len(places)), upper.reshape(-1, len(places))
            return Facets(lower, upper, entries, sides.reshape(-1, count), equal.repeat(count), eps)

        return Bound(lambda x: bound.project(x.reshape(-1, size)).reshape(x.shape), facets=bound.facets and facets)


class Reshaped(ConvexSet):
    """A set of points of the given shape, flattened."""

    def __init__(self, inner: ConvexSet, shape: Sequence[int]) -> None:
        self._inner, self._shape = inner, tuple(shape)

    def _faults(self) -> list[Fault]:
        return self._inner._faults()

    def _bind(self, like: Tensor, batched: bool) -> Bound:
        shape = (*like.shape[:-1], *self._shape)
        bound = bind(self._inner, like.reshape(shape), batched)
        is_one_row = len(self._shape) <= 1 or bound.coupled is False
        return Bound(
            lambda x: bound.project(x.reshape(shape)).reshape(x.shape),
            None,
            bound.facets if is_one_row else None,
            *bound[3:],
        )
