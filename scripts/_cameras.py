"""Simulated cameras: random blurs, and the flaws of real photographs."""

import io

import numpy as np
from PIL import Image
from scipy import ndimage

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


def random_kernel(rng: np.random.Generator, largest: int) -> np.ndarray:
    """No blur, a Gaussian, a disk, a straight streak or a shake, of odd sides up to `largest`."""
    kind, extent = rng.random(), largest * rng.uniform(0.15, 0.95)
    if kind < 0.03:
        return np.ones((1, 1))
    if kind < 0.42:
        widths = log_uniform(rng, 0.8, largest / 9) * np.exp(rng.normal(0, 0.3, 2) * (rng.random() < 0.4))
        angle, places = rng.uniform(0, np.pi), np.mgrid[: largest | 1, : largest | 1] - largest // 2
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
