"""Draws data/chart.png, a picture on which lost resolution and ringing are easy to see."""

import argparse
from pathlib import Path

import numpy as np
from PIL import Image


def spokes(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Siemens's star. Here and below, u runs across a quarter of the chart and v down it, from 0 to 1."""
    is_inside = np.hypot(u - 0.5, v - 0.5) < 0.45
    return np.where(is_inside, np.sin(18 * np.arctan2(v - 0.5, u - 0.5)) > 0, 0.5)


def bars(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Finer to the right, and fainter downwards."""
    contrast = 1 - np.floor(4 * v) / 4
    return 0.5 + np.sign(np.sin(20 * u + 70 * u**2)) * contrast / 2


def dots(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Black and white ones of six sizes, on a ramp."""
    radius = 0.04 + 0.06 * np.floor(6 * u)
    is_inside = np.hypot(6 * u % 1 - 0.5, 6 * v % 1 - 0.5) < radius
    return np.where(is_inside, np.floor(6 * v) % 2, u)


def colours(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Squares of equal brightness."""
    hue = np.floor(6 * u) + 2.3 * np.floor(6 * v)
    return 0.5 + 0.5 * np.cos(hue[..., None] + 2 * np.pi / 3 * np.arange(3))


def chart(size: int = 384, oversampling: int = 3) -> np.ndarray:
    y, x = 2 * (np.mgrid[: size * oversampling, : size * oversampling] + 0.5) / (size * oversampling)
    u = x % 1
    v = y % 1
    grey = np.where(y < 1, np.where(x < 1, spokes(u, v), bars(u, v)), dots(u, v))
    is_coloured = (y >= 1) & (x >= 1)
    image = 0.1 + 0.8 * np.where(is_coloured[..., None], colours(u, v), grey[..., None])
    return (255 * image.reshape(size, oversampling, size, oversampling, 3).mean((1, 3))).round().astype(np.uint8)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", type=Path, default=Path(__file__).parents[1] / "data" / "chart.png")
    Image.fromarray(chart()).save(parser.parse_args().path, optimize=True)
