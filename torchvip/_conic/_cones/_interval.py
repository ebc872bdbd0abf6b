"""Entries between bounds. With the bounds (0, 0) it is the zero cone, and with (0, inf) the nonnegative one."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg import Array, namespace
from ._base import Slope, Smoothed, lift

_FAR = 1e100  # it stands for an infinite bound, and its square is still finite


class Interval(NamedTuple):
    lower: Array  # (items, entries, 1)
    upper: Array
    size: int = 1
    rank: int = 0

    def project(self, v: Tensor, step: Tensor) -> Tensor:
        return torch.where(v <= self.lower, self.lower, torch.where(v >= self.upper, self.upper, v))

    def smoothed(self, v: Array, t: Array, step: Array) -> Smoothed:
        """v + p(lower - v) - p(v - upper)."""
        xp = namespace(v)
        excess = xp.stack([self.lower - v, v - self.upper]).clip(-_FAR)
        lifts, roots = lift(excess, t)
        nearest = xp.minimum(xp.maximum(v, self.lower), self.upper)
        inward = lifts[0] - lifts[1]
        drifts = 2 * t / roots
        return Smoothed(
            nearest + inward, v - nearest - inward, drifts[0] - drifts[1], lambda: Slope((excess / roots).sum(0) / -2)
        )


class Unbounded(NamedTuple):
    """An `Interval` whose bounds are all infinite, which needs none of its work."""

    size: int = 1
    rank: int = 0

    def project(self, v: Tensor, step: Tensor) -> Tensor:
        return v

    def smoothed(self, v: Array, t: Array, step: Array) -> Smoothed:
        zeros = 0 * v
        return Smoothed(v, zeros, zeros, lambda: Slope(zeros + 1))


class Shrinkage(NamedTuple):
    """The penalty weights |x|. Its proximal map is what the projection onto step [-weights, weights] leaves."""

    weights: Array
    size: int = 1
    rank: int = 0

    def project(self, v: Tensor, step: Tensor) -> Tensor:
        return v - Interval(-step * self.weights, step * self.weights).project(v, step)

    def smoothed(self, v: Array, t: Array, step: Array) -> Smoothed:
        point, rest, drift, slope, _ = Interval(-step * self.weights, step * self.weights).smoothed(v, t, step)
        return Smoothed(rest, point, -drift, lambda: Slope(1 - slope().base))
