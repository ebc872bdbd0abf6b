"""Sets that depend on the point."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._conic import Block, Form, moving, whole_space
from .._core import no_derivatives
from ._base import ConvexSet, Unprojectable, prepare
from ._prepared import PreparedSet, flat_items, form_of
from ._projections import prepared_form


class Moving(Unprojectable):
    """The set `make(x)`, any of `torchvip.sets`, whose parameters depend on the point, smoothly and in torch.

    A solution lies in its own set, and has `<F(x), z - x> >= 0` for all z in `make(x)`. That is a quasi-variational
    inequality. With a `Product` it gives each player of a game constraints of their own. It is solved through its
    first-order conditions (Facchinei, Kanzow and Sagratella, 2014), and has the multipliers of `make(x)`.

    `make` must return the same kind of set at every x, and one that is not empty at the start. F may be called outside
    it, so state the bounds that guard F beside it, as `Orthant() & Moving(make)`. Only the default method takes it.

    >>> import torchvip as vip
    >>> room = Moving(lambda x: vip.sets.Box(None, 1 + x / 2))
    >>> vip.solve(lambda x: x - 5, room, torch.zeros(1)).x.round(decimals=4)
    tensor([2.])
    """

    def __init__(self, make: Callable[[Tensor], ConvexSet]) -> None:
        if not callable(make) or isinstance(make, ConvexSet):
            raise TypeError(f"make must be a function from a point to a set, not {make!r}")
        self._make = make

    def _prepare(self, like: Tensor, batched: bool) -> PreparedSet:
        def form_at(x: Tensor) -> Form | None:
            try:
                return self._form(x.reshape(like.shape), batched)
            except ValueError:  # a trial point whose set is empty. Any other cause has shown at the start
                return None

        with no_derivatives():
            first = self._form(like, batched)
        return prepared_form(whole_space(flat_items(like, batched), moving(form_at, first)), like, batched)

    def _form(self, x: Tensor, batched: bool) -> Form:
        C = self._make(x)
        if not isinstance(C, ConvexSet):
            raise TypeError(f"make must return a set of torchvip.sets, not {type(C).__name__}")
        like = x.detach()
        prepared = prepare(C, like, batched)
        form = form_of(prepared, like, batched)
        if prepared.known_empty is None:
            return form
        # An empty item's form is that of the nearest sound set, in which no solution may be found.
        is_empty = prepared.known_empty.reshape(-1, 1)
        facets = form.facets
        parts = tuple(
            part._replace(offset=part.offset.masked_fill(is_empty, math.nan)) if isinstance(part, Block) else part
            for part in form.parts
        )
        lower, upper, sides = (torch.where(is_empty, math.nan, part) for part in facets.tensors()[:3])
        return Form(facets._replace(lower=lower, upper=upper, sides=sides), parts)
