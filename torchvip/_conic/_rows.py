"""All constraints of a form as one map g, with like cones side by side:

g(x) = (x, c(x), A x + h) lies in (bounds, bounds of c and of the linear rows, cones)

Where a function's values lie in cones, those come right after the linear rows, which then count as a part of c.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import cast, value_and_gradient
from .._linalg import Array, Matrix, dot, product, stacked_rows, values_of
from ._cones import Cone, Interval, Shrinkage
from ._form import Block, Form, Functions, Piece


class Rows(NamedTuple):
    n: int
    m: int  # the entries of c
    c: Callable[[Tensor, Tensor], Tensor] | None
    is_moving: bool
    is_inequality: list[bool]  # the entries of c that the functions keep at most zero
    A: Matrix
    offset: Tensor  # of all rows
    cones: tuple[Cone, ...]  # the first holds the rows up to the last linear one
    spans: tuple[slice, ...]  # the rows of each
    linear_span: slice
    places: tuple[tuple[Piece, slice], ...]  # the rows of the form's parts, in the order in which they were stated

    @classmethod
    def of(cls, form: Form) -> "Rows":
        lower, upper, linear, sides, equal, _ = form.facets
        items, n = lower.shape
        functions = [part for part in form.parts if isinstance(part, Functions)]
        own = [piece for part in functions for piece in part.pieces]
        signed = [piece for piece in own if piece.cone is None]
        in_cones = [piece for piece in own if piece.cone is not None]
        floors = [lower.new_full((items, piece.m), 0 if piece.is_equation else -math.inf) for piece in signed]
        lower = torch.cat([lower, *floors, torch.where(equal, sides, -math.inf)], 1)
        upper = torch.cat([upper, *map(torch.zeros_like, floors), sides], 1)
        first: Cone = Interval(lower[..., None], upper[..., None])
        if form.l1_weights is not None:
            first = Shrinkage(form.l1_weights[..., None])

        alike: dict[Cone, list[Block]] = {}
        for part in form.parts:
            if isinstance(part, Block):
                alike.setdefault(part.cone, []).append(part)
        blocks = list(itertools.chain(*alike.values()))
        heights = [piece.m for piece in in_cones] + [sum(map(_height, group)) for group in alike.values()]
        end = lower.shape[1]
        linear_span = slice(end - sides.shape[1], end)
        m = (end + sum(piece.m for piece in in_cones) if in_cones else linear_span.start) - n
        lengths = [
            *(piece.m for piece in signed),
            sides.shape[1],
            *(piece.m for piece in in_cones),
            *map(_height, blocks),
        ]
        spans = dict(zip(map(id, (*signed, linear, *in_cones, *blocks)), _slices(n, lengths), strict=True))
        is_inequality = [not piece.is_equation for piece in signed for _ in range(piece.m)]
        return cls(
            n=n,
            m=m,
            c=functools.partial(_joined, functions, linear if in_cones else None) if m else None,
            is_moving=any(part.is_moving for part in functions),
            is_inequality=is_inequality + [False] * (m - len(is_inequality)),
            A=stacked_rows([lower.new_zeros(0, n) if in_cones else linear, *(block.rows for block in blocks)]),
            offset=torch.cat([lower.new_zeros(items, max(end, n + m)), *(block.offset for block in blocks)], 1),
            cones=(first, *(piece.cone for piece in in_cones if piece.cone), *alike),
            spans=_slices(0, [end, *heights]),
            linear_span=linear_span,
            places=tuple(place for part in form.parts for place in _places_of(part, spans)),
        )

    @property
    def height(self) -> int:
        return self.spans[-1].stop

    @property
    def curved_span(self) -> slice:
        return slice(self.n, self.n + self.m)

    def pieces(self, v: Array) -> list[Array]:
        """Of shape (items, cones, size), for each kind of cone."""
        return [v[:, span].reshape(len(v), -1, cone.size) for cone, span in zip(self.cones, self.spans, strict=True)]

    def curved(self, w: Tensor) -> Tensor:
        """(c'(x)' y, c(x)) at w = (x, y). Its Jacobian holds both the slopes of c and the Hessian of <y, c>."""

        def weighted(own: Tensor) -> Tensor:
            assert self.c
            z = own[:, : self.n]
            return dot(self.c(z, w[:, : self.n] if self.is_moving else z), own[:, self.n :])

        return value_and_gradient(weighted, w.view_as(w) if self.is_moving else w)[1]  # the slope in z alone

    def project(self, v: Tensor, step: Tensor) -> Tensor:
        pieces = zip(self.cones, self.pieces(v), self.pieces(step), strict=True)
        return torch.cat([cone.project(piece, steps[..., :1]).flatten(1) for cone, piece, steps in pieces], 1)

    def values(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """g(x) and g'(x)' y, in the dtype of y."""
        n = self.n
        end = n + self.m
        wide = cast(x, y)
        normal = y[:, :n] + product(self.A.mT, y[:, end:])
        c = wide[:, :0]
        if self.m:
            slope, c = cast(self.curved(torch.cat([x, cast(y[:, n:end], x)], 1)), y).split([n, self.m], 1)
            normal = normal + slope
        return torch.cat([wide, c, product(self.A, wide)], 1) + self.offset, normal


def _height(block: Block) -> int:
    return block.offset.shape[1]


def _places_of(part: Block | Functions, spans: dict[int, slice]) -> list[tuple[Piece, slice]]:
    if isinstance(part, Functions):
        return [(piece, spans[id(piece)]) for piece in part.pieces]
    return [(Piece("ball" if part.is_ball else "cone", _height(part), cone=part.cone), spans[id(part)])]


def _joined(functions: list[Functions], linear: Matrix | None, z: Tensor, x: Tensor) -> Tensor:
    """The entries of c, in the order of the rows."""
    values = torch.cat([part.c(z, x) for part in functions], 1)
    if linear is None:
        return values
    pieces = [piece for part in functions for piece in part.pieces]
    parts = list(zip(pieces, values.split([piece.m for piece in pieces], 1), strict=True))
    signed = [value for piece, value in parts if piece.cone is None]
    in_cones = [value for piece, value in parts if piece.cone is not None]
    return torch.cat([*signed, product(linear, z.to(values_of(linear).dtype)).to(z.dtype), *in_cones], 1)


def _slices(first: int, lengths: list[int]) -> tuple[slice, ...]:
    return tuple(itertools.starmap(slice, itertools.pairwise(itertools.accumulate(lengths, initial=first))))
