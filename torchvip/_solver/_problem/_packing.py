"""A tuple or dict of tensors, as one tensor."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core import as_data, cast
from ...sets import Product, Reshaped, as_set


def is_nested(value: object) -> bool:
    """A tuple of numbers is a plain point."""
    if isinstance(value, tuple):
        return any(isinstance(part, Tensor | np.ndarray) or is_nested(part) for part in value)
    return isinstance(value, dict)


def leaves(value: Any) -> list[Any]:
    return [part for part, _, _ in _leaves(value, value, "x0")]


def mapped(function: Callable[[Any], Any], value: Any) -> Any:
    """The value's form, with the function's result for each of its parts."""
    return _rebuilt(value, map(function, leaves(value)))


def unpacked(packing: "Packing | None", x: Tensor) -> Any:
    """In the form of x0."""
    return x if packing is None else packing.unpack(x)


def _leaves(value: Any, model: Any, name: str) -> Iterator[tuple[Any, Any, str]]:
    """The parts of a value that has the model's form, each with the model's and with its name."""
    if not is_nested(model):
        yield value, model, name
        return
    keys = list(model) if isinstance(model, dict) else list(range(len(model)))
    if isinstance(model, dict) and not (isinstance(value, dict) and set(value) == set(keys)):
        raise ValueError(f"{name} must be a dict with the keys {keys}, like x0")
    if isinstance(model, tuple) and not (isinstance(value, tuple | list) and len(value) == len(keys)):
        raise ValueError(f"{name} must be a tuple of {len(keys)} parts, like x0")
    for key in keys:
        yield from _leaves(value[key], model[key], f"{name}[{key!r}]")


def _rebuilt(model: Any, parts: Iterator[Any]) -> Any:
    if not is_nested(model):
        return next(parts)
    if isinstance(model, dict):
        return {key: _rebuilt(part, parts) for key, part in model.items()}
    rebuilt = [_rebuilt(part, parts) for part in model]
    return type(model)(*rebuilt) if hasattr(model, "_fields") else tuple(rebuilt)


class Packing:
    """Lays the parts of x0 end to end along the last axis, in their own order."""

    def __init__(self, x0: Any, batched: bool) -> None:
        parts = [as_data(part, name) for part, _, name in _leaves(x0, x0, "x0")]
        if not any(part.numel() for part in parts):
            raise ValueError("x0 is empty")
        self.model = _rebuilt(x0, (torch.empty(part.shape, device="meta") for part in parts))
        self.shapes = [part.shape for part in parts]
        self.items = tuple(parts[0].shape[:1]) if batched else ()
        if batched and any(not shape or shape[:1] != self.items for shape in self.shapes):
            raise ValueError("with batched=True, every part of x0 needs the same first axis, which counts the items")
        self.sizes = [math.prod(shape[len(self.items) :]) for shape in self.shapes]
        given = [part for part in leaves(x0) if isinstance(part, Tensor) and part.is_floating_point()]
        widest_part = max(given or parts, key=Tensor.element_size)
        self.like = widest_part.new_empty(0, dtype=torch.promote_types(widest_part.dtype, torch.float32))

    def pack(self, value: Any, name: str) -> Tensor:
        parts = []
        for (part, model, label), size in zip(_leaves(value, self.model, name), self.sizes, strict=True):
            tensor = as_data(part, label)
            if tensor.shape != model.shape:
                raise ValueError(
                    f"{label} has shape {tuple(tensor.shape)}, but that part of x0 has {tuple(model.shape)}"
                )
            parts.append(cast(tensor, self.like).reshape(*self.items, size))
        return torch.cat(parts, -1)

    def unpack(self, x: Tensor) -> Any:
        pieces = x.split_with_sizes(self.sizes, -1)
        return _rebuilt(self.model, (piece.reshape(shape) for piece, shape in zip(pieces, self.shapes, strict=True)))

    def located(self, index: tuple[int, ...]) -> tuple[str, tuple[int, ...]]:
        """The keys of the part that holds an entry of the packed tensor, and the entry's index in that part."""
        *item, place = index
        part = int(np.searchsorted(np.cumsum(self.sizes), place, side="right"))
        keys = [name for _, _, name in _leaves(self.model, self.model, "")][part]
        inner = np.unravel_index(place - sum(self.sizes[:part]), self.shapes[part][len(item) :])
        return keys, (*item, *map(int, inner))

    def product(self, sets: Any) -> Product:
        """Of one set for each part."""
        factors = [
            Reshaped(as_set(part), model.shape[len(self.items) :]) for part, model, _ in _leaves(sets, self.model, "C")
        ]
        kept = [place for place, size in enumerate(self.sizes) if size]
        return Product([factors[place] for place in kept], [self.sizes[place] for place in kept])
