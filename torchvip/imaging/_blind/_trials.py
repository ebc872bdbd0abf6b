"""Quick restorations with a kernel on trial: a linear one, and cartoons with few and sharp edges."""

import functools
import math

import torch
from torch import Tensor

from ..._core import cast
from .._blur import fast_size, filtered, gradient_power, power
from .._model import ToneCurve, frame_on, laid_out
from ._spectrum import Cepstrum

TOE = 0.2  # of the curve through which trials are seen: a steeper one would turn ripples in the dark into edges
_USUAL_SPREAD = 0.2  # the deviation of a picture's values, to which the penalties on edges refer
_LEAST_SMOOTHING = 0.003  # of the linear trial, for the kernel's own errors
_CLIPPED_SHARE = 0.3  # of a reduced pixel's samples: with more of them clipped, it is only a lower bound
_GUESS_STEPS = 6  # for what lies beyond the frame: a fit leaves those pixels out, so a rough guess will do
_STIFFNESSES = tuple(0.01 * 2.5**step for step in range(8))  # a cartoon no longer changes beyond the last


def differences(image: Tensor) -> Tensor:
    """The periodic forward differences down and across, stacked on a new first axis."""
    return torch.stack([image.roll(-1, -2), image.roll(-1, -1)]).sub_(image)


def central_lags(correlation: Tensor, reach: int) -> Tensor:
    """The lags from -reach to reach of a periodic correlation, with lag zero in the middle."""
    lags = torch.arange(-reach, reach + 1, device=correlation.device)
    rows, columns = correlation.shape[-2:]
    return correlation[..., lags[:, None] % rows, lags % columns]


def spread_of(values: Tensor) -> float:
    """A picture's contrast, as a multiple of the usual one."""
    return max(float(values.std()), 1e-4) / _USUAL_SPREAD


def smoothing_for(noise: float, spread: float) -> float:
    """The weight of the squared gradient in a linear trial: about Wiener's, for a usual scene."""
    return _LEAST_SMOOTHING + min(80 * (noise / spread) ** 2, 0.1)


class Level:
    """A grey picture (H, W) at one scale of the pyramid, or patches (N, H, W) of it, in light.

    `clipped` is the share of each pixel that is white.
    """

    def __init__(self, light: Tensor, clipped: Tensor, gamma: float, noise: float) -> None:
        self.light = light
        self.clipped = clipped
        self.curve = ToneCurve(gamma, TOE)
        self.spread = spread_of(self.curve.values(light))
        self.smoothing = smoothing_for(noise, self.spread)

    @functools.cached_property
    def cepstrum(self) -> Cepstrum:
        return Cepstrum(self.curve.values(self.light))


class Trial:
    """A level on a periodic canvas, for a square kernel of odd side, or one for each patch.

    The kernel may be on the host. Trials that are compared need the same `room`, the largest kernel's side.
    """

    def __init__(self, level: Level, kernel: Tensor, room: int = 0) -> None:
        self.level = level
        self.kernel = kernel = cast(kernel, level.light)
        sides = level.light.shape[-2:]
        self.shape = [fast_size(side + max(room, kernel.shape[-1])) for side in sides]
        self.frame = frame_on(self.shape, sides)
        light = level.light.reshape(-1, *sides)
        white = level.clipped.reshape(light.shape) > _CLIPPED_SHARE
        self.canvas = laid_out(light, None, white, kernel, self.shape, math.sqrt(level.smoothing / 2), _GUESS_STEPS)
        self.observed = self.canvas.observed.view(*level.light.shape[:-2], *self.shape)
        self.response = self.canvas.response[0, 0]
        self.inside = self.canvas.visible[0, 0]
        self.unknown = torch.ones_like(self.observed)
        self.unknown[self.frame] = (level.clipped / _CLIPPED_SHARE).clamp_max(1)
        self._passed = power(self.response)
        self._roughness = gradient_power(self.shape, kernel)
        self._back_projected = torch.fft.rfft2(self.observed) * self.response.conj()
        self.linear = self.wiener(level.smoothing)
        self.slope = level.curve.slope(self.linear.clamp_max(1))

    def blurred(self, scene: Tensor) -> Tensor:
        return filtered(scene, self.response)

    def known_differences(self) -> Tensor:
        """For each of `differences`, one where both its pixels were seen, and zero where either is a guess."""
        neighbours = torch.stack([self.unknown.roll(-1, -2), self.unknown.roll(-1, -1)])
        return 1 - torch.maximum(self.unknown, neighbours)

    def wiener(self, smoothing: float) -> Tensor:
        """Minimises |k * w - y|^2 + smoothing |grad w|^2."""
        return torch.fft.irfft2(self._back_projected / (self._passed + smoothing * self._roughness), s=self.shape)

    def cartoon(self, edge_penalty: float) -> Tensor:
        """Minimises |k * w - y|^2 + edge_penalty (the number of edges in w), by the splitting of Xu et al. (2011)."""
        penalties = edge_penalty * (self.level.spread * self.slope).square()
        scene = self.linear
        for stiffness in _STIFFNESSES:
            slopes = differences(scene)
            down, across = slopes
            slopes *= torch.addcmul(down * down, across, across).ge_(penalties / stiffness)
            divergence = down.roll(1, -2).sub_(down).add_(across.roll(1, -1)).sub_(across)
            target = torch.add(self._back_projected, torch.fft.rfft2(divergence), alpha=stiffness)
            gain = torch.add(self._passed, self._roughness, alpha=stiffness).reciprocal_()
            scene = torch.fft.irfft2(target.mul_(gain), s=self.shape)
        return scene
