"""The ball and the half-space."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._conic import Block, Form, SecondOrder, whole_space
from .._core import Data, as_parameter, cast, fitted, refuse, refuse_nonfinite, widest, with_infinities
from .._lcp import Facets
from .._linalg import Entries
from ._base import ConvexSet
from ._blocks import Blocks
from ._prepared import Fault, PreparedSet, flat_items, item_axes, per_item, stacked


class Ball(ConvexSet):
    """{x : |x - center| <= radius}, in the Euclidean norm of all entries of a point.

    Methods that step onto half-spaces see it as {c <= 0} with c(x) = |x - center|^2 - radius^2.

    >>> Ball(radius=5).project(torch.tensor([6.0, 8.0]))
    tensor([3., 4.])
    """

    def __init__(self, center: Data = 0, radius: Data = 1) -> None:
        self._center = as_parameter(center, "center")
        self._radius = as_parameter(radius, "radius")
        self._refuse_if_all_empty()

    def _faults(self) -> list[Fault]:
        refuse_nonfinite(self._center, "center")
        refuse_nonfinite(self._radius, "radius")
        return [Fault(self._radius.reshape(-1) < 0, "the radius is negative")]

    def _kind(self, size: int) -> object:
        return Ball, size

    @classmethod
    def _merged(cls, parts: Sequence["Ball"], sizes: list[int], like: Tensor) -> ConvexSet:
        rows = cls.__new__(cls)  # its parts have been checked
        items = like.shape[:-1]
        rows._center = stacked([part._center for part in parts], like, (*items, sizes[0])).reshape(-1, sizes[0])
        rows._radius = stacked([part._radius.squeeze() for part in parts], like, items).flatten()
        return Blocks(rows, sizes[0])

    def _prepare(self, like: Tensor, batched: bool) -> PreparedSet:
        center = fitted(self._center, like, "center")
        radius = per_item(self._radius, like, batched, "radius").clamp_min(0)
        axes = item_axes(like, batched)
        tiny = torch.finfo(like.dtype).tiny

        def project(x: Tensor) -> Tensor:
            offset = x - center
            # Dividing by the largest entry first keeps the squares from overflowing.
            largest = offset.detach().abs().amax(axes, keepdim=True).clamp_min(tiny)
            scaled = offset / largest
            length = scaled.square().sum(axes, keepdim=True).clamp_min(0.25).sqrt()
            return torch.where(length * largest <= radius, x, center + scaled * (radius / length))

        def constraint(x: Tensor) -> tuple[Tensor, Tensor]:
            offset = x - center
            return offset.square().sum(axes, keepdim=True) - radius**2, 2 * offset

        def form() -> Form:
            """(radius, x - center) lies in the second-order cone."""
            zeros = flat_items(like, batched)
            items, n = zeros.shape
            places = torch.arange(n, device=like.device)
            rows = Entries(places + 1, places, zeros.new_ones(n), (n + 1, n))
            offset = torch.cat(
                [radius.reshape(-1, 1).expand(items, 1), -center.expand(like.shape).reshape(items, n)], 1
            )
            return whole_space(zeros, Block(SecondOrder(n + 1), rows, offset.to(zeros.dtype), is_ball=True))

        return PreparedSet(project, constraint, form=form)


class HalfSpace(ConvexSet):
    """`{x : <normal, x> <= offset}`. The projection is `x - max(0, <normal, x> - offset) normal / |normal|^2`.

    >>> HalfSpace([1.0, 1.0], 1).project(torch.tensor([1.0, 1.0]))
    tensor([0.5000, 0.5000])
    """

    def __init__(self, normal: Data, offset: Data) -> None:
        self._normal = as_parameter(normal, "normal")
        self._offset = as_parameter(offset, "offset")
        self._faults()

    def _faults(self) -> list[Fault]:
        refuse_nonfinite(self._normal, "normal")
        refuse(~(with_infinities(self._offset) > -math.inf), "offset has a NaN entry, or one that is -inf")
        refuse((self._normal == 0).all(), "the normal of a half-space must not be zero")
        return []

    def _kind(self, size: int) -> object:
        return HalfSpace, size

    @classmethod
    def _merged(cls, parts: Sequence["HalfSpace"], sizes: list[int], like: Tensor) -> ConvexSet:
        rows = cls.__new__(cls)  # its parts have been checked
        items = like.shape[:-1]
        wide = like.to(widest(like))
        rows._normal = stacked([part._normal for part in parts], wide, (*items, sizes[0])).reshape(-1, sizes[0])
        rows._offset = stacked([part._offset.squeeze() for part in parts], wide, items).flatten()
        return Blocks(rows, sizes[0])

    def _prepare(self, like: Tensor, batched: bool) -> PreparedSet:
        normal = fitted(self._normal, like, "normal").expand_as(like)
        offset = per_item(with_infinities(self._offset), like, batched, "offset")
        axes = item_axes(like, batched)
        squared = normal.square().sum(axes, keepdim=True)
        direction = normal / torch.where(squared > 0, squared, 1)

        def excess(x: Tensor) -> Tensor:
            return (normal * x).sum(axes, keepdim=True) - offset

        def project(x: Tensor) -> Tensor:
            # The second pass removes what rounding left of a far point's excess.
            for _ in range(2):
                x = x - excess(x).relu() * direction
            return x

        def facets() -> Facets:
            flat = flat_items(like, batched)
            rows = cast(self._normal, flat).expand(like.shape).reshape(len(flat), 1, -1)
            sides = cast(with_infinities(self._offset), flat).reshape(-1, 1).expand(len(flat), 1)
            return Facets(flat - math.inf, flat + math.inf, rows, sides, flat.new_zeros(1, dtype=torch.bool), 0.0)

        return PreparedSet(project, facets=facets, empty=lambda: ((squared == 0) & (offset < 0)).flatten())
