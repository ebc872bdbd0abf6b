"""Replaces hidden pixels, so that their colours cannot reach the visible ones."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate


def filled(image: Tensor, visible: Tensor) -> Tensor:
    """(C, H, W) with hidden pixels continued smoothly from the visible ones, by the pull-push pyramid."""
    known = torch.where(visible, image, 0)
    return torch.where(visible, image, _pull_push(known[None], visible[None, None].to(image.dtype))[0])


def _pull_push(weighted: Tensor, weight: Tensor) -> Tensor:
    if max(weighted.shape[-2:]) == 1:
        return weighted / weight.clamp_min(1e-12)
    window = [min(side, 2) for side in weighted.shape[-2:]]
    coarse = _pull_push(*(avg_pool2d(part, window, ceil_mode=True) for part in (weighted, weight)))
    return weighted + (1 - weight) * interpolate(coarse, size=weighted.shape[-2:], mode="bilinear")


def spans_of(mask: Tensor) -> list[range]:
    """The rows and the columns of the least box that holds all true entries of a mask (H, W). It must have some."""
    ends = (mask.any(1 - axis).nonzero()[[0, -1], 0].tolist() for axis in (0, 1))
    return [range(first, last + 1) for first, last in ends]
