"""The learned prior: its trained network, and the quadratic that it proposes."""

import math
import threading
from importlib import resources

import numpy as np
import torch
from torch import Tensor

from ..._core import cast
from .._blur import power
from .._model import Canvas, ToneCurve, inner, laid_out
from ._network import Network
from ._unrolled import HARDNESS_RANGE, Conditions, Proposal, by_brightness_and_colour, propose

# Beyond this ratio of noise to contrast only low frequencies show, and they overstate the contrast that training knew.
_CLEAR_HARDNESS = 0.1
_LOADING = threading.Lock()
_NETWORKS: dict[tuple[torch.device, torch.dtype], Network] = {}


def trained_network(like: Tensor) -> Network:
    """The shipped weights, which `scripts/train_prior.py` made. They are plain arrays: loading runs no code."""
    with _LOADING, torch.inference_mode(False):
        if (key := (like.device, like.dtype)) not in _NETWORKS:
            with torch.device("meta"):  # random first weights would use up the caller's random numbers
                network = Network()
            with (resources.files(__package__) / "weights.npz").open("rb") as file, np.load(file) as arrays:
                weights = {name: cast(torch.from_numpy(arrays[name]), like) for name in arrays}
            network.load_state_dict(weights, assign=True)
            _NETWORKS[key] = network.requires_grad_(False).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        return _NETWORKS[key]


class ProposedNumerator:
    """The misfit of the trusted pixels plus the prior, which is quadratic about the network's pilot p:

        N(w) = (trust |H w - y|^2 + (1 - trust) |H (w - p)|^2 + a |w - p|^2 + b |grad (w - p)|^2) / 2

    Its Hessian H'H + a + b grad'grad is a convolution, so up to a constant N is that form about its free minimiser.
    """

    def __init__(self, proposal: Proposal, response: Tensor) -> None:
        self.minimiser, self.curvature = proposal.estimate[0], (power(response) + proposal.stiffness)[0]

    def __call__(self, w: Tensor) -> tuple[Tensor, Tensor]:
        away = w - self.minimiser
        gradient = torch.fft.irfft2(by_brightness_and_colour(torch.fft.rfft2(away), self.curvature), s=w.shape[-2:])
        return inner(away, gradient) / 2, gradient


def proposed(
    observed: Tensor,
    visible: Tensor | None,
    white: Tensor | None,
    kernel: Tensor,
    shape: list[int],
    curve: ToneCurve,
    noise: float,
    contrast: float,
    is_real: bool,
) -> tuple[Proposal, Canvas]:
    """The trained network's proposal for a picture (C, H, W), on a canvas of the given shape."""
    contrast *= min(max((_CLEAR_HARDNESS * contrast / noise) ** 0.25, 0.5), 1)
    hardness = min(max(noise / contrast, HARDNESS_RANGE[0]), HARDNESS_RANGE[1])
    canvas = laid_out(curve.light(observed), visible, white, kernel, shape, hardness)
    gain = math.sqrt(3 / len(observed))  # the network sees grey as three equal channels
    conditions = Conditions(*observed.new_tensor([gain * noise, gain * contrast, len(observed) == 1, is_real])[:, None])
    return propose(trained_network(observed), canvas, conditions, curve.gamma), canvas
