"""Parts of a product that are sets of another shape."""

import functools
from collections.abc import Sequence

from torch import Tensor

from .._conic import Form, row_by_row
from ._base import ConvexSet, prepare
from ._prepared import Fault, PreparedSet, form_of, reshaped


class Blocks(ConvexSet):
    """The points whose last axis splits into blocks of one size, each an item of the batched set `rows`."""

    def __init__(self, rows: ConvexSet, size: int) -> None:
        self._rows = rows
        self._size = size

    def _prepare(self, like: Tensor, batched: bool) -> PreparedSet:
        rows = like.reshape(-1, self._size)
        prepared = self._rows._prepare(rows, True)

        def form() -> Form:
            return row_by_row(form_of(prepared, rows, True), like.shape[-1] // self._size)

        facets = prepared.facets and (lambda: form().facets)
        return PreparedSet(reshaped(prepared, rows.shape).project, facets=facets, form=form)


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
        shaped = like.reshape((*like.shape[:-1], *self._shape))
        prepared = prepare(self._inner, shaped, batched)
        form = functools.partial(form_of, prepared, shaped, batched)
        return reshaped(prepared, shaped.shape)._replace(facets=prepared.facets and (lambda: form().facets), form=form)
