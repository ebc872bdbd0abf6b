"""Lights far brighter than white. Left in, their streaks' small errors would outweigh all the scene around them."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from .._blur import dilated, filtered, gradient_power, power
from ._canvas import Canvas

_LAMP = 1.6  # times white, in a smooth linear restoration: ripples at ordinary edges stay below
_LEAST_GLOW = 1.3  # times white, over 3 x 3 pixels
_SMOOTHING = 0.01  # of that restoration
_STEPS, _MOMENTUM = 40, 0.85  # points of light gather within this many steps
_DARKEST = 0.01  # light that is added throughout, so that ratios stay finite
_OUTSHONE = 0.2  # of white: under more stray light than this, what is left of a pixel is mostly error


class Lamps(NamedTuple):
    """On a canvas (C, H, W), in light."""

    scene: Tensor  # a rough restoration at the lamps, and zero elsewhere
    streaks: Tensor  # the blur of all that is above white
    outshone: Tensor  # (H, W), boolean: pixels that say nothing about the rest of the scene

    def lit(self, scene: Tensor) -> Tensor:
        """A scene that was restored without the lamps, with them."""
        return torch.where(self.scene > 0, torch.maximum(scene, self.scene), scene)


def lamps_on(canvas: Canvas) -> Lamps | None:
    observed, response = canvas.observed[0], canvas.response[0]
    gain = response.conj() / (power(response) + _SMOOTHING * gradient_power(observed.shape, observed))
    if filtered(observed, gain).max() < _LAMP:
        return None
    scene = _gathered(canvas)
    # The rough restoration is noisy, and single pixels above white mean nothing.
    is_lamp = avg_pool2d(scene, 3, 1, 1).amax(0, keepdim=True) > _LEAST_GLOW
    scene *= dilated(is_lamp.to(scene.dtype), 1)
    streaks = filtered((scene - 1).relu(), response)
    is_white = observed - streaks > 0.9  # inside a wide white area, "at least white" still holds
    return Lamps(scene, streaks, ((streaks > _OUTSHONE) & ~is_white).any(0))


def _gathered(canvas: Canvas) -> Tensor:
    """Richardson and Lucy's iteration, with momentum. Clipped pixels are as in Whyte, Sivic and Zisserman (2014)."""
    response, adjoint = canvas.response[0], canvas.response[0].conj().resolve_conj()
    scene = canvas.observed[0].relu() + _DARKEST
    reach, growth = filtered(canvas.visible[0], adjoint).clamp_min(0.3), torch.zeros_like(scene)
    for _ in range(_STEPS):
        blurred = filtered(scene, response).clamp_min_(_DARKEST / 2)
        change = filtered(canvas.residual(blurred - _DARKEST)[0].div_(blurred), adjoint).div_(reach)
        change = change.clamp_(-0.9, 2).log1p_()
        growth = torch.add(change, growth, alpha=_MOMENTUM)
        scene *= torch.add(change, growth, alpha=_MOMENTUM).exp_()
        scene.clamp_(_DARKEST / 2, 1000)
    return scene - _DARKEST
