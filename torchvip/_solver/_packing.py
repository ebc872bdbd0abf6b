"""A tuple or dict of tensors, as one tensor."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import Map, as_data
from ..sets import ConvexSet, Product, Reshaped, as_set


def is_nested(value: object) -> bool:
    """A tuple of numbers is a plain point."""
    if isinstance(value, tuple):
        return any(isinstance(part, Tensor | np.ndarray) or is_nested(part) for part in value)
    return isinstance(value, dict)


def _leaves(value: Any, model: Any, name: str) -> Iterator[tuple[Any, Any, str]]:
    """The parts of a value that has the model's form, each with the model's and with its name."""
    if not is_nested(model):
        yield value, model, name
        return
    is_dict = isinstance(model, dict)
    keys = list(model) if is_dict else range(len(model))
    fits = (
        isinstance(value, dict) and set(value) == set(keys)
        if is_dict
        else isinstance(value, tuple | list) and len(value) == len(keys)
    )
    if not fits:
        form = f"a dict with the keys {keys}" if is_dict else f"a tuple of {len(keys)} parts"
        raise ValueError(f"{name} must be {form}, like x0")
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
        if not parts:
            raise ValueError("x0 is empty")
        self.model = _rebuilt(x0, (torch.empty(part.shape, device="meta") for part in parts))
        self.shapes, self.items = [part.shape for part in parts], tuple(parts[0].shape[:1]) if batched else ()
        if batched and any(not shape or shape[:1] != self.items for shape in self.shapes):
            raise ValueError("with batched=True, every part of x0 needs the same first axis, which counts the items")
        self.sizes = [math.prod(shape[len(self.items) :]) for shape in self.shapes]
        given = [part for part, _, _ in _leaves(x0, x0, "x0") if isinstance(part, Tensor) and part.is_floating_point()]
        self.like = functools.reduce(
            lambda a, b: a if a.element_size() >= b.element_size() else b, given or parts
        ).new_empty(0)

    def pack(self, value: Any, name: str) -> Tensor:
        parts = []
        for (part, model, label), size in zip(_leaves(value, self.model, name), self.sizes, strict=True):
            tensor = as_data(part, label)
            if tensor.shape != model.shape:
                raise ValueError(
                    f"{label} has shape {tuple(tensor.shape)}, but that part of x0 has {tuple(model.shape)}"
                )
            parts.append(
                tensor.to(torch.promote_types(self.like.dtype, torch.float32))
                .to(self.like.device)
                .reshape(*self.items, size)
            )
        return torch.cat(parts, -1)

    def unpack(self, x: Tensor) -> Any:
        pieces = x.split_with_sizes(self.sizes, -1)
        return _rebuilt(self.model, (piece.reshape(shape) for piece, shape in zip(pieces, self.shapes, strict=True)))

    def wrap(self, function: Callable[[Any], Any], name: str) -> Map:
        return lambda x: self.pack(function(self.unpack(x)), f"what {name} returns")

    def as_set(self, C: Any) -> Any:
        """One set for each part makes a product. A function sees the parts, and any other set the packed point."""
        if isinstance(C, tuple | dict):
            sets = (part for part, _, _ in _leaves(C, self.model, "C"))
            return Product(
                [
                    Reshaped(as_set(part), shape[len(self.items) :])
                    for part, shape in zip(sets, self.shapes, strict=True)
                ],
                self.sizes,
            )
        return (
            self.wrap(getattr(C, "project", C), "C")
            if not isinstance(C, ConvexSet | type) and callable(getattr(C, "project", C))
            else C
        )
