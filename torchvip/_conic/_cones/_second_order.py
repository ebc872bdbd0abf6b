"""The cone |v[1:]| <= v[0]. Its eigenvalues are v[0] -+ |v[1:]|, along (1, -+ v[1:] / |v[1:]|) / sqrt(2)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._linalg import TINY, Array, length, namespace, total
from ._base import Slope, Smoothed, lift


@dataclass(frozen=True)
class SecondOrder:
    size: int
    rank: int = 2

    def project(self, v: Tensor, step: Tensor) -> Tensor:
        return onto_cone(v, v.new_ones(()))

    def smoothed(self, v: Array, t: Array, step: Array) -> Smoothed:
        xp = namespace(v)
        radius = length(v[..., 1:])
        direction = v[..., 1:] / (radius + TINY)
        values = xp.concatenate([v[..., :1] - radius, v[..., :1] + radius], -1)
        lifts, roots = lift(values, t)
        positive = values.clip(0)
        sums = total(xp.stack([positive + lifts, positive - values + lifts]))  # of p(e), and of p(-e)
        # v[1:] is shared out by a ratio. A difference of the eigenvalues would lose a small one's digits.
        shares = sums / total(roots)
        point, normal = xp.concatenate([xp.stack([sums[0], -sums[1]]) / 2, shares * v[..., 1:]], -1)
        drifts = t / roots
        drift = xp.concatenate([total(drifts), (drifts[..., 1:] - drifts[..., :1]) * direction], -1)

        def slope() -> Slope:
            sides = xp.stack([-direction, direction], -2)
            vectors = xp.concatenate([xp.ones_like(values)[..., None], sides], -1) / 2**0.5
            return Slope(0.5 + v[..., :1] / total(roots), vectors, (1 + values / roots) / 2)

        return Smoothed(point, normal, drift, slope)


def onto_cone(x: Tensor, slope: Tensor) -> Tensor:
    """The projection onto |x[1:]| <= slope x[0], along the last axis."""
    height = x[..., :1]
    rest = x[..., 1:]
    if rest.shape[-1] == 0:
        return x.relu()
    # Dividing by the largest entry keeps the squares from overflowing, and the root away from zero.
    largest = rest.detach().abs().amax(-1, keepdim=True)
    scaled = rest / largest.clamp_min(torch.finfo(x.dtype).tiny)
    scaled_radius = scaled.square().sum(-1, keepdim=True).clamp_min(0.25).sqrt()
    radius = scaled_radius * largest
    rim = ((height + slope * radius) / (1 + slope.square())).relu()
    is_inside = (radius <= slope * height) & (height > 0) & (slope > 0)
    return torch.where(is_inside, x, torch.cat([rim, scaled * (slope * rim / scaled_radius)], -1))
