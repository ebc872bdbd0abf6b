"""Users' functions, which may do things that ours do not."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core import as_parameter, checked_output, is_on_host, recording
from ..._linalg import Entries, Matrix, matrix_like
from ._packing import Packing, mapped

_LARGE = 4096  # entries


class UserFunction:
    """A map between tensors. The first call finds out whether the function needs autograd on, or needs NumPy arrays.

    The function gets a copy, and its value is copied, so it may write to its argument or reuse a buffer. For a large
    point the copies cost time, so they stop once two calls have shown that it does neither.
    """

    def __init__(
        self, function: Callable[[Any], Any], name: str, packing: Packing | None, may_need_arrays: bool
    ) -> None:
        self._function = function
        self._name = name
        self._packing = packing
        self._may_need_arrays = may_need_arrays
        self._last_value: Tensor | None = None
        self._convention: Callable[[UserFunction, Tensor], Tensor] | None = None

    def __call__(self, x: Tensor) -> Tensor:
        if self._convention is None:
            return self._first_call(x)
        return self._convention(self, x)

    def _watched(self, x: Tensor) -> Tensor:
        if not is_on_host(x) or x.requires_grad:
            return self._with_tensors(x)
        argument = x.clone()
        value = self._function(argument)
        is_tensor = isinstance(value, Tensor)
        # The last value is still alive, so a new tensor cannot have its address.
        is_reused = is_tensor and self._last_value is not None and value.data_ptr() == self._last_value.data_ptr()
        if not is_tensor or is_reused or not torch.equal(argument, x):
            self._convention = UserFunction._with_tensors
        elif self._last_value is not None:
            self._convention = UserFunction._without_copies
        self._last_value = value if self._convention is UserFunction._watched else None
        return checked_output(value, x, self._name).clone()

    def _without_copies(self, x: Tensor) -> Tensor:
        return checked_output(self._function(x), x, self._name)

    def dtype_at(self, x: Tensor) -> object:
        """The dtype of the function's own value. If it fails, as a product of mixed dtypes does, float64."""
        try:
            return getattr(self._function(x), "dtype", None)
        except (RuntimeError, TypeError, ValueError, AttributeError):
            return torch.float64

    def _first_call(self, x: Tensor) -> Tensor:
        conventions = [UserFunction._with_tensors, UserFunction._with_autograd]
        if self._may_need_arrays:
            conventions.append(UserFunction._with_arrays)
        errors = []
        for convention in conventions:
            try:
                value = convention(self, x)
            except (RuntimeError, TypeError, ValueError, AttributeError) as error:
                errors.append(error)
            else:
                is_large = self._packing is None and x.numel() >= _LARGE
                self._convention = UserFunction._watched if is_large and not errors else convention
                return value
        raise errors[0]

    def _with_tensors(self, x: Tensor) -> Tensor:
        if self._packing is None:
            return checked_output(self._function(x.clone()), x, self._name).clone()
        return self._packed(self._function(self._packing.unpack(x.clone())), x)

    def _with_autograd(self, x: Tensor) -> Tensor:
        is_followed = torch.is_grad_enabled()
        with recording():
            value = self._with_tensors(x)
        return value if is_followed else value.detach()

    def _with_arrays(self, x: Tensor) -> Tensor:
        if self._packing is None:
            value = self._function(x.numpy().copy())
            if isinstance(value, list | tuple):  # as SciPy allows
                value = np.asarray(value)
            return checked_output(value, x, self._name).clone()
        return self._packed(self._function(mapped(Tensor.numpy, self._packing.unpack(x.clone()))), x)

    def _packed(self, value: Any, x: Tensor) -> Tensor:
        assert self._packing
        return checked_output(self._packing.pack(value, f"what {self._name} returns"), x, self._name)


def user_jacobian(
    function: Callable[[Any], Any], packing: Packing | None, has_arrays: bool, batched: bool, x: Tensor
) -> Matrix:
    """The function gets the point in the form of x0, arrays included. Entries that are not finite count as zero."""
    point = packing.unpack(x.clone()) if packing else x.clone()
    with recording():  # it may use autograd
        value = function(mapped(Tensor.numpy, point) if has_arrays else point)
    if isinstance(value, Entries):  # from a model that torchvip has read itself
        return value._replace(values=value.values.nan_to_num(0, 0, 0))
    value = as_parameter(value, "what jacobian returns")
    n = x[0].numel() if batched else x.numel()
    shapes = [(n, n), (len(x), n, n)] if batched and value.layout == torch.strided else [(n, n)]
    if tuple(value.shape) not in shapes:
        raise ValueError(f"jacobian returned shape {tuple(value.shape)}, not {' or '.join(map(str, shapes))}")
    matrix = matrix_like(value.detach(), x)
    if isinstance(matrix, Entries):
        return matrix._replace(values=matrix.values.nan_to_num(0, 0, 0))
    return matrix.nan_to_num(0, 0, 0)
