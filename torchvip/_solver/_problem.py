"""Checks the arguments of `solve` and `iterate`, and puts them into one form."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import (
    Data,
    Map,
    Transforms,
    are_transforms_active,
    as_data,
    cast,
    checked_output,
    no_derivatives,
    refuse,
    widest,
)
from ..operators import AffineOperator, Operator, dtype_of
from ..sets import ConvexSet, as_set, bind
from ._packing import Packing, is_nested


@dataclass(frozen=True)
class Posed:
    """A problem whose points are single float tensors."""

    F: Map
    C: ConvexSet
    Q: Map | None
    start: Tensor
    previous: Tensor
    batched: bool
    packing: Packing | None = None
    probes: int = 0  # the calls of F that posing it took

    def unpack(self, x: Tensor) -> Any:
        return x if self.packing is None else self.packing.unpack(x)


def posed(F: Any, C: object, x0: Any, batched: bool, previous: Any, fixed_point: Any) -> Posed:
    if not callable(F):
        raise TypeError(f"F must be a function from a tensor to a tensor, not {type(F).__name__}")
    if not (fixed_point is None or callable(fixed_point)):
        raise TypeError(f"fixed_point must be a function, not {type(fixed_point).__name__}")
    packing = Packing(x0, batched) if is_nested(x0) else None
    if packing:
        F, C = F if isinstance(F, Operator) else packing.wrap(F, "F"), packing.as_set(C)
        fixed_point = fixed_point and packing.wrap(fixed_point, "fixed_point")
        x0, previous = packing.pack(x0, "x0"), None if previous is None else packing.pack(previous, "previous")
    feasible = as_set(C)
    x, probes = _as_start(x0, F, feasible, batched)
    if previous is None:
        return Posed(F, feasible, fixed_point, x, x, batched, packing, probes)
    before = cast(as_data(previous, "previous").detach(), x).clone()
    if before.shape != x.shape:
        raise ValueError(f"previous has shape {tuple(before.shape)}, but x0 has shape {tuple(x.shape)}")
    refuse(~before.isfinite(), "previous has a NaN or infinite entry")
    return Posed(F, feasible, fixed_point, x, before, batched, packing, probes)


def _as_start(x0: Data, F: Map, C: ConvexSet, batched: bool) -> tuple[Tensor, int]:
    """A floating-point copy of x0, and the calls of F that choosing its dtype took."""
    x = as_data(x0, "x0").detach()
    if x.dtype not in (torch.float32, torch.float64):
        x = x.float()  # half precision cannot hold a solution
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
    if isinstance(F, AffineOperator):
        return x.to(torch.promote_types(narrow.dtype, dtype_of(F))), 0
    try:
        value = F(bind(C, narrow, batched).project(narrow.clone()))
        return (x if getattr(value, "dtype", None) in (widest(x), np.float64) else narrow), 1
    except RuntimeError:
        return x, 1


def transforms_of(problem: Posed) -> Transforms:
    """The active transforms of `torch.func`, with each `vmap` that the problem depends on."""
    if not are_transforms_active():
        return Transforms()
    with no_derivatives():
        x = bind(problem.C, problem.start, problem.batched).project(problem.start)
        values = [function(x.clone()) for function in (problem.F, problem.Q) if function]
    return Transforms(x, problem.previous, *(value for value in values if isinstance(value, Tensor)))


def plain_problem(problem: Posed, transforms: Transforms, project: Map | None) -> Posed:
    """From `outside`: the problem in plain tensors. Each `vmap` adds items to it."""
    if not transforms.is_active:
        return problem
    assert project
    shape, own = (*transforms.shape, *problem.start.shape), problem.start.shape[problem.batched :]
    merged = (-1, *own) if transforms.levels else problem.start.shape

    def lowered(function: Map, name: str) -> Map:
        call = transforms.lowered(lambda x: checked_output(function(x), x, name))
        return lambda x: call(x.reshape(shape)).reshape(x.shape)

    def plain(value: Any, function: Map, name: str) -> Any:
        """Our own sets and operators keep their structure if they hold nothing but tensors."""
        with contextlib.suppress(LookupError):
            if not transforms.levels:
                return transforms.plain_copy(value, (ConvexSet, AffineOperator))
        return lowered(function, name)

    start, previous = (transforms.lower(x).reshape(merged) for x in (problem.start, problem.previous))
    F, C, Q = (
        plain(problem.F, problem.F, "F"),
        as_set(plain(problem.C, project, "C")),
        problem.Q and lowered(problem.Q, "fixed_point"),
    )
    return Posed(F, C, Q, start, previous, problem.batched or bool(transforms.levels), None, problem.probes + 1)
