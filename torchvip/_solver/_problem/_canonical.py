"""Checks the arguments of `solve` and `iterate`, and puts them into one form."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core import Map, as_data, cast, no_derivatives, refuse_nonfinite, widest
from ..._linalg import Matrix
from ...operators import AffineOperator, GradientField, Operator, dtype_of
from ...penalties import Penalty, PenaltySet
from ...sets import ConvexSet, Projection, as_set, fixed_entries, prepare
from ._packing import Packing, is_nested, leaves, unpacked
from ._user_function import UserFunction, user_jacobian


class Canonical(NamedTuple):
    """A problem whose points are single float tensors."""

    F: Map
    C: ConvexSet
    Q: Map | None
    start: Tensor
    previous: Tensor
    batched: bool
    packing: Packing | None = None
    evaluations: int = 0  # the calls of F that it took to get this far
    has_user_projection: bool = False
    jacobian: Callable[[Tensor], Matrix] | None = None
    is_fixed: Tensor | None = None  # the entries whose bounds meet, if there are any
    objective: Map | None = None  # the function that F is the gradient of

    def operator(self, x: Tensor) -> Tensor:
        """F(x). The row of a fixed unknown constrains nothing, so it is zero where it is undefined."""
        value = self.F(x)
        if self.is_fixed is None:
            return value
        return torch.where(self.is_fixed & ~value.isfinite(), 0, value)

    def owned(self) -> "Canonical":
        """With a copy of the caller's start, which a user's function could change, or the caller later."""
        start = self.start.clone(memory_format=torch.contiguous_format)
        return self._replace(start=start, previous=start if self.previous is self.start else self.previous)

    def unpack(self, x: Tensor) -> Any:
        return unpacked(self.packing, x)

    def unpacking(self, x: Tensor) -> Callable[[], Any]:
        """The same, for later. It can be pickled, which the problem cannot."""
        return functools.partial(unpacked, self.packing, x)

    def name_of(self, symbol: str, place: int) -> str:
        """Like F['price'][2], for an entry of the flattened point."""
        index = tuple(map(int, np.unravel_index(place, self.start.shape)))
        if self.packing:
            keys, index = self.packing.located(index)
            symbol += keys
        return f"{symbol}{list(index)}" if index else symbol


def canonical(
    F: Any, C: object, x0: Any, batched: bool, previous: Any, fixed_point: Any, jacobian: Any = None
) -> Canonical:
    if not callable(F):
        raise TypeError(f"F must be a function from a tensor to a tensor, not {type(F).__name__}")
    for name, function in ("fixed_point", fixed_point), ("jacobian", jacobian):
        if not (function is None or callable(function)):
            raise TypeError(f"{name} must be a function, not {type(function).__name__}")
    packing = None
    has_arrays = isinstance(x0, np.ndarray)
    if is_nested(x0):
        packing = Packing(x0, batched)
        has_arrays = all(isinstance(part, np.ndarray) for part in leaves(x0))
        x0 = packing.pack(x0, "x0")
        if previous is not None:
            previous = packing.pack(previous, "previous")
    if not isinstance(F, Operator):
        F = UserFunction(F, "F", packing, has_arrays)
    if fixed_point is not None:
        fixed_point = UserFunction(fixed_point, "fixed_point", packing, has_arrays)
    feasible = _as_feasible_set(C, packing, has_arrays)

    x = _as_start(x0, batched)
    evaluations = 0
    if not _has_float_dtype(x0):
        with no_derivatives():
            x, evaluations = _in_dtype_of_operator(x, F, feasible, batched)
    before = x if previous is None else _as_previous(previous, x)
    problem = Canonical(
        F, feasible, fixed_point, x, before, batched, packing, evaluations, isinstance(feasible, Projection)
    )
    if not isinstance(F, AffineOperator):
        problem = problem._replace(is_fixed=fixed_entries(feasible, x, batched))
    if isinstance(F, GradientField):
        problem = problem._replace(objective=F._objective)
    if jacobian is None:
        return problem
    return problem._replace(jacobian=functools.partial(user_jacobian, jacobian, packing, has_arrays, batched))


def _as_feasible_set(C: Any, packing: Packing | None, has_arrays: bool) -> ConvexSet:
    if isinstance(C, ConvexSet):
        return C
    if isinstance(C, Penalty):
        return PenaltySet(C)
    if packing and isinstance(C, tuple | dict):
        return packing.product(C)
    as_set(C)  # refuses all but a function
    return Projection(UserFunction(getattr(C, "project", C), "C", packing, has_arrays))


def _as_start(x0: Any, batched: bool) -> Tensor:
    x = as_data(x0, "x0").detach()
    if x.dtype not in (torch.float32, torch.float64):
        x = x.float()  # half precision cannot hold a solution
    if x.numel() == 0:
        raise ValueError("x0 is empty")
    if batched and x.ndim == 0:
        raise ValueError("with batched=True, x0 needs a first axis that counts the items")
    refuse_nonfinite(x, "x0")
    return x


def _has_float_dtype(x0: object) -> bool:
    if isinstance(x0, Tensor):
        return x0.is_floating_point()
    return isinstance(x0, np.ndarray) and x0.dtype.kind == "f"


def _in_dtype_of_operator(x: Tensor, F: Map, C: ConvexSet, batched: bool) -> tuple[Tensor, int]:
    """Integers and lists take torch's default dtype, unless F works in a wider one. Also the calls of F made."""
    narrow = x.to(torch.get_default_dtype())
    if isinstance(F, AffineOperator):
        return x.to(torch.promote_types(narrow.dtype, dtype_of(F))), 0
    point = prepare(C, narrow, batched).project(narrow.clone())
    dtype = (F if isinstance(F, UserFunction) else UserFunction(F, "F", None, False)).dtype_at(point)
    return (x if dtype in (widest(x), np.float64) else narrow), 1


def _as_previous(previous: Any, x: Tensor) -> Tensor:
    before = cast(as_data(previous, "previous").detach(), x).clone()
    if before.shape != x.shape:
        raise ValueError(f"previous has shape {tuple(before.shape)}, but x0 has shape {tuple(x.shape)}")
    refuse_nonfinite(before, "previous")
    return before
