"""The ball, the simplex and the half-space."""

import numpy as np
import torch
from torch import Tensor

from .._core import Data, finite_data, fitted, is_on_host, refuse, widest
from ._base import Bound, ConvexSet, Face, all_free, item_axes, per_item


class Ball(ConvexSet):
    """{x : |x - center| <= radius}, in the Euclidean norm of all entries of a point.

    Methods that step onto half-spaces see it as {c <= 0} with c(x) = |x - center|^2 - radius^2.

    >>> Ball(radius=5).project(torch.tensor([6.0, 8.0]))
    tensor([3., 4.])
    """

    def __init__(self, center: Data = 0, radius: Data = 1) -> None:
        self._center, self._radius = finite_data(center, "center"), finite_data(radius, "radius")
        refuse(self._radius < 0, "the set is empty: the radius is negative")

    def _bind(self, like: Tensor, batched: bool) -> Bound:
        center, radius = fitted(self._center, like, "center"), per_item(self._radius, like, batched, "radius")
        axes, tiny = item_axes(like, batched), torch.finfo(like.dtype).tiny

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

        return Bound(project, constraint)


class Simplex(ConvexSet):
    """{x : x >= 0, sum(x) = total}, over all entries of a point.

    The projection is max(x - t, 0), with t found by sorting (Held, Wolfe and Crowder, 1974).

    >>> Simplex().project(torch.tensor([1.0, 0.5, -1.0]))
    tensor([0.7500, 0.2500, 0.0000])
    """

    def __init__(self, total: Data = 1) -> None:
        self._total = finite_data(total, "total")
        refuse(self._total < 0, "the set is empty: the total is negative")

    def _bind(self, like: Tensor, batched: bool) -> Bound:
        item_axes(like, batched)
        rows = (len(like), -1) if batched else (-1,)
        # The shift's rounding error repeats in every entry, so float32 would miss the total.
        wide = like.reshape(rows).to(widest(like))
        total = per_item(self._total, wide, batched, "total")
        counts = torch.arange(1, wide.shape[-1] + 1, dtype=wide.dtype, device=wide.device)

        def project_rows(x: Tensor) -> Tensor:
            x = x - x.amax(-1, keepdim=True)  # keeps the sum right when x is far from the set
            shift = ((_descending(x).cumsum(-1) - total) / counts).amax(-1, keepdim=True)
            return (x - shift).relu()

        def project_any(x: Tensor) -> Tensor:
            return project_rows(x.reshape(rows).to(counts.dtype)).to(x.dtype).reshape(x.shape)

        project = project_rows if (wide.shape, wide.dtype) == (like.shape, like.dtype) else project_any

        def face(x: Tensor) -> Face:
            point = project(x)
            return Face(point, point > 0, torch.ones_like(x).unsqueeze(-2))

        return Bound(project, face=face)


def _descending(x: Tensor) -> Tensor:
    if is_on_host(x) and not torch.is_grad_enabled() and not x.requires_grad:
        return torch.from_numpy(-np.sort(-x.numpy()))  # ten times as fast as torch's sort
    return x.sort(-1, descending=True).values


class HalfSpace(ConvexSet):
    """{x : <normal, x> <= offset}. The projection is x - max(0, <normal, x> - offset) normal / |normal|^2.

    >>> HalfSpace([1.0, 1.0], 1).project(torch.tensor([1.0, 1.0]))
    tensor([0.5000, 0.5000])
    """

    def __init__(self, normal: Data, offset: Data) -> None:
        self._normal, self._offset = finite_data(normal, "normal"), finite_data(offset, "offset")
        refuse((self._normal == 0).all(), "the normal of a half-space must not be zero")

    def _bind(self, like: Tensor, batched: bool) -> Bound:
        normal = fitted(self._normal, like, "normal").expand_as(like)
        offset, axes = per_item(self._offset, like, batched, "offset"), item_axes(like, batched)
        direction = normal / normal.square().sum(axes, keepdim=True)

        def excess(x: Tensor) -> Tensor:
            return (normal * x).sum(axes, keepdim=True) - offset

        def project(x: Tensor) -> Tensor:
            # The second pass removes what rounding left of a far point's excess.
            for _ in range(2):
                x = x - excess(x).relu() * direction
            return x

        def face(x: Tensor) -> Face:
            return Face(project(x), all_free(x), (normal * (excess(x) > 0)).unsqueeze(-2))

        return Bound(project, face=face)
