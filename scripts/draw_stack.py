"""Draws the manual's picture of a simulated z-stack: as recorded, as restored, and as it truly is."""

import argparse
from pathlib import Path

import numpy as np
from _benchmarks import stacks
from matplotlib.figure import Figure

from torchvip import imaging

VOXEL = (0.2, 0.1, 0.1)  # microns
SHAPE = (32, 160, 160)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path, default=Path("docs/photons.jpg"))
    options = parser.parse_args()
    psf = imaging.kernels.widefield(1.4, 0.52, 1.515, VOXEL).numpy()
    channels = [stacks.recorded(kind, SHAPE, psf, photons=1000) for kind in ("filaments", "bodies")]
    columns = {
        "recorded": [channel.counts for channel in channels],
        "restored": [imaging.deblur_volume(channel.counts, psf, spacing=VOXEL).image for channel in channels],
        "true": [channel.truth for channel in channels],
    }
    stretch = VOXEL[0] / VOXEL[2]
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    axes = figure.subplots(2, 3, height_ratios=[SHAPE[1], stretch * SHAPE[0]])
    for (title, volumes), (upper, lower) in zip(columns.items(), axes.T, strict=True):
        green, magenta = (_scaled(volume) for volume in volumes)
        colours = np.stack([0.7 * magenta, green, 0.7 * magenta], -1)
        upper.imshow(colours[SHAPE[0] // 2])
        lower.imshow(colours[:, SHAPE[1] // 2], aspect=stretch)
        upper.set_title(title)
        upper.set_axis_off()
        lower.set_axis_off()
    figure.savefig(options.file, dpi=110)


def _scaled(volume: np.ndarray) -> np.ndarray:
    light = volume - stacks.OFFSET
    return (light / np.quantile(light, 0.999)).clip(0, 1)


if __name__ == "__main__":
    main()
