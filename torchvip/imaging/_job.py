"""One picture's way through `deblur`: set its margins aside, and restore it with a known or an estimated blur."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ._known import KnownBlurRestorer
from ._model import filled, inside_bars, outside_empty_corners
from ._restoration import Restoration
from ._solves import Report
from ._unknown import restore_blindly
from ._varying import VaryingBlur


@dataclass(frozen=True)
class Job:
    """The checked options of one call."""

    restorer: KnownBlurRestorer
    kernel_size: int | None
    force: bool

    def run(
        self, picture: Tensor, blur: Tensor | VaryingBlur | None, mask: Tensor | None, report: Report
    ) -> Restoration:
        if mask is not None:
            picture = filled(picture, mask)
        if self.restorer.boundary == "periodic":
            return self._without_margins(picture, blur, mask, report)
        inside = _window_for(picture, blur)
        part = picture[:, *inside]
        seen = outside_empty_corners(part)
        if seen is None and part.shape == picture.shape:
            return self._without_margins(picture, blur, mask, report)
        visible = None if mask is None else mask[inside]
        if seen is not None:
            part = filled(part, seen)
            visible = seen if visible is None else seen & visible
        result = self._without_margins(part, blur, visible, report)
        image = picture.clamp(0, 1)
        image[:, *inside] = result.image if seen is None else torch.where(seen, result.image, image[:, *inside])
        return replace(result, image=image)

    def _without_margins(
        self, picture: Tensor, blur: Tensor | VaryingBlur | None, mask: Tensor | None, report: Report
    ) -> Restoration:
        if blur is None:
            return restore_blindly(self.restorer, picture, mask, self.kernel_size, self.force, report)
        if isinstance(blur, VaryingBlur):
            return self.restorer.with_varying_blur(picture, blur, mask, report)
        return self.restorer.with_kernels(picture, blur[None, None], mask, report)


def _window_for(picture: Tensor, blur: Tensor | VaryingBlur | None) -> tuple[slice, slice]:
    """The picture inside any bars of one colour, unless the blur needs all of it."""
    inside = inside_bars(picture)
    sides = picture[:, *inside].shape[1:]
    if isinstance(blur, VaryingBlur):
        needs_all = tuple(blur.shape) == picture.shape[1:]
    else:
        needs_all = blur is not None and any(reach > side for reach, side in zip(blur.shape, sides, strict=True))
    return (slice(None), slice(None)) if needs_all else inside
