"""A polyhedron as numbers."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import Transforms
from .._linalg import Entries, Matrix, as_entries, joined


class Facets(NamedTuple):
    """{x : rows x <= sides (= where `equal`), lower <= x <= upper}, for points (items, n), in the widest dtype."""

    lower: Tensor  # (items, n)
    upper: Tensor
    rows: Matrix  # (m, n), or one such per item
    sides: Tensor  # (items, m), infinite for an idle row
    equal: Tensor  # (m,)
    eps: float  # the rounding error of the rows and sides as they were given


def box_facets(lower: Tensor, upper: Tensor) -> Facets:
    (items, n), new = lower.shape, lower.new_zeros
    return Facets(lower, upper, new(0, n), new(items, 0), new(0, dtype=torch.bool), 0.0)


def side_by_side(parts: Sequence[Facets]) -> Facets:
    """The product of polyhedra."""
    lower, upper = torch.cat([part.lower for part in parts], 1), torch.cat([part.upper for part in parts], 1)
    sides, equal = torch.cat([part.sides for part in parts], 1), torch.cat([part.equal for part in parts])
    blocks, corners = [as_entries(part.rows) for part in parts], [(0, 0)]
    for block in blocks:
        corners.append((corners[-1][0] + block.shape[0], corners[-1][1] + block.shape[1]))
    return Facets(lower, upper, joined(blocks, corners[:-1], corners[-1]), sides, equal, max(p.eps for p in parts))


def lowered_facets(facets: Facets, transforms: Transforms) -> Facets:
    """From `outside`: the plain tensors, with the items of every `vmap` as further items."""
    if not transforms.is_active:
        return facets
    lower, upper, sides = (transforms.lower(part).flatten(0, -2) for part in (facets.lower, facets.upper, facets.sides))
    rows, axes = facets.rows, 1 if isinstance(facets.rows, Entries) else 2
    values = rows.values if isinstance(rows, Entries) else rows
    own, plain = values.shape[-axes:], transforms.lower(values)
    plain = (
        plain.reshape(*transforms.shape, -1, *own)
        .expand(*transforms.shape, len(facets.lower), *own)
        .flatten(0, -axes - 1)
    )
    bare = Transforms.plain
    matrix = Entries(bare(rows.rows), bare(rows.columns), plain, rows.shape) if isinstance(rows, Entries) else plain
    return Facets(lower, upper, matrix, sides, bare(facets.equal), facets.eps)


def tensors_of(facets: Facets) -> tuple[Tensor, ...]:
    rows = facets.rows
    return facets.lower, facets.upper, facets.sides, rows.values if isinstance(rows, Entries) else rows
