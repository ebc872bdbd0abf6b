"""A form whose parameters depend on x, as rows of another (Facchinei, Kanzow and Sagratella, 2014)."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._core import Transforms, is_any
from .._linalg import product
from ._cones import Projected
from ._form import Block, Form, Functions, Piece


def moving(form_at: Callable[[Tensor], Form | None], first: Form) -> Functions:
    """All forms have the rows of the `first`. Where `form_at` gives None, the set is empty and the rows are NaN."""
    lower, upper, _, _, equal, _ = first.facets
    everywhere = torch.arange(lower.shape[1], device=lower.device)
    has_bounds = is_any(lower > -math.inf), is_any(upper < math.inf)
    with Transforms().outside():
        kinds = [(Transforms.plain(equal).flatten() == kind).nonzero()[:, 0] for kind in (False, True)]
    bounds = [Piece(name, len(everywhere), everywhere) for name in ("lower", "upper")]
    pieces = [piece for piece, is_there in zip(bounds, has_bounds, strict=True) if is_there]
    pieces += [Piece(name, len(rows)) for name, rows in zip(("ub", "eq"), kinds, strict=True)]
    for part in first.parts:
        pieces += part.pieces if isinstance(part, Functions) else [_piece_of(part)]

    def c(z: Tensor, x: Tensor) -> Tensor:
        form = form_at(x)
        if form is None:
            return (math.nan * z[:, :1]).expand(-1, sum(piece.m for piece in pieces))
        lower, upper, rows, sides, *_ = form.facets
        wide = z.to(lower.dtype)
        gaps = [gap for gap, is_there in zip((lower - wide, wide - upper), has_bounds, strict=True) if is_there]
        if sides.shape[1]:
            gaps += [(product(rows, wide) - sides).index_select(1, places) for places in kinds]
        values = [torch.where(gap == -math.inf, -1, gap) for gap in gaps]  # an infinite side constrains nothing
        for part in form.parts:
            values.append(part.c(z, x) if isinstance(part, Functions) else product(part.rows, wide) + part.offset)
        return torch.cat([z[:, :0], *(value.to(z.dtype) for value in values)], 1)

    return Functions(c, tuple(pieces), is_moving=True)


def _piece_of(block: Block) -> Piece:
    if isinstance(block.cone, Projected):
        raise TypeError("Moving takes the sets of torchvip.sets, and no function that projects: use a SublevelSet")
    return Piece("ball" if block.is_ball else "cone", block.offset.shape[1], cone=block.cone)
