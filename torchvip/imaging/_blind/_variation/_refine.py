"""Refines a searched kernel on patches from all over the frame: as one kernel, or as the path of a rolling camera."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._weights import trained
from .._kernel import NormalEquations, least_squares_kernel, normal_equations, salient_edges
from .._trials import ZOOM, Pyramid, Trial, shapes
from ._fit import least_squares_poses
from ._network import EDGE_PENALTY, RIDGE, RefinementNetwork
from ._patches import Patches, patches_of
from ._poses import Dictionary, Poses, centred, kernels_at, rescaled, roll_of, without_specks

_PIXELS = 200_000  # of all patches together, which sets the cost of a round
_ROUNDS = 3
_COARSE_ROUNDS = 4  # they are cheap, and have to find the roll from nothing
_FIT_STEPS = 12  # as in training
_HAZE = 0.02  # of a kernel's peak
_LONGEST_AT_ONCE = 56  # pixels: a longer kernel is first refined on a reduced picture
_COARSEST_SCALE = 0.25  # a hand's roll moves the corners by few pixels there, so one kernel is a fair start
_COARSEST_KERNEL = 8  # pixels
_SMALLEST_LEVEL = 110  # pixels along a side: a smaller one is a single patch, which cannot show roll
_LONGEST_PATH = 50  # pixels: a pose fit's cost grows with the cube of this
_DECISIVE_LEVELS = 3  # by then a roll has shown, and the dear levels are still ahead
_LEAST_ROLL = 1.7  # pixels of deviation at the corners: generated shakes without roll showed up to 1.5
_LEAST_RELATIVE_ROLL = 0.22  # of the kernel's spread
_CELL_STEP = 0.9  # pixels by which the path differs from one cell of the grid to the next
_SMALLEST_CELL = 64  # pixels along a side: smaller cells are mostly overlap
_LARGEST_CELL = 384


def refined_kernel(pyramid: Pyramid, kernel: Tensor, largest: int) -> Tensor:
    network = trained(RefinementNetwork, "refinement.npz", kernel)
    poses = Poses.of_kernel(kernel, kernel.new_zeros(2))
    previous = 1.0
    for scale in sorted({min(_LONGEST_AT_ONCE / len(kernel), 1.0), 1.0}):
        kernel = rescaled(poses, scale / previous, 1, round(largest * scale), may_turn=False).weights[0]
        patches = patches_of(pyramid, scale, len(kernel), _PIXELS)
        for _ in range(_ROUNDS):
            fitted = least_squares_kernel(_equations(network, patches, kernel), kernel, RIDGE, _FIT_STEPS)
            kernel = shapes.centred(network.prior(fitted[None], kernel[None])[0])
        poses = poses._replace(weights=kernel[None])
        previous = scale
    return shapes.trimmed(shapes.tidied(kernel, _HAZE))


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
        patches = patches_of(pyramid, scale, poses.weights.shape[-1], _PIXELS)
        poses = _refined_poses(network, patches, poses, _COARSE_ROUNDS if number <= _DECISIVE_LEVELS else _ROUNDS)
        previous = scale
        report(number / len(scales))
        least_roll = max(_LEAST_ROLL, _LEAST_RELATIVE_ROLL * shapes.spread(poses.weights.sum(0)) / scale)
        if number >= _DECISIVE_LEVELS and radius * roll_of(poses) < least_roll:
            return None
    return _grid_of(network, poses, previous, shape)


def _scales(shape: torch.Size, extent: int) -> list[float]:
    coarsest = max(min(_COARSEST_SCALE, _COARSEST_KERNEL / extent), _SMALLEST_LEVEL / min(shape))
    finest = min(_LONGEST_PATH / extent, 1)
    depths = range(round(-math.log(coarsest, ZOOM)), round(-math.log(finest, ZOOM)) - 1, -1)
    return [ZOOM**-depth for depth in depths]


def _equations(network: RefinementNetwork, patches: Patches, kernels: Tensor) -> NormalEquations:
    trial = Trial(patches.level, kernels)
    return normal_equations(salient_edges(network.edges, trial, EDGE_PENALTY), trial)


def _refined_poses(network: RefinementNetwork, patches: Patches, poses: Poses, rounds: int) -> Poses:
    kernels = kernels_at(poses, patches.places)
    for _ in range(rounds):
        equations = _equations(network, patches, kernels)
        weights = least_squares_poses(equations, Dictionary(poses, patches.places), poses.weights)
        poses = centred(without_specks(poses._replace(weights=weights)))
        kernels = network.prior(kernels_at(poses, patches.places), kernels)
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
        grid.append(kernels * (kernels > _HAZE * kernels.amax((1, 2), keepdim=True)))
    resampling = shapes.resampling_matrix(poses.weights[0], 1 / scale, int(side / scale) | 1)
    kernels = resampling @ torch.stack(grid) @ resampling.T
    rim = (kernels.shape[-1] - shapes.extent(kernels.amax((0, 1)))) // 2
    kernels = torch.nn.functional.pad(kernels, [-rim] * 4)
    return kernels / kernels.sum((2, 3), keepdim=True)
