"""A file's pages as photon counts. Each channel and time point is one z-stack, or one flat picture."""

import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvip import ConvergenceWarning, imaging

from .blurs import Fitted
from .errors import FileError
from .files.picture import Layout, Picture
from .options import Options
from .scene import Scene

_AXIS_NAMES = {"T": "time points", "C": "channels", "R": "units"}
_EXCLUDED = {
    "blank": "blank samples, which stay blank",
    "zero": "zeros around the specimen, which were taken for padding and stay zero",
    "hot": "hot pixels, which were left out",
    "saturated": "saturated samples, which count as lower bounds",
}


class Stack(NamedTuple):
    """What one call restores."""

    pages: list[int]
    band: int
    channel: int


class Counted(NamedTuple):
    scenes: list[Scene]
    results: list[imaging.Restoration]  # one for each scene
    stacks: list[Stack]
    notes: list[str]


def restore_counts(
    scenes: list[Scene], blur: Fitted, options: Options, device: torch.device, progress: Callable[[float], object]
) -> Counted:
    stacks, notes = _stacks(scenes, blur.channels[0])
    psfs = _psf_for_each(stacks, blur.channels)
    images = [torch.empty_like(scene.blurred) for scene in scenes]
    results: dict[int, imaging.Restoration] = {}
    excluded = Counter[str]()
    for i, (stack, psf) in enumerate(zip(stacks, psfs, strict=True)):
        result = _restored(scenes, stack, psf, options, device, lambda done, i=i: progress((i + done) / len(stacks)))
        excluded.update(result.excluded)
        for plane, page in zip(result.image, stack.pages, strict=True):
            like = scenes[page].picture
            span = like.white - like.black
            images[page][stack.band] = plane.sub_(like.black).div_(span)
            converged = result.converged and (stack.band == 0 or results[page].converged)
            kernel = result.kernel.amax(0)
            results[page] = replace(
                result, image=images[page], kernel=kernel, noise=result.noise / span, converged=converged
            )
    notes += [f"{count:,} {_EXCLUDED[kind]}" for kind, count in excluded.items()]
    return Counted(scenes, [results[page] for page in range(len(scenes))], stacks, notes)


def _restored(
    scenes: list[Scene],
    stack: Stack,
    psf: Tensor,
    options: Options,
    device: torch.device,
    progress: Callable[..., object],
) -> imaging.Restoration:
    """In the file's own numbers."""
    own = [scenes[page] for page in stack.pages]
    first = own[0].picture
    volume = torch.stack([scene.blurred[stack.band] for scene in own])
    for plane, scene in zip(volume, own, strict=True):
        _as_stored(plane, scene.picture)
    settings: dict[str, Any] = {"max_iter": options.max_iter} if options.max_iter else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the report has a column for it
        return imaging.deblur_volume(
            volume,
            psf.reshape(-1, *psf.shape[-2:]),
            spacing=options.voxel or first.layout.spacing or (1, 1, 1),
            noise=None if options.noise is None else options.noise * (first.white - first.black),
            offset=options.offset,
            strength=options.strength,
            mask=_mask(own, stack.band),
            device=device,
            callback=progress,
            **settings,
        )


def _as_stored(plane: Tensor, picture: Picture) -> None:
    """In place. A stored zero must be exactly zero again, to be known as padding."""
    is_zero = plane == float(np.float32(-picture.black / (picture.white - picture.black)))
    plane.mul_(picture.white - picture.black).add_(picture.black).masked_fill_(is_zero, 0)


def _mask(scenes: list[Scene], band: int) -> Tensor | None:
    if all(scene.visible is None and scene.picture.blank is None for scene in scenes):
        return None
    mask = torch.ones(len(scenes), *scenes[0].blurred.shape[1:], dtype=torch.bool)
    for plane, scene in zip(mask, scenes, strict=True):
        if scene.visible is not None:
            plane &= scene.visible
        if scene.picture.blank is not None:
            plane &= ~torch.from_numpy(scene.picture.blank[band])
    return mask


def _stacks(scenes: list[Scene], psf: Tensor) -> tuple[list[Stack], list[str]]:
    """With what had to be assumed."""
    layout = scenes[0].picture.layout
    notes: list[str] = []
    if psf.ndim == 2:
        groups = [[page] for page in (layout.pages().ravel().tolist() if layout.axes else range(len(scenes)))]
        other_axes = layout.axes
        other_shape = layout.shape
    elif not layout.axes.strip("R"):
        held = "it has one page" if len(scenes) == 1 else "its pages are not one stack"
        raise FileError(f"the PSF has {len(psf)} planes, so it needs a z-stack, but {held}")
    else:
        axis, notes = _depth_axis(layout, len(psf))
        groups = np.moveaxis(layout.pages(), axis, -1).reshape(-1, layout.shape[axis]).tolist()
        other_axes = layout.axes[:axis] + layout.axes[axis + 1 :]
        other_shape = layout.shape[:axis] + layout.shape[axis + 1 :]
    channels = [0] * len(groups)
    if "C" in other_axes:
        channels = np.indices(other_shape)[other_axes.index("C")].ravel().tolist()
    stacks = []
    for pages, channel in zip(groups, channels, strict=True):
        bands = len(scenes[pages[0]].blurred)
        stacks += [Stack(pages, band, channel * bands + band) for band in range(bands)]
    return stacks, notes


def _depth_axis(layout: Layout, psf_depth: int) -> tuple[int, list[str]]:
    unnamed = [i for i, letter in enumerate(layout.axes) if letter not in _AXIS_NAMES]
    if "Z" in layout.axes:
        return layout.axes.index("Z"), []
    if len(layout.axes) == 1:
        return 0, [] if unnamed else [f"its {_AXIS_NAMES[layout.axes]} were taken as the planes of a z-stack"]
    if unnamed:
        axis = max(reversed(unnamed), key=layout.shape.__getitem__)
        return axis, [f"its axes have no names, and the one of length {layout.shape[axis]} was taken as depth"]
    raise FileError(f"the PSF has {psf_depth} planes, but the file has time points and channels, and no depth")


def _psf_for_each(stacks: list[Stack], psfs: list[Tensor]) -> list[Tensor]:
    channels = 1 + max(stack.channel for stack in stacks)
    if len(psfs) not in (1, channels):
        raise FileError(f"the PSF file has {len(psfs)} channels, but the picture has {channels}")
    return [psfs[stack.channel % len(psfs)] for stack in stacks]
