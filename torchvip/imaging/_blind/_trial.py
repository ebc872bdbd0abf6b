"""Quick restorations with a kernel on trial: a linear one, and cartoons with few and sharp edges."""

import functools
import math

import torch
from torch import Tensor

from .._blur import fast_size, filtered, gradient_power, power
from .._model import ToneCurve, frame_on, laid_out
from ._echoes import Echoes

TOE = 0.2  # of the curve through which trials are seen: a steeper one would turn ripples in the dark into edges
_USUAL_SPREAD = 0.2  # the deviation of a picture's values, to which the prices of edges refer
_LEAST_SMOOTHING = 0.003  # of the linear trial, for the kernel's own errors
_CLIPPED_SHARE = 0.3  # of a reduced pixel's samples: with more of them clipped, it is only a lower bound
_STIFFNESSES = tuple(0.01 * 2.5**step for step in range(8))  # a cartoon no longer changes beyond the last


def differences(image: Tensor) -> Tensor:
    return torch.stack([image.roll(-1, 0), image.roll(-1, 1)]).sub_(image)


def spread_of(values: Tensor) -> float:
    """A picture's contrast, as a multiple of the usual one."""
    return max(float(values.std()), 1e-4) / _USUAL_SPREAD


def smoothing_for(noise: float, spread: float) -> float:
    """The weight of the squared gradient in a linear trial: about Wiener's, for a usual scene."""
    return _LEAST_SMOOTHING + min(80 * (noise / spread) ** 2, 0.1)


class Level:
    """A grey picture, in light, at one scale of the pyramid. `clipped` is the share of each pixel that is white."""

    def __init__(self, light: Tensor, clipped: Tensor, gamma: float, noise: float) -> None:
        self.light, self.clipped, self.curve = light, clipped, ToneCurve(gamma, TOE)
        self.spread = spread_of(self.curve.values(light))
        self.smoothing = smoothing_for(noise, self.spread)

    @functools.cached_property
    def echoes(self) -> Echoes:
        return Echoes(self.curve.values(self.light))


class Trial:
    """A level on a periodic canvas, for a square kernel of odd side. Trials that are compared need the same `room`."""

    def __init__(self, level: Level, kernel: Tensor, room: int = 0) -> None:
        self.level, self.kernel = level, kernel
        self.shape = [fast_size(side + max(room, len(kernel))) for side in level.light.shape]
        self.frame, white = frame_on(self.shape, level.light.shape), level.clipped[None] > _CLIPPED_SHARE
        self.canvas = laid_out(level.light[None], None, white, kernel, self.shape, math.sqrt(level.smoothing / 2))
        self.observed, self.response = self.canvas.observed[0, 0], self.canvas.response[0, 0]
        self.inside = self.canvas.visible[0, 0]
        self.unknown = 1 - self.inside
        self.unknown[self.frame] = (level.clipped / _CLIPPED_SHARE).clamp_max(1)
        self.passed, self.roughness = power(self.response), gradient_power(self.shape, kernel)
        self._pulled = torch.fft.rfft2(self.observed) * self.response.conj()
        self.linear = torch.fft.irfft2(self._pulled / (self.passed + level.smoothing * self.roughness), s=self.shape)
        self.slope = level.curve.slope(self.linear.clamp_max(1))

    def blurred(self, scene: Tensor) -> Tensor:
        return filtered(scene, self.response)

    def cartoon(self, price: float) -> Tensor:
        """Minimises |k * w - y|^2 + price * (the number of edges in w), by the splitting of Xu et al. (2011)."""
        scene, prices = self.linear, price * (self.level.spread * self.slope).square()
        for stiffness in _STIFFNESSES:
            down, across = slopes = differences(scene)
            slopes *= torch.addcmul(down * down, across, across).ge_(prices / stiffness)
            target = torch.fft.rfft2(down.roll(1, 0).sub_(down).add_(across.roll(1, 1)).sub_(across))
            gain = torch.add(self.passed, self.roughness, alpha=stiffness).reciprocal_()
            scene = torch.fft.irfft2(torch.add(self._pulled, target, alpha=stiffness).mul_(gain), s=self.shape)
        return scene
