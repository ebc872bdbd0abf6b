"""A photograph at any scale, and the steps of a kernel through the scales."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ..._model import WHITE, ToneCurve
from . import shapes
from ._trial import TOE, Level
from ._windows import richest_window

ZOOM = 2**0.5  # from one level to the next
SMALLEST_KERNEL = 5  # pixels: less is no blur
_SMALLEST_LEVEL = 44  # pixels along a side: less has too few edges
_WINDOWS = (192, 352)  # the least and the most pixels along a side that a level looks at
_KERNELS_PER_WINDOW = 8
_MOSTLY_WHITE = 0.3  # a picture with more white than this is a page, whose paper is no brighter than white
_LEAST_ROOM = 5  # pixels by which a kernel can grow on each side, at one level


def clipped_share(picture: Tensor) -> Tensor:
    """The share of each pixel's channels that stand for more light than they show."""
    share = (picture >= WHITE).to(picture.dtype).mean(0)
    return share * bool(picture.max() <= 1 and share.mean() < _MOSTLY_WHITE)


def noise_of(grey: Tensor) -> float:
    """The noise's deviation, from the median of the finest diagonal detail."""
    stride = max(max(grey.shape) // 512, 1)
    return float(grey.diff(dim=0).diff(dim=1)[::stride, ::stride].abs().median()) / (2 * 0.6745)


class Pyramid:
    def __init__(self, picture: Tensor, gamma: float) -> None:
        """`picture` is (C, H, W), in stored values."""
        curve = ToneCurve(gamma)
        light = sum((curve.light(channel) for channel in picture), torch.zeros_like(picture[0])) / len(picture)
        self.layers = torch.stack([light, clipped_share(picture)])
        self.gamma = gamma
        self.noise = noise_of(picture.mean(0))
        self._reduced = {1.0: self.layers}

    def reduced(self, scale: float) -> Tensor:
        if scale not in self._reduced:
            shape = [round(side * scale) for side in self.layers.shape[1:]]
            self._reduced[scale] = interpolate(self.layers[None], size=shape, mode="bilinear", antialias=True)[0]
        return self._reduced[scale]

    def level(self, scale: float, window: int) -> Level:
        layers = self.reduced(scale)
        shown = ToneCurve(self.gamma, TOE).values(layers[:1])
        light, clipped = layers[:, *richest_window(shown, window)]
        return Level(light, clipped, self.gamma, self.noise * scale)

    def level_for(self, scale: float, size: int) -> Level:
        return self.level(scale, max(min(max(_KERNELS_PER_WINDOW * size, _WINDOWS[0]), _WINDOWS[1]), 3 * size))

    def scales(self, largest: int) -> Iterator[tuple[float, int]]:
        """Coarse to fine, each scale and its limit on a kernel of at most `largest` pixels."""
        first = max(SMALLEST_KERNEL / largest, _SMALLEST_LEVEL / min(self.layers.shape[1:]))
        for depth in range(max(round(-math.log(first, ZOOM)), 0), -1, -1):
            yield ZOOM**-depth, max(round(largest * ZOOM**-depth), min(SMALLEST_KERNEL + 2, largest))


def with_room(kernel: Tensor, zoom: float, largest: int) -> Tensor:
    """The kernel at `zoom` times its scale, on a support that follows it with room to grow."""
    extent = zoom * shapes.extent(kernel)
    size = min(int(extent + 2 * max(_LEAST_ROOM, extent / 8)) | 1, max(largest - 1 | 1, 3))
    return shapes.rescaled(kernel, zoom, size)
