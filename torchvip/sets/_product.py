"""Cartesian products of sets."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import Map, checked_sizes, split
from ._base import Bound, ConvexSet, Face, as_set


class Product(ConvexSet):
    """The points whose last axis splits into parts of the given sizes, each in its own set.

    >>> from torchvip.sets import Box, Simplex
    >>> Product([Simplex(), Box(0, 1)], [2, 1]).project(torch.tensor([1.0, 1.0, 3.0]))
    tensor([0.5000, 0.5000, 1.0000])
    """

    def __init__(self, sets: Sequence[ConvexSet | Map], sizes: Sequence[int]) -> None:
        self._sets, self._sizes = [as_set(part) for part in sets], checked_sizes(sizes)
        if len(self._sets) != len(self._sizes):
            raise ValueError(f"there are {len(self._sets)} sets but {len(self._sizes)} sizes")

    def _bind(self, like: Tensor, batched: bool) -> Bound:
        sizes = self._sizes
        parts = [factor._bind(piece, batched) for factor, piece in zip(self._sets, split(like, sizes), strict=True)]
        finders = [part.face for part in parts if part.face]

        def project(x: Tensor) -> Tensor:
            return torch.cat([part.project(piece) for part, piece in zip(parts, split(x, sizes), strict=True)], -1)

        def face(x: Tensor) -> Face:
            points, free, rows = zip(*(find(p) for find, p in zip(finders, split(x, sizes), strict=True)), strict=True)
            wide = [pad(block, (sum(sizes[:i]), sum(sizes[i + 1 :]))) for i, block in enumerate(rows)]
            return Face(torch.cat(points, -1), torch.cat(free, -1), torch.cat(wide, -2))

        return Bound(project, face=face if len(finders) == len(parts) else None)
