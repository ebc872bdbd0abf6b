"""What every set offers to users and to the solver."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from .._core import Map, as_data, cast, checked_output

Constraint: TypeAlias = Callable[[Tensor], tuple[Tensor, Tensor]]


class Face(NamedTuple):
    """The face of a polyhedron that holds a projection: only `free` coordinates move, at right angles to `rows`."""

    point: Tensor  # (..., n)
    free: Tensor  # (..., n), boolean
    rows: Tensor  # (..., r, n); a zero row constrains nothing


class Bound(NamedTuple):
    """A set tied to one shape, dtype and device. It lives for one solve, so it may keep a warm start."""

    project: Map
    constraint: Constraint | None = None  # c(x) and its gradient, where the set is {c <= 0} with c smooth
    face: Callable[[Tensor], Face] | None = None


class ConvexSet:
    """The common type of the sets in `torchvip.sets`. For a set of your own, pass any function that projects."""

    _is_entrywise = False

    def project(self, x: Tensor, *, batched: bool = False) -> Tensor:
        """The point of the set nearest to `x`. With `batched=True` the first axis counts separate points."""
        if not (isinstance(x, Tensor) and x.is_floating_point()):
            x = as_data(x, "x")
        return self._bind(x, batched).project(x)

    def __call__(self, x: Tensor) -> Tensor:
        return self.project(x)

    def __repr__(self) -> str:
        fields = (f"{name[1:]}={_brief(value)}" for name, value in vars(self).items() if value is not None)
        return f"{type(self).__name__}({', '.join(fields)})"

    def _bind(self, like: Tensor, batched: bool) -> Bound:
        raise NotImplementedError


def _brief(value: object) -> str:
    if not isinstance(value, Tensor):
        return repr(value)
    return f"{value.item():g}" if value.ndim == 0 else f"<{' x '.join(map(str, value.shape))}>"


class Projection(ConvexSet):
    """A user's projecting function, as a set."""

    _is_entrywise = True  # it gets points exactly as the user shaped them

    def __init__(self, function: Map) -> None:
        self._function = function

    def _bind(self, like: Tensor, batched: bool) -> Bound:
        def project(x: Tensor) -> Tensor:
            return checked_output(self._function(x.clone()), x, "C")  # the copy allows `x.clamp_()`

        return Bound(project)


def as_set(candidate: object) -> ConvexSet:
    if isinstance(candidate, type):
        raise TypeError(f"C must be a set, not the class itself: write {candidate.__name__}(...)")
    if isinstance(candidate, ConvexSet):
        return candidate
    function = getattr(candidate, "project", candidate)
    if not callable(function):
        raise TypeError(f"C must be a set of torchvip.sets or a function that projects, not {candidate!r}")
    return Projection(function)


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


def no_rows(x: Tensor) -> Tensor:
    return x.new_zeros(*x.shape[:-1], 0, x.shape[-1])


def all_free(x: Tensor) -> Tensor:
    return torch.ones_like(x, dtype=torch.bool)
