"""Draws data/chart.png, a picture on which lost resolution and ringing are easy to see."""

import argparse
from pathlib import Path

import numpy as np
from PIL import Image


def chart(size: int = 384, oversampling: int = 3) -> np.ndarray:
    y, x = 2 * (np.mgrid[: size * oversampling, : size * oversampling] + 0.5) / (size * oversampling)
    left, top, u, v = x < 1, y < 1, x % 1, y % 1
    spokes = np.where(np.hypot(u - 0.5, v - 0.5) < 0.45, np.sin(18 * np.arctan2(v - 0.5, u - 0.5)) > 0, 0.5)
    bars = 0.5 + np.sign(np.sin(20 * u + 70 * u**2)) * (1 - np.floor(4 * v) / 4) / 2
    column, row = np.floor(6 * u), np.floor(6 * v)
    dots = np.where(np.hypot(6 * u % 1 - 0.5, 6 * v % 1 - 0.5) < 0.04 + 0.06 * column, row % 2, u)
    grey = np.where(top, np.where(left, spokes, bars), dots)[..., None]
    colours = 0.5 + 0.5 * np.cos((column + 2.3 * row)[..., None] + 2 * np.pi / 3 * np.arange(3))
    image = 0.1 + 0.8 * np.where((~top & ~left)[..., None], colours, grey)
    return (255 * image.reshape(size, oversampling, size, oversampling, 3).mean((1, 3))).round().astype(np.uint8)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", type=Path, default=Path(__file__).parents[1] / "data" / "chart.png")
    Image.fromarray(chart()).save(parser.parse_args().path, optimize=True)
