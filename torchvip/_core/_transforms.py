"""The tensors underneath `torch.func`'s wrappers.

A loop that branches on values cannot run on wrapped tensors. It runs outside the transforms, on plain tensors whose
first axes count the items of each `vmap`, and its result is wrapped again. torch has no public way to do that for
the tensors that a function closes over, so this file holds all uses of its private one.
"""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad

from ._types import Map

_torch: Any = _functorch


def are_transforms_active() -> bool:
    return not torch.compiler.is_compiling() and _torch.peek_interpreter_stack() is not None


def current_level() -> int:
    return _torch.maybe_current_level() or 0


def _unwrapped(tensor: Tensor) -> tuple[Tensor, list[int]]:
    """The plain tensor, and for each of its axes the level of the `vmap` that hides it, or zero."""
    levels = [0] * tensor.ndim
    while _torch.is_functorch_wrapped_tensor(tensor):
        if _torch.is_batchedtensor(tensor):
            levels.insert(_torch.maybe_get_bdim(tensor), _torch.maybe_get_level(tensor))
        tensor = _torch.get_unwrapped(tensor)
    return tensor, levels


def is_any_set(flags: Tensor) -> bool:
    """Over all items of any `vmap` too."""
    if not are_transforms_active():
        return bool(flags.any())
    with Transforms().outside():
        return bool(_unwrapped(flags)[0].any())


def is_forward_mode_on() -> bool:
    return forward_ad._current_level >= 0 and forward_ad._is_fwd_grad_enabled()


def has_derivative(*tensors: Tensor) -> bool:
    """Whether any mode of autograd may be following one of these."""
    if are_transforms_active():
        return torch.is_grad_enabled() or forward_ad._is_fwd_grad_enabled()
    is_recorded = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    is_dual = is_forward_mode_on()
    return is_recorded or (is_dual and any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors))


def may_be_differentiated() -> bool:
    """Whether any mode of autograd is on."""
    return (torch.is_grad_enabled() or is_forward_mode_on()) and not torch.is_inference_mode_enabled()


def forward_mode(is_on: bool) -> Any:
    return forward_ad._set_fwd_grad_enabled(is_on)


@contextlib.contextmanager
def no_derivatives() -> Iterator[None]:
    """`no_grad` alone leaves forward mode on."""
    with torch.no_grad(), forward_mode(False):
        yield


class Transforms:
    """The transforms that are active now, with the `vmap`s over any of the given tensors."""

    def __init__(self, *tensors: Tensor) -> None:
        self.is_active, self._stack = are_transforms_active(), list[Any]()
        sizes: dict[int, int] = {}
        for plain, levels in map(_unwrapped, tensors if self.is_active else ()):
            sizes |= {level: size for level, size in zip(levels, plain.shape, strict=True) if level}
        self.levels = tuple(sorted(sizes))
        self.shape = tuple(sizes[level] for level in self.levels)

    @contextlib.contextmanager
    def outside(self) -> Iterator[None]:
        outer = self._stack
        self._stack = [_torch.pop_dynamic_layer_stack() for _ in range(current_level() if self.is_active else 0)]
        try:
            yield
        finally:
            for layer in reversed(self._stack):
                _torch.push_dynamic_layer_stack(layer)
            self._stack = outer

    def lower(self, tensor: Tensor) -> Tensor:
        """From `outside`: the plain tensor, with one leading axis for each `vmap`."""
        if not self.is_active:
            return tensor
        plain, levels = _unwrapped(tensor)
        for level in self.levels:
            if level not in levels:
                plain, levels = plain[None], [level, *levels]
        plain = plain.movedim([levels.index(level) for level in self.levels], list(range(len(self.levels))))
        return plain.expand((*self.shape, *tensor.shape))

    @staticmethod
    def plain(tensor: Any) -> Tensor:
        """For a tensor that no `vmap` runs over."""
        return _unwrapped(tensor)[0]

    def lift(self, plain: Tensor) -> Tensor:
        for level in self.levels:
            plain = _torch._add_batch_dim(plain, 0, level)
        return plain

    def lowered(self, function: Map) -> Map:
        """A function of wrapped tensors, for calls from `outside` with plain ones."""

        def call(plain: Tensor) -> Tensor:
            for layer in reversed(self._stack):
                _torch.push_dynamic_layer_stack(layer)
            try:
                value = function(self.lift(plain))
            finally:
                for _ in self._stack:
                    _torch.pop_dynamic_layer_stack()
            return self.lower(value)

        return call if self.is_active else function

    def plain_copy(self, value: Any, kinds: tuple[type, ...]) -> Any:
        """From `outside`: a copy of an object of these kinds with plain tensors. LookupError if it holds a function."""
        if isinstance(value, Tensor):
            return self.lower(value)
        if isinstance(value, list):
            return [self.plain_copy(part, kinds) for part in value]
        if isinstance(value, kinds):
            twin = copy.copy(value)
            vars(twin).update({name: self.plain_copy(part, kinds) for name, part in vars(value).items()})
            return twin
        if callable(value):
            raise LookupError("a function may close over wrapped tensors")
        return value


def is_constant(value: Any, kinds: tuple[type, ...]) -> bool:
    """Whether this is an object of these kinds that holds no function, and no tensor that autograd may be following."""
    if isinstance(value, Tensor):
        return not has_derivative(value)
    if isinstance(value, (list, *kinds)):
        return all(is_constant(part, kinds) for part in (value if isinstance(value, list) else vars(value).values()))
    return not callable(value)
