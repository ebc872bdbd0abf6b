"""Saturated highlights. Left in, their streaks' small errors would outweigh all the scene around them."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from .._blur import dilated, fast_size, filtered, gradient_power, power, transfer_function
from ._canvas import Canvas
from ._fill import spans_of

_HIGHLIGHT = 1.6  # times white, in a smooth linear restoration: ripples at ordinary edges stay below
_LEAST_GLOW = 1.3  # times white, over 3 x 3 pixels
_SMOOTHING = 0.01  # of that restoration
_FEWEST_STEPS = 10  # on a whole canvas, where they cost a sixth of the restoration
_MOST_STEPS = 40  # on a small window: the brightest points of light gather within this many
_MOMENTUM = 0.9
_DARKEST = 0.01  # light that is added throughout, so that ratios stay finite
_BRIGHTEST = 1000
_OUTSHONE = 0.2  # of white: under more stray light than this, what is left of a pixel is mostly error


class Highlights(NamedTuple):
    """On a canvas (C, H, W), in light."""

    scene: Tensor  # a rough restoration at the highlights, and zero elsewhere
    streaks: Tensor  # the blur of all that is above white
    outshone: Tensor  # (H, W), boolean: pixels that say nothing about the rest of the scene

    def added_to(self, scene: Tensor) -> Tensor:
        """A scene that was restored without the highlights, with them."""
        return torch.where(self.scene > 0, torch.maximum(scene, self.scene), scene)


def highlights_on(canvas: Canvas, kernel: Tensor) -> Highlights | None:
    observed = canvas.observed[0]
    response = canvas.response[0]
    gain = response.conj() / (power(response) + _SMOOTHING * gradient_power(observed.shape, observed))
    is_bright = filtered(observed, gain).amax(0) >= _HIGHLIGHT
    if not is_bright.any():
        return None
    window = _window_around(is_bright, kernel)
    part = _cut(canvas, window, kernel)
    steps = min(_FEWEST_STEPS * observed.numel() // part.observed.numel(), _MOST_STEPS)
    rough = _richardson_lucy(part, steps)
    # The rough restoration is noisy, and single pixels above white mean nothing.
    is_highlight = avg_pool2d(rough, 3, 1, 1).amax(0, keepdim=True) > _LEAST_GLOW
    if not is_highlight.any():
        return None
    scene = torch.zeros_like(observed)
    scene[window] = rough * dilated(is_highlight.to(rough.dtype), 1)
    streaks = filtered((scene - 1).relu_(), response)
    is_white = observed - streaks > 0.9  # inside a wide white area, "at least white" still holds
    return Highlights(scene, streaks, ((streaks > _OUTSHONE) & ~is_white).any(0))


def _window_around(is_bright: Tensor, kernel: Tensor) -> tuple[Any, slice, slice]:
    """It holds the bright pixels with their streaks."""
    spans = []
    for bright, reach, side in zip(spans_of(is_bright), kernel.shape, is_bright.shape, strict=True):
        first = bright[0]
        last = bright[-1]
        length = min(fast_size(last - first + 3 * reach), side)
        start = min(max((first + last - length) // 2, 0), side - length)
        spans.append(slice(start, start + length))
    return ..., spans[0], spans[1]


def _cut(canvas: Canvas, window: tuple[Any, slice, slice], kernel: Tensor) -> Canvas:
    """The window as a canvas of its own. Its rim is hidden, since the blur wraps around there."""
    visible = canvas.visible[window].clone()
    for axis, reach in zip((-2, -1), kernel.shape, strict=True):
        if visible.shape[axis] < canvas.visible.shape[axis]:
            visible.narrow(axis, 0, reach // 2).zero_()
            visible.narrow(axis, -(reach // 2), reach // 2).zero_()
    ceiling = None if canvas.ceiling is None else canvas.ceiling[window]
    return Canvas(canvas.observed[window], visible, ceiling, transfer_function(kernel, visible.shape)[None, None])


def _richardson_lucy(canvas: Canvas, steps: int) -> Tensor:
    """With momentum. Clipped pixels are as in Whyte, Sivic and Zisserman (2014)."""
    scene = canvas.observed[0].relu() + _DARKEST
    response = canvas.response[0]
    adjoint = response.conj().resolve_conj()
    coverage = filtered(canvas.visible[0], adjoint).clamp_min(0.3)
    growth = torch.zeros_like(scene)
    for _ in range(steps):
        blurred = filtered(scene, response).clamp_min_(_DARKEST / 2)
        change = filtered(canvas.residual(blurred - _DARKEST)[0].div_(blurred), adjoint).div_(coverage)
        change = change.clamp_(-0.9, 2).add_(1).log_()
        growth = torch.add(change, growth, alpha=_MOMENTUM)
        scene = change.add_(growth, alpha=_MOMENTUM).exp_().mul_(scene).clamp_(_DARKEST / 2, _BRIGHTEST)
    return scene - _DARKEST
