"""Restores one tile of a stack, by a short pilot solve that sets the prior's weights, and a final one."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ..._linalg import quotient
from ..._solver import solve
from ...methods import Accelerated, Auto
from ...sets import Orthant
from .._model import inner
from .._solves import Report, Run, Solved, Solver
from ._camera import Camera
from ._convolution import Convolution
from ._filters import continued, locally_averaged
from ._model import Likelihood, PhotonModel
from ._roughness import Roughness, roughness_for
from ._samples import Kind

_LEAST_LIGHT = 0.3  # of the noise in the dark: from zero, u would grow only by way of its neighbours
_PILOT_ITERATIONS = 16
_PILOT_STRENGTH = 0.15  # so that the pilot shows how thin the structures are
_TOLERANCE = 0.012  # on a step's root mean square, in deviations of the noise
_USUAL_ITERATIONS = 30  # for the progress that is reported


class VolumeTask(NamedTuple):
    """What all tiles share. The light is on a scale on which the brightest voxel is one."""

    psf: Tensor
    camera: Camera
    spacing: Sequence[float]
    strength: float
    solver: Solver


class Fit(NamedTuple):
    """What both solves of a tile share."""

    blur: Convolution
    likelihood: Likelihood
    curvature: Tensor  # a diagonal bound on the likelihood's
    denominator: float  # roughly

    def solved(self, roughness: Roughness, scene: Tensor, solver: Solver, tolerance: float, report: Report) -> Solved:
        """On the whole canvas. It starts from `scene`, and overwrites it."""
        scale = roughness.add_curvature_bound(self.curvature.clone()).rsqrt_()
        start = scene.sqrt_().div_(scale)
        result = solve(
            PhotonModel(self.blur, self.likelihood, roughness, scale, start),
            Orthant(),
            start,
            method=Accelerated(step_size=self.denominator) if solver.is_default else solver.method,
            tol=tolerance / self.denominator,
            max_iter=solver.max_iter,
            history=solver.history,
            compile=solver.compile,
            callback=lambda k, x, residual: _reported(report, k),
        )
        return Solved((result.x * scale).square_(), Run.of(result, None))


def restored_tile(task: VolumeTask, light: Tensor, kinds: Tensor, report: Report) -> Solved:
    """`light` is above the offset, with a rough guess where `kinds` says that a sample is no measurement."""
    camera = task.camera
    blur = Convolution(task.psf, light.shape)
    likelihood = _likelihood(blur, camera, light, kinds)
    photons = min(float(light.relu().mean()) / camera.gain, 1) or 1  # of a usual voxel, if that is less than one
    least_light = _LEAST_LIGHT * camera.deviation(0) * math.sqrt(photons)
    scene = locally_averaged(light).clamp_min_(least_light)
    fit = Fit(blur, likelihood, _curvature_bound(blur, likelihood, scene), 1 + float(scene.mean()))
    tolerance = _TOLERANCE * math.sqrt(light.numel()) * photons**0.75
    blurred_norm = float(scene.norm())

    scene = continued(scene, blur.shape)
    roughness = roughness_for(scene, camera, task.spacing, _PILOT_STRENGTH * task.strength)
    brief = Solver(Auto(), min(_PILOT_ITERATIONS, task.solver.max_iter), False, False)
    scene, _ = fit.solved(roughness, scene, brief, tolerance, lambda share: report(share / 3))

    # Light that gathers in few voxels converges slowly, and its steps count little in a mean over all.
    concentration = max(float(scene[blur.frame].norm()) / blurred_norm, 1)
    tolerance /= math.sqrt(concentration)
    roughness = roughness_for(scene.clamp_min(least_light), camera, task.spacing, task.strength)
    scene, run = fit.solved(roughness, scene, task.solver, tolerance, lambda share: report((1 + 2 * share) / 3))
    if photons < 1 and light.min() >= 0:
        scene.mul_(_light_kept(fit, scene))
    report(1)
    return Solved(scene[blur.frame].clone(), run)


def _likelihood(blur: Convolution, camera: Camera, light: Tensor, kinds: Tensor) -> Likelihood:
    is_saturated = kinds == Kind.SATURATED
    return Likelihood(
        camera,
        blur.widened(light.clamp_min(-camera.dark_variance / camera.gain)),
        blur.widened(((kinds == Kind.MEASURED) | is_saturated).to(light.dtype)),
        blur.widened(is_saturated).flatten().nonzero()[:, 0],
    )


def _light_kept(fit: Fit, scene: Tensor) -> Tensor:
    """The factor that gives the scene its photons back. Where they come one by one, the roughness costs some."""
    is_measured = fit.likelihood.is_measured
    return quotient(inner(fit.likelihood.observed, is_measured), inner(fit.blur(scene), is_measured), 1.0)


def _reported(report: Report, iterations: int) -> None:
    report(iterations / math.hypot(iterations, _USUAL_ITERATIONS))


def _curvature_bound(blur: Convolution, likelihood: Likelihood, light: Tensor) -> Tensor:
    """A diagonal matrix that is no less than the Hessian in u, where H w is about `light` (De Pierro, 1995)."""
    information = blur.widened(light / likelihood.camera.variance(light)).mul_(likelihood.is_measured)
    return blur.adjoint(information).abs_().mul_(4)
