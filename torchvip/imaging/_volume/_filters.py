"""Local means of a stack. Beyond its faces it is taken to repeat them."""

import math
from collections.abc import Sequence

from torch import Tensor
from torch.nn.functional import pad

_CUT_OFF = 2.5  # deviations of a Gaussian


def locally_averaged(volume: Tensor) -> Tensor:
    """The mean over 3 x 3 x 3 voxels."""
    return _filtered(volume, [[1.0] * 3] * 3)


def gaussian_averaged(volume: Tensor, deviations: Sequence[float]) -> Tensor:
    """With one deviation for each axis, in voxels."""
    taps = []
    for deviation in deviations:
        reach = round(_CUT_OFF * deviation)
        taps.append([math.exp(-((place / deviation) ** 2) / 2) for place in range(-reach, reach + 1)])
    return _filtered(volume, taps)


def _filtered(volume: Tensor, taps: Sequence[Sequence[float]]) -> Tensor:
    for axis, weights in enumerate(taps):
        side = volume.shape[axis]
        widths = [len(weights) // 2 if other == axis else 0 for other in (2, 2, 1, 1, 0, 0)]
        padded = pad(volume[None], widths, mode="replicate")[0]
        volume = volume.new_zeros(volume.shape)
        for start, weight in enumerate(weights):
            volume.add_(padded.narrow(axis, start, side), alpha=weight / sum(weights))
    return volume


def continued(volume: Tensor, shape: Sequence[int]) -> Tensor:
    """On a periodic canvas, with each face repeated over its half of the margin."""
    gaps = [side - own for side, own in zip(shape, volume.shape, strict=True)]
    widths = [width for gap in reversed(gaps) for width in (gap // 2, gap - gap // 2)]
    return pad(volume[None], widths, mode="replicate")[0].roll([-(gap // 2) for gap in gaps], (0, 1, 2))
