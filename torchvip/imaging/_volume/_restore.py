"""Restores photon counts, of a stack or of a flat picture: the camera, the samples and the tiles."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._model import even_tiles
from .._restoration import Restoration
from .._solves import Report, Solver, merged, share_of
from ._camera import measured_camera
from ._convolution import canvas_shape, reach_of
from ._correlation import noise_excess
from ._samples import Kind, counted, kinds_of, measurements, with_guesses, with_rims
from ._tile import VolumeTask, restored_tile

_CANVAS_VOXELS = 10_000_000  # a solve holds about twenty arrays of this size
_MARGIN_LIGHT = 0.75  # of the PSF, within a tile's margin: the open boundary accounts for the rest
_LEAST_MARGIN = 8


@dataclass(frozen=True)
class PhotonRestorer:
    """The checked options of one call."""

    spacing: Sequence[float]
    noise: float | None
    offset: float | None
    strength: float
    solver: Solver
    tile: int | None
    device: torch.device

    def run(self, volume: Tensor, psf: Tensor, mask: Tensor | None, report: Report | None) -> Restoration:
        kinds = kinds_of(volume, psf, mask, self.noise, self.offset)
        sample = measurements(volume, kinds)
        camera = measured_camera(sample, self.noise, self.offset, noise_excess(sample, psf))
        light = sample - camera.offset
        unit = max(float(light.nan_to_num().max()), camera.deviation(0))
        task = VolumeTask(psf.to(self.device), camera.in_units_of(unit), self.spacing, self.strength, self.solver)

        margin = max(*(reach_of(psf, axis, _MARGIN_LIGHT) for axis in (1, 2)), _LEAST_MARGIN)
        parts = even_tiles(volume.shape[1:], self.tile or _tile_side(volume.shape, psf, margin), margin)
        image = torch.zeros_like(volume)
        runs = []
        for i, part in enumerate(parts):
            own_kinds = with_rims(part.cut(kinds).to(self.device))
            own_light = with_guesses((part.cut(volume).to(self.device) - camera.offset) / unit, own_kinds)
            scene, run = restored_tile(task, own_light, own_kinds, share_of(report, i, len(parts)))
            part.add_to(image, scene)
            runs.append(run)
        image.mul_(unit).add_(camera.offset)
        for plane, given, own in zip(image, volume, kinds, strict=True):
            torch.where((own == Kind.ZERO) | ~given.isfinite(), given, plane, out=plane)
        run = merged(runs)
        noise = camera.deviation(float(light.nanmean()))
        result = Restoration(image, psf, noise, run.converged, run.iterations, history=run.history)
        return replace(result, excluded=counted(kinds))


def _tile_side(shape: Sequence[int], psf: Tensor, margin: int) -> int:
    """That of the fewest tiles whose canvases fit, or of tiles that are mostly margin if the PSF allows no others."""
    depth, *sides = shape
    for count in itertools.count(1):
        side = math.ceil(max(sides) / count)
        read = [min(side + 3 * margin, length) for length in sides]
        if side <= 4 * margin or math.prod(canvas_shape([depth, *read], psf)) <= _CANVAS_VOXELS:
            break
    return side
