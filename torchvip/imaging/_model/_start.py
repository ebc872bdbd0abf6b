"""The start of the first solve."""

import torch
from torch import Tensor

from ..._solver import solve
from ...methods import Accelerated
from ...sets import Box, Reals
from ._fractional import numerator_of
from ._misfit import Misfit
from ._prior import Prior

_STEPS = 20
_MORE_STEPS = 80
_LIGHT = 1.5  # times white


def warmed(misfit: Misfit, prior: Prior, w: Tensor, box: Box) -> tuple[Tensor, Tensor]:
    """A few steps on the numerator, with each frequency scaled by its own curvature.

    One of them does the work of about three plain ones. Projecting such a step can be unstable, so here the box is
    only a penalty. The result is near enough to the solution to set the model's constant. With it comes the residual
    before each step: the norm of the penalised gradient, on the model's scale.
    """
    numerator = numerator_of(misfit, prior)
    curvature = prior.curvature(misfit.roughness)
    penalty = 0.1 * float(curvature[0].max()) + 0.02
    brightness, colour = 1 / (misfit.passed + curvature + penalty)
    extra = (brightness - colour) / len(w)
    norms = []

    def F(point: Tensor) -> Tensor:
        gradient = numerator(point)[1].add_(point - box.project(point), alpha=penalty)
        norms.append(gradient.norm())
        spectrum = torch.fft.rfft2(gradient)
        shared = spectrum.sum(0).mul_(extra)
        return torch.fft.irfft2(spectrum.mul_(colour).add_(shared), s=point.shape[-2:])

    def advanced(start: Tensor, steps: int) -> Tensor:
        end = solve(F, Reals(), start, method=Accelerated(step_size=1.25), tol=0, max_iter=steps).x
        norms.pop()  # the next solve starts by measuring the same point
        return end

    w = advanced(w, _STEPS)
    if box.project(w).max() > _LIGHT:  # a clipped light gathers slowly, and is too small for a mean residual to notice
        w = advanced(w, _MORE_STEPS)
    return box.project(w), (torch.stack(norms) if norms else w.new_zeros(0)) / (1 + w.mean())
