"""Cartesian products of sets."""

import copy
import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._conic import Form, product_of
from .._core import Map, checked_sizes, is_any, split
from ._base import ConvexSet, as_set
from ._prepared import Fault, PreparedSet, any_of, flat_shape, form_of

_FEWEST_MERGED = 3  # fewer parts are projected faster one by one


class Product(ConvexSet):
    """The points whose last axis splits into parts of the given sizes, each in its own set.

    Parts of one kind (boxes, simplices, or balls, half-spaces or cones of one size) are projected in one call.

    >>> from torchvip.sets import Box, Simplex
    >>> Product([Simplex(), Box(0, 1)], [2, 1]).project(torch.tensor([1.0, 1.0, 3.0]))
    tensor([0.5000, 0.5000, 1.0000])
    """

    def __init__(self, sets: Sequence[ConvexSet | Map], sizes: Sequence[int]) -> None:
        self._sets = [as_set(part) for part in sets]
        self._sizes = checked_sizes(sizes)
        if len(self._sets) != len(self._sizes):
            raise ValueError(f"there are {len(self._sets)} sets but {len(self._sizes)} sizes")

    def _faults(self) -> list[Fault]:
        alike: dict[object, list[ConvexSet]] = {}
        for part in {id(part): part for part in self._sets}.values():
            alike.setdefault(_form(part), []).append(part)
        doubtful = (parts for parts in alike.values() if len(parts) < _FEWEST_MERGED or _any_fault(parts))
        return [fault for parts in doubtful for part in parts for fault in part._faults()]

    def _prepare(self, like: Tensor, batched: bool) -> PreparedSet:
        split(like, self._sizes)
        sets, sizes, order = self._gathered(like, like.ndim == 1 + batched)
        back = None if order is None else order.argsort()

        def pieces(x: Tensor) -> tuple[Tensor, ...]:
            return split(x if order is None else x.index_select(-1, order), sizes)

        def whole(parts: list[Tensor]) -> Tensor:
            together = parts[0] if len(parts) == 1 else torch.cat(parts, -1)
            return together if back is None else together.index_select(-1, back)

        factors = [factor._prepare(piece, batched) for factor, piece in zip(sets, pieces(like), strict=True)]

        def by_parts(projections: list[Map]) -> Map:
            return lambda x: whole([project(piece) for project, piece in zip(projections, pieces(x), strict=True)])

        def form() -> Form:
            shapes = pieces(like)
            apart = factors
            if order is not None:  # multipliers follow the order of the parts, which merging has changed
                shapes = split(like, self._sizes)
                apart = [C._prepare(x, batched) for C, x in zip(self._sets, shapes, strict=True)]
            forms = [form_of(prepared, x, batched) for prepared, x in zip(apart, shapes, strict=True)]
            places = torch.arange(flat_shape(like, batched)[1], device=like.device).reshape(-1, like.shape[-1])
            return product_of(forms, [part.flatten() for part in split(places, [x.shape[-1] for x in shapes])])

        def empty() -> Tensor:
            found = [prepared.empty() for prepared in factors if prepared.empty]
            return functools.reduce(torch.logical_or, found, like.new_zeros(1, dtype=torch.bool))

        is_polyhedral = all(prepared.facets for prepared in factors)
        is_closed = not any(prepared.relaxed for prepared in factors)
        flags = [torch.as_tensor(prepared.coupled, device=like.device) for prepared in factors]
        return PreparedSet(
            by_parts([prepared.project for prepared in factors]),
            facets=(lambda: form().facets) if is_polyhedral else None,
            form=form,
            relaxed=None if is_closed else by_parts([prepared.relaxed or prepared.project for prepared in factors]),
            empty=empty if any(prepared.empty for prepared in factors) else None,
            known_empty=any_of([prepared.known_empty for prepared in factors]),
            coupled=whole([flag.expand(size) for flag, size in zip(flags, sizes, strict=True)]),
            is_costly=any(prepared.is_costly for prepared in factors),
            irregular_kind=next((prepared.irregular_kind for prepared in factors if prepared.irregular_kind), None),
        )

    def _bounds(self, like: Tensor, batched: bool) -> tuple[Tensor, Tensor]:
        split(like, self._sizes)  # so that a mismatch is reported in the user's own sizes
        sets, sizes, order = self._gathered(like, like.ndim == 1 + batched)
        each = [
            torch.stack([bound.expand(piece.shape) for bound in part._bounds(piece, batched)])
            for part, piece in zip(sets, split(like, sizes), strict=True)
        ]
        bounds = torch.cat(each, -1)
        lower, upper = bounds if order is None else bounds.index_select(-1, order.argsort())
        return lower, upper

    def _gathered(self, like: Tensor, is_flat: bool) -> tuple[list[ConvexSet], list[int], Tensor | None]:
        """The parts, with those of one kind merged, their sizes, and the order of entries that this takes."""
        kinds: dict[object, list[int]] = {}
        for number, (part, size) in enumerate(zip(self._sets, self._sizes, strict=True)):
            kinds.setdefault((is_flat and part._kind(size)) or number, []).append(number)
        if all(len(members) < _FEWEST_MERGED for members in kinds.values()):
            return self._sets, self._sizes, None
        sets = []
        sizes = []
        for members in kinds.values():
            parts = [self._sets[i] for i in members]
            lengths = [self._sizes[i] for i in members]
            sets.append(parts[0] if len(parts) == 1 else parts[0]._merged(parts, lengths, like))
            sizes.append(sum(lengths))
        rank = np.argsort([number for members in kinds.values() for number in members])
        order = np.repeat(rank, self._sizes).argsort(kind="stable")
        return sets, sizes, None if (np.diff(order) > 0).all() else torch.from_numpy(order).to(like.device)


def _form(part: ConvexSet) -> object:
    """It is equal for parts whose parameters can be stacked."""
    parameters = vars(part).values()
    if part._kind(0) is None or not all(isinstance(value, Tensor) for value in parameters):
        return id(part)
    return type(part), tuple((value.shape, value.dtype, value.device) for value in parameters)


def _any_fault(parts: list[ConvexSet]) -> bool:
    """Checks like parts at once, as one set whose parameters are stacked."""
    together = copy.copy(parts[0])
    vars(together).update({name: torch.stack([vars(part)[name] for part in parts], -1) for name in vars(together)})
    return any(is_any(fault.where) for fault in together._faults())
