"""Borders, bars and empty margins. They were added after the blur, so they meet the picture at a sharp edge."""

import itertools

import numpy as np
import torch
from torch import Tensor

from ..._linalg import median

_FLAT = 0.012  # the range of a bar's values after compression
_RINGING = 3  # rows beside a bar that compression may have spoilt
_ABRUPT = 0.5  # the first row has this share of the contrast that rows further in have with the bar
_LEAST_INSIDE = 16  # pixels along a side
_LEAST_EMPTY = 0.002  # of the picture


def inside_bars(picture: Tensor) -> tuple[slice, slice]:
    """The rows and columns of a picture (C, H, W) that lie within its bars of one colour."""
    views = picture, picture.flip(1), picture.mT, picture.mT.flip(1)
    widths = [_flat_rows(view) for view in views]
    sides = picture.shape[1:]
    if not any(widths) or min(sides[0] - widths[0] - widths[1], sides[1] - widths[2] - widths[3]) < _LEAST_INSIDE:
        return slice(None), slice(None)
    across = [slice(widths[2], sides[1] - widths[3])] * 2 + [slice(widths[0], sides[0] - widths[1])] * 2
    top, bottom, left, right = (
        _bar_width(view[..., span], width) for view, span, width in zip(views, across, widths, strict=True)
    )
    return slice(top, sides[0] - bottom), slice(left, sides[1] - right)


def _flat_rows(view: Tensor) -> int:
    colour = view[:, :1, :1]
    for start, stop in itertools.pairwise([0, 1, *range(64, view.shape[1], 64), view.shape[1]]):
        if (is_off := (view[:, start:stop] - colour).abs().amax((0, 2)) > _FLAT).any():
            return start + int(is_off.nonzero()[0])
    return view.shape[1]


def _bar_width(view: Tensor, flat: int) -> int:
    """Zero if the flat rows fade into the picture, as a plain ground does."""
    gaps = median((view[:, flat : flat + _LEAST_INSIDE] - view[:, :1, :1]).abs().amax(0))[:, 0]
    full = gaps[_RINGING + 1 :].median()
    first = int((gaps > full / 10).int().argmax())
    is_bar = (
        flat
        and full > 2 * _FLAT
        and first <= 2 * _RINGING + 1
        and gaps[first] > (1 + _ABRUPT) / 2 * gaps[first : first + 2 * _RINGING].max()
    )
    return flat + first if is_bar else 0


def outside_empty_corners(picture: Tensor) -> Tensor | None:
    """False on the exact zeros that turning or warping a picture leaves at its frame. None if there are none."""
    if min(picture.shape[1:]) < _LEAST_INSIDE or not any(
        (picture[:, row, column] == 0).all() for row in (0, -1) for column in (0, -1)
    ):
        return None
    from scipy import ndimage

    brightest = picture.abs().amax(0).cpu().numpy()
    labels = ndimage.label(brightest == 0)[0]
    is_empty = np.isin(labels, [label for label in labels[[0, 0, -1, -1], [0, -1, 0, -1]] if label])
    if not _LEAST_EMPTY < is_empty.mean() < 0.8:
        return None
    grown = [is_empty]
    for _ in range(6):
        grown.append(ndimage.binary_dilation(grown[-1]))
    near, far = (brightest[grown[i] & ~grown[i - 1]] for i in (2, 6))
    # In a dark scene, noise that was clipped at zero also makes such areas, but with ragged and dim rims.
    is_smooth = len(near) < 3 * sum(is_empty.shape)
    is_sharp = len(far) and np.median(near) > max((1 + _ABRUPT) / 2 * np.median(far), 2 * _FLAT)
    return torch.from_numpy(~grown[1]).to(picture.device) if is_smooth and is_sharp else None
