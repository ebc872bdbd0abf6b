"""Sets that bound each coordinate by itself."""

import math
from typing import Any

from torch import Tensor

from .._core import Data, as_data, fitted, is_sharded, refuse
from ._base import Bound, ConvexSet, Face, no_rows


def checked_bounds(lower: Data | None, upper: Data | None) -> tuple[Tensor, Tensor]:
    low = as_data(-math.inf if lower is None else lower, "lower")
    high = as_data(math.inf if upper is None else upper, "upper")
    refuse(low.isnan(), "the lower bound is NaN")
    refuse(high.isnan(), "the upper bound is NaN")
    refuse(low == math.inf, "the set is empty: a lower bound is +inf")
    refuse(high == -math.inf, "the set is empty: an upper bound is -inf")
    if any(a != b and 1 not in (a, b) for a, b in zip(low.shape[::-1], high.shape[::-1], strict=False)):
        raise ValueError(f"the bounds' shapes {tuple(low.shape)} and {tuple(high.shape)} do not fit each other")
    refuse(low > high, "the set is empty: a lower bound exceeds its upper bound")
    return low, high


class Box(ConvexSet):
    """{x : lower <= x <= upper}. The bounds broadcast against x, and may be infinite or None.

    >>> import torch
    >>> Box(0, 1).project(torch.tensor([-1.0, 0.5, 2.0]))
    tensor([0.0000, 0.5000, 1.0000])
    """

    _is_entrywise = True

    def __init__(self, lower: Data | None, upper: Data | None) -> None:
        self._lower, self._upper = checked_bounds(lower, upper)

    def _bind(self, like: Tensor, batched: bool) -> Bound:
        lower: Any = fitted(self._lower, like, "the lower bound")
        upper: Any = fitted(self._upper, like, "the upper bound")
        if all(_is_number(bound) for bound in (self._lower, self._upper)):
            # Plain numbers take a vectorised path that broadcast tensors miss.
            lower, upper = self._lower.to(like.dtype).tolist(), self._upper.to(like.dtype).tolist()

        def project(x: Tensor) -> Tensor:
            return x.clamp(lower, upper)

        def face(x: Tensor) -> Face:
            return Face(project(x), (x > lower) & (x < upper), no_rows(x))

        return Bound(project, face=face)


def _is_number(bound: Tensor) -> bool:
    plain = bound.ndim == 0 and not bound.requires_grad and not is_sharded(bound)
    return plain and bound.untyped_storage().device.type == "cpu"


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
