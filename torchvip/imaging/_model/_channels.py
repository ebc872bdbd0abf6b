"""Pictures from microscopes and telescopes, whose noise differs from channel to channel."""

import math

from torch import Tensor

_CELL = 4  # the side of the cells in which light and noise are measured
_MOST_PIXELS = 2**20  # their total area
_UNLIKE_NOISE = 2.5  # the ratio between channels
_UNLIKE_CONTRAST = 6.0  # a photograph under coloured light has only this one


def _cells(picture: Tensor) -> tuple[Tensor, Tensor]:
    """One sample of the noise's variance for each cell of each channel, and the cell's mean."""
    stride = math.ceil(math.sqrt(picture[0].numel() / _MOST_PIXELS)) * _CELL
    cells = picture.unfold(1, _CELL, stride).unfold(2, _CELL, stride).reshape(len(picture), -1, _CELL, _CELL)
    # Third differences along both axes leave the noise, and next to nothing of a blurred scene.
    taps = picture.new_tensor([1, -3, 3, -1]) / math.sqrt(20)
    return (cells @ taps @ taps).square(), cells.mean((2, 3))


def has_unlike_channels(picture: Tensor) -> bool:
    """Whether three channels are separate measurements. As one colour picture, the bright would swamp the dim."""
    if len(picture) != 3 or min(picture.shape[1:]) < 8 * _CELL:
        return False
    variances, means = _cells(picture)
    noise = variances.mean(1).sqrt()
    contrast = means.std(1)
    return bool((noise.max() > _UNLIKE_NOISE * noise.min()) & (contrast.max() > _UNLIKE_CONTRAST * contrast.min()))
