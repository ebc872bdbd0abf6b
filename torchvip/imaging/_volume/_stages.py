"""Restores one tile of a stack, in solves whose weights come from the solve before."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from ..._solver import Result, solve
from ...methods import Accelerated
from ...operators import GradientField
from ...sets import Orthant
from .._model import FractionalModel
from .._solves import Report, Run, Solved
from ._camera import Camera, locally_averaged
from ._model import Convolution, VolumeNumerator, squared_slopes

# The weights were fitted on generated spots, filaments, shells and dense tissue, at 40 and at 3,000 photons.
# The rough solves' steps, and factors on their weights. A weak start lets faint spots gather before they are smoothed.
_ROUGH_SOLVES = ((7, 0.1), (14, 0.1), (16, 1.0), (28, 1.0))
_WEIGHT = 0.3
_SPARSITY_POWER = 0.75  # a sparse scene needs less of the prior, since w >= 0 already says much about it
_RELATIVE_SLOPE = 0.4  # a voxel may differ from its neighbours by about this share of its light
_LEAST_SLOPE = 0.1  # of the mean light
_SHAPE_FLOOR = 0.3  # of the mean light, so that a dark voxel can still brighten
_TOLERANCE = 0.004  # on a step's root mean square, in deviations of the noise


class VolumeTask(NamedTuple):
    """What all tiles share. The light is on a scale on which the brightest voxel is one."""

    psf: Tensor
    camera: Camera
    steepness: Sequence[float]
    mean_light: float
    strength: float
    max_iter: int


class _Scaled(GradientField):
    """The model in the unknowns u = w / scale. The orthant, and so the solution, stays the same."""

    def __init__(self, model: FractionalModel, scale: Tensor) -> None:
        self.model = model
        self.scale = scale

    def __call__(self, u: Tensor) -> Tensor:
        return self.model(u * self.scale).mul_(self.scale)


def restored_tile(task: VolumeTask, light: Tensor, report: Report) -> Solved:
    blur = Convolution(task.psf, light.shape)
    observed = blur.widened(light)
    precision = blur.widened(1 / task.camera.variance(locally_averaged(light)))
    scene = _continued(locally_averaged(light).relu_(), blur.shape)
    schedule = (*_ROUGH_SOLVES, (task.max_iter, 1.0))
    for number, (budget, factor) in enumerate(schedule, 1):
        numerator = VolumeNumerator(blur, observed, precision, _stiffness(task, scene, factor), task.steepness)
        result, scene = _minimised(task, numerator, scene, budget, _TOLERANCE * (number == len(schedule)))
        # The prediction is less noisy than the counts, whose own dark voxels would be trusted too much.
        precision[blur.frame] = 1 / task.camera.variance(blur(scene)[blur.frame])
        report(number / len(schedule))
    return Solved(scene[blur.frame], Run.of(result, None))


def _continued(light: Tensor, shape: Sequence[int]) -> Tensor:
    """On the canvas, with each face repeated over its half of the margin."""
    gaps = [side - own for side, own in zip(shape, light.shape, strict=True)]
    widths = [width for gap in reversed(gaps) for width in (gap // 2, gap - gap // 2)]
    return pad(light[None], widths, mode="replicate")[0].roll([-(gap // 2) for gap in gaps], (0, 1, 2))


def _stiffness(task: VolumeTask, pilot: Tensor, factor: float) -> Tensor:
    """One over the squared slope that the pilot leads us to expect."""
    floor = task.camera.deviation(task.mean_light) ** 2 + (_LEAST_SLOPE * task.mean_light) ** 2
    expected = squared_slopes(pilot, task.steepness).addcmul_(pilot, pilot, value=_RELATIVE_SLOPE**2).add_(floor)
    fill = float(pilot.mean().square() / pilot.square().mean().clamp_min(1e-30))  # one for an even scene
    weight = factor * task.strength * _WEIGHT * max(fill, 1e-6) ** _SPARSITY_POWER
    return expected.reciprocal_().mul_(weight)


def _minimised(
    task: VolumeTask, numerator: VolumeNumerator, start: Tensor, budget: int, tolerance: float
) -> tuple[Result, Tensor]:
    shape = locally_averaged(start).add_(_SHAPE_FLOOR * task.mean_light + 1e-9)
    scale = numerator.curvature_bound(shape).rsqrt_()
    del shape
    F = _Scaled(FractionalModel(numerator, start), scale)
    method = Accelerated(step_size=1.2 * (1 + float(start.mean())))  # momentum is stable up to 4 / 3 of the usual step
    result = solve(
        F,
        Orthant(),
        start / scale,
        method=method,
        tol=tolerance * math.sqrt(math.prod(part.stop for part in numerator.blur.frame)),
        max_iter=budget,
    )
    return result, result.x.mul_(scale)
