"""Sets that bound each coordinate by itself."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._core import Data, are_transforms_active, as_held, cast, fitted, has_derivative, is_found, is_sharded, refuse
from .._lcp import Facets, box_facets
from ._base import Bound, ConvexSet, Fault, flat_items, stacked


def held_bounds(lower: Data | None, upper: Data | None) -> tuple[Tensor, Tensor]:
    low = as_held(-math.inf if lower is None else lower, "lower")
    high = as_held(math.inf if upper is None else upper, "upper")
    if any(a != b and 1 not in (a, b) for a, b in zip(low.shape[::-1], high.shape[::-1], strict=False)):
        raise ValueError(f"the bounds' shapes {tuple(low.shape)} and {tuple(high.shape)} do not fit each other")
    return low, high


def faults_of_bounds(lower: Tensor, upper: Tensor) -> list[Fault]:
    if _is_number(lower) and _is_number(upper):
        if lower.item() < upper.item():
            return []
    elif not is_found(~(lower < upper)):
        return []
    refuse(lower.isnan(), "the lower bound is NaN")
    refuse(upper.isnan(), "the upper bound is NaN")
    refuse(lower == math.inf, "the set is empty: a lower bound is +inf")
    refuse(upper == -math.inf, "the set is empty: an upper bound is -inf")
    crossed = lower > upper
    return [
        Fault(
            crossed.flatten(1).any(1) if crossed.ndim > 1 else crossed.any()[None],
            "a lower bound exceeds its upper bound",
        )
    ]


def _is_number(bound: Tensor) -> bool:
    plain = bound.ndim == 0 and not is_sharded(bound) and not (are_transforms_active() or has_derivative(bound))
    return plain and bound.untyped_storage().device.type == "cpu"


class Box(ConvexSet):
    """{x : lower <= x <= upper}. The bounds broadcast against x, and may be infinite or None.

    >>> import torch
    >>> Box(0, 1).project(torch.tensor([-1.0, 0.5, 2.0]))
    tensor([0.0000, 0.5000, 1.0000])
    """

    _is_entrywise = True

    def __init__(self, lower: Data | None, upper: Data | None) -> None:
        self._lower, self._upper = held_bounds(lower, upper)
        self._refuse_if_all_empty()

    def _faults(self) -> list[Fault]:
        return faults_of_bounds(self._lower, self._upper)

    def _bind(self, like: Tensor, batched: bool) -> Bound:
        bounds = fitted(self._lower, like, "the lower bound"), fitted(self._upper, like, "the upper bound")
        lower: Any = bounds[0]
        upper: Any = bounds[1]
        if _is_number(self._lower) and _is_number(self._upper):
            # Plain numbers take a vectorised path that broadcast tensors miss.
            lower, upper = self._lower.to(like.dtype).tolist(), self._upper.to(like.dtype).tolist()

        def facets() -> Facets:
            flat = flat_items(like, batched)
            if isinstance(lower, float | int):
                return box_facets(
                    *(flat.new_full((), bound).expand(flat.shape) for bound in (min(lower, upper), upper))
                )
            sound = torch.minimum(*bounds) if batched and is_found(bounds[0] > bounds[1]) else bounds[0], bounds[1]
            return box_facets(
                *(bound.to(flat.dtype, copy=True).expand(like.shape).reshape(flat.shape) for bound in sound)
            )

        return Bound(lambda x: x.clamp(lower, upper), facets=facets, coupled=False)

    def _kind(self, size: int) -> object:
        return Box

    @classmethod
    def _merged(cls, parts: Sequence["Box"], sizes: list[int], like: Tensor) -> "Box":
        merged, items = cls.__new__(Box), like.shape[:-1]  # its parts have been checked
        sides = [part._lower for part in parts], [part._upper for part in parts]
        if len(set(sizes)) == 1:
            merged._lower, merged._upper = (stacked(side, like, (*items, sizes[0])).flatten(-2) for side in sides)
        else:
            merged._lower, merged._upper = (
                torch.cat([cast(bound, like).expand(*items, size) for bound, size in zip(side, sizes, strict=True)], -1)
                for side in sides
            )
        return merged


class Orthant(Box):
    """{x : x >= 0}. The inequality over it is the complementarity problem x >= 0, F(x) >= 0, <x, F(x)> = 0.

    >>> import torch
    >>> Orthant().project(torch.tensor([-1.0, 2.0]))
    tensor([0., 2.])
    """

    def __init__(self) -> None:
        super().__init__(0.0, None)

    def __repr__(self) -> str:
        return "Orthant()"


class Reals(Box):
    """The whole space. The inequality over it is the equation F(x) = 0.

    >>> import torch
    >>> Reals().project(torch.tensor([-1.0, 2.0]))
    tensor([-1.,  2.])
    """

    def __init__(self) -> None:
        super().__init__(None, None)

    def __repr__(self) -> str:
        return "Reals()"
