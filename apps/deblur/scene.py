"""A picture to restore, with what is known of its original."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchvip import imaging
from torchvip.imaging import filled

from .blurs import GivenBlur
from .errors import FileError
from .files.picture import Picture, from_samples
from .files.reading import read_pages
from .options import Options
from .plan import SAMPLE, Job

_HIDDEN = 0.02  # the opacity below which a pixel's colour is not to be trusted


@dataclass(frozen=True)
class Scene:
    """In the file's own encoding."""

    picture: Picture
    blurred: Tensor
    original: Tensor | None
    visible: Tensor | None


def load(job: Job, options: Options, blur: GivenBlur) -> list[Scene]:
    """One scene for each page."""
    pictures = [_sample()] if job.source is None else read_pages(job.source)
    try:
        references = [None] * len(pictures) if job.reference is None else read_pages(job.reference)
    except FileError as error:
        raise FileError(f"its reference {job.reference}: {error}") from None
    if len(references) != len(pictures):
        raise FileError(
            f"its reference {job.reference} has {len(references)} pages, but the picture has {len(pictures)}"
        )
    generator = torch.Generator().manual_seed(options.seed)
    scenes = []
    for picture, sharp in zip(pictures, references, strict=True):
        image = torch.from_numpy(picture.values)
        visible = _visible(picture)
        kernel = None if blur.is_psf else blur.for_picture(picture)  # refuses one that is too large, before any work
        image = image if visible is None else filled(image, visible)
        if options.restore:
            scenes.append(
                Scene(picture, image, None if sharp is None else _original(job, sharp, picture, visible), visible)
            )
        else:
            assert isinstance(kernel, Tensor)
            scenes.append(Scene(picture, _degraded(image, kernel, options, generator), image, visible))
    return scenes


def _degraded(image: Tensor, kernel: Tensor, options: Options, generator: torch.Generator) -> Tensor:
    assert options.noise is not None
    if options.gamma:  # as in a camera: the blur acts on light, and the noise is even in the stored values
        light = imaging.blur(image.relu() ** options.gamma, kernel, boundary=options.boundary)
        image = light.relu() ** (1 / options.gamma)
        kernel = torch.ones(1, 1)
    light = to_linear(image) if options.linear else image
    blurred = imaging.degrade(light, kernel, noise=options.noise, boundary=options.boundary, generator=generator)
    return from_linear(blurred) if options.linear else blurred


def _sample() -> Picture:
    from skimage import data

    return from_samples(getattr(data, SAMPLE)(), has_alpha=False)


def _visible(picture: Picture) -> Tensor | None:
    if picture.alpha is None and picture.blank is None:
        return None
    visible = np.ones(picture.values.shape[1:], bool)
    if picture.alpha is not None:
        visible &= picture.alpha > _HIDDEN * float(picture.alpha.max())
    if picture.blank is not None:
        visible &= ~picture.blank.any(0)
    return torch.from_numpy(visible) if visible.any() and not visible.all() else None


def _original(job: Job, sharp: Picture, picture: Picture, visible: Tensor | None) -> Tensor:
    if sharp.values.shape != picture.values.shape:
        shapes = ["{2} x {1} with {0} channels".format(*one.values.shape) for one in (sharp, picture)]
        raise FileError(f"its reference {job.reference} is {shapes[0]}, but the picture is {shapes[1]}")
    values = torch.from_numpy(sharp.values)
    if sharp.dtype == picture.dtype:  # one stored number means one brightness in both files
        span = picture.white - picture.black
        values = values * ((sharp.white - sharp.black) / span) + (sharp.black - picture.black) / span
    return values if visible is None else filled(values, visible)


def to_linear(image: Tensor) -> Tensor:
    """Undoes the sRGB curve. Both directions go on beyond [0, 1], so that noise survives the round trip."""
    return torch.stack([torch.where(c <= 0.04045, c / 12.92, ((c + 0.055) / 1.055) ** 2.4) for c in image])


def from_linear(image: Tensor) -> Tensor:
    return torch.stack([torch.where(c <= 0.0031308, c * 12.92, 1.055 * c ** (1 / 2.4) - 0.055) for c in image])


def with_hidden_colours(image: Tensor, scene: Scene) -> Tensor:
    stored = torch.from_numpy(scene.picture.values)
    return image if scene.visible is None else torch.where(scene.visible, image, stored)
