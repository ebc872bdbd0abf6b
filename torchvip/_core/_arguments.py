"""Turns what users pass into tensors and numbers, or refuses it."""

import numbers
import operator
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ._devices import cast, is_sharded, widest
from ._transforms import is_any_set
from ._types import Data


def as_held(value: Data, name: str) -> Tensor:
    """A tensor as it is, so that whoever holds it sees it change. Anything else is copied into float64."""
    if hasattr(value, "tocoo"):  # SciPy's
        entries = value.tocoo()
        places = torch.from_numpy(np.stack([entries.row, entries.col]))
        shape = (1, *entries.shape)[-2:]
        value = torch.sparse_coo_tensor(places, entries.data * 1.0, shape, check_invariants=True).coalesce()
    try:
        tensor = value if isinstance(value, Tensor) else torch.from_numpy(np.asarray(np.array(value) * 1.0))
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number, a tensor or a list of numbers, not {value!r}") from None
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, not {tensor.dtype}")
    return tensor


def as_data(value: Data, name: str) -> Tensor:
    """A float tensor as it is, and anything else in float64, so that no digit is lost before the dtype is known."""
    tensor = as_held(value, name)
    return tensor if tensor.is_floating_point() else tensor.to(widest(tensor))


def is_found(faults: Tensor) -> bool:
    """Whether any entry is true. Meta and fake tensors hold no values, and pass."""
    if is_sharded(faults):
        faults = faults.any().full_tensor()  # type: ignore[attr-defined]
    return not (faults.is_meta or hasattr(faults, "fake_mode")) and is_any_set(faults)


def refuse(faults: Tensor, message: str) -> None:
    if is_found(faults):
        raise ValueError(message)


def broadcasts_to(shape: Sequence[int], target: Sequence[int]) -> bool:
    return len(shape) <= len(target) and all(a in (1, b) for a, b in zip(shape[::-1], target[::-1], strict=False))


def check_number(name: str, value: object, interval: str) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    low, high = map(float, interval[1:-1].split(","))
    amount = float(value)
    above = amount >= low if interval[0] == "[" else amount > low
    below = amount <= high if interval[-1] == "]" else amount < high
    if not (above and below):
        raise ValueError(f"{name} must lie in {interval}, not {value!r}")


def check_whole(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    check_number(name, value, f"[{least}, inf)")


def checked_output(value: object, x: Tensor, name: str) -> Tensor:
    """What a user's function returned for `x`, in the dtype of `x`."""
    if isinstance(value, np.ndarray | np.floating):
        value = cast(torch.from_numpy(np.array(value)), x)
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must return a tensor or an array, but it returned {type(value).__name__}")
    if value.shape != x.shape:
        raise ValueError(f"{name} returned shape {tuple(value.shape)} for a point of shape {tuple(x.shape)}")
    return value if value.dtype is x.dtype else value.to(x.dtype)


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
    if x.ndim == 0 or x.shape[-1] != sum(sizes):
        raise ValueError(f"the sizes {sizes} add up to {sum(sizes)}, but x has shape {tuple(x.shape)}")
    return x.split_with_sizes(sizes, -1)
