"""Hot and dead pixels. They come after the blur, so they are sharper than any scene could be."""

import functools

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core import is_out_of_memory
from ..._linalg import median
from .._blur import fast_size, filtered, gradient_power, power, transfer_function
from ._misfit import continued

_SHARPEST_KERNEL = 0.3  # with a higher peak, a star would look like a hot pixel
_LEAST_SURPRISE = 5.5  # deviations: noise alone gets there in one pixel of 26 million
_OVER_NEIGHBOURS = 7.0  # times the median prediction error around, which edges and photon noise raise
_WEIGHT = 4.0  # of the squared gradient, times hardness^2: loose enough for strong edges
_BAND = 1024  # rows at a time


def without_stuck_pixels(picture: Tensor, kernel: Tensor, noise: float, contrast: float) -> Tensor | None:
    """The picture (C, H, W), with what their neighbours predict in place of stuck pixels. None if it has none."""
    if kernel.max() > _SHARPEST_KERNEL or min(picture.shape[1:]) < 8:
        return None
    repaired = None
    margin = max(kernel.shape)
    for top in range(0, picture.shape[1], _BAND):
        first = max(top - margin, 0)
        band = picture[:, first : top + _BAND + margin]
        try:
            errors = _errors(band.to(kernel.device), kernel, noise, contrast)
        except RuntimeError as error:
            if not is_out_of_memory(error):
                raise
            errors = _errors(band.cpu(), kernel.cpu(), noise, contrast)
        errors = errors[:, top - first :][:, :_BAND]
        if errors.any():
            repaired = picture.clone() if repaired is None else repaired
            repaired[:, top : top + _BAND] -= errors.to(picture.device)
    return repaired


def _errors(band: Tensor, kernel: Tensor, noise: float, contrast: float) -> Tensor:
    """Under a Gaussian prior, a filter gives each pixel's distance from what all the others predict."""
    shape = [fast_size(side + reach) for side, reach in zip(band.shape[1:], kernel.shape, strict=True)]
    roughness = (noise / contrast) ** 2 / _WEIGHT * gradient_power(shape, band)
    response = roughness / (power(transfer_function(kernel, shape)) + roughness)
    own = float(response.mean())
    errors = torch.zeros_like(band)
    for plane, found in zip(band, errors, strict=True):
        error = filtered(continued(plane, shape), response / own)[: plane.shape[0], : plane.shape[1]]
        size = error.abs()
        found.copy_(_spikes(plane, kernel, noise))
        rows, columns = (size > _LEAST_SURPRISE * noise / own**0.5).nonzero().T[:, :, None, None]
        near = torch.arange(-2, 3, device=band.device)
        around = size[(rows + near[:, None]).clamp(0, len(size) - 1), (columns + near).clamp(0, size.shape[1] - 1)]
        is_stuck = around[:, 2, 2] >= torch.maximum(
            around.amax((1, 2)), _OVER_NEIGHBOURS * median(around.flatten(1))[:, 0]
        )
        found[rows[is_stuck], columns[is_stuck]] = error[rows[is_stuck], columns[is_stuck]]
    return errors


def _spikes(plane: Tensor, kernel: Tensor, noise: float) -> Tensor:
    """The errors of pixels that stand further out from their neighbours than a blurred point of light could.

    Under a slight blur the prediction is vague, and this finds what it misses.
    """
    padded = pad(plane[None], (1, 1, 1, 1), mode="reflect")[0]
    (height, width) = plane.shape
    around = [padded[i : i + height, j : j + width] for i in range(3) for j in range(3) if (i, j) != (1, 1)]
    low = functools.reduce(torch.minimum, around)
    high = functools.reduce(torch.maximum, around)
    row, column = divmod(int(kernel.argmax()), kernel.shape[1])
    peak, beside = pad(kernel, (1, 1, 1, 1))[row : row + 3, column : column + 3].flatten().topk(2)[0].tolist()
    room = _LEAST_SURPRISE * noise + max(1.5 * (peak - beside) / max(beside, 1e-6), 0.5) * (high - low)
    is_spike = (plane > high + room) | (plane < low - room)
    return torch.where(is_spike, plane - sum(around) / 8, 0) if is_spike.any() else torch.zeros_like(plane)
