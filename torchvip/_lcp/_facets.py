"""A polyhedron as tensors, which autograd may follow."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import Transforms
from .._linalg import Entries, Matrix, as_entries, joined, stacked_rows, values_of


class Facets(NamedTuple):
    """{x : rows x <= sides (= where `equal`), lower <= x <= upper}, for points (items, n), in the widest dtype."""

    lower: Tensor  # (items, n)
    upper: Tensor
    rows: Matrix  # (m, n), or one such per item
    sides: Tensor  # (items, m), infinite for a row that constrains nothing
    equal: Tensor  # (m,)
    eps: float  # the rounding error of the rows and sides as they were given

    def tensors(self) -> tuple[Tensor, ...]:
        return self.lower, self.upper, self.sides, values_of(self.rows)


def box_facets(lower: Tensor, upper: Tensor) -> Facets:
    items, n = lower.shape
    no_kinds = lower.new_empty(0, dtype=torch.bool)
    return Facets(lower, upper, lower.new_empty(0, n), lower.new_empty(items, 0), no_kinds, 0.0)


def side_by_side(parts: Sequence[Facets]) -> Facets:
    """The product of polyhedra."""
    blocks = [as_entries(part.rows) for part in parts]
    corners = [(0, 0)]
    for block in blocks:
        top, left = corners[-1]
        corners.append((top + block.shape[0], left + block.shape[1]))
    return Facets(
        lower=torch.cat([part.lower for part in parts], 1),
        upper=torch.cat([part.upper for part in parts], 1),
        rows=joined(blocks, corners[:-1], corners[-1]),
        sides=torch.cat([part.sides for part in parts], 1),
        equal=torch.cat([part.equal for part in parts]),
        eps=max(part.eps for part in parts),
    )


def intersected(parts: Sequence[Facets]) -> Facets:
    """The intersection of polyhedra. Bounds that cross are left so."""
    return Facets(
        lower=functools.reduce(torch.maximum, [part.lower for part in parts]),
        upper=functools.reduce(torch.minimum, [part.upper for part in parts]),
        rows=stacked_rows([part.rows for part in parts]),
        sides=torch.cat([part.sides for part in parts], 1),
        equal=torch.cat([part.equal for part in parts]),
        eps=max(part.eps for part in parts),
    )


def lowered_facets(facets: Facets, transforms: Transforms) -> Facets:
    """From `outside`: the plain tensors, with the items of every `vmap` as further items."""
    if not transforms.is_active:
        return facets
    lower, upper, sides = (transforms.lower(part).flatten(0, -2) for part in (facets.lower, facets.upper, facets.sides))
    rows = lowered_rows(facets.rows, len(facets.lower), transforms)
    return Facets(lower, upper, rows, sides, Transforms.plain(facets.equal), facets.eps)


def lowered_rows(rows: Matrix, items: int, transforms: Transforms) -> Matrix:
    """The same for a matrix that serves so many items."""

    def per_item(values: Tensor, axes: int) -> Tensor:
        own_shape = values.shape[-axes:]
        plain = transforms.lower(values)
        plain = plain if values.ndim > axes else plain.unsqueeze(-axes - 1)
        return plain.expand(*transforms.shape, items, *own_shape).flatten(0, -axes - 1)

    if isinstance(rows, Entries):
        return Entries(
            Transforms.plain(rows.rows), Transforms.plain(rows.columns), per_item(rows.values, 1), rows.shape
        )
    return per_item(rows, 2)
