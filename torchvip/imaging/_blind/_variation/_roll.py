"""Fits the path of a rolling camera to patches from all over the frame, coarse to fine."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._weights import trained
from .._kernel import (
    POLISH,
    cartoon_edges,
    normal_equations,
)
from .._trials import ZOOM, Pyramid, Trial, shapes
from ._fit import least_squares_poses
from ._network import RefinementNetwork
from ._patches import Patches, patches_of
from ._poses import Dictionary, Poses, centred, kernels_at, rescaled, roll_of, without_specks
from ._refine import HAZE, PIXELS, ROUNDS, network_equations

_COARSE_ROUNDS = 4  # they are cheap, and have to find the roll from nothing
_COARSEST_SCALE = 0.25  # a hand's roll moves the corners by few pixels there, so one kernel is a fair start
_COARSEST_KERNEL = 8  # pixels
_SMALLEST_LEVEL = 110  # pixels along a side: a smaller one is a single patch, which cannot show roll
_LONGEST_PATH = 50  # pixels: a pose fit's cost grows with the cube of this
_POSE_RIDGE = 0.1
_POLISH_RIDGE = 0.05
_THINNESS = 1.15  # a factor on the fit's right-hand side: the simplex then cuts off the poses' haze
_DECISIVE_LEVELS = 3  # by then a roll has shown, and the dear levels are still ahead
_LEAST_ROLL = 2.4  # pixels of deviation at the corners: generated shakes without roll showed up to this
_LEAST_RELATIVE_ROLL = 0.22  # of the kernel's spread
_LEAST_SPAN = 0.2  # of the frame's radius: patches that lie closer together cannot show roll
_CELL_STEP = 0.9  # pixels by which the path differs from one cell of the grid to the next
_SMALLEST_CELL = 64  # pixels along a side: smaller cells are mostly overlap
_LARGEST_CELL = 384


def rolling_kernels(pyramid: Pyramid, kernel: Tensor, largest: int, report: Callable[[float], object]) -> Tensor | None:
    """A grid of kernels (rows, columns, n, n) from one path of the camera, or None if that path hardly rolls."""
    network = trained(RefinementNetwork, "refinement.npz", kernel)
    shape = pyramid.layers.shape[1:]
    radius = math.hypot(*shape) / 2
    scales = _scales(shape, shapes.extent(kernel * (kernel > 0.1 * kernel.max())))
    if len(scales) < _DECISIVE_LEVELS:
        return None
    poses = Poses.of_kernel(kernel, (kernel.new_tensor(shape) - 1) / 2)
    previous = 1.0
    for number, scale in enumerate(scales, 1):
        poses = rescaled(poses, scale / previous, scale * radius, round(largest * scale), may_turn=True)
        patches = patches_of(pyramid, scale, poses.weights.shape[-1], PIXELS)
        if number >= _DECISIVE_LEVELS and patches.places.std(0, correction=0).norm() < _LEAST_SPAN * scale * radius:
            return None
        poses = _refined_poses(network, patches, poses, _COARSE_ROUNDS if number <= _DECISIVE_LEVELS else ROUNDS)
        previous = scale
        report(number / len(scales))
        least_roll = max(_LEAST_ROLL, _LEAST_RELATIVE_ROLL * shapes.spread(poses.weights.sum(0)) / scale)
        if number >= _DECISIVE_LEVELS and radius * roll_of(poses) < least_roll:
            return None
    thin = _polished_poses(patches, poses)
    return _grid_of(network, poses._replace(weights=(poses.weights + thin.weights) / 2), previous, shape)


def _scales(shape: torch.Size, extent: int) -> list[float]:
    coarsest = max(min(_COARSEST_SCALE, _COARSEST_KERNEL / extent), _SMALLEST_LEVEL / min(shape))
    finest = min(_LONGEST_PATH / extent, 1)
    depths = range(round(-math.log(coarsest, ZOOM)), round(-math.log(finest, ZOOM)) - 1, -1)
    return [ZOOM**-depth for depth in depths]


def _refined_poses(network: RefinementNetwork, patches: Patches, poses: Poses, rounds: int) -> Poses:
    kernels = kernels_at(poses, patches.places)
    for _ in range(rounds):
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


def _grid_of(network: RefinementNetwork, poses: Poses, scale: float, shape: torch.Size) -> Tensor:
    """For the picture at its own size, from the poses at this scale."""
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
    kernels = torch.nn.functional.pad(kernels, [-rim] * 4)
    return kernels / kernels.sum((2, 3), keepdim=True)
