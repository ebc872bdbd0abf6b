"""The learned prior: its trained network, and the quadratic that it proposes."""

import math

import torch
from torch import Tensor

from .._blur import power
from .._model import Canvas, inner
from .._weights import trained
from ._network import Network
from ._unrolled import HARDNESS_RANGE, Conditions, Proposal, by_brightness_and_colour, propose


class ProposedNumerator:
    """The misfit of the trusted pixels plus the prior, which is quadratic about the network's pilot p:

        N(w) = (trust |H w - y|^2 + (1 - trust) |H (w - p)|^2 + a |w - p|^2 + b |grad (w - p)|^2) / 2

    Its Hessian H'H + a + b grad'grad is a convolution, so up to a constant N is that form about its free minimiser.
    """

    def __init__(self, proposal: Proposal, response: Tensor) -> None:
        self.minimiser = proposal.estimate[0]
        self.curvature = (power(response) + proposal.stiffness)[0]

    def __call__(self, w: Tensor) -> tuple[Tensor, Tensor]:
        away = w - self.minimiser
        gradient = torch.fft.irfft2(by_brightness_and_colour(torch.fft.rfft2(away), self.curvature), s=w.shape[-2:])
        return inner(away, gradient) / 2, gradient


def proposed(canvas: Canvas, gamma: Tensor | float, noise: float, contrast: float, is_real: bool) -> Proposal:
    """The trained network's proposal for one picture."""
    observed = canvas.observed[0]
    gain = math.sqrt(3 / len(observed))  # the network sees grey as three equal channels
    numbers = [gain * noise, gain * contrast, len(observed) == 1, is_real]
    conditions = Conditions(*(observed.new_ones(1) * number for number in numbers))
    return propose(trained(Network, "weights.npz", observed), canvas, conditions, gamma)


def hardness_of(noise: float, contrast: float) -> float:
    return min(max(noise / contrast, HARDNESS_RANGE[0]), HARDNESS_RANGE[1])
