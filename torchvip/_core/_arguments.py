"""Turns what users pass into tensors and numbers, or refuses it."""

import functools
import math
import numbers
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._devices import cast, is_on_host, is_sharded, widest
from ._transforms import Transforms, is_any_set
from ._types import Data

INFINITE = 1e20  # solvers such as PATH and IPOPT, and their files, write this for a bound that is none


def as_parameter(value: Data, name: str) -> Tensor:
    """A tensor is returned as it is, so that its holder sees later changes. Anything else is copied into float64."""
    if isinstance(value, Tensor):
        tensor = value
    elif hasattr(value, "tocoo"):
        tensor = _from_scipy(value)
    else:
        try:
            tensor = torch.from_numpy(np.asarray(np.array(value) * 1.0))
        except (TypeError, ValueError):
            raise TypeError(f"{name} must be a number, a tensor or a list of numbers, not {value!r}") from None
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, not {tensor.dtype}")
    return tensor


def _from_scipy(matrix: Any) -> Tensor:
    by_rows = matrix.reshape((1, *matrix.shape)[-2:]).tocsr(copy=True)
    by_rows.sum_duplicates()  # SciPy sorts faster than torch's `coalesce`
    entries = by_rows.tocoo()
    with Transforms().outside(), torch.sparse.check_sparse_tensor_invariants(False):  # no transform follows a constant
        places = torch.from_numpy(np.stack([entries.row, entries.col]).astype(np.int64))
        values = torch.from_numpy(entries.data * 1.0)
        return torch.sparse_coo_tensor(places, values, entries.shape, is_coalesced=True, device="cpu")


def as_data(value: Data, name: str) -> Tensor:
    """A float tensor as it is, and anything else in float64, so that no digit is lost before the dtype is known."""
    tensor = as_parameter(value, name)
    if tensor.is_floating_point():
        return tensor
    return tensor.to(widest(tensor))


def is_any(flags: Tensor) -> bool:
    """Whether any entry is true. Meta and fake tensors hold no values, and give False."""
    if is_sharded(flags):
        flags = flags.any().full_tensor()  # type: ignore[attr-defined]
    if flags.is_meta or hasattr(flags, "fake_mode"):
        return False
    return is_any_set(flags)


def refuse(faults: Tensor, message: str) -> None:
    """Raises ValueError if any entry is true."""
    if is_any(faults):
        raise ValueError(message)


def _is_all_finite(tensor: Tensor) -> bool:
    if is_on_host(tensor) and tensor.dtype in (torch.float32, torch.float64):
        return np.count_nonzero(np.isfinite(tensor.numpy(force=True))) == tensor.numel()  # the cheapest calls
    return not is_any(~(tensor.abs() < math.inf))


def is_moderate(tensor: Tensor) -> bool:
    """True only if every entry is below `INFINITE` in size, and seeing that costs next to nothing."""
    if tensor.dtype not in (torch.float32, torch.float64) or not is_on_host(tensor):
        return False
    entries = tensor.numpy(force=True).ravel()
    return bool(np.maximum.reduce(abs(entries), initial=0) < INFINITE)


def with_infinities(bound: Tensor) -> Tensor:
    """Entries of size `INFINITE` or more become infinite."""
    if not bound.is_floating_point() or bound.dtype is torch.float16 or is_moderate(bound):
        return bound
    return torch.where(bound.abs() >= INFINITE, bound.detach() * math.inf, bound)


def refuse_nonfinite(tensor: Tensor, name: str) -> None:
    if not _is_all_finite(tensor):
        raise ValueError(f"{name} has a NaN or infinite entry")


def broadcasts_to(shape: Sequence[int], target: Sequence[int]) -> bool:
    if shape == target:
        return True
    if len(shape) > len(target):
        return False
    return all(size in (1, wanted) for size, wanted in zip(reversed(shape), reversed(target), strict=False))


def check_number(name: str, value: object, interval: str) -> None:
    """`interval` is written like "[0, 1)"."""
    if isinstance(value, bool) or not isinstance(value, int | float | numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    low, high = _ends(interval)
    amount = float(value)
    is_above = amount > low or (amount == low and interval[0] == "[")
    is_below = amount < high or (amount == high and interval[-1] == "]")
    if not (is_above and is_below):
        raise ValueError(f"{name} must lie in {interval}, not {value!r}")


@functools.cache
def _ends(interval: str) -> tuple[float, float]:
    low, high = interval[1:-1].split(",")
    return float(low), float(high)


def check_whole(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int | numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must lie in [{least}, inf), not {value!r}")


def checked_output(value: object, x: Tensor, name: str) -> Tensor:
    """What a user's function returned for `x`, in the dtype of `x`."""
    if not isinstance(value, Tensor):
        if not isinstance(value, np.ndarray | np.floating):
            raise TypeError(f"{name} must return a tensor or an array, but it returned {type(value).__name__}")
        value = cast(torch.from_numpy(np.array(value)), x)
    if value.shape != x.shape:
        raise ValueError(f"{name} returned shape {tuple(value.shape)} for a point of shape {tuple(x.shape)}")
    if value.dtype is not x.dtype:
        return value.to(x.dtype)
    return value


def fitted(parameter: Tensor, like: Tensor, name: str) -> Tensor:
    """A parameter with one value per coordinate, in the dtype and on the device of the point."""
    if not broadcasts_to(parameter.shape, like.shape):
        raise ValueError(f"{name} has shape {tuple(parameter.shape)}, which does not fit x's {tuple(like.shape)}")
    return cast(parameter, like)


def checked_sizes(sizes: Sequence[int]) -> list[int]:
    try:
        whole = [operator.index(size) for size in sizes]
    except TypeError:
        raise TypeError(f"sizes must be a list of whole numbers, not {sizes!r}") from None
    if not whole or min(whole) < 1:
        raise ValueError(f"sizes must be positive, not {whole}")
    return whole


def split(x: Tensor, sizes: list[int]) -> tuple[Tensor, ...]:
    """The parts of the last axis."""
    if x.ndim == 0 or x.shape[-1] != sum(sizes):
        raise ValueError(f"the sizes {sizes} add up to {sum(sizes)}, but x has shape {tuple(x.shape)}")
    return x.split_with_sizes(sizes, -1)
