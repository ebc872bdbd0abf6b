"""A picture on the periodic canvas that FFTs need, with a first guess at all that it does not show."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._linalg import conjugate_gradients
from .._blur import filtered, gradient_power, power, transfer_function
from ._misfit import continued

BRIGHTEST = 20.0  # a clipped light may be this many times white
_GUESS_STEPS = 12  # of conjugate gradients: more gain nothing once the network has had its turns
_GUESS_WEIGHT = 2.0  # of the squared gradient, times hardness^2: about the quadratic prior's


class Canvas(NamedTuple):
    """Pictures (N, C, H, W), in light."""

    observed: Tensor  # with guesses in the hidden and the clipped pixels
    visible: Tensor  # (N, 1, H, W), one or zero
    ceiling: Tensor | None  # where the picture is clipped, its value there; elsewhere infinity
    response: Tensor  # the kernel's transfer function

    def brightest(self) -> Tensor:
        """The most light in each scene, as (N, 1, 1, 1): white, unless the picture is clipped."""
        white = self.observed.new_ones(len(self.observed), 1, 1, 1)
        if self.ceiling is None:
            return white
        return torch.where(self.ceiling.amin((1, 2, 3), keepdim=True).isfinite(), BRIGHTEST, white)

    def residual(self, blurred: Tensor) -> Tensor:
        """y - H w as far as it is known. A clipped pixel only says that the light is no less."""
        if self.ceiling is None:
            return (self.observed - blurred) * self.visible
        return (torch.minimum(self.observed, self.ceiling) - torch.minimum(blurred, self.ceiling)) * self.visible


def frame_on(shape: Sequence[int], frame: Sequence[int]) -> tuple[Any, slice, slice]:
    """The place of a frame in the middle of a canvas."""
    top, left = ((shape[axis] - frame[axis]) // 2 for axis in (-2, -1))
    return ..., slice(top, top + frame[-2]), slice(left, left + frame[-1])


def laid_out(
    light: Tensor,
    visible: Tensor | None,
    white: Tensor | None,
    kernel: Tensor,
    shape: list[int],
    hardness: float,
    steps: int = _GUESS_STEPS,
) -> Canvas:
    """A picture (C, H, W) in the middle of a canvas. `visible` (H, W) and `white` (C, H, W) are boolean.

    What is hidden or clipped gets the blur of the smoothest scene that explains the rest.
    """
    frame = frame_on(shape, light.shape)
    response = transfer_function(kernel, shape)
    observed = continued(light, shape).roll((frame[1].start, frame[2].start), (-2, -1))
    seen = light.new_zeros(1, *shape)
    seen[frame] = 1 if visible is None else visible.to(light.dtype)
    unknown = 1 - seen
    ceiling = None
    if white is not None:
        is_white = torch.zeros_like(observed, dtype=torch.bool)
        is_white[frame] = white
        ceiling = torch.where(is_white, observed, math.inf)
        unknown = torch.maximum(unknown, is_white)
    if visible is not None or white is not None or list(light.shape[-2:]) != shape:
        roughness = _GUESS_WEIGHT * hardness**2 * gradient_power(shape, light)
        misfit_gain = roughness / (power(response) + roughness)

        def apply(guess: Tensor) -> Tensor:
            return filtered(guess.view(observed.shape), misfit_gain).mul_(unknown).flatten(1)

        observed = observed - conjugate_gradients(apply, apply(observed), steps).view(observed.shape)
        if ceiling is not None:
            observed = torch.where(is_white, torch.maximum(observed, ceiling), observed)
    return Canvas(observed[None], seen[None], None if ceiling is None else ceiling[None], response[None, None])
