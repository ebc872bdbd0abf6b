"""A camera's path as weights on its poses: shifts of the picture, and small turns about a pivot.

The kernel at a point p is the sum over the poses of a dot at shift + angle perp(p - pivot). See Whyte, Sivic, Zisserman
and Ponce (2010).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool3d, pad

from .._trials import shapes

_ANGLE_SPACING = 1.5  # pixels by which the next angle moves a corner of the frame
_SPARE_ANGLES = 2
_MOST_ANGLES = 32
_LEAST_SHARE = 0.015  # of the exposure: an angle with less is not part of the path
_HAZE = 0.05  # of a kernel's peak: what is fainter does not count for its extent
_SPECK = 0.03  # of the densest part of the path
_LEAST_ROOM = 3  # pixels by which a kernel can grow on each side, at one level
_ROLL_ROOM = 2.0  # deviations of the corners' turn: the rest of it lies beyond the patches


class Poses(NamedTuple):
    weights: Tensor  # (angles, n, n), with sum one: for each angle, the time spent at each shift
    angles: Tensor  # in radians, evenly spaced
    pivot: Tensor  # its row and column, in pixels

    @classmethod
    def of_kernel(cls, kernel: Tensor, pivot: Tensor) -> "Poses":
        """A camera that does not turn."""
        return cls(kernel[None], kernel.new_zeros(1), pivot)


class Dictionary:
    """The linear map from the weights on poses to the kernels at some places (N, 2), and its adjoint."""

    def __init__(self, poses: Poses, places: Tensor) -> None:
        down, across = (places - poses.pivot).T
        side = poses.weights.shape[-1]
        self._rows = _shift_matrices(torch.outer(-across, poses.angles), side)
        self._columns = _shift_matrices(torch.outer(down, poses.angles), side)

    def kernels(self, weights: Tensor) -> Tensor:
        return (self._rows @ weights @ self._columns.mT).sum(1)

    def adjoint(self, kernels: Tensor) -> Tensor:
        return (self._rows.mT @ kernels[:, None] @ self._columns).sum(0)


def _shift_matrices(shifts: Tensor, side: int) -> Tensor:
    """Each moves a vector by its shift, with linear weights."""
    places = torch.arange(side, dtype=shifts.dtype, device=shifts.device)
    return (1 - (places[:, None] - places - shifts[..., None, None]).abs()).relu_()


def kernels_at(poses: Poses, places: Tensor) -> Tensor:
    """Kernels (N, n, n) with sum one."""
    kernels = Dictionary(poses, places).kernels(poses.weights)
    return kernels / kernels.sum((1, 2), keepdim=True).clamp_min(1e-12)


def rescaled(poses: Poses, zoom: float, radius: float, largest: int, may_turn: bool) -> Poses:
    """The poses for a picture of `zoom` times the size, whose corners lie `radius` pixels from the pivot.

    They get room to grow: a rim of shifts, and with `may_turn` a few more angles at each end.
    """
    angles = poses.angles
    weights = poses.weights
    if may_turn:
        spacing = _ANGLE_SPACING / radius
        used = angles[weights.sum((1, 2)) > _LEAST_SHARE]
        first = max(math.floor(float(used.min()) / spacing) - _SPARE_ANGLES, -_MOST_ANGLES // 2)
        last = min(math.ceil(float(used.max()) / spacing) + _SPARE_ANGLES, _MOST_ANGLES // 2)
        angles = spacing * torch.arange(first, last + 1, dtype=angles.dtype, device=angles.device)
        width = max(spacing, float(poses.angles.diff().sum()) / len(poses.angles))
        shares = (1 - (angles[:, None] - poses.angles).abs() / width).relu()
        weights = torch.tensordot(shares / shares.sum(0).clamp_min(1e-6), weights, 1)
    shifts = weights.sum(0)
    extent = zoom * shapes.extent(shifts * (shifts > _HAZE * shifts.max()))
    extent += _ROLL_ROOM * radius * roll_of(poses)
    side = min(int(extent + 2 * max(_LEAST_ROOM, extent / 12)) | 1, max(largest - 1 | 1, 3))
    resampling = shapes.resampling_matrix(shifts, zoom, side)
    weights = resampling @ weights @ resampling.T
    return Poses(weights / weights.sum(), angles, (poses.pivot + 0.5) * zoom - 0.5)


def centred(poses: Poses) -> Poses:
    """With a mean pose of no turn and, to a pixel, no shift. Any other choice would only move the restored picture."""
    row, column = map(round, shapes.centroid(poses.weights.sum(0)))
    weights = pad(poses.weights, (-column, column, -row, row))
    weights = weights / weights.sum()
    return Poses(weights, poses.angles - weights.sum((1, 2)) @ poses.angles, poses.pivot)


def without_specks(poses: Poses) -> Poses:
    """Without the faint poses that stand apart from the path."""
    nearby = avg_pool3d(pad(poses.weights[None], (1,) * 6), 3, 1)[0]
    weights = poses.weights * (nearby > _SPECK * nearby.max())
    return poses._replace(weights=weights / weights.sum())


def roll_of(poses: Poses) -> float:
    """The standard deviation of the angle, in radians."""
    shares = poses.weights.sum((1, 2))
    return float(shares @ (poses.angles - shares @ poses.angles).square()) ** 0.5
