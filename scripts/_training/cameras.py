"""Simulated cameras: random blurs, and the flaws of real photographs."""

import io
import math

import numpy as np
import torch
from PIL import Image
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample

from torchvip.imaging import kernels


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def shake(rng: np.random.Generator, extent: float) -> np.ndarray:
    """The trace of a hand's tremor, `extent` pixels across."""
    speed = ndimage.gaussian_filter1d(rng.normal(size=(400, 2)), log_uniform(rng, 10, 80), axis=0)
    path = (speed + rng.uniform(0, 1) * speed.std() * rng.normal(size=2)).cumsum(0)
    path = (path - path.mean(0)) * extent / np.ptp(path, axis=0).max()
    reach = int(np.abs(path).max()) + 2
    cells, parts = np.divmod(path + reach, 1)
    kernel = np.zeros((2 * reach + 1,) * 2)
    for corner in np.ndindex(2, 2):
        np.add.at(kernel, tuple((cells + corner).astype(int).T), np.where(corner, parts, 1 - parts).prod(1))
    kernel = ndimage.gaussian_filter(kernel, rng.uniform(0.1, 0.7))
    return kernel / kernel.sum()


def camera_path(rng: np.random.Generator, extent: float, roll: float, moments: int = 64) -> np.ndarray:
    """Shifts (moments, 2) that span `extent` pixels, and in a third column angles that span `roll` radians."""
    speed = ndimage.gaussian_filter1d(rng.normal(size=(moments, 3)), moments * log_uniform(rng, 0.05, 0.2), axis=0)
    path = (speed + rng.uniform(0, 1) * speed.std() * rng.normal(size=3)).cumsum(0)
    spans = np.ptp(path, axis=0)
    return (path - path.mean(0)) * np.array([extent, extent, roll]) / [spans[:2].max(), spans[:2].max(), spans[2]]


def along_path(light: Tensor, path: np.ndarray) -> Tensor:
    """The mean of a scene (C, H, W) over the poses of a `camera_path`, which turn it about its centre."""
    height, width = light.shape[1:]
    total = torch.zeros_like(light)
    for down, across, angle in path.tolist():
        cosine = math.cos(angle)
        sine = math.sin(angle)
        rows = [
            [cosine, -sine * height / width, -2 * across / width],
            [sine * width / height, cosine, -2 * down / height],
        ]
        grid = affine_grid(light.new_tensor([rows]), [1, *light.shape], align_corners=False)
        total += grid_sample(light[None], grid, padding_mode="reflection", align_corners=False)[0]
    return total / len(path)


def random_kernel(rng: np.random.Generator, largest: int) -> np.ndarray:
    """No blur, a Gaussian, a disk, a straight streak or a shake, of odd sides up to `largest`."""
    kind = rng.random()
    extent = largest * rng.uniform(0.15, 0.95)
    if kind < 0.03:
        return np.ones((1, 1))
    if kind < 0.42:
        widths = log_uniform(rng, 0.8, largest / 9) * np.exp(rng.normal(0, 0.3, 2) * (rng.random() < 0.4))
        angle = rng.uniform(0, np.pi)
        places = np.mgrid[: largest | 1, : largest | 1] - largest // 2
        turned = np.tensordot([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]], places, 1)
        kernel = np.exp(-np.square(turned / widths[:, None, None]).sum(0) / 2)
        largest = min(largest, 2 * int(4 * widths.max() + 0.5) + 1)
    elif kind < 0.5:
        kernel = kernels.disk(max(extent / 4, 1)).numpy()
    elif kind < 0.6:
        kernel = kernels.motion(extent, rng.uniform(0, 180)).numpy()
    else:
        kernel = shake(rng, extent)
    cut = max(len(kernel) - largest + 1, 0) // 2
    kernel = kernel[cut : len(kernel) - cut, cut : len(kernel) - cut]
    return kernel / kernel.sum()


def misjudged(rng: np.random.Generator, kernel: np.ndarray) -> np.ndarray:
    """The kernel as an estimate might have it: uneven, a little too soft or too sharp, without its faintest parts."""
    error = rng.uniform(0.05, 0.3)
    bumps = ndimage.gaussian_filter(rng.normal(size=kernel.shape), rng.uniform(0.5, 2))
    guess = kernel + rng.uniform(-1, 1.5) * error * (ndimage.gaussian_filter(kernel, 0.8) - kernel)
    guess = guess * np.exp(error * bumps / (bumps.std() + 1e-3))
    guess = (guess - rng.uniform(0, 0.1) * error * guess.max()).clip(0)
    return guess / guess.sum()


def wrong_kernel(rng: np.random.Generator, kernel: np.ndarray, severity: float) -> np.ndarray:
    """The kernel as a search might leave it. With `severity` 0.1 it is nearly right, and with 1 it may be useless."""
    side = len(kernel)
    places = np.mgrid[:side, :side] - side // 2
    guess = misjudged(rng, kernel)
    if rng.random() < 0.6:  # bent, turned or of another length
        bends = ndimage.gaussian_filter(rng.normal(size=places.shape), (0, side / 6, side / 6))
        moved = places + np.tensordot(rng.normal(0, 0.25 * severity, (2, 2)), places, 1)
        moved += rng.uniform(0, 0.06) * severity * side * bends / bends.std()
        guess = ndimage.map_coordinates(guess, moved + side // 2, order=1)
    if rng.random() < 0.4:  # one end is missed
        along = np.tensordot(rng.normal(0, 12 * severity / side, 2), places, 1)
        guess = guess / (1 + np.exp(2 * along - 2))
    if rng.random() < 0.7:  # thick, as a coarser level leaves it
        guess = ndimage.gaussian_filter(guess, 0.3 + rng.uniform(0, 1.5) * severity)
    guess = guess / (guess.sum() + 1e-12)
    if rng.random() < 0.3 or not guess.any():  # drawn towards no blur
        spot = np.exp(-np.square(places / rng.uniform(0.5, 1.5)).sum(0) / 2)
        guess = guess + log_uniform(rng, 0.1, 5) * severity**2 * spot / spot.sum()
    if rng.random() < 0.4:  # haze
        haze = ndimage.gaussian_filter(guess, 3) * ndimage.gaussian_filter(rng.normal(size=kernel.shape), 0.8).clip(0)
        guess = guess + rng.uniform(0, 0.4) * severity * haze / (haze.sum() + 1e-12)
    return guess / guess.sum()


def region(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """The outline of a subject, or of its ground: one inside and zero outside."""
    field = ndimage.zoom(rng.normal(size=rng.integers(3, 6, 2)), 8, order=3)
    field = np.asarray(Image.fromarray(field.astype(np.float32)).resize((shape[1], shape[0]), Image.Resampling.BICUBIC))
    inside = field > np.quantile(field, rng.uniform(0.15, 0.85))
    return ndimage.gaussian_filter(inside.astype(np.float32), 0.7)


def with_lamps(rng: np.random.Generator, light: np.ndarray, count: int) -> np.ndarray:
    """A scene (H, W, 3) in light, with small sources far brighter than white."""
    field = np.zeros(light.shape[:2])
    field[tuple(rng.integers(light.shape[:2], size=(count, 2)).T)] = [log_uniform(rng, 4, 80) for _ in range(count)]
    glow = ndimage.gaussian_filter(field, rng.uniform(0.7, 2), mode="wrap")
    return light * rng.uniform(0.3, 1) + glow[..., None] * rng.uniform(0.6, 1, 3)


def compressed(picture: np.ndarray, quality: int) -> np.ndarray:
    """A picture (H, W, 3) after JPEG."""
    Image.fromarray((picture.clip(0, 1) * 255).round().astype(np.uint8)).save(
        file := io.BytesIO(), "JPEG", quality=quality
    )
    return np.asarray(Image.open(file)) / 255
