"""Scales that turn every residual into the root of an energy, F times x, whatever the units of F, x and g."""

from typing import NamedTuple

import numpy as np
import torch

from .._linalg import TINY, Array, largest, length, namespace, total
from ._maps import chosen, times, transposed
from ._model import Model
from ._program import Program

_ZERO = 1e-100  # a smaller start gives no size, since its squares would underflow
_NEGLIGIBLE = 1e-6  # of the largest squared column: an unknown with less has a unit of its own
_BORROWED = 0.1  # of the mean force, for an unknown that has none
_WEAK = 1e-3  # of the stiffness that this gives it
STIFFEST = 1e4  # times F's slope, on a flat face. In softer scales, the rounding of the forces would never pass
_MOST_SOFTENING = 1e8  # should F turn flat later
_SLOWEST_FALL = 0.15  # of the sizes in one update. Scales that followed x to zero would never see it arrive
_VALUE_SHARE = 1e-5  # of a row's value, that counts as a slope. It keeps the rounding of a huge one out of the merit
_LONGEST_NORMAL = 30.0  # times a cone's point: with a longer a y, the cone would look like a corner
_LEAST_STEP = 1e-4  # the share of its step that this leaves a cone
_CANCELLING = 100  # times F's terms: larger multipliers cancel each other
_MOST_SHORTENING = {torch.float32: 2e3, torch.float64: 1e4}  # of the steps then. More would outrun the rounding of x


class Scales(NamedTuple):
    stiffness: Array  # k: F per x, for each unknown
    sizes: Array  # of the unknowns. One at zero borrows from the others
    step: Array  # a: g per y, for each row. The rows of one cone share it
    root_step: Array
    size: Array  # of the whole problem: what a residual is compared with

    @classmethod
    def of(cls, stiffness: Array, sizes: Array, step: Array) -> "Scales":
        return cls(stiffness, sizes, step, step**0.5, total(stiffness * sizes * sizes) ** 0.5 + TINY)

    def where(self, items: np.ndarray, other: "Scales") -> "Scales":
        return Scales(*(chosen(items, mine, theirs) for mine, theirs in zip(self, other, strict=True)))

    def norm(self, dual: Array, primal: Array) -> Array:
        return namespace(dual).hypot(length(dual / self.stiffness**0.5), length(primal / self.root_step))


def scales_at(
    program: Program, model: Model, x: Array, f: Array, g: Array, y: Array, last_sizes: Array | None
) -> Scales:
    pulls = model.columns_times(abs(y), model.magnitudes)
    unknowns = _of_unknowns(program, model, x, abs(f) + pulls, last_sizes)
    k, sizes, _ = unknowns
    step = _steps(program, model, unknowns, g, y)
    # Where two sets touch, the multipliers must grow without end, and the proximal term in y would hold them back.
    own = _CANCELLING * total(sizes * (abs(f) + model.stiffness * sizes))
    excess = (own > 0) * total(sizes * pulls) / (own + TINY)
    step = step / (excess**2).clip(1, _MOST_SHORTENING[program.field.anchor.dtype])
    return Scales.of(k, sizes, namespace(x).where(step > 0, step, 1.0))


def with_own_stiffness(scales: Scales, program: Program, model: Model, f: Array, g: Array, y: Array) -> Scales:
    """An unknown whose stiffness is nearly all borrowed gives that back. A weak cone's y would be lost in its v."""
    xp = namespace(f)
    forces = abs(f) + model.columns_times(abs(y), model.magnitudes)
    own = model.stiffness + forces / scales.sizes
    k = xp.where((own > 0) & (own < _WEAK * scales.stiffness), own, scales.stiffness)
    step = _steps(program, model, _Unknowns(k, scales.sizes, forces), g, y)
    if program.form.has_bare_projection:  # its entries share one step, which must keep the normal a y as short as g
        rows = slice(program.rows.spans[0].stop, None)
        longest = (program.pooled(g * g) / (program.pooled(y * y) + TINY)) ** 0.5
        step[:, rows] = xp.minimum(step, xp.maximum(longest, scales.step))[:, rows]
    return Scales.of(k, scales.sizes, xp.where(step > 0, step, 1.0))


def excess_stiffness(scales: Scales, model: Model) -> Array:
    """The factor by which the forces have made the unknowns too stiff for F's slope to show."""
    return scales.size**2 / (STIFFEST * total(model.stiffness * scales.sizes**2) + TINY)


def softened(scales: Scales, model: Model) -> Scales:
    """Without that excess. Otherwise the factors' rounding hides the slope, and each bound cuts the steps short."""
    excess = excess_stiffness(scales, model).clip(1, _MOST_SOFTENING)
    return Scales.of(scales.stiffness / excess, scales.sizes, scales.step * excess)


class _Unknowns(NamedTuple):
    stiffness: Array
    sizes: Array
    forces: Array


def _of_unknowns(program: Program, model: Model, x: Array, forces: Array, last_sizes: Array | None) -> _Unknowns:
    """An unknown is as stiff as F and the curvature of c make it, or as the forces on it are beside its size."""
    xp = namespace(x)
    n = program.rows.n
    units = _units(program, model)
    mean_force = total(forces * units) / n
    forces = forces + _BORROWED * mean_force / units
    typical = total(abs(x) / units) / n
    if last_sizes is not None:
        typical = xp.maximum(typical, _SLOWEST_FALL / n * total(last_sizes / units))
    else:
        stiffness = total(model.stiffness * units**2)
        guess = xp.where(stiffness * mean_force > 0, total(forces * units) / (stiffness + TINY), 1.0)
        typical = xp.where(typical > _ZERO, typical, guess)
    sizes = abs(x) + typical * units
    k = model.stiffness + forces / sizes
    if model.H is not None:
        k = k + times(abs(model.H), units * xp.ones_like(x)) / units
    return _Unknowns(xp.where(k > 0, k, 1.0), sizes, forces)


def _steps(program: Program, model: Model, unknowns: _Unknowns, g: Array, y: Array) -> Array:
    """A row yields to its multiplier as far as the unknowns in it do."""
    k, sizes, forces = unknowns
    step = model.rows_times(1 / k, model.squares)
    values = _VALUE_SHARE * g
    if program.rows.m:  # where c is flat, as at a ball's centre, its value tells how steep it will be at the boundary
        own = program.rows.curved_span
        values[:, own] += program.is_inequality * g[:, own].clip(None, 0)
    step = step + values * values / (total(k * sizes * sizes) + TINY**0.5)
    if program.form.l1_weights is not None:  # so that a step does not jump across the range where x is zero
        step = step + sizes / (forces + k * sizes * _LEAST_STEP)
    step = program.pooled(step)
    if program.is_off_centre is not None:
        normals = step * (program.pooled(y * y) / (program.pooled(g * g) + TINY)) ** 0.5
        step = step / (1 + program.is_off_centre * normals / _LONGEST_NORMAL).clip(0, 1 / _LEAST_STEP)
    return step


def _units(program: Program, model: Model) -> Array:
    """Of the unknowns. They share one, unless both F and the rows are far flatter in some than in others."""
    weights = model.stiffness / (largest(model.stiffness) + TINY)
    if (weights > _NEGLIGIBLE).all():
        return 1.0
    xp = namespace(weights)
    squares = program.A * program.A
    columns = times(transposed(squares), 1 / (times(squares, xp.ones_like(weights)) + TINY))
    columns = columns / (largest(columns) + TINY)
    flattest = -largest(xp.where(columns > 0, -columns, -1.0))  # F alone shows no unit: it may only be saturated
    weights = xp.maximum(weights, xp.maximum(columns, flattest))
    return xp.where(largest(1 / weights) * _NEGLIGIBLE > 1, weights**-0.5, 1.0)
