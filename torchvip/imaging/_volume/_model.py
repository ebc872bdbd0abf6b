"""The fractional model for photon counts, in the unknowns u = sqrt(w):

    N = sum of (H w + r) - (y + r) log(H w + r), over the gain  +  sum of weight |grad u|^2,   D = 1 + mean(H w)

r turns the read noise into as many photons. The second term is the roughness of Good and Gaskins (1971). Both terms
are convex in w. In u the curvature is about the same at bright and at dark voxels.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...operators import GradientField
from .._model import inner
from ._camera import Camera
from ._convolution import Convolution
from ._roughness import Roughness


class Likelihood(NamedTuple):
    """Its planes have the canvas's width and height."""

    camera: Camera
    observed: Tensor  # y
    is_measured: Tensor  # as ones and zeros
    saturated: Tensor  # the flat indices of the samples that are only lower bounds

    def __call__(self, predicted: Tensor) -> tuple[Tensor, Tensor]:
        """Half the deviance, and its gradient. It overwrites `predicted`."""
        excess = predicted.relu_() - self.observed
        excess.view(-1)[self.saturated] = excess.view(-1)[self.saturated].clamp_max(0)
        variance = predicted.mul_(self.camera.gain).add_(self.camera.dark_variance)
        gradient = excess.div_(variance).mul_(self.is_measured)
        # With t = (y + r) / (H w + r) - 1, each term is (H w + r) ((1 + t) log(1 + t) - t).
        t = (gradient * -self.camera.gain).clamp_min_(torch.finfo(gradient.dtype).eps - 1)
        logarithm = t.log1p()
        terms = logarithm.addcmul_(t, logarithm).sub_(t)
        return inner(variance, terms) / self.camera.gain**2, gradient


class PhotonModel(GradientField):
    """F = grad (N / D) in the unknowns v = u / scale. A constant makes N zero at `reference`, a guess of the answer.

    D counts only the light that is measured. With mean(w) it would darken the scene beyond the frame, which N hardly
    holds, and the frame would gain that light.
    """

    def __init__(
        self, blur: Convolution, likelihood: Likelihood, roughness: Roughness, scale: Tensor, reference: Tensor
    ) -> None:
        self.blur = blur
        self.likelihood = likelihood
        self.roughness = roughness
        self.scale = scale
        self.count = max(float(likelihood.is_measured.sum()), 1)
        u = reference * scale
        self.constant = -likelihood(blur(u.square()))[0] - roughness(u)[0]

    def __call__(self, v: Tensor) -> Tensor:
        u = v * self.scale
        is_measured = self.likelihood.is_measured
        predicted = self.blur(u.square())
        denominator = 1 + inner(predicted, is_measured) / self.count
        misfit, slopes = self.likelihood(predicted)
        prior, half_gradient = self.roughness(u)
        quotient = (misfit + prior + self.constant) / denominator
        slopes.addcmul_(is_measured, -quotient / self.count)
        return half_gradient.addcmul_(self.blur.adjoint(slopes), u).mul_(self.scale).mul_(2 / denominator)
