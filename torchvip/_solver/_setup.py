"""Checks the arguments of `solve` and `iterate`, and turns them into what a method sees."""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._core import Data, Map, as_data, cast, checked_output, is_on_host, is_sharded, refuse, widest
from .._names import METHOD_CLASSES
from ..methods import VI, Method, Structure, as_method
from ..operators import GradientField, Linearised, Operator
from ..sets import Bound, ConvexSet, as_set
from ._layout import Layout, layout_of


@dataclass
class Setup:
    F: Map
    C: ConvexSet
    Q: Map | None
    layout: Layout
    vi: VI
    method: Method
    start: Tensor
    previous: Tensor


def set_up(
    F: Map, C: object, x0: Data, method: object, batched: bool, previous: Data | None, fixed_point: Map | None
) -> Setup:
    if not callable(F):
        raise TypeError(f"F must be a function from a tensor to a tensor, not {type(F).__name__}")
    if not (fixed_point is None or callable(fixed_point)):
        raise TypeError(f"fixed_point must be a function, not {type(fixed_point).__name__}")
    feasible, chosen = as_set(C), as_method(method)
    if fixed_point is not None and not chosen._uses_fixed_point:
        able = ", ".join(name for name in METHOD_CLASSES if as_method(name)._uses_fixed_point)
        raise ValueError(f"{type(chosen).__name__} does not use fixed_point; these methods do: {able}")
    x, probes = _as_start(x0, F, feasible, batched)
    layout = layout_of(x, batched)
    before = x if previous is None else cast(as_data(previous, "previous").detach(), x).clone()
    if before.shape != x.shape:
        raise ValueError(f"previous has shape {tuple(before.shape)}, but x0 has shape {tuple(x.shape)}")
    refuse(~before.isfinite(), "previous has a NaN or infinite entry")
    vi = _view(F, bind(feasible, layout), fixed_point, layout)
    vi._evaluations = probes
    return Setup(F, feasible, fixed_point, layout, vi, chosen._resolve(vi), layout.flatten(x), layout.flatten(before))


def _as_start(x0: Data, F: Map, C: ConvexSet, batched: bool) -> tuple[Tensor, int]:
    """A floating-point copy of x0, and the calls of F that choosing its dtype took."""
    x = as_data(x0, "x0").detach()
    if x.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"x0 must be float32 or float64, not {x.dtype}")
    if x.numel() == 0:
        raise ValueError("x0 is empty")
    if batched and x.ndim == 0:
        raise ValueError("with batched=True, x0 needs a first axis that counts the items")
    refuse(~x.isfinite(), "x0 has a NaN or infinite entry")
    if isinstance(x0, Tensor) and x0.is_floating_point():
        return x.clone(memory_format=torch.contiguous_format), 0
    if isinstance(x0, np.ndarray) and x0.dtype.kind == "f":
        return x, 0
    # Integers and lists have no precision of their own: take torch's default, unless F works in a wider one.
    narrow = x.to(torch.get_default_dtype())
    if isinstance(F, Linearised):
        return x.to(torch.promote_types(narrow.dtype, F._dtype)), 0
    try:
        value = F(bind(C, layout_of(narrow, batched)).project(narrow.clone()))
        return (x if getattr(value, "dtype", None) == widest(x) else narrow), 1
    except RuntimeError:
        return x, 1


def bind(C: ConvexSet, layout: Layout) -> Bound:
    like, batched = layout.like, bool(layout.items)
    if not (batched and like.ndim == 1):
        return C._bind(like, batched)
    # A batch of numbers: sets that treat each entry alone take it as it is, and the others get a second axis.
    if C._is_entrywise:
        return C._bind(like, False)
    project = C._bind(like[:, None], True).project
    return Bound(lambda x: project(x[:, None])[:, 0])


def _view(F: Map, bound: Bound, Q: Map | None, layout: Layout) -> VI:
    structure = Structure(layout.size, layout.flatten_option, is_gradient=isinstance(F, GradientField))
    if Q is not None:
        structure.fixed_point = layout.wrap(_Foreign(Q, "fixed_point"))
    if constraint := bound.constraint:

        def flat_constraint(x: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = constraint(layout.unflatten(x))
            whole = value.full_tensor() if is_sharded(value) else value  # type: ignore[attr-defined]
            return whole.reshape(*layout.items, 1), layout.flatten(gradient)

        structure.constraint = flat_constraint
    operator: Map = F if isinstance(F, Operator) else _Foreign(F, "F")
    if isinstance(F, Linearised):
        operator = F._bind(layout.like)
        if layout.is_flat:
            structure.face, structure.is_sparse = bound.face, F._is_sparse
            structure.jacobian = functools.cache(functools.partial(F._jacobian, layout.like))
    return VI(layout.wrap(operator), layout.wrap(bound.project), structure, layout.total)


class _Foreign:
    """A user's function. Its first calls show whether it writes to its argument or reuses its output buffer."""

    def __init__(self, function: Map, name: str) -> None:
        self.function, self.name = function, name
        self.watched_calls, self.needs_copies = 2, False
        self.last: Tensor | None = None

    def __call__(self, x: Tensor) -> Tensor:
        if not (self.watched_calls or self.needs_copies):
            value = self.function(x)
            return value if value.dtype is x.dtype and value.shape == x.shape else checked_output(value, x, self.name)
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


def _same_memory(value: Tensor, last: Tensor | None) -> bool:
    return value is last or (last is not None and is_on_host(value) and value.data_ptr() == last.data_ptr())
