"""A file's pages as z-stacks: each channel and time point is deconvolved in three dimensions."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchvip import ConvergenceWarning, imaging

from .errors import FileError
from .files.picture import Layout, Picture
from .options import Options
from .scene import Scene

_AXIS_NAMES = {"T": "time points", "C": "channels"}
_WHITE_SHARE = 0.001  # of a projection's pixels


def restore_stack(
    scenes: list[Scene],
    psf: Tensor,
    options: Options,
    device: torch.device,
    progress: Callable[[float], object],
    notes: list[str],
) -> tuple[list[Scene], list[imaging.Restoration]]:
    """The scenes, in a type that holds the results, and one result for each. Assumptions go to `notes`."""
    first = scenes[0].picture
    stacks = _page_numbers(first.layout, len(scenes), len(psf), notes)
    bands = len(first.values)
    span = first.white - first.black
    images = [torch.empty_like(scene.blurred) for scene in scenes]
    results: dict[int, imaging.Restoration] = {}
    for i, (pages, band) in enumerate((pages, band) for pages in stacks for band in range(bands)):
        volume = torch.stack([scenes[page].blurred[band] for page in pages])
        for plane, page in zip(volume, pages, strict=True):
            _rescale(plane, scenes[page].picture, first)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the report has a column for it
            result = imaging.deblur_volume(
                volume.mul_(span).add_(first.black),
                psf,
                spacing=options.voxel or first.layout.spacing or (1, 1, 1),
                noise=None if options.noise is None else options.noise * span,
                offset=options.offset,
                strength=options.strength,
                device=device,
                callback=lambda done, i=i: progress((i + done) / (len(stacks) * bands)),  # type: ignore[misc]
                **({"max_iter": options.max_iter} if options.max_iter else {}),  # type: ignore[arg-type]
            )
        for plane, page in zip(result.image.sub_(first.black).div_(span), pages, strict=True):
            images[page][band] = _rescale(plane, first, scenes[page].picture)
            converged = result.converged and (band == 0 or results[page].converged)
            results[page] = replace(result, image=images[page], noise=result.noise / span, converged=converged)
    return _deep_enough(scenes, images, notes), [results[page] for page in range(len(scenes))]


def _rescale(plane: Tensor, source: Picture, target: Picture) -> Tensor:
    """In place, from one page's black and white to another's."""
    span = target.white - target.black
    return plane.mul_((source.white - source.black) / span).add_((source.black - target.black) / span)


def _page_numbers(layout: Layout, count: int, psf_depth: int, notes: list[str]) -> list[list[int]]:
    """The pages of each z-stack."""
    if not layout.axes:
        held = "it has one page" if count == 1 else "its pages are not one stack"
        raise FileError(f"the PSF has {psf_depth} planes, so it needs a z-stack, but {held}")
    unnamed = [i for i, letter in enumerate(layout.axes) if letter not in _AXIS_NAMES]
    if "Z" in layout.axes:
        axis = layout.axes.index("Z")
    elif len(layout.axes) == 1:
        axis = 0
        if not unnamed:
            notes.append(f"its {_AXIS_NAMES[layout.axes]} were taken as the planes of a z-stack")
    elif unnamed:
        axis = max(reversed(unnamed), key=layout.shape.__getitem__)
        notes.append(f"its axes have no names, and the one of length {layout.shape[axis]} was taken as depth")
    else:
        raise FileError(f"the PSF has {psf_depth} planes, but the file has time points and channels, and no depth")
    return np.moveaxis(np.arange(count).reshape(layout.shape), axis, -1).reshape(-1, layout.shape[axis]).tolist()


def _deep_enough(scenes: list[Scene], images: list[Tensor], notes: list[str]) -> list[Scene]:
    """Light that is gathered from many planes may outgrow the file's type."""
    if all(float(image.max()) <= scene.picture.top for image, scene in zip(images, scenes, strict=True)):
        return scenes
    notes.append(f"the result has 32-bit floats, since its peaks outgrow {scenes[0].picture.dtype}")
    return [replace(scene, picture=replace(scene.picture, dtype=np.dtype(np.float32), bits=32)) for scene in scenes]


def projections(scenes: list[Scene], results: list[imaging.Restoration]) -> tuple[Scene, imaging.Restoration]:
    """The maximum over all pages, to look at. Each picture has a white of its own, since restored peaks are higher."""
    originals = [scene.original for scene in scenes if scene.original is not None]
    scene = replace(
        scenes[0],
        blurred=_projection([scene.blurred for scene in scenes]),
        original=_projection(originals) if originals else None,
    )
    image = _projection([result.image for result in results])
    return scene, replace(results[0], image=image, kernel=results[0].kernel.amax(0))


def _projection(pages: list[Tensor]) -> Tensor:
    highest = pages[0].clone()
    for page in pages[1:]:
        torch.maximum(highest, page, out=highest)
    highest -= highest.min()
    return highest / max(float(np.quantile(highest.numpy(), 1 - _WHITE_SHARE)), 1e-12)
