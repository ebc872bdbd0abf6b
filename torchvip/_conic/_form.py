"""The standard form of a set, for points (items, n), in tensors that autograd may follow:

    lower <= x <= upper,   linear rows,   functions,   G x + h in K

A set without the last two is a polyhedron, and `facets` is then the whole of it. A function c(z, x) constrains the
points z of the set that belongs to x. Unless the set moves, it ignores x.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import Transforms, are_transforms_active, cast, is_any
from .._lcp import Facets, box_facets, intersected, lowered_facets, lowered_rows, side_by_side
from .._linalg import Matrix, as_entries, block_diagonal, composed, product, selection, stacked_rows, values_of
from ._cones import Cone, Projected


class Block(NamedTuple):
    """rows x + offset lies in a product of like cones."""

    cone: Cone
    rows: Matrix
    offset: Tensor  # (items, m)
    is_ball: bool = False  # each cone's first entry is then a radius


class Piece(NamedTuple):
    """Successive entries of a function. They lie in `cone`, or else are at most zero, or zero if their name says so."""

    name: str  # of their multipliers in `Multipliers`, or "ball" or "cone"
    m: int
    places: Tensor | None = None  # for bounds: the entries of x that they are of
    cone: Cone | None = None

    @property
    def is_equation(self) -> bool:
        return self.name.endswith("eq")


class Functions(NamedTuple):
    """Constraints that are smooth, and not affine."""

    c: Callable[[Tensor, Tensor], Tensor]  # from z and x in the solve's dtype to (items, m)
    pieces: tuple[Piece, ...]
    is_moving: bool = False

    def of_image(self, A: Matrix, renamed: Callable[[Piece], Piece]) -> "Functions":
        """The same constraints, on A x."""
        return Functions(functools.partial(_of_image, self.c, A), tuple(map(renamed, self.pieces)), self.is_moving)


class Form(NamedTuple):
    facets: Facets
    parts: tuple[Block | Functions, ...] = ()  # in the order in which they were stated
    l1_weights: Tensor | None = None  # of that penalty, in place of the bounds

    @property
    def irregular_kind(self) -> str | None:
        """The name of the part, if there is one, that keeps this from being one fixed convex set."""
        functions = [part for part in self.parts if isinstance(part, Functions)]
        if any(part.is_moving for part in functions):
            return "Moving"
        return "LevelSet" if any(piece.is_equation for part in functions for piece in part.pieces) else None

    @property
    def has_functions(self) -> bool:
        return any(isinstance(part, Functions) for part in self.parts)

    @property
    def has_bare_projection(self) -> bool:
        """Whether some part is known by its projection alone."""
        return any(isinstance(part, Block) and isinstance(part.cone, Projected) for part in self.parts)

    @property
    def has_cones(self) -> bool:
        """Other than balls."""
        names = (piece.name for part in self.parts if isinstance(part, Functions) for piece in part.pieces)
        return "cone" in names or any(isinstance(part, Block) and not part.is_ball for part in self.parts)

    def tensors(self, x: Tensor) -> list[Tensor]:
        """Values at x that depend on every parameter."""
        tensors = [*self.facets.tensors(), *([] if self.l1_weights is None else [self.l1_weights])]
        for part in self.parts:
            if isinstance(part, Functions):
                tensors.append(part.c(x, x))
                continue
            tensors += [values_of(part.rows), part.offset]
            if isinstance(part.cone, Projected):
                tensors.append(part.cone.prox(cast(part.offset, x), torch.ones_like(x[:, :1])))
        return tensors


def whole_space(zeros: Tensor, *parts: Block | Functions) -> Form:
    """With no constraint but these parts. `zeros` has shape (items, n), and the widest dtype."""
    return Form(box_facets(zeros - math.inf, zeros + math.inf), parts)


def on_all_entries(cone: Cone, zeros: Tensor) -> Form:
    """x itself lies in the cones."""
    return whole_space(zeros, Block(cone, selection(torch.arange(zeros.shape[1], device=zeros.device), zeros), zeros))


def intersection_of(forms: Sequence[Form]) -> Form:
    return Form(intersected([form.facets for form in forms]), sum((form.parts for form in forms), ()))


def product_of(forms: Sequence[Form], places: Sequence[Tensor]) -> Form:
    """Each form holds for the entries at its places."""
    facets = side_by_side([form.facets for form in forms])
    order = torch.cat(list(places))
    rows = as_entries(facets.rows)
    lower, upper = (bound.index_select(1, order.argsort()) for bound in (facets.lower, facets.upper))
    parts: list[Block | Functions] = []
    for form, own in zip(forms, places, strict=True):
        for part in form.parts:
            if isinstance(part, Functions):
                parts.append(part.of_image(selection(own, lower), functools.partial(_placed, own)))
            else:
                block = as_entries(part.rows)
                block = block._replace(columns=own[block.columns], shape=(block.shape[0], len(order)))
                parts.append(part._replace(rows=block))
    return Form(
        facets._replace(lower=lower, upper=upper, rows=rows._replace(columns=order[rows.columns])), tuple(parts)
    )


def row_by_row(form: Form, count: int) -> Form:
    """Each `count` successive items, as the parts of one point. The form has no function."""
    lower, upper, rows, sides, equal, eps = form.facets
    items = len(lower) // count
    lower, upper, sides = (part.reshape(items, count * part.shape[1]) for part in (lower, upper, sides))
    blocks = [
        part._replace(rows=block_diagonal(part.rows, count), offset=part.offset.reshape(items, -1))
        for part in form.parts
        if isinstance(part, Block)
    ]
    return Form(Facets(lower, upper, block_diagonal(rows, count), sides, equal.repeat(count), eps), tuple(blocks))


def preimage_of(form: Form, A: Matrix, eps: float) -> Form:
    """{x : A x lies in the form}. Its bounds become rows, first the upper ones. `eps` is the rounding error of A."""
    lower, upper, rows, sides, equal, _ = form.facets
    never = torch.zeros_like(lower[0], dtype=torch.bool)
    is_fixed = never if are_transforms_active() else (lower == upper).all(0)
    lower = torch.where(is_fixed, -math.inf, lower)
    identity = selection(torch.arange(len(never), device=never.device), lower)
    groups = [(identity, upper, is_fixed), (identity._replace(values=-identity.values), -lower, never)]
    matrices, all_sides, kinds = zip(
        *(group for group in groups if is_any(group[1] < math.inf)), (rows, sides, equal), strict=True
    )
    unbounded = whole_space(lower.new_zeros(len(lower), A.shape[-1])).facets
    facets = unbounded._replace(
        rows=composed(stacked_rows(matrices), A),
        sides=torch.cat(all_sides, 1),
        equal=torch.cat(kinds),
        eps=max(eps, form.facets.eps),
    )
    parts = [
        part._replace(rows=composed(part.rows, A)) if isinstance(part, Block) else part.of_image(A, _as_row)
        for part in form.parts
    ]
    return Form(facets, tuple(parts))


def _of_image(c: Callable[[Tensor, Tensor], Tensor], A: Matrix, z: Tensor, x: Tensor) -> Tensor:
    def image(point: Tensor) -> Tensor:
        return product(A, point.to(values_of(A).dtype)).to(point.dtype)

    own = image(z)
    return c(own, own if x is z else image(x))


def _placed(places: Tensor, piece: Piece) -> Piece:
    return piece if piece.places is None else piece._replace(places=places[piece.places])


def _as_row(piece: Piece) -> Piece:
    return piece if piece.places is None else Piece("ub", piece.m)


def lowered_form(form: Form, transforms: Transforms) -> Form:
    """From `outside`: in plain tensors, with the items of every `vmap` as further items."""
    if not transforms.is_active:
        return form
    items = len(form.facets.lower)

    def lowered(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
        call = transforms.lowered(function)
        return lambda *flat: call(*(part.reshape(*transforms.shape, items, -1) for part in flat)).flatten(0, -2)

    def lowered_part(part: Block | Functions) -> Block | Functions:
        if isinstance(part, Functions):
            return part._replace(c=lowered(part.c))
        cone = part.cone
        if isinstance(cone, Projected):
            cone = dataclasses.replace(cone, prox=lowered(cone.prox), like=Transforms.plain(cone.like))
        offset = transforms.lower(part.offset).flatten(0, -2)
        return Block(cone, lowered_rows(part.rows, items, transforms), offset, part.is_ball)

    return Form(lowered_facets(form.facets, transforms), tuple(map(lowered_part, form.parts)))
