"""Users' functions, which may do things to their tensors that ours do not."""

import torch
from torch import Tensor

from .._core import Map, checked_output, is_on_host, is_sharded


class Foreign:
    """A user's function. Its first calls show whether it writes to its argument or reuses its output buffer."""

    def __init__(self, function: Map, name: str) -> None:
        self.function, self.name = function, name
        self.watched_calls, self.needs_copies = 2, False
        self.last: object = None

    def __call__(self, x: Tensor) -> Tensor:
        if not (self.watched_calls or self.needs_copies):
            value = self.function(x)
            is_plain = isinstance(value, Tensor) and value.dtype is x.dtype and value.shape == x.shape
            return value if is_plain else checked_output(value, x, self.name)
        argument = x.clone()
        value = self.function(argument)
        output = checked_output(value, x, self.name).detach().clone()
        if self.watched_calls:
            self.watched_calls -= 1
            self.needs_copies |= _changed(argument, x) or _same_memory(value, self.last)
            self.last = value if self.watched_calls else None
        return output


def _changed(argument: Tensor, original: Tensor) -> bool:
    if is_on_host(argument):  # NumPy writes without torch noticing
        return not torch.equal(argument, original)
    return argument.is_inference() or argument._version > 0


def _same_memory(value: object, last: object) -> bool:
    """An array is always copied. `last` is still alive, so a new tensor cannot have its address."""
    if not (isinstance(value, Tensor) and isinstance(last, Tensor)):
        return False
    if is_sharded(value):
        return _same_memory(value.to_local(), last.to_local())  # type: ignore[attr-defined]
    return value is last or (
        type(value) is Tensor and not torch.compiler.is_compiling() and value.data_ptr() == last.data_ptr() != 0
    )
