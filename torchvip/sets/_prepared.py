"""A set fitted to one solve's shape, dtype and device, and what sets share to get there."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import torch
from torch import Tensor

from .._core import Map, cast, is_any, widest
from .._lcp import Facets

if TYPE_CHECKING:
    from ._base import ConvexSet

Constraint: TypeAlias = Callable[[Tensor], tuple[Tensor, Tensor]]
ProxMap: TypeAlias = Callable[[Tensor, Tensor], Tensor]  # of a point, and a step for each item


class PreparedSet(NamedTuple):
    """A set for points of one shape, dtype and device. It lives for one solve, so it may keep a warm start."""

    project: Map
    constraint: Constraint | None = None  # c(x) and its gradient, where the set is {c <= 0} with one smooth c
    facets: Callable[[], Facets] | None = None  # where the set is a polyhedron
    empty: Callable[[], Tensor] | None = None  # per item of a batch, whether its set is shown to be empty
    known_empty: Tensor | None = None  # the same, where the parameters show it at once
    coupled: Tensor | bool = True  # the entries to which the projection passes other entries' rounding errors
    is_costly: bool = False  # whether a projection costs as much as solving an affine problem
    prox: ProxMap | None = None  # where it stands for a penalty
    l1_weights: Tensor | None = None  # in the shape of the point, where that penalty is `L1`


class Parts(NamedTuple):
    """A set as {x in every polyhedron : every c(x) <= 0, and every A x lies in its set}."""

    polyhedra: tuple["ConvexSet", ...] = ()
    inequalities: tuple[Map, ...] = ()  # each from a point to its values (items, m)
    preimages: tuple[tuple[Map, "ConvexSet"], ...] = ()  # each a linear map and a set


class Fault(NamedTuple):
    """Where a set's parameters leave it without a point, and why."""

    where: Tensor
    cause: str


def prepare(C: "ConvexSet", like: Tensor, batched: bool) -> PreparedSet:
    """The set for one solve. A single problem whose set is plainly empty is refused."""
    faults = [fault for fault in C._faults() if is_any(fault.where)]
    if faults and not batched:
        raise ValueError(f"the set is empty: {faults[0].cause}")
    if batched and like.ndim == 1 and not C._is_entrywise:
        prepared = _with_second_axis(C._prepare(like[:, None], True))
    else:
        prepared = C._prepare(like, batched)
    if not faults:
        return prepared
    is_faulty = functools.reduce(torch.logical_or, (fault.where.to(like.device).expand(len(like)) for fault in faults))
    return prepared._replace(known_empty=any_of([is_faulty, prepared.known_empty]))


def fixed_entries(C: "ConvexSet", like: Tensor, batched: bool) -> Tensor | None:
    """The entries whose bounds meet. None if there are none."""
    lower, upper = C._bounds(like, batched)
    is_fixed = lower == upper
    return is_fixed if is_any(is_fixed) else None


def crossed_bounds(C: "ConvexSet", like: Tensor, batched: bool) -> Tensor:
    """The entries whose lower bound exceeds their upper one."""
    lower, upper = C._bounds(like, batched)
    return (lower > upper).expand(like.shape)


def any_of(flags: Sequence[Tensor | None]) -> Tensor | None:
    given = [flag for flag in flags if flag is not None]
    return functools.reduce(torch.logical_or, given) if given else None


def _with_second_axis(prepared: PreparedSet) -> PreparedSet:
    """For a batch of numbers."""
    return prepared._replace(project=lambda x: prepared.project(x[:, None])[:, 0], constraint=None)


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
