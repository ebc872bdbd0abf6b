"""All constraints of a form as one map g, with like cones side by side:

g(x) = (x, c(x), A x + h) lies in (bounds, bounds of c and of the linear rows, cones)
"""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import cast, value_and_gradient
from .._linalg import Array, Matrix, dot, product, stacked_rows
from ._cones import Cone, Interval, Shrinkage
from ._form import Block, Form, Inequalities


class Rows(NamedTuple):
    n: int
    m: int  # the entries of c
    inequalities: tuple[Inequalities, ...]
    A: Matrix
    offset: Tensor  # of all rows
    cones: tuple[Cone, ...]  # the first holds the rows up to the last linear one
    spans: tuple[slice, ...]  # the rows of each
    places: tuple[slice, ...]  # the rows of each of the form's parts

    @classmethod
    def of(cls, form: Form) -> "Rows":
        lower, upper, linear, sides, equal, _ = form.facets
        items, n = lower.shape
        inequalities = tuple(part for part in form.parts if isinstance(part, Inequalities))
        m = sum(part.m for part in inequalities)
        zeros = lower.new_zeros(items, m)
        lower = torch.cat([lower, zeros - math.inf, torch.where(equal, sides, -math.inf)], 1)
        upper = torch.cat([upper, zeros, sides], 1)
        first: Cone = Interval(lower[..., None], upper[..., None])
        if form.l1_weights is not None:
            first = Shrinkage(form.l1_weights[..., None])

        alike: dict[Cone, list[Block]] = {}
        for part in form.parts:
            if isinstance(part, Block):
                alike.setdefault(part.cone, []).append(part)
        blocks = list(itertools.chain(*alike.values()))
        heights = [sum(block.offset.shape[1] for block in group) for group in alike.values()]
        places = dict(zip(map(id, inequalities), _slices(n, [part.m for part in inequalities]), strict=True))
        places |= zip(map(id, blocks), _slices(lower.shape[1], [b.offset.shape[1] for b in blocks]), strict=True)
        return cls(
            n=n,
            m=m,
            inequalities=inequalities,
            A=stacked_rows([linear, *(block.rows for block in blocks)]),
            offset=torch.cat([torch.zeros_like(lower), *(block.offset for block in blocks)], 1),
            cones=(first, *alike),
            spans=_slices(0, [lower.shape[1], *heights]),
            places=tuple(places[id(part)] for part in form.parts),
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

        def weighted(w: Tensor) -> Tensor:
            return dot(torch.cat([part.c(w[:, : self.n]) for part in self.inequalities], 1), w[:, self.n :])

        return value_and_gradient(weighted, w)[1]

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


def _slices(first: int, lengths: list[int]) -> tuple[slice, ...]:
    return tuple(itertools.starmap(slice, itertools.pairwise(itertools.accumulate(lengths, initial=first))))
