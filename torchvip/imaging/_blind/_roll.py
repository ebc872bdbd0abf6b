"""Fits the path of a rolling camera to patches from all over the frame, coarse to fine.

A path is a set of weights on poses: shifts of the picture, and small turns about a pivot. The kernel at a point p is
the sum over the poses of a dot at shift + angle perp(p - pivot). See Whyte, Sivic, Zisserman and Ponce (2010).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool3d, pad

from ..._core import cast
from .._blur import fast_size, transfer_function
from .._weights import trained
from . import shapes
from ._fit import POLISH, NormalEquations, cartoon_edges, normal_equations, stepped_on_simplex
from ._pyramid import ZOOM, Patches, Pyramid, patches_of
from ._refine import HAZE, RefinementNetwork, network_equations, refined_side
from ._trials import Trial

_ROUNDS = 4  # at each level: twice as many gained nothing on generated rolls
_PIXELS = 200_000  # of all patches together: poses have more unknowns than one kernel
_COARSEST_SCALE = 0.25  # a hand's roll moves the corners by few pixels there, so one kernel is a fair start
_COARSEST_KERNEL = 8  # pixels
_SMALLEST_LEVEL = 170  # pixels along a side: the few patches of a smaller one show a roll that is not there
_LEAST_KERNELS = 9  # along a picture's side: with fewer, no generated roll was better than one kernel
_LARGEST_SIDE = 75  # pixels of shift: a pose fit's cost grows with the cube of this
_POSE_RIDGE = 0.1
_POLISH_RIDGE = 0.05
_THINNESS = 1.15  # a factor on the fit's right-hand side: the simplex then cuts off the poses' haze
_DECISIVE_LEVELS = 3  # by then a roll has shown, and the dear levels are still ahead
# The fit starts without a roll, and misses part of a strong one. So it then passes the coarse levels again.
_ROLL_IN_REACH = 1.0  # pixels of deviation at the coarsest level's corners: coarse to fine assumes no more
_MOST_PASSES = 3  # strong generated rolls gained 0.5 dB more than with one
_LEAST_ROLL = 1.6  # pixels of deviation at the corners: generated shakes without roll showed up to this
_LEAST_RELATIVE_ROLL = 0.16  # of the kernel's spread
_LEAST_VARIATION = 0.02  # on the bench, a grid with less was 0.3 dB worse than the one refined kernel
_CELL_STEP = 0.9  # pixels by which the path differs from one cell of the grid to the next
_SMALLEST_CELL = 64  # pixels along a side: smaller cells are mostly overlap
_LARGEST_CELL = 384

_ANGLE_SPACING = 1.5  # pixels by which the next angle moves a corner of the frame
_SPARE_ANGLES = 2
_MOST_ANGLES = 32
_LEAST_SHARE = 0.015  # of the exposure: an angle with less is not part of the path
_SPECK = 0.03  # of the densest part of the path
_ROLL_ROOM = 2.0  # deviations of the corners' turn: the rest of it lies beyond the patches

_STEPS = 12  # they adapt, since a path uses few poses, and allows far longer steps than the Lipschitz bound


class Poses(NamedTuple):
    weights: Tensor  # (angles, n, n), with sum one: for each angle, the time spent at each shift
    angles: Tensor  # in radians, evenly spaced
    pivot: Tensor  # its row and column, in pixels
    scale: float = 1.0  # of the picture whose pixels these are

    @classmethod
    def of_kernel(cls, kernel: Tensor, pivot: Tensor) -> "Poses":
        """A camera that does not turn."""
        return cls(kernel[None], kernel.new_zeros(1), pivot)


class Dictionary:
    """The linear map from the weights on poses to the kernels at some places (N, 2), and its adjoint."""

    def __init__(self, poses: Poses, places: Tensor) -> None:
        down, across = (places - poses.pivot).T
        side = poses.weights.shape[-1]
        rows = _shift_matrices(torch.outer(poses.angles, -across), side)
        columns = _shift_matrices(torch.outer(down, poses.angles), side)
        # Laid out so that each map is two batched products.
        self._rows = rows.flatten(1, 2)  # (angles, N n, n)
        self._columns = columns.mT.flatten(1, 2)  # (N, angles n, n)

    def kernels(self, weights: Tensor) -> Tensor:
        moved_down = torch.bmm(self._rows, weights).transpose(0, 1)
        return torch.bmm(moved_down.reshape(len(self._columns), weights.shape[-1], -1), self._columns)

    def adjoint(self, kernels: Tensor) -> Tensor:
        moved_back = torch.bmm(kernels, self._columns.mT).view(-1, len(self._rows), kernels.shape[-1])
        return torch.bmm(self._rows.mT, moved_back.transpose(0, 1))


def _shift_matrices(shifts: Tensor, side: int) -> Tensor:
    """Each moves a vector by its shift, with linear weights."""
    places = torch.arange(side, dtype=shifts.dtype, device=shifts.device)
    return (1 - (places[:, None] - places - shifts[..., None, None]).abs()).relu_()


def rolling_kernels(pyramid: Pyramid, kernel: Tensor, largest: int) -> Tensor | None:
    """A grid of kernels (rows, columns, n, n) from one path of the camera, on the host.

    None if it hardly rolls, or if the picture is too small to show that.
    """
    shape = pyramid.layers.shape[1:]
    extent = shapes.extent(kernel * (kernel > 0.1 * kernel.max()))
    scales = _scales(shape, extent)
    if len(scales) < _DECISIVE_LEVELS or min(shape) < _LEAST_KERNELS * extent:
        return None
    network = trained(RefinementNetwork, "refinement.npz", pyramid.layers)
    radius = math.hypot(*shape) / 2

    def start_at(scale: float, poses: Poses) -> Poses:
        return rescaled(poses, scale, scale * radius, round(largest * scale))

    def fitted_from(start: Poses) -> tuple[Poses, Patches]:
        patches = patches_of(pyramid, start.scale, start.weights.shape[-1], _PIXELS)
        return _refined_poses(network, patches, start), patches

    poses = Poses.of_kernel(cast(kernel, pyramid.layers), (pyramid.layers.new_tensor(shape) - 1) / 2)
    for _ in range(_MOST_PASSES):
        for scale in scales[:_DECISIVE_LEVELS]:
            poses, patches = fitted_from(start_at(scale, poses))
        if _hardly_rolls(poses, radius):
            return None
        if scales[0] * radius * roll_of(poses) <= _ROLL_IN_REACH:
            break
    for scale in scales[_DECISIVE_LEVELS:]:
        start = start_at(scale, poses)
        if start.weights.shape[-1] > _LARGEST_SIDE:
            break
        poses, patches = fitted_from(start)
        if _hardly_rolls(poses, radius):
            return None
    thin = _polished_poses(patches, poses)
    grid = _grid_of(network, poses._replace(weights=(poses.weights + thin.weights) / 2), shape).cpu()
    return grid if shapes.variation(grid) >= _LEAST_VARIATION else None


def _hardly_rolls(poses: Poses, radius: float) -> bool:
    """`radius` is the corners' distance from the pivot, at the picture's own size."""
    sway = shapes.spread(poses.weights.sum(0)) / poses.scale
    return radius * roll_of(poses) < max(_LEAST_ROLL, _LEAST_RELATIVE_ROLL * sway)


def _scales(shape: torch.Size, extent: int) -> list[float]:
    coarsest = max(min(_COARSEST_SCALE, _COARSEST_KERNEL / extent), _SMALLEST_LEVEL / min(shape))
    return [ZOOM**-depth for depth in range(round(-math.log(coarsest, ZOOM)), -1, -1)]


def _refined_poses(network: RefinementNetwork, patches: Patches, poses: Poses) -> Poses:
    kernels = kernels_at(poses, patches.places)
    for _ in range(_ROUNDS):
        equations = network_equations(network, patches, kernels)
        equations = equations._replace(correlation=_THINNESS * equations.correlation)
        weights = least_squares_poses(equations, Dictionary(poses, patches.places), poses.weights, _POSE_RIDGE)
        poses = centred(without_specks(poses._replace(weights=weights)))
        kernels = network.prior(kernels_at(poses, patches.places), kernels)
    return poses


def _polished_poses(patches: Patches, poses: Poses) -> Poses:
    dictionary = Dictionary(poses, patches.places)
    for settings in POLISH:
        trial = Trial(patches.level, kernels_at(poses, patches.places))
        equations = normal_equations(cartoon_edges(trial, settings), trial)
        weights = least_squares_poses(equations, dictionary, poses.weights, _POLISH_RIDGE)
        poses = without_specks(poses._replace(weights=weights))
    return poses


def _grid_of(network: RefinementNetwork, poses: Poses, shape: torch.Size) -> Tensor:
    """For the picture at its own size."""
    scale = poses.scale
    side = poses.weights.shape[-1]
    cell = min(max(_CELL_STEP / roll_of(poses), _SMALLEST_CELL, 1.5 * side / scale), _LARGEST_CELL)
    counts = [max(round(length / cell), 1) for length in shape]
    rows, columns = (
        (torch.arange(count, dtype=poses.pivot.dtype, device=poses.pivot.device) + 0.5) * scale * length / count - 0.5
        for count, length in zip(counts, shape, strict=True)
    )
    grid = []
    for row in rows:  # a row at a time, which bounds the memory
        kernels = kernels_at(poses, torch.stack([row.expand_as(columns), columns], 1))
        kernels = network.prior(kernels, kernels)
        grid.append(kernels * (kernels > HAZE * kernels.amax((1, 2), keepdim=True)))
    resampling = shapes.resampling_matrix(poses.weights[0], 1 / scale, int(side / scale) | 1)
    kernels = resampling @ torch.stack(grid) @ resampling.T
    rim = (kernels.shape[-1] - shapes.extent(kernels.amax((0, 1)))) // 2
    kernels = pad(kernels, [-rim] * 4)
    return kernels / kernels.sum((2, 3), keepdim=True)


def kernels_at(poses: Poses, places: Tensor) -> Tensor:
    """Kernels (N, n, n) with sum one."""
    kernels = Dictionary(poses, places).kernels(poses.weights)
    return kernels / kernels.sum((1, 2), keepdim=True).clamp_min(1e-12)


def rescaled(poses: Poses, scale: float, radius: float, largest: int) -> Poses:
    """The poses for the picture at this scale, where its corners lie `radius` pixels from the pivot.

    They get room to grow: a rim of shifts, and a few more angles at each end.
    """
    zoom = scale / poses.scale
    spacing = _ANGLE_SPACING / radius
    used = poses.angles[poses.weights.sum((1, 2)) > _LEAST_SHARE]
    first = max(math.floor(float(used.min()) / spacing) - _SPARE_ANGLES, -_MOST_ANGLES // 2)
    last = min(math.ceil(float(used.max()) / spacing) + _SPARE_ANGLES, _MOST_ANGLES // 2)
    angles = spacing * torch.arange(first, last + 1, dtype=used.dtype, device=used.device)
    width = max(spacing, float(poses.angles.diff().sum()) / len(poses.angles))
    shares = (1 - (angles[:, None] - poses.angles).abs() / width).relu()
    weights = torch.tensordot(shares / shares.sum(0).clamp_min(1e-6), poses.weights, 1)
    shifts = weights.sum(0)
    side = refined_side(shifts, zoom, largest, _ROLL_ROOM * radius * roll_of(poses))
    resampling = shapes.resampling_matrix(shifts, zoom, side)
    weights = resampling @ weights @ resampling.T
    return Poses(weights / weights.sum(), angles, (poses.pivot + 0.5) * zoom - 0.5, scale)


def centred(poses: Poses) -> Poses:
    """With a mean pose of no turn and, to a pixel, no shift. Any other choice would only move the restored picture."""
    row, column = map(round, shapes.centroid(poses.weights.sum(0)))
    weights = pad(poses.weights, (-column, column, -row, row))
    weights = weights / weights.sum()
    return poses._replace(weights=weights, angles=poses.angles - weights.sum((1, 2)) @ poses.angles)


def without_specks(poses: Poses) -> Poses:
    """Without the faint poses that stand apart from the path."""
    nearby = avg_pool3d(pad(poses.weights[None], (1,) * 6), 3, 1)[0]
    weights = poses.weights * (nearby > _SPECK * nearby.max())
    return poses._replace(weights=weights / weights.sum())


def roll_of(poses: Poses) -> float:
    """The standard deviation of the angle, in radians."""
    shares = poses.weights.sum((1, 2))
    return float(shares @ (poses.angles - shares @ poses.angles).square()) ** 0.5


def least_squares_poses(equations: NormalEquations, dictionary: Dictionary, start: Tensor, ridge: float) -> Tensor:
    """A patch counts by the root of its edges' energy, so that the faint corners of the frame are heard too."""
    energies = equations.autocorrelation.amax((1, 2), keepdim=True) + 1e-12
    votes = energies.sqrt() / energies.sqrt().sum()
    n = start.shape[-1]
    canvas = [fast_size(2 * n)] * 2
    responses = votes * (transfer_function(equations.autocorrelation / energies, canvas).real + ridge)
    targets = votes * equations.correlation / energies

    def F(weights: Tensor) -> Tensor:
        spectra = torch.fft.rfft2(dictionary.kernels(weights), s=canvas)
        return dictionary.adjoint(torch.fft.irfft2(spectra * responses, s=canvas)[:, :n, :n] - targets)

    return stepped_on_simplex(F, start, _STEPS)
