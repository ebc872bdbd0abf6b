"""Pictures and blurs as people look at them."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvip import imaging

_MOSAIC = 5  # kernels along a side
_GRID_LINE = 0.2


class Inset(NamedTuple):
    """A small map beside the pictures, with values from 0 to 1."""

    caption: str
    values: Tensor


def viewable(image: Tensor, is_cmyk: bool) -> Tensor:
    """A picture (C, H, W) as RGB, (H, W, 3)."""
    image = image.clamp(0, 1)
    if is_cmyk:
        image = (1 - image[:3]) * (1 - image[3])
    return (image if len(image) == 3 else image.mean(0).expand(3, -1, -1)).permute(1, 2, 0)


def insets_of(result: imaging.Restoration, is_estimated: bool) -> list[Inset]:
    """The kernel, or the kernels over the frame, and then the parts that were restored, unless all were."""
    name = "estimated kernel" if is_estimated else "kernel"
    height, width = result.kernel.shape
    insets = [Inset(f"{name}\n{width} x {height}", result.kernel / result.kernel.max())]
    if result.blur and result.blur.kernels.shape[:2] != (1, 1):
        insets = [Inset(f"{name}s over the frame", _mosaic(result.blur.kernels))]
    if result.blur and result.blur.weight is not None:
        insets.append(Inset("restored parts, bright", result.blur.weight))
    return [Inset(caption, values.float().cpu()) for caption, values in insets]


def _mosaic(kernels: Tensor) -> Tensor:
    for axis in (0, 1):
        count = kernels.shape[axis]
        chosen = torch.linspace(0, count - 1, min(count, _MOSAIC)).round().long()
        kernels = kernels.index_select(axis, chosen.to(kernels.device))
    cells = pad(kernels / kernels.amax((2, 3), keepdim=True), (0, 1, 0, 1), value=_GRID_LINE)
    return cells.permute(0, 2, 1, 3).flatten(2).flatten(0, 1)[:-1, :-1]
