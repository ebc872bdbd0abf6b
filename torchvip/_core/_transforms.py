"""The tensors underneath `torch.func`'s wrappers.

A loop that branches on values cannot run on wrapped tensors. It runs outside the transforms, on plain tensors whose
first axes count the items of each `vmap`, and its result is wrapped again. torch has no public way to do that for
the tensors that a function closes over, so this file holds all uses of its private one. Where a private name is
missing, that mode of autograd counts as off: it fails in torch, and plain solves go on working.
"""

import contextlib
import copy
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

_functorch: Any = getattr(torch._C, "_functorch", None)
_innermost_transform = getattr(_functorch, "peek_interpreter_stack", lambda: None)
_is_legacy_batched = getattr(_functorch, "is_legacy_batchedtensor", lambda tensor: False)
_is_forward_grad_enabled = getattr(forward_ad, "_is_fwd_grad_enabled", lambda: False)
_set_forward_grad_enabled = getattr(forward_ad, "_set_fwd_grad_enabled", contextlib.nullcontext)
_LEGACY_LEVELS = 64  # all that the older vmap has
_NOTHING = contextlib.nullcontext()


def are_transforms_active() -> bool:
    return not torch.compiler.is_compiling() and _innermost_transform() is not None


def current_level() -> int:
    return _functorch.maybe_current_level() or 0


def _unwrapped(tensor: Tensor) -> tuple[Tensor, list[int]]:
    """The plain tensor, and for each of its axes the level of the `vmap` that hides it, or zero."""
    levels = [0] * tensor.ndim
    while _functorch.is_functorch_wrapped_tensor(tensor):
        if _functorch.is_batchedtensor(tensor):
            levels.insert(_functorch.maybe_get_bdim(tensor), _functorch.maybe_get_level(tensor))
        tensor = _functorch.get_unwrapped(tensor)
    return tensor, levels


def is_any_set(flags: Tensor) -> bool:
    """Over all items of any `vmap` too."""
    if not are_transforms_active():
        return bool(flags.any())
    with Transforms().outside():
        return bool(_unwrapped(flags)[0].any())


def is_legacy_batched(tensor: Tensor) -> bool:
    """Whether it comes from the older vmap behind `jacobian(vectorize=True)` and `is_grads_batched`."""
    return _is_legacy_batched(tensor)


def without_legacy_batch(tensor: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """The tensor with the items of that vmap along its first axis, and the function that hides this axis again."""
    private: Any = torch
    # A device's backward pass runs on a thread that does not know the caller's level, so the tensor must show it.
    level = next(
        k for k in range(1, _LEGACY_LEVELS) if not _is_legacy_batched(private._remove_batch_dim(tensor, k, 1, 0))
    )
    return private._remove_batch_dim(tensor, level, 1, 0), lambda whole: private._add_batch_dim(whole, 0, level)


def is_forward_mode_on() -> bool:
    return getattr(forward_ad, "_current_level", -1) >= 0 and _is_forward_grad_enabled()


def has_derivative(*tensors: Tensor) -> bool:
    """Whether any mode of autograd may be following one of these."""
    if are_transforms_active():
        return torch.is_grad_enabled() or _is_forward_grad_enabled()
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        return True
    return is_forward_mode_on() and any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors)


def may_be_differentiated() -> bool:
    """Whether any mode of autograd is on."""
    return (torch.is_grad_enabled() or is_forward_mode_on()) and not torch.is_inference_mode_enabled()


def without_forward_mode() -> contextlib.AbstractContextManager:
    if not is_forward_mode_on():
        return _NOTHING
    return _set_forward_grad_enabled(False)


def no_derivatives() -> contextlib.AbstractContextManager:
    """`no_grad` alone leaves forward mode on."""
    if not is_forward_mode_on():
        return torch.set_grad_enabled(False)
    contexts = contextlib.ExitStack()
    contexts.enter_context(torch.no_grad())
    contexts.enter_context(without_forward_mode())
    return contexts


def dispatched_as_here(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """The function, for calls from inside a custom operation, where torch switches off autograd and its transforms."""
    private: Any = torch._C
    keys = private._dispatch_tls_local_include_set(), private._dispatch_tls_local_exclude_set()

    def call(x: Tensor) -> Tensor:
        with private._ForceDispatchKeyGuard(*keys):
            return function(x)

    return call


class Transforms:
    """The transforms that are active now, with the `vmap`s over any of the given tensors."""

    def __init__(self, *tensors: Tensor) -> None:
        self.is_active = are_transforms_active()
        self.levels: tuple[int, ...] = ()
        self.shape: tuple[int, ...] = ()
        self._suspended: list[Any] = []
        if not self.is_active:
            return
        sizes: dict[int, int] = {}
        for plain, levels in map(_unwrapped, tensors):
            sizes |= {level: size for level, size in zip(levels, plain.shape, strict=True) if level}
        self.levels = tuple(sorted(sizes))
        self.shape = tuple(sizes[level] for level in self.levels)

    def outside(self) -> contextlib.AbstractContextManager:
        """A context in which the transforms are suspended."""
        if not self.is_active:
            return _NOTHING
        return self._suspending()

    @contextlib.contextmanager
    def _suspending(self) -> Iterator[None]:
        outer = self._suspended
        self._suspended = [_functorch.pop_dynamic_layer_stack() for _ in range(current_level())]
        try:
            yield
        finally:
            for layer in reversed(self._suspended):
                _functorch.push_dynamic_layer_stack(layer)
            self._suspended = outer

    def lower(self, tensor: Tensor) -> Tensor:
        """From `outside`: the plain tensor, with one leading axis for each `vmap`."""
        if not self.is_active:
            return tensor
        plain, levels = _unwrapped(tensor)
        for level in self.levels:
            if level not in levels:
                plain = plain[None]
                levels = [level, *levels]
        plain = plain.movedim([levels.index(level) for level in self.levels], list(range(len(self.levels))))
        return plain.expand((*self.shape, *tensor.shape))

    @staticmethod
    def plain(tensor: Tensor) -> Tensor:
        """For a tensor that no `vmap` runs over."""
        return _unwrapped(tensor)[0]

    def lift(self, plain: Tensor) -> Tensor:
        """The inverse of `lower`."""
        for level in self.levels:
            plain = _functorch._add_batch_dim(plain, 0, level)
        return plain

    def lowered(self, function: Callable[..., Tensor]) -> Callable[..., Tensor]:
        """A function of wrapped tensors, for calls from `outside` with plain ones."""
        if not self.is_active:
            return function

        def call(*plain: Tensor) -> Tensor:
            for layer in reversed(self._suspended):
                _functorch.push_dynamic_layer_stack(layer)
            try:
                value = function(*map(self.lift, plain))
            finally:
                for _ in self._suspended:
                    _functorch.pop_dynamic_layer_stack()
            return self.lower(value)

        return call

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


def _parameters_of(value: object, kinds: tuple[type, ...]) -> list[Tensor] | None:
    """The tensors that objects of these kinds hold, however deep. None if they hold a function."""
    tensors = []
    waiting = [value]
    for part in waiting:
        if isinstance(part, Tensor):
            tensors.append(part)
        elif isinstance(part, list):
            waiting += part
        elif isinstance(part, kinds):
            waiting += vars(part).values()
        elif callable(part):
            return None
    return tensors


def is_constant(value: object, kinds: tuple[type, ...]) -> bool:
    """Whether objects of these kinds hold no function, and no tensor that autograd may be following."""
    tensors = _parameters_of(value, kinds)
    return tensors is not None and not (tensors and has_derivative(*tensors))
