"""What every set offers to users and to the solver."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from .._core import Map, as_data, cast, checked_output, is_any, refuse, widest
from .._lcp import Facets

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
        from ._intersection import Intersection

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


def prepare(C: ConvexSet, like: Tensor, batched: bool) -> PreparedSet:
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


def crossed_bounds(C: ConvexSet, like: Tensor, batched: bool) -> Tensor:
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
