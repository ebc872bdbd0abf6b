"""Restores one tile of a stack, by one solve."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ..._solver import solve
from ...methods import Accelerated
from ...sets import Orthant
from .._solves import Report, Run, Solved, Solver
from ._camera import Camera
from ._convolution import Convolution
from ._filters import continued, locally_averaged
from ._model import Likelihood, PhotonModel
from ._roughness import roughness_for
from ._samples import Kind

_LEAST_LIGHT = 0.3  # of the noise in the dark: from zero, u would grow only by way of its neighbours
_TOLERANCE = 0.006  # on a step's root mean square, in deviations of the noise
_USUAL_ITERATIONS = 40  # for the progress that is reported


class VolumeTask(NamedTuple):
    """What all tiles share. The light is on a scale on which the brightest voxel is one."""

    psf: Tensor
    camera: Camera
    spacing: Sequence[float]
    strength: float
    solver: Solver


def restored_tile(task: VolumeTask, light: Tensor, kinds: Tensor, report: Report) -> Solved:
    """`light` is above the offset, with a rough guess where `kinds` says that a sample is no measurement."""
    camera = task.camera
    blur = Convolution(task.psf, light.shape)
    is_saturated = kinds == Kind.SATURATED
    likelihood = Likelihood(
        camera,
        blur.widened(light.clamp_min(-camera.dark_variance / camera.gain)),
        blur.widened(((kinds == Kind.MEASURED) | is_saturated).to(light.dtype)),
        blur.widened(is_saturated).flatten().nonzero()[:, 0],
    )
    smooth = locally_averaged(light).clamp_min_(_LEAST_LIGHT * camera.deviation(0))
    denominator = 1 + float(smooth.mean())
    bound = _curvature_bound(blur, likelihood, smooth)
    smooth = continued(smooth, blur.shape)
    roughness = roughness_for(smooth, camera, task.spacing, task.strength)
    scale = roughness.add_curvature_bound(bound).rsqrt_()
    start = smooth.sqrt_().div_(scale)
    solver = task.solver
    result = solve(
        PhotonModel(blur, likelihood, roughness, scale, start),
        Orthant(),
        start,
        method=Accelerated(step_size=denominator) if solver.is_default else solver.method,
        tol=_TOLERANCE * math.sqrt(light.numel()) / denominator,
        max_iter=solver.max_iter,
        history=solver.history,
        compile=solver.compile,
        callback=lambda k, x, residual: _reported(report, k),
    )
    report(1)
    return Solved((result.x[blur.frame] * scale[blur.frame]).square_(), Run.of(result, None))


def _reported(report: Report, iterations: int) -> None:
    report(iterations / math.hypot(iterations, _USUAL_ITERATIONS))


def _curvature_bound(blur: Convolution, likelihood: Likelihood, light: Tensor) -> Tensor:
    """A diagonal matrix that is no less than the Hessian in u, where H w is about `light` (De Pierro, 1995)."""
    information = blur.widened(light / likelihood.camera.variance(light)).mul_(likelihood.is_measured)
    return blur.adjoint(information).abs_().mul_(4)
