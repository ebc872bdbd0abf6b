"""The multipliers of a polyhedral set's constraints at a solution."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import Transforms, cast, has_derivative, no_derivatives
from .._lcp import Facets, System, lowered_facets, solve_system, tensors_of, tied_to_face
from .._linalg import product
from ._packing import Packing


@dataclass(frozen=True, eq=False)
class Multipliers:
    """The prices of the constraints: F(x) + A_ub' ub + A_eq' eq - lower + upper = 0.

    All but `eq` are nonnegative, and zero where their constraint is slack or infinite. They are differentiable like
    `x`. Where rows are dependent they are not unique, and for an item without a solution they are NaN.

    Attributes:
        ub: One for each row of `A_ub`, or for a `HalfSpace`. In a batch there is one row of them per item.
        eq: One for each row of `A_eq`, or for each sum of a `Simplex` or `Simplices`. In a `Product`, the parts'
            rows follow each other.
        lower: One for each entry of x, in its shape.
        upper: Likewise.

    >>> import torchvip as vip
    >>> vip.solve(lambda x: x - torch.tensor([-2.0, 4.0]), vip.sets.Box(0, 1), torch.zeros(2)).multipliers.upper
    tensor([0., 3.])
    """

    ub: Tensor
    eq: Tensor
    lower: Any
    upper: Any


class Prices(NamedTuple):
    """All that the multipliers need, as it was when the solve ended. Few callers ask, so the work waits for them."""

    facets: Facets
    x: Tensor  # in the shape of x0
    fx: Tensor
    step: Tensor  # per item, of about 1 / L
    is_sound: Tensor
    known: Tensor | None  # the rows' multipliers, if the method found them for every item
    batched: bool
    packing: Packing | None

    def multipliers(self) -> Multipliers:
        """x is the projection of x - s F(x), whose multipliers are s times ours."""
        facets, shape = self.facets, self.facets.lower.shape
        x, fx = (cast(part.reshape(shape), facets.lower) for part in (self.x, self.fx))
        step, is_sound = (
            part.reshape(-1, 1).repeat_interleave(shape[0] // part.numel(), 0) for part in (self.step, self.is_sound)
        )
        v, y = x - step * fx, facets.sides[:, :0]
        at_lower, at_upper = v <= facets.lower, v >= facets.upper
        if len(facets.equal):
            w = self._projection(x, v, step, is_sound)
            at_lower, at_upper, y = (
                w[:, : shape[1]] <= facets.lower,
                w[:, : shape[1]] >= facets.upper,
                w[:, shape[1] :] / step,
            )
            fx = fx + product(facets.rows.mT, y)
        lower, upper = torch.where(at_lower, fx.relu(), 0), torch.where(at_upper, (-fx).relu(), 0)
        y, lower, upper = (torch.where(is_sound, part, math.nan).to(self.x.dtype) for part in (y, lower, upper))
        items = self.x.shape[: self.batched] if shape[0] == self.step.numel() else self.x.shape[:-1]
        ub, eq = (y[:, kind].reshape(*items, int(kind.sum())) for kind in (~facets.equal, facets.equal))
        shaped = (part.reshape(self.x.shape) for part in (lower, upper))
        return Multipliers(ub, eq, *(map(self.packing.unpack, shaped) if self.packing else shaped))

    def _projection(self, x: Tensor, v: Tensor, step: Tensor, is_sound: Tensor) -> Tensor:
        transforms = Transforms(v, *tensors_of(self.facets))
        with transforms.outside(), no_derivatives():
            system = System(None, lowered_facets(self.facets, transforms))
            point, target, length, sound = (transforms.lower(part).flatten(0, -2) for part in (x, v, step, is_sound))
            if self.known is None:
                w = cast(solve_system(system, -target.nan_to_num(0, 0, 0), point, point.dtype).w, point)
            else:
                w = torch.cat([point, length * cast(self.known, point)], 1).detach()
            constant = transforms.lift(w.reshape(*transforms.shape, len(x), -1))
        if not has_derivative(v, *tensors_of(self.facets)):
            return constant
        return tied_to_face(w, lambda z: z - v, self.facets, system, sound, transforms)
