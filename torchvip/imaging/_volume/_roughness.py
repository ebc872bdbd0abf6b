"""The prior: Good's roughness, with a weight for each place that the data themselves set."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._model import inner
from ._camera import Camera
from ._filters import gaussian_averaged

# Fitted on nine kinds of generated specimens, from single voxels to even bodies, at 30 to 10,000 photons.
_WEIGHT = 0.075
_PLANE_FACTOR = 3.0  # on a single plane. With less, generated skies gain false sources, and are no sharper
_POWER = 0.75
_SLOPE_WINDOW = 1.5  # voxels along the finest axis, as a Gaussian's deviation
_LEVEL_WINDOW = 3.0
_LEAST_SLOPE = 0.1  # deviations of the noise


class Roughness(NamedTuple):
    """The sum over all pairs of neighbours of weight (difference of u)^2."""

    weights: Sequence[Tensor]  # for each axis

    def __call__(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The value, and half the gradient."""
        half_gradient = torch.zeros_like(u)
        for axis, weight in enumerate(self.weights):
            flux = u.diff(dim=axis).mul_(weight)
            behind, ahead = _pairs(half_gradient, axis)
            behind.sub_(flux)
            ahead.add_(flux)
        return inner(u, half_gradient), half_gradient

    def add_curvature_bound(self, bound: Tensor) -> Tensor:
        """In place: a diagonal matrix that is no less than the Hessian."""
        for axis, weight in enumerate(self.weights):
            for end in _pairs(bound, axis):
                end.add_(weight, alpha=4)
        return bound


def roughness_for(light: Tensor, camera: Camera, spacing: Sequence[float], strength: float) -> Roughness:
    """weight = c level / variance (variance / slope^2)^(3/4), from an estimate of the `light` around each voxel.

    It is large where the light is even to within its noise, and small at edges and spots. It is local, so a bright
    object changes nothing far from it.
    """
    nearness = [min(spacing) / side for side in spacing]
    window = [_LEVEL_WINDOW * near**0.5 for near in nearness]
    level = gaussian_averaged(light.square(), window).div_(gaussian_averaged(light, window))
    variance = camera.variance(level)

    squares = torch.zeros_like(light)
    for axis, near in enumerate(nearness):
        difference = light.diff(dim=axis)
        for end in _pairs(squares, axis):
            end.addcmul_(difference, difference, value=near / 2)
    squares = gaussian_averaged(squares, [_SLOPE_WINDOW * near**0.5 for near in nearness])
    squares.add_(camera.variance(light), alpha=_LEAST_SLOPE**2)

    strength *= _PLANE_FACTOR if len(light) == 1 else 1
    weight = (variance / squares).pow_(_POWER).mul_(level).div_(variance).mul_(strength * _WEIGHT)
    return Roughness([torch.add(*_pairs(weight, axis)).mul_(near / 2) for axis, near in enumerate(nearness)])


def _pairs(volume: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """Views of the first and of the second voxel of each pair of neighbours."""
    length = volume.shape[axis] - 1
    return volume.narrow(axis, 0, length), volume.narrow(axis, volume.shape[axis] - length, length)
