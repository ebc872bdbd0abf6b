"""Sample photographs and kernels for the scripts."""

import itertools
from pathlib import Path

import numpy as np
import torch
from skimage import color, data
from torch import Tensor
from torchvision.transforms.v2 import functional as transforms

from torchvip import imaging


def photograph(name: str, *, grey: bool = False, size: int | None = None, zoom: float = 1.0) -> Tensor:
    """One of scikit-image's photographs as (C, H, W), zoomed and then cut to a central square."""
    pixels = (data.stereo_motorcycle()[0] if name == "motorcycle" else getattr(data, name)()) / 255
    pixels = color.rgb2gray(pixels) if grey and pixels.ndim == 3 else pixels
    image = torch.from_numpy(np.atleast_3d(pixels)).float().permute(2, 0, 1)
    if zoom != 1:
        shape = [round(zoom * side) for side in image.shape[1:]]
        image = transforms.resize(image, shape, transforms.InterpolationMode.BICUBIC).clamp(0, 1)
    return (image if size is None else transforms.center_crop(image, [size])).contiguous()


def folder_pictures(folder: Path) -> list[Tensor]:
    from torchvip_deblur.files.kinds import is_picture
    from torchvip_deblur.files.reading import read_pages

    paths = filter(is_picture, sorted(folder.iterdir()))
    return [torch.from_numpy(page.values) for path in paths for page in read_pages(path)]


def shake(seed: int, size: int = 19) -> Tensor:
    """A kernel like camera shake: the path of a point whose velocity drifts at random."""
    random = np.random.default_rng(seed)
    path = np.cumsum(np.cumsum(random.normal(size=(400, 2)), 0) + 3 * random.normal(size=2), 0)
    path -= path.mean(0)
    path *= (size // 2 - 1) / abs(path).max()
    visits = np.histogram2d(path[:, 0], path[:, 1], bins=size, range=[[-size / 2, size / 2]] * 2)[0]
    return imaging.blur(torch.from_numpy(visits / len(path)).float(), imaging.kernels.gaussian(0.5)).relu()


def degraded(image: Tensor, kernel: Tensor, noise: float, boundary: str = "periodic", seed: int = 0) -> Tensor:
    return imaging.degrade(image, kernel, noise=noise, boundary=boundary, generator=torch.Generator().manual_seed(seed))


def aligned(image: Tensor, sharp: Tensor, reach: int = 12) -> tuple[Tensor, Tensor]:
    """Both pictures (C, H, W) without a rim, and the first at the whole shift at which it matches best."""
    sharp = sharp[:, reach:-reach, reach:-reach]
    places = itertools.product(range(2 * reach + 1), repeat=2)
    views = (image[:, top : top + sharp.shape[1], left : left + sharp.shape[2]] for top, left in places)
    return min(views, key=lambda view: float((view - sharp).square().sum())), sharp
