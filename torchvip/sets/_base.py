"""What every set offers to users and to the solver, the intersection `A & B` included."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._conic import intersection_of
from .._core import Map, as_data, checked_output, is_any, refuse
from ._prepared import Fault, PreparedSet, any_of, form_of, item_axes, reshaped
from ._projections import prepared_form


class ConvexSet:
    """The common type of the sets in `torchvip.sets`. For a set of your own, pass any function that projects.

    A set holds the tensors that it was given, and reads them anew at each use, so it follows an optimiser's steps.
    """

    _is_entrywise = False

    def project(self, x: Tensor, *, batched: bool = False) -> Tensor:
        """The point of the set nearest to `x`. With `batched=True` the first axis counts separate points."""
        if not (isinstance(x, Tensor) and x.is_floating_point()):
            x = as_data(x, "x")
        for fault in self._faults():
            refuse(fault.where, f"the set is empty: {fault.cause}")
        prepared = self._prepare(x, batched)
        if prepared.irregular_kind:
            raise TypeError(f"a {prepared.irregular_kind} is no fixed convex set, so it has no projection")
        if prepared.known_empty is not None:
            refuse(prepared.known_empty, "the set is empty: a lower bound exceeds an upper bound")
        return prepared.project(x)

    def __call__(self, x: Tensor) -> Tensor:
        return self.project(x)

    def __and__(self, other: "ConvexSet | Map") -> "ConvexSet":
        """The `Intersection`."""
        return Intersection(self, other)

    def __rand__(self, other: Map) -> "ConvexSet":
        return as_set(other) & self

    def __repr__(self) -> str:
        fields = (f"{name[1:]}={_brief(value)}" for name, value in vars(self).items() if value is not None)
        return f"{type(self).__name__}({', '.join(fields)})"

    def _faults(self) -> list[Fault]:
        """Raises ValueError if a parameter is NaN. Each fault's first axis counts the items, or has length one."""
        return []

    def _refuse_if_all_empty(self) -> None:
        """A set with one parameter per item may be meant for a batch, where an empty item does not stop the others."""
        for where, cause in self._faults():
            refuse(where.all(), f"the set is empty: {cause}")

    def _prepare(self, like: Tensor, batched: bool) -> PreparedSet:
        """An empty item projects as if its parameters were the nearest sound ones."""
        raise NotImplementedError

    def _bounds(self, like: Tensor, batched: bool) -> tuple[Tensor, Tensor]:
        """On each entry, as they were given. They broadcast against the point."""
        return like.new_full((), -math.inf), like.new_full((), math.inf)

    def _kind(self, size: int) -> object | None:
        """Parts of a product that are of one kind can be projected in one call."""
        return None

    @classmethod
    def _merged(cls, parts: Sequence[Any], sizes: list[int], like: Tensor) -> "ConvexSet":
        """The product of parts of one kind, for points (n,) or (items, n)."""
        raise NotImplementedError


def _brief(value: object) -> str:
    if isinstance(value, float):
        return f"{value:g}"
    if not isinstance(value, Tensor):
        return repr(value)
    if value.ndim == 0:
        return f"{value.item():g}"
    return f"<{' x '.join(map(str, value.shape))}>"


class Projection(ConvexSet):
    """A user's projecting function, as a set."""

    _is_entrywise = True  # it gets points exactly as the user shaped them

    def __init__(self, function: Map) -> None:
        self._function = function

    def _prepare(self, like: Tensor, batched: bool) -> PreparedSet:
        def project(x: Tensor) -> Tensor:
            return checked_output(self._function(x.clone()), x, "C")  # the copy allows `x.clamp_()`

        return PreparedSet(project)


class Unprojectable(ConvexSet):
    """A set that only the default method takes."""

    @property
    def project(self) -> Any:  # type: ignore[override]
        raise AttributeError(f"a {type(self).__name__} is no fixed convex set, so it has no projection")


def as_set(candidate: object) -> ConvexSet:
    if isinstance(candidate, type):
        raise TypeError(f"C must be a set, not the class itself: write {candidate.__name__}(...)")
    if isinstance(candidate, ConvexSet):
        return candidate
    function = getattr(candidate, "project", candidate)
    if not callable(function) and hasattr(candidate, "prox"):
        raise TypeError("a penalty cannot be a part of a set: give penalties.Prox the proximal map of their sum")
    if not callable(function):
        raise TypeError(f"C must be a set of torchvip.sets or a function that projects, not {candidate!r}")
    return Projection(function)


class Composite(ConvexSet):
    """A set that is built from constraints, and may be empty without a parameter that shows it."""

    def project(self, x: Tensor, *, batched: bool = False) -> Tensor:
        point = super().project(x, batched=batched)
        is_lost = point.isnan().any() & torch.as_tensor(x, device=point.device).isfinite().all()
        refuse(is_lost, "found no nearest point: the set is empty, or one of its constraints is not smooth and convex")
        return point


class Intersection(Composite):
    """The points that lie in all of the sets. `A & B` is `Intersection(A, B)`.

    Boxes, half-spaces, simplices and polyhedra merge into one polyhedron. With any other set, the default method
    solves for the point and all multipliers together, and so calls F inside that polyhedron but not always inside the
    rest. The projection is the same Newton method (Qi, Sun and Zhou, 2000), and reads from the device. If the sets do
    not meet, a solve has the status "infeasible".

    >>> from torchvip.sets import Ball, Box
    >>> (Ball(radius=5) & Box(None, 3)).project(torch.tensor([20.0, -20.0])).round(decimals=4)
    tensor([ 3., -4.])
    """

    def __init__(self, *sets: ConvexSet | Map) -> None:
        if not sets:
            raise ValueError("an Intersection needs at least one set")
        parts = map(as_set, sets)
        self._sets: list[ConvexSet] = [
            one for part in parts for one in (part._sets if isinstance(part, Intersection) else [part])
        ]

    def _faults(self) -> list[Fault]:
        return [fault for part in self._sets for fault in part._faults()]

    def _prepare(self, like: Tensor, batched: bool) -> PreparedSet:
        item_axes(like, batched)
        parts = [part._prepare(like, batched) for part in self._sets]
        if len(parts) == 1:
            return parts[0]
        prepared = prepared_form(intersection_of([form_of(part, like, batched) for part in parts]), like, batched)
        polyhedra = [part for part in parts if part.facets]
        if prepared.relaxed and len(polyhedra) == 1:  # its own projection may be closed
            prepared = prepared._replace(relaxed=polyhedra[0].project)
        return prepared._replace(known_empty=any_of([part.known_empty for part in (prepared, *parts)]))

    def _bounds(self, like: Tensor, batched: bool) -> tuple[Tensor, Tensor]:
        lowers, uppers = zip(*(part._bounds(like, batched) for part in self._sets), strict=True)
        return functools.reduce(torch.maximum, lowers), functools.reduce(torch.minimum, uppers)


def prepare(C: ConvexSet, like: Tensor, batched: bool) -> PreparedSet:
    """The set for one solve. A single problem whose set is plainly empty is refused."""
    faults = [fault for fault in C._faults() if is_any(fault.where)]
    if faults and not batched:
        raise ValueError(f"the set is empty: {faults[0].cause}")
    if batched and like.ndim == 1 and not C._is_entrywise:  # a batch of numbers
        prepared = reshaped(C._prepare(like[:, None], True), (len(like), 1))
    else:
        prepared = C._prepare(like, batched)
    if not faults:
        return prepared
    is_faulty = functools.reduce(torch.logical_or, (fault.where.to(like.device).expand(len(like)) for fault in faults))
    return prepared._replace(known_empty=any_of([is_faulty, prepared.known_empty]))


def fixed_entries(C: ConvexSet, like: Tensor, batched: bool) -> Tensor | None:
    """The entries whose bounds meet. None if there are none."""
    lower, upper = C._bounds(like, batched)
    is_fixed = lower == upper
    return is_fixed if is_any(is_fixed) else None


def crossed_bounds(C: ConvexSet, like: Tensor, batched: bool) -> Tensor:
    """The entries whose lower bound exceeds their upper one."""
    lower, upper = C._bounds(like, batched)
    return (lower > upper).expand(like.shape)
