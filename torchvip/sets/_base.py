"""What every set offers to users and to the solver, the intersection `A & B` included."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._core import Map, as_data, checked_output, refuse
from .._lcp import intersected
from ._prepared import Fault, Parts, PreparedSet, flat_items, item_axes
from ._projections import prepared_parts, prepared_polyhedron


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

    def _parts(self, like: Tensor, batched: bool) -> Parts:
        facets = self._prepare(like, batched).facets
        if facets and facets().lower.shape == flat_items(like, batched).shape:
            return Parts(polyhedra=(self,))
        return Parts(preimages=((lambda x: x, self),))

    def _has_several_constraints(self, like: Tensor, batched: bool) -> bool:
        """Whether a projection is an iteration, which solving for the multipliers too would save."""
        return False

    def _bounds(self, like: Tensor, batched: bool) -> tuple[Tensor, Tensor]:
        """On each entry, as they were given. They broadcast against the point."""
        return like.new_full((), -math.inf), like.new_full((), math.inf)

    def _has_multipliers(self) -> bool:
        """Whether it has nonlinear constraints whose multipliers a user would ask for."""
        return False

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
    """A set that is built from other sets' constraints."""

    def project(self, x: Tensor, *, batched: bool = False) -> Tensor:
        point = super().project(x, batched=batched)
        is_lost = point.isnan().any() & torch.as_tensor(x).isfinite().all()
        refuse(is_lost, "found no nearest point: the set is empty, or one of its parts is not convex")
        return point

    def _has_several_constraints(self, like: Tensor, batched: bool) -> bool:
        parts = self._parts(like, batched)
        return bool(parts.inequalities or parts.preimages)

    def _has_multipliers(self) -> bool:
        return True

    def _prepare(self, like: Tensor, batched: bool) -> PreparedSet:
        item_axes(like, batched)
        parts = self._parts(like, batched)
        if parts.inequalities or parts.preimages:
            return prepared_parts(parts, like, batched)
        return _prepared_polyhedra(parts.polyhedra, like, batched)


class Intersection(Composite):
    """The points that lie in all of the sets. `A & B` is `Intersection(A, B)`.

    Boxes, half-spaces, simplices and polyhedra merge into one polyhedron. For the other sets, the default method
    solves for the point and their multipliers together, and so calls F inside that polyhedron but not always inside
    the rest. The projection, which the other methods use, is the augmented Lagrangian method with Newton steps
    (Rockafellar, 1976), and reads from the device. If the sets do not meet, a solve has the status "infeasible".

    >>> from torchvip.sets import Ball, Box
    >>> (Ball(radius=5) & Box(None, 3)).project(torch.tensor([20.0, -20.0])).round(decimals=4)
    tensor([ 3., -4.])
    """

    def __init__(self, *sets: ConvexSet | Map) -> None:
        if not sets:
            raise ValueError("an Intersection needs at least one set")
        self._sets = [as_set(part) for part in sets]

    def _faults(self) -> list[Fault]:
        return [fault for part in self._sets for fault in part._faults()]

    def _parts(self, like: Tensor, batched: bool) -> Parts:
        each = [part._parts(like, batched) for part in self._sets]
        return Parts(*(sum(kind, ()) for kind in zip(*each, strict=True)))

    def _bounds(self, like: Tensor, batched: bool) -> tuple[Tensor, Tensor]:
        lowers, uppers = zip(*(part._bounds(like, batched) for part in self._sets), strict=True)
        return functools.reduce(torch.maximum, lowers), functools.reduce(torch.minimum, uppers)


def _prepared_polyhedra(polyhedra: tuple[ConvexSet, ...], like: Tensor, batched: bool) -> PreparedSet:
    each = [polyhedron._prepare(like, batched) for polyhedron in polyhedra]
    if len(each) == 1:
        return each[0]
    facets = intersected([prepared.facets() for prepared in each if prepared.facets])
    is_crossed = (facets.lower > facets.upper).any(1)
    facets = facets._replace(lower=torch.where(facets.lower > facets.upper, facets.upper, facets.lower))
    if facets.equal.shape[0]:
        prepared = prepared_polyhedron(facets, like, batched)
    else:
        lower, upper = (bound.reshape(like.shape).to(like.dtype) for bound in (facets.lower, facets.upper))
        prepared = PreparedSet(lambda x: x.clamp(lower, upper), facets=lambda: facets, coupled=False)
    return prepared._replace(known_empty=is_crossed)
