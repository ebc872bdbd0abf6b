"""A set fitted to one solve's shape, dtype and device, and what sets share to get there."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from .._conic import Form, Projected, on_all_entries, row_by_row, whole_space
from .._core import Map, cast, widest
from .._lcp import Facets

Constraint: TypeAlias = Callable[[Tensor], tuple[Tensor, Tensor]]
ProxMap: TypeAlias = Callable[[Tensor, Tensor], Tensor]  # of a point, and a step for each item


class PreparedSet(NamedTuple):
    """A set for points of one shape, dtype and device. It lives for one solve, so it may keep a warm start."""

    project: Map
    constraint: Constraint | None = None  # c(x) and its gradient, where the set is {c <= 0} with one smooth c
    facets: Callable[[], Facets] | None = None  # where the set is a polyhedron
    form: Callable[[], Form] | None = None  # where it is another set of ours
    relaxed: Map | None = None  # where `project` is Newton's method on that form: the projection onto its other parts
    empty: Callable[[], Tensor] | None = None  # per item of a batch, whether its set is shown to be empty
    known_empty: Tensor | None = None  # the same, where the parameters show it at once
    coupled: Tensor | bool = True  # the entries to which the projection passes other entries' rounding errors
    is_costly: bool = False  # whether a projection costs as much as solving an affine problem
    irregular_kind: str | None = None  # the name of a part that keeps it from being one fixed convex set
    prox: ProxMap | None = None  # where it stands for a penalty
    l1_weights: Tensor | None = None  # in the shape of the point, where that penalty is `L1`


class Fault(NamedTuple):
    """Where a set's parameters leave it without a point, and why."""

    where: Tensor
    cause: str


def form_of(prepared: PreparedSet, like: Tensor, batched: bool) -> Form:
    """The standard form. A set that states none is one block, which only has a projection."""
    if prepared.form:
        return prepared.form()
    zeros = flat_items(like, batched)
    if prepared.facets:
        form = Form(prepared.facets())
        count = len(form.facets.lower) // len(zeros)  # a polyhedron treats each row of a point by itself
        return form if count == 1 else row_by_row(form, count)
    if prepared.l1_weights is not None:
        return whole_space(zeros)._replace(l1_weights=prepared.l1_weights.reshape(zeros.shape).to(zeros.dtype))
    shape = like.shape

    def prox(v: Tensor, step: Tensor) -> Tensor:
        point = v.reshape(shape)
        return (prepared.prox(point, step) if prepared.prox else prepared.project(point)).reshape(v.shape)

    n = zeros.shape[1]
    return on_all_entries(Projected(n, n, prox, like.new_empty(0), is_set=prepared.prox is None), zeros)


def reshaped(prepared: PreparedSet, shape: Sequence[int]) -> PreparedSet:
    """For points with the same entries, but not of the shape that it was prepared for."""

    def in_shape(project: Map) -> Map:
        return lambda x: project(x.reshape(shape)).reshape(x.shape)

    relaxed = prepared.relaxed and in_shape(prepared.relaxed)
    return prepared._replace(project=in_shape(prepared.project), relaxed=relaxed, constraint=None)


def any_of(flags: Sequence[Tensor | None]) -> Tensor | None:
    given = [flag for flag in flags if flag is not None]
    return functools.reduce(torch.logical_or, given) if given else None


def flat_shape(like: Tensor, batched: bool) -> tuple[int, int]:
    """(items, n)."""
    if batched:
        return like.shape[0], math.prod(like.shape[1:])
    return 1, like.numel()


def flat_items(like: Tensor, batched: bool) -> Tensor:
    """Zeros (items, n) in the widest dtype."""
    return like.new_zeros((), dtype=widest(like)).expand(flat_shape(like, batched))


def stacked(parameters: Sequence[Tensor], like: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Each part's parameter, broadcast to `shape`, along a new axis after the items'."""
    axis = like.ndim - 1
    if all(parameter is parameters[0] for parameter in parameters):
        shared = cast(parameters[0], like).expand(shape)
        return shared.unsqueeze(axis).repeat_interleave(len(parameters), axis)
    if len({(parameter.shape, parameter.dtype, parameter.device) for parameter in parameters}) > 1:
        parameters = [cast(parameter, like).expand(shape) for parameter in parameters]
    together = cast(torch.stack(list(parameters), -1), like)
    return together.expand(*shape, len(parameters)).movedim(-1, axis)


def item_axes(like: Tensor, batched: bool) -> tuple[int, ...]:
    """The axes that one point spans."""
    if batched and like.ndim < 2:
        raise ValueError(f"a batch needs a second axis, as in shape (items, 1), but its shape is {tuple(like.shape)}")
    return tuple(range(int(batched), max(like.ndim, 1)))


def per_item(parameter: Tensor, like: Tensor, batched: bool, name: str) -> Tensor:
    """A parameter with one value per point, shaped to broadcast against the point."""
    if parameter.numel() == 1:
        return cast(parameter, like).reshape(())
    if not batched or parameter.numel() != len(like):
        raise ValueError(f"{name} must be one number, or one per item of a batch, not shape {tuple(parameter.shape)}")
    return cast(parameter, like).reshape(-1, *[1] * (like.ndim - 1))
