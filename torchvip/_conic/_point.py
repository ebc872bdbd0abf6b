"""An iterate, its residuals, and how nearly it solves the problem."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._lcp import Limits
from .._linalg import TINY, Array, as_numpy, largest, namespace, total
from ._cones import Smoothed
from ._maps import flat, sent, times
from ._model import Model
from ._program import Program, Values
from ._scales import Scales

_ROUNDING = 30 * 2.0**-52
_FAR = 1e3
_KINKED = 1e-2  # a point that moves so fast with t has an eigenvalue near zero


class Pair(NamedTuple):
    """A point s = p(v, t) of the cones, and its multipliers y = (v - s) / a. Their products are t^2."""

    v: Array
    cones: list[Smoothed]
    s: Array
    y: Array


def pair_at(program: Program, scales: Scales, v: Array, t: np.ndarray) -> Pair:
    rows = program.rows
    pieces = zip(program.cones, *map(rows.pieces, (v, sent(t, v) * scales.root_step, scales.step)), strict=True)
    cones = [cone.smoothed(piece, own_t[..., :1], step[..., :1]) for cone, piece, own_t, step in pieces]
    return Pair(v, cones, flat([cone.point for cone in cones]), flat([cone.normal for cone in cones]) / scales.step)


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

    @property
    def outward(self) -> Array:
        """g'(x)' (v - s): a normal of the set, to which each constraint adds at the length of its own step."""
        return self.model.columns_times(self.pair.v - self.pair.s)

    def shifted(self, scales: Scales, x: Array, pair: Pair, f: Array = None) -> "Point":
        """Nearby, as far as the model shows. `f` is F's value there, if that is known."""
        model = self.model
        dx = x - self.x
        f = self.f + model.times(dx) if f is None else f
        normal = self.dual - self.f + model.columns_times(pair.y - self.pair.y)
        normal = normal if model.H is None else normal + times(model.H, dx)
        return _point(self.program, model, scales, x, pair, self.values, f, self.g + model.rows_times(dx), normal)

    def at(self, rounded: Tensor, value: Tensor) -> "Point":
        """At the point as it is returned, where F has that value."""
        x, f = (self.program.array(part).reshape(self.x.shape) for part in (rounded, value))
        v = self.g + self.model.rows_times(x - self.x) + self.scales.step * self.pair.y
        if self.program.rows.m:  # the rounding of c would change the multiplier of a weak row by too much
            own = self.program.rows.curved_span
            v[:, own] = namespace(v).where(self.pair.y[:, own] != 0, self.pair.v[:, own], v[:, own])
        return self.shifted(self.scales, x, pair_at(self.program, self.scales, v, np.zeros((len(x), 1))), f)

    def terms(self, limits: Limits, least: Array = 0) -> tuple[Array, Array, Array]:
        """The sizes of what cancels in each dual row: F's growth with x, the other forces, and their rounding."""
        xp = namespace(self.x)
        model = self.model
        y = self.pair.y
        pulls = self.program.pooled(y * y) ** 0.5
        if self.program.form.has_bare_projection:  # it need not mix all of its entries
            pulls = pulls * (y != 0)
        reach = abs(self.pair.v) + model.rows_times(abs(self.x), model.magnitudes)
        rounding = _ROUNDING / limits.accepted * self.program.pooled(reach * reach) ** 0.5 / self.scales.step
        sizes = abs(self.x) + least
        growing = model.terms(sizes)
        own = abs(self.f - model.times(self.x))
        forces = own + model.columns_times(abs(y) + limits.vanishing * pulls, model.magnitudes)  # a cone mixes its rows
        # An active cone's y is a difference that has the rounding error of v and g. That excuses little beside a real
        # force, since scales from a far iterate make it any size.
        noise = model.columns_times((pulls > 0) * rounding, model.magnitudes)
        most = limits.imbalance / limits.accepted * largest(growing + forces)
        noise = xp.where((noise > most) & (largest(growing + own) > 0), most, noise)
        return growing, forces if model.H is None else forces + times(abs(model.H), sizes), noise

    def backward_error(self, limits: Limits, least: Array = 0) -> Array:
        """The largest residual of a row or a cone, as a share of the terms that cancel in it. t must be zero.

        `least` is added to the size of each unknown.
        """
        xp = namespace(self.x)
        model = self.model
        pooled = self.program.pooled
        dual_terms = sum(self.terms(limits, least))
        constants = abs(self.program.offset) + abs(self.pair.s)
        # At a cone's apex there is no constant, and x is zero only as far as the rounding of F's terms lets one see.
        unseen = model.rows_times(limits.eps / limits.aim * dual_terms / self.scales.stiffness, model.magnitudes)
        constants = xp.where(pooled(constants) > 0, constants, unseen)
        terms = model.rows_times(abs(self.x) + least, model.magnitudes) + constants
        primal_errors = (pooled(self.primal**2) / (pooled(terms * terms) + TINY)) ** 0.5
        return xp.maximum(largest(abs(self.dual) / (dual_terms + TINY)), largest(primal_errors))

    def is_chasing_its_set(self, first: Array) -> Array:
        """Whether x has run far from `first` after a constraint that moves as fast, until rounding hid their gap."""
        model = self.model
        if model.N is None:
            return total(self.x) > math.inf
        own, whole, at_first = (
            times(abs(A), abs(x)) for A, x in ((model.N, self.x), (model.G, self.x), (model.N, first))
        )
        is_active = self.pair.y[:, self.program.rows.n :] != 0
        return total(is_active & (_FAR * whole < own) & (own > _FAR * (1 + at_first))) > 0

    def may_be_kinked(self, width: float) -> bool:
        """Whether some eigenvalue is within about this share of the point's size from zero."""
        t = width * as_numpy(self.scales.size) / self.program.root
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
