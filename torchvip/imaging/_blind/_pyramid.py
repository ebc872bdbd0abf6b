"""A photograph at any scale, and the windows and patches of it that hold the most detail."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from .._blur import fast_size
from .._model import WHITE, ToneCurve
from .._varying import kernel_in
from . import shapes
from ._spectrum import Cepstrum
from ._trials import TOE, Level

ZOOM = 2**0.5  # from one level to the next
SMALLEST_KERNEL = 5  # pixels: less is no blur
_SMALLEST_LEVEL = 44  # pixels along a side: less has too few edges
_WINDOWS = (192, 352)  # the least and the most pixels along a side that a level looks at
_KERNELS_PER_WINDOW = 8
_EVEN_WINDOW = 256  # pixels along a side, within which one kernel stands for a varying blur
_CEPSTRUM_SCALES = (1, 0.5, 0.25)
_SMALLEST_CEPSTRUM = 80  # pixels along a side
_MOSTLY_WHITE = 0.3  # a picture with more white than this is a page, whose paper is no brighter than white
_LEAST_ROOM = 5  # pixels by which a kernel can grow on each side, at one level

_LEAST_CANVAS = 96  # pixels along a side
_KERNELS_PER_CANVAS = 3.3  # along a side: with fewer, too little of a patch lies clear of its rim
_LEAST_ENERGY = 0.03  # of the best patch's: an emptier one holds only noise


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


def cepstra_of(pyramid: Pyramid) -> dict[float, Cepstrum]:
    """By scale. A blur shows best where it is 10 to 25 pixels long."""
    shorter_side = min(pyramid.layers.shape[1:])
    scales = [scale for scale in _CEPSTRUM_SCALES if scale == 1 or scale * shorter_side >= _SMALLEST_CEPSTRUM]
    return {scale: pyramid.level(scale, _WINDOWS[1]).cepstrum for scale in scales}


def with_room(kernel: Tensor, zoom: float, largest: int) -> Tensor:
    """The kernel at `zoom` times its scale, on a support that follows it with room to grow."""
    extent = zoom * shapes.extent(kernel)
    size = min(int(extent + 2 * max(_LEAST_ROOM, extent / 8)) | 1, max(largest - 1 | 1, 3))
    return shapes.rescaled(kernel, zoom, size)


def richest_window(picture: Tensor, side: int) -> tuple[slice, slice]:
    """The window with the most edges in all directions, as a thumbnail shows them."""
    sides = picture.shape[1:]
    if max(sides) <= side or min(sides) < 8:
        return slice(None), slice(None)
    stride = max(max(sides) // 1024, 1)
    grey = picture[:, ::stride, ::stride].mean(0, keepdim=True)
    grey = avg_pool2d(grey, [max(min(4, length // 2), 1) for length in grey.shape[1:]])
    unclipped = (grey < WHITE * grey.max())[:, 1:, 1:]
    down = grey.diff(dim=1)[:, :, 1:] * unclipped
    across = grey.diff(dim=2)[:, 1:] * unclipped
    cells = [min(max(side // (4 * stride), 1), length) for length in down.shape[1:]]
    steps = [max(cell // 8, 1) for cell in cells]
    a, b, c = (avg_pool2d(part, cells, steps)[0] for part in (down * down, across * across, down * across))
    corner = divmod(int((a * b - c * c).argmax()), a.shape[1])
    top, left = (max(min(i * step * 4 * stride, n - side), 0) for i, step, n in zip(corner, steps, sides, strict=True))
    return slice(top, top + side), slice(left, left + side)


def even_part(picture: Tensor, kernels: Tensor) -> tuple[tuple[slice, slice], Tensor]:
    """For a grid of kernels, a detailed window that has about one kernel, and that kernel."""
    if kernels.shape[:2] == (1, 1):
        return (slice(None), slice(None)), kernels[0, 0]
    window = richest_window(picture, max(_EVEN_WINDOW, 4 * max(kernels.shape[2:])))
    return window, kernel_in(kernels, window, picture.shape[1:])


class Patches(NamedTuple):
    level: Level
    places: Tensor  # (N, 2): the row and column of each patch's centre of detail


def patches_of(pyramid: Pyramid, scale: float, kernel_side: int, pixels: int) -> Patches:
    """Patches whose canvases hold about so many pixels."""
    layers = pyramid.reduced(scale)
    canvas = fast_size(max(_LEAST_CANVAS, round(_KERNELS_PER_CANVAS * kernel_side)))
    sides = [min(canvas - kernel_side, side) for side in layers.shape[1:]]
    detail = _detail(layers, pyramid.gamma)
    strides = [max(side // 4, 1) for side in sides]
    scores = avg_pool2d(detail[None], sides, strides)[0].cpu()
    zones = _zone_counts(layers.shape[1:], sides, pixels / canvas**2)
    energies = avg_pool2d(detail[None].square(), sides, strides)[0].cpu()
    windows = []
    for row, column in _best_of_each_zone(scores, zones):
        if energies[row, column] < _LEAST_ENERGY * energies.flatten()[scores.argmax()]:
            continue
        top = row * strides[0]
        left = column * strides[1]
        windows.append((slice(top, top + sides[0]), slice(left, left + sides[1])))
    light, clipped = torch.stack([layers[:, *window] for window in windows], 1)
    places = torch.stack([_centre_of_detail(detail, window) for window in windows])
    return Patches(Level(light, clipped, pyramid.gamma, pyramid.noise * scale), places)


def _detail(layers: Tensor, gamma: float) -> Tensor:
    """The size of the slopes, where the picture is not clipped."""
    shown = ToneCurve(gamma, TOE).values(layers[0])
    down = shown.diff(dim=0, append=shown[-1:])
    across = shown.diff(dim=1, append=shown[:, -1:])
    return torch.hypot(down, across) * (1 - layers[1]) + 1e-6


def _zone_counts(shape: torch.Size, sides: list[int], most: float) -> list[int]:
    counts = [length / side for length, side in zip(shape, sides, strict=True)]
    shrink = min(math.sqrt(most / math.prod(counts)), 1.2)  # a little overlap makes use of the patches' rims
    return [max(round(count * shrink), 1) for count in counts]


def _best_of_each_zone(scores: Tensor, zones: list[int]) -> list[tuple[int, int]]:
    best = []
    for rows in torch.arange(scores.shape[0], device="cpu").tensor_split(min(zones[0], scores.shape[0])):
        for columns in torch.arange(scores.shape[1], device="cpu").tensor_split(min(zones[1], scores.shape[1])):
            row, column = divmod(int(scores[rows[:, None], columns].argmax()), len(columns))
            best.append((int(rows[row]), int(columns[column])))
    return best


def _centre_of_detail(detail: Tensor, window: tuple[slice, slice]) -> Tensor:
    energy = detail[window].square()
    rows, columns = (torch.arange(part.start, part.stop, dtype=detail.dtype, device=detail.device) for part in window)
    return torch.stack([energy.sum(1) @ rows, energy.sum(0) @ columns]) / energy.sum()
