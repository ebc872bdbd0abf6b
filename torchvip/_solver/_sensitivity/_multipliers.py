"""The multipliers of a set's constraints at a solution."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._conic import Rows, lifted
from ..._core import Point, Transforms, cast, has_derivative, no_derivatives
from ..._lcp import LIMITS, Facets, System, implicit_on_face, lowered_facets, solve_system
from ..._linalg import Array, as_tensor, product
from .._problem import Packing, unpacked
from .._termination import on_device
from ._solved import Solved


@dataclass(frozen=True, eq=False)
class Multipliers:
    """The Lagrange multipliers: F(x) + A_ub' ub + A_eq' eq - lower + upper + c'(x)' nonlinear = 0.

    All but those of equations are nonnegative, and zero where their constraint is slack or infinite. They are
    differentiable like `x`. Where rows are dependent they are not unique, and without a solution they are NaN.

    Attributes:
        ub: One for each row of `A_ub`, or for a `HalfSpace`. In a batch there is one row of them per item.
        eq: One for each row of `A_eq`, or for each sum of a `Simplex` or `Simplices`. In a `Product` or an
            `Intersection`, the parts' rows follow each other.
        lower: One for each entry of x, in its shape.
        upper: Likewise.
        nonlinear: One for each entry of a `SublevelSet`'s c. Beside other constraints, a `Ball` adds one for
            c(x) = |x - center|^2 - radius^2. Without such constraints it is None.
        nonlinear_eq: One for each entry of a `LevelSet`'s h, which adds h'(x)' nonlinear_eq to the sum. Or None.

    >>> import torchvip as vip
    >>> vip.solve(lambda x: x - torch.tensor([-2.0, 4.0]), vip.sets.Box(0, 1), torch.zeros(2)).multipliers.upper
    tensor([0., 3.])
    """

    ub: Tensor
    eq: Tensor
    lower: Point
    upper: Point
    nonlinear: Tensor | None = None
    nonlinear_eq: Tensor | None = None


class MultiplierSource(NamedTuple):
    """All that the multipliers need, as it was when the solve ended. Few callers ask, so the work waits for them."""

    facets: Facets
    x: Tensor  # in the shape of x0
    fx: Array
    step: Tensor | None  # per item, of about 1 / L
    is_sound: Tensor | np.ndarray
    known: Array | None  # the point and its rows' multipliers, if the method found them for every item
    batched: bool
    packing: Packing | None

    def multipliers(self) -> Multipliers:
        """x is the projection of x - s F(x), whose multipliers are s times ours."""
        facets = self.facets
        count, n = facets.lower.shape
        x = cast(self.x.reshape(count, n), facets.lower)
        fx = cast(as_tensor(self.fx).reshape(count, n), facets.lower)
        is_sound = self._per_row(as_tensor(self.is_sound).to(x.device))
        step = torch.ones_like(x[:, :1]) if self.step is None else self._per_row(self.step)
        w = x - step * fx
        if facets.equal.shape[0]:
            w = self._projection(x, w, step, is_sound)
        y = w[:, n:] / step
        if facets.equal.shape[0]:
            fx = fx + product(facets.rows.mT, y)
        lower = torch.where(w[:, :n] <= facets.lower, fx.relu(), 0)
        upper = torch.where(w[:, :n] >= facets.upper, (-fx).relu(), 0)
        parts = (torch.where(is_sound, part, math.nan).to(self.x.dtype) for part in (y, lower, upper))
        return _shaped(self, facets.equal, *parts)

    def _per_row(self, per_item: Tensor) -> Tensor:
        """A polyhedron treats each row of a point by itself."""
        return per_item.reshape(-1, 1).repeat_interleave(len(self.facets.lower) // per_item.numel(), 0)

    def _projection(self, x: Tensor, v: Tensor, step: Tensor, is_sound: Tensor) -> Tensor:
        """The projection of v, with its rows' multipliers."""
        transforms = Transforms(v, *self.facets.tensors())
        with transforms.outside(), no_derivatives():
            system = System.of_projection(lowered_facets(self.facets, transforms))
            point, target, length, sound = (transforms.lower(part).flatten(0, -2) for part in (x, v, step, is_sound))
            if self.known is None:
                array = system.constraints.array
                found = solve_system(system, -array(target.nan_to_num(0, 0, 0)), array(point), LIMITS[point.dtype])
                w = cast(as_tensor(found.w), point)
            else:
                w = torch.cat([point, length * cast(as_tensor(self.known[:, x.shape[1] :]), point)], 1).detach()
            constant = transforms.lift(w.reshape(*transforms.shape, len(x), -1))
        if not has_derivative(v, *self.facets.tensors()):
            return constant
        return implicit_on_face(w, lambda z: z - v, self.facets, system, sound, transforms)


class ConicSource(NamedTuple):
    """The same for a set with nonlinear constraints. Its multipliers are (v - P(v)) / a."""

    rows: Rows
    equal: Tensor
    x: Tensor
    v: Tensor
    step: Tensor
    factor: Tensor  # one, or NaN for an item without a solution
    batched: bool
    packing: Packing | None

    def multipliers(self) -> Multipliers:
        rows = self.rows
        s = rows.project(self.v, self.step)
        y = self.factor * (self.v - s) / self.step
        linear = y[:, rows.linear_span]
        bounds = {"lower": (-y[:, : rows.n]).relu(), "upper": y[:, : rows.n].relu()}
        by_name: dict[str, list[Tensor]] = {"ub": [linear[:, ~self.equal]], "eq": [linear[:, self.equal]]}
        for piece, span in rows.places:
            if piece.places is not None:
                bounds[piece.name] = bounds[piece.name].index_add(1, piece.places, y[:, span])
            elif piece.cone:  # a ball, whose first entry is its radius
                firsts = slice(span.start, span.stop, piece.cone.size)
                by_name.setdefault("nonlinear", []).append(y[:, firsts] / (-2 * s[:, firsts]))
            else:
                by_name.setdefault(piece.name, []).append(y[:, span])
        like = self.x
        items = like.shape[: self.batched]
        found: dict[str, Any] = {name: torch.cat(parts, 1).to(like.dtype) for name, parts in by_name.items()}
        found = {name: part.reshape(*items, part.shape[1]) for name, part in found.items()}
        found |= {
            name: unpacked(self.packing, part.to(like.dtype).reshape(like.shape)) for name, part in bounds.items()
        }
        return Multipliers(**found)


def _shaped(source: MultiplierSource, equal: Tensor, y: Tensor, lower: Tensor, upper: Tensor) -> Multipliers:
    shape = source.x.shape
    items = shape[: source.batched] if math.prod(shape[: source.batched]) == len(y) else shape[:-1]
    ub, eq = (y[:, kind].reshape(*items, int(kind.sum())) for kind in (~equal, equal))
    return Multipliers(ub, eq, *(unpacked(source.packing, bound.reshape(shape)) for bound in (lower, upper)))


def _conic_source(solved: Solved, x: Tensor, v: Tensor | None) -> ConicSource | None:
    transforms = solved.transforms
    is_followed = transforms.is_active or v is not None
    form = solved.form if is_followed else solved.flat.structure.form()
    if form.has_cones:
        return None
    with transforms.outside():
        run = solved.on_cones
        plain = run.point.pair.v, run.point.scales.step, np.where(solved.is_sound[:, None] & run.holds, 1, math.nan)
    rows = solved.rows if is_followed else run.point.program.rows
    known, steps, factor = (lifted(part, rows.offset, transforms) for part in plain)
    rest = x, known if v is None else v, steps, factor, solved.problem.batched, solved.problem.packing
    return ConicSource(rows._replace(c=None), form.facets.equal, *rest)  # a function cannot be pickled


def multiplier_source(solved: Solved, x: Tensor, v: Tensor | None) -> MultiplierSource | ConicSource | None:
    """`x` is the flat answer and `v` the standard form's, with derivatives. None if the set has no multipliers."""
    problem = solved.problem
    flat = solved.flat
    if flat.layout.total:
        return None
    is_followed = solved.transforms.is_active or has_derivative(x)
    point = solved.layout.unflatten(x if is_followed else solved.outcome.x)
    if flat.set.relaxed:
        return _conic_source(solved, point, v)
    prepared = solved.set if is_followed else flat.set
    if prepared.facets is None:
        return None
    facets = (not is_followed and flat.structure.facets) or prepared.facets()

    step = solved.step
    is_sound: Tensor | np.ndarray = solved.is_sound
    if solved.transforms.is_active:
        with solved.transforms.outside():
            step = None if step is None else solved.lifted(step)
            is_sound = solved.lifted(on_device(solved.is_sound, solved.outcome.x))
    fx = solved.operator(x) if is_followed else solved.outcome.fx
    found = solved.primal_dual
    known = found.w if found else None
    return MultiplierSource(facets, point, fx, step, is_sound, known, problem.batched, problem.packing)
