"""Cartesian products of sets."""

import copy
import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._core import Map, checked_sizes, is_found, split
from .._lcp import Facets, side_by_side
from ._base import Bound, ConvexSet, Fault, as_set

_FEWEST_MERGED = 3  # fewer parts are projected faster one by one


class Product(ConvexSet):
    """The points whose last axis splits into parts of the given sizes, each in its own set.

    Parts of one kind (boxes, simplices, or balls, half-spaces or cones of one size) are projected in one call.

    >>> from torchvip.sets import Box, Simplex
    >>> Product([Simplex(), Box(0, 1)], [2, 1]).project(torch.tensor([1.0, 1.0, 3.0]))
    tensor([0.5000, 0.5000, 1.0000])
    """

    def __init__(self, sets: Sequence[ConvexSet | Map], sizes: Sequence[int]) -> None:
        self._sets, self._sizes = [as_set(part) for part in sets], checked_sizes(sizes)
        if len(self._sets) != len(self._sizes):
            raise ValueError(f"there are {len(self._sets)} sets but {len(self._sizes)} sizes")

    def _faults(self) -> list[Fault]:
        alike: dict[object, list[ConvexSet]] = {}
        for part in {id(part): part for part in self._sets}.values():
            forms = part._kind(0) and tuple((value.shape, value.dtype, value.device) for value in vars(part).values())
            alike.setdefault((type(part), forms) if forms else id(part), []).append(part)
        doubtful = (parts for parts in alike.values() if len(parts) < _FEWEST_MERGED or _any_fault(parts))
        return [fault for parts in doubtful for part in parts for fault in part._faults()]

    def _bind(self, like: Tensor, batched: bool) -> Bound:
        split(like, self._sizes)
        sets, sizes, order = self._gathered(like, like.ndim == 1 + batched)
        back = None if order is None else order.argsort()

        def pieces(x: Tensor) -> tuple[Tensor, ...]:
            return split(x if order is None else x.index_select(-1, order), sizes)

        def whole(parts: list[Tensor]) -> Tensor:
            together = parts[0] if len(parts) == 1 else torch.cat(parts, -1)
            return together if back is None else together.index_select(-1, back)

        bounds = [factor._bind(piece, batched) for factor, piece in zip(sets, pieces(like), strict=True)]

        def project(x: Tensor) -> Tensor:
            return whole([bound.project(piece) for bound, piece in zip(bounds, pieces(x), strict=True)])

        def facets() -> Facets:
            # Multipliers follow the order of the parts, which merging may have changed.
            apart = (
                bounds if order is None else map(lambda C, x: C._bind(x, batched), self._sets, split(like, self._sizes))
            )
            return side_by_side([bound.facets() for bound in apart if bound.facets])

        def empty() -> Tensor:
            found = [bound.empty() for bound in bounds if bound.empty]
            return functools.reduce(torch.logical_or, found, like.new_zeros(1, dtype=torch.bool))

        is_polyhedral = like.ndim == 1 + batched and all(bound.facets for bound in bounds)
        flags = [torch.as_tensor(bound.coupled, device=like.device) for bound in bounds]
        coupled = whole([flag.expand(size) for flag, size in zip(flags, sizes, strict=True)])
        return Bound(project, None, facets if is_polyhedral else None, empty, coupled, any(b.is_costly for b in bounds))

    def _gathered(self, like: Tensor, is_flat: bool) -> tuple[list[ConvexSet], list[int], Tensor | None]:
        """The parts, with those of one kind merged, their sizes, and the order of entries that this takes."""
        kinds: dict[object, list[int]] = {}
        for number, (part, size) in enumerate(zip(self._sets, self._sizes, strict=True)):
            kinds.setdefault((is_flat and part._kind(size)) or number, []).append(number)
        if all(len(members) < _FEWEST_MERGED for members in kinds.values()):
            return self._sets, self._sizes, None
        sets, sizes = [], []
        for members in kinds.values():
            parts, lengths = [self._sets[i] for i in members], [self._sizes[i] for i in members]
            sets.append(parts[0] if len(parts) == 1 else parts[0]._merged(parts, lengths, like))
            sizes.append(sum(lengths))
        rank = np.argsort([number for members in kinds.values() for number in members])
        order = np.repeat(rank, self._sizes).argsort(kind="stable")
        return sets, sizes, None if (np.diff(order) > 0).all() else torch.from_numpy(order).to(like.device)


def _any_fault(parts: list[ConvexSet]) -> bool:
    """Checks like parts at once, as one set whose parameters are stacked."""
    together = copy.copy(parts[0])
    vars(together).update({name: torch.stack([vars(part)[name] for part in parts], -1) for name in vars(together)})
    return any(is_found(fault.where) for fault in together._faults())
