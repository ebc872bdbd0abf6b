"""Sets that bound each coordinate by itself."""

import functools
import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._core import (
    INFINITE,
    Data,
    Transforms,
    are_transforms_active,
    as_parameter,
    cast,
    fitted,
    is_any,
    is_on_host,
    is_sharded,
    on_one_device,
    refuse,
    widest,
    with_infinities,
)
from .._lcp import Facets, box_facets
from ._base import ConvexSet
from ._prepared import Fault, PreparedSet, flat_shape, stacked

Bound: TypeAlias = Tensor | float  # a number stays one: it needs no checks at each use, and is faster to clamp to
_LARGEST_REMEMBERED = 256  # entries: making the tensors of so small a box takes as long as solving on it
_PLAIN = (torch.float32, torch.float64)


def as_bounds(lower: Data | None, upper: Data | None) -> tuple[Bound, Bound]:
    low = _as_bound(lower, -math.inf, "lower")
    high = _as_bound(upper, math.inf, "upper")
    if isinstance(low, float) or isinstance(high, float):
        return low, high
    if any(a != b and 1 not in (a, b) for a, b in zip(low.shape[::-1], high.shape[::-1], strict=False)):
        raise ValueError(f"the bounds' shapes {tuple(low.shape)} and {tuple(high.shape)} do not fit each other")
    return low, high


def _as_bound(value: Data | None, default: float, name: str) -> Bound:
    if value is None:
        return default
    if isinstance(value, int | float):
        return math.copysign(math.inf, value) if abs(value) >= INFINITE else float(value)
    return as_parameter(value, name)


def bound_as_tensor(bound: Bound) -> Tensor:
    if isinstance(bound, float):
        return torch.tensor(bound, dtype=torch.float64, device="cpu")
    return with_infinities(bound)


def faults_of_bounds(low: Bound, high: Bound) -> list[Fault]:
    if _are_plainly_apart(low, high):
        return []
    lower, upper = on_one_device(bound_as_tensor(low), bound_as_tensor(high))
    if not is_any(~(lower < upper)):
        return []
    refuse(lower.isnan(), "the lower bound is NaN")
    refuse(upper.isnan(), "the upper bound is NaN")
    refuse(lower == math.inf, "the set is empty: a lower bound is +inf")
    refuse(upper == -math.inf, "the set is empty: an upper bound is -inf")
    is_crossed = lower > upper
    per_item = is_crossed.flatten(1).any(1) if is_crossed.ndim > 1 else is_crossed.any()[None]
    return [Fault(per_item, f"a lower bound exceeds its upper bound{_first_place(is_crossed)}")]


def _are_plainly_apart(low: Bound, high: Bound) -> bool:
    """A quick test, for numbers and for tensors on the host."""
    if isinstance(low, float) and isinstance(high, float):
        return low < high
    if not all(isinstance(bound, float) or (is_on_host(bound) and bound.dtype in _PLAIN) for bound in (low, high)):
        return False
    lower, upper = (bound if isinstance(bound, float) else bound.numpy(force=True) for bound in (low, high))
    return bool((np.maximum(lower, -INFINITE) < np.minimum(upper, INFINITE)).all())


def _first_place(flags: Tensor) -> str:
    if flags.ndim == 0 or are_transforms_active() or is_sharded(flags) or not is_any(flags):
        return ""
    return f" at index {np.argwhere(flags.numpy(force=True))[0].tolist()}"


def fitted_bounds(lower: Bound, upper: Bound, like: Tensor) -> tuple[Tensor, Tensor]:
    return fitted(bound_as_tensor(lower), like, "the lower bound"), fitted(
        bound_as_tensor(upper), like, "the upper bound"
    )


def flat_bounds(lower: Tensor, upper: Tensor, like: Tensor, shape: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """Copies of fitted bounds, of shape (items, n) and in the widest dtype. Crossed bounds meet at the upper one."""
    dtype = widest(like)
    sound_lower = lower.where(lower <= upper, upper).to(dtype)
    return sound_lower.expand(like.shape).reshape(shape), upper.to(dtype, copy=True).expand(like.shape).reshape(shape)


def prepared_box(low: Bound, high: Bound, like: Tensor, batched: bool) -> PreparedSet:
    if isinstance(low, float) and isinstance(high, float):
        return _between_numbers(low, high, like, batched)
    lower, upper = fitted_bounds(low, high, like)

    def facets() -> Facets:
        return box_facets(*flat_bounds(lower, upper, like, flat_shape(like, batched)))

    if is_sharded(like):  # older releases of torch cannot shard `clamp` between tensors
        return PreparedSet(lambda x: torch.where(x < lower, lower, torch.where(x > upper, upper, x)), coupled=False)
    return PreparedSet(lambda x: x.clamp(lower, upper), facets=facets, coupled=False)


def _between_numbers(lower: float, upper: float, like: Tensor, batched: bool) -> PreparedSet:
    if like.dtype is not torch.float64:
        with Transforms().outside():  # inside `torch.func`, older releases cannot list a tensor
            lower, upper = torch.tensor([lower, upper], dtype=torch.float64, device="cpu").to(like.dtype).tolist()

    def facets() -> Facets:
        shape = flat_shape(like, batched)
        if is_on_host(like) and like.numel() <= _LARGEST_REMEMBERED:
            return _small_box(lower, upper, shape)
        dtype = widest(like)
        return box_facets(like.new_full(shape, lower, dtype=dtype), like.new_full(shape, upper, dtype=dtype))

    return PreparedSet(lambda x: x.clamp(lower, upper), facets=facets, coupled=False)


@functools.lru_cache(64)
@torch.inference_mode(False)
def _small_box(lower: float, upper: float, shape: tuple[int, int]) -> Facets:
    return box_facets(*(torch.from_numpy(np.full(shape, bound)) for bound in (lower, upper)))


class Box(ConvexSet):
    """{x : lower <= x <= upper}. The bounds broadcast against x, and may be None. From 1e20 on they are infinite.

    >>> import torch
    >>> Box(0, 1).project(torch.tensor([-1.0, 0.5, 2.0]))
    tensor([0.0000, 0.5000, 1.0000])
    """

    _is_entrywise = True

    def __init__(self, lower: Data | None, upper: Data | None) -> None:
        self._lower, self._upper = as_bounds(lower, upper)
        self._refuse_if_all_empty()

    def _faults(self) -> list[Fault]:
        return faults_of_bounds(self._lower, self._upper)

    def _prepare(self, like: Tensor, batched: bool) -> PreparedSet:
        return prepared_box(self._lower, self._upper, like, batched)

    def _bounds(self, like: Tensor, batched: bool) -> tuple[Tensor, Tensor]:
        return fitted_bounds(self._lower, self._upper, like)

    def _kind(self, size: int) -> object:
        return Box

    @classmethod
    def _merged(cls, parts: Sequence["Box"], sizes: list[int], like: Tensor) -> "Box":
        def joined(bounds: list[Bound]) -> Tensor:
            items = like.shape[:-1]
            if all(isinstance(bound, float) for bound in bounds):
                numbers = torch.tensor(bounds, dtype=torch.float64, device="cpu")
                return cast(numbers.repeat_interleave(torch.tensor(sizes, device="cpu")), like)
            tensors = [bound_as_tensor(bound) for bound in bounds]
            if len(set(sizes)) == 1:
                return stacked(tensors, like, (*items, sizes[0])).flatten(-2)
            return torch.cat(
                [cast(part, like).expand(*items, size) for part, size in zip(tensors, sizes, strict=True)], -1
            )

        merged = cls.__new__(Box)  # its parts have been checked
        merged._lower = joined([part._lower for part in parts])
        merged._upper = joined([part._upper for part in parts])
        return merged


class Orthant(Box):
    """{x : x >= 0}. The inequality over it is the complementarity problem x >= 0, F(x) >= 0, `<x, F(x)> = 0`.

    >>> import torch
    >>> Orthant().project(torch.tensor([-1.0, 2.0]))
    tensor([0., 2.])
    """

    def __init__(self) -> None:
        self._lower, self._upper = 0.0, math.inf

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
