"""An iterate, its residuals, and how nearly it solves the problem."""

from typing import NamedTuple

from torch import Tensor

from .._lcp import Limits
from .._linalg import TINY, Array, largest, namespace, total
from ._cones import Smoothed
from ._maps import flat, times
from ._program import Model, Program, Values
from ._scales import Scales

_KINKED = 1e-2  # a point that moves so fast with t has an eigenvalue near zero


class Pair(NamedTuple):
    """A point s = p(v, t) of the cones, and its multipliers y = (v - s) / a. Their products are t^2."""

    v: Array
    t: Array  # (items, 1)
    cones: list[Smoothed]
    s: Array
    y: Array


def pair_at(program: Program, scales: Scales, v: Array, t: Array) -> Pair:
    steps = [step[..., :1] for step in program.rows.pieces(scales.step)]
    pieces = zip(program.cones, program.rows.pieces(v), steps, strict=True)
    cones = [cone.smoothed(piece, t[..., None] * step**0.5, step) for cone, piece, step in pieces]
    return Pair(v, t, cones, flat([cone.point for cone in cones]), flat([cone.normal for cone in cones]) / scales.step)


class Point(NamedTuple):
    """With all that is known near it."""

    program: Program
    model: Model
    scales: Scales
    x: Array
    pair: Pair
    values: Values
    f: Array  # F(x)
    g: Array
    dual: Array  # F(x) + g'(x)' y
    primal: Array  # g(x) - s
    residual: Array  # the norm of both

    def shifted(self, scales: Scales, x: Array, pair: Pair, f: Array = None) -> "Point":
        """Nearby, as far as the model shows. `f` is F's value there, if that is known."""
        model = self.model
        dx = x - self.x
        f = self.f + model.times(dx) if f is None else f
        normal = self.dual - self.f + model.columns_times(pair.y - self.pair.y)
        return _point(self.program, model, scales, x, pair, self.values, f, self.g + model.rows_times(dx), normal)

    def at(self, rounded: Tensor, value: Tensor) -> "Point":
        """At the point as it is returned, where F has that value."""
        x, f = (self.program.array(part).reshape(self.x.shape) for part in (rounded, value))
        v = self.g + self.model.rows_times(x - self.x) + self.scales.step * self.pair.y
        return self.shifted(self.scales, x, pair_at(self.program, self.scales, v, self.pair.t), f)

    def terms(self, limits: Limits, least: Array = 0) -> tuple[Array, Array]:
        """The sizes of what cancels in each dual row: the part of F that grows with x, and the rest."""
        model = self.model
        y = self.pair.y
        multipliers = abs(y) + limits.vanishing * self.program.pooled(y * y) ** 0.5  # a cone mixes its rows
        forces = abs(self.f - times(model.M, self.x)) + model.columns_times(multipliers, model.magnitudes)
        sizes = abs(self.x) + least
        return times(abs(model.M), sizes), forces if model.H is None else forces + times(abs(model.H), sizes)

    def backward_error(self, limits: Limits, least: Array = 0) -> Array:
        """The largest residual of a row or a cone, as a share of the terms that cancel in it. t must be zero.

        `least` is added to the size of each unknown.
        """
        xp = namespace(self.x)
        model = self.model
        pooled = self.program.pooled
        dual_terms = xp.add(*self.terms(limits, least))
        constants = abs(self.program.offset) + abs(self.pair.s)
        # At a cone's apex there is no constant, and x is zero only as far as the rounding of F's terms lets one see.
        unseen = model.rows_times(limits.eps / limits.aim * dual_terms / self.scales.stiffness, model.magnitudes)
        terms = model.rows_times(abs(self.x) + least, model.magnitudes) + xp.where(constants > 0, constants, unseen)
        primal_errors = (pooled(self.primal**2) / (pooled(terms * terms) + TINY)) ** 0.5
        return xp.maximum(largest(abs(self.dual) / (dual_terms + TINY)), largest(primal_errors))

    def may_be_kinked(self, width: float) -> bool:
        """Whether some eigenvalue is within about this share of the point's size from zero."""
        t = width * self.scales.size / self.program.root
        cones = pair_at(self.program, self.scales, self.pair.v, t).cones
        return bool(total(abs(flat([cone.drift for cone in cones])) > _KINKED).any())


def point_at(program: Program, model: Model, scales: Scales, x: Array, pair: Pair, values: Values) -> Point:
    f = program.operator(model, values, x)
    return _point(program, model, scales, x, pair, values, f, *program.constraints(values, x, pair.y))


def _point(
    program: Program,
    model: Model,
    scales: Scales,
    x: Array,
    pair: Pair,
    values: Values,
    f: Array,
    g: Array,
    normal: Array,
) -> Point:
    dual = f + normal
    primal = g - pair.s if program.slack is None else g - pair.s - program.slack * scales.step * pair.y
    return Point(program, model, scales, x, pair, values, f, g, dual, primal, scales.norm(dual, primal))
