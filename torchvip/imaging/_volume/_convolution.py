"""The blur of a stack, whose scene goes on beyond it."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._blur import fast_size

_MOST_LIGHT = 0.98  # of the PSF: beyond the reach that holds this share, both sides of the stack share their margin
_PLANES_AT_ONCE = 4


def reach_of(psf: Tensor, axis: int, share: float = _MOST_LIGHT) -> int:
    """The least distance from the centre, along this axis, within which the PSF has this share of its light."""
    profile = psf.abs().sum([other for other in range(3) if other != axis]).cpu()
    distances = (torch.arange(len(profile), device="cpu") - len(profile) // 2).abs()
    within = profile.new_zeros(len(profile)).index_add_(0, distances, profile).cumsum(0)
    return int((within < share * within[-1]).sum())


def canvas_shape(shape: Sequence[int], psf: Tensor) -> list[int]:
    """Room for the scene beyond the stack, in sizes that suit an FFT."""
    from scipy.fft import next_fast_len

    margins = [max(2 * reach_of(psf, axis), psf.shape[axis] // 2) for axis in range(3)]
    sides = [max(side + margin, reach) for side, margin, reach in zip(shape, margins, psf.shape, strict=True)]
    return [next_fast_len(sides[0], real=True), *map(fast_size, sides[1:])]  # a stack is seldom deep


class Convolution:
    """H, from a scene on a periodic canvas to the stack, which lies in the canvas's first corner."""

    def __init__(self, psf: Tensor, shape: Sequence[int]) -> None:
        self.shape = canvas_shape(shape, psf)
        self.frame = tuple(slice(side) for side in shape)
        padded = pad(self.widened(psf), (0, 0, 0, 0, 0, self.shape[0] - len(psf)))
        centred = padded.roll([-(side // 2) for side in psf.shape], (0, 1, 2))
        self._response = torch.fft.rfftn(centred).contiguous()
        self._conjugate = self._response.conj().resolve_conj()

    def widened(self, planes: Tensor) -> Tensor:
        """With zeros, to the canvas's width and height."""
        return pad(planes, (0, self.shape[2] - planes.shape[2], 0, self.shape[1] - planes.shape[1]))

    def __call__(self, scene: Tensor) -> Tensor:
        """The stack's planes, at the canvas's width and height."""
        return self._filtered(scene, self._response, self.frame[0].stop)

    def adjoint(self, planes: Tensor) -> Tensor:
        return self._filtered(planes, self._conjugate, self.shape[0])

    def _filtered(self, planes: Tensor, response: Tensor, depth: int) -> Tensor:
        """On a processor, a few planes at a time stay in its cache, which is faster than one FFT of all."""
        count = _PLANES_AT_ONCE if planes.device.type == "cpu" else self.shape[0]
        spectrum = torch.empty_like(response)
        for part, target in zip(planes.split(count), spectrum[: len(planes)].split(count), strict=True):
            target.copy_(torch.fft.rfft2(part))
        spectrum[len(planes) :] = 0
        for rows, gains in zip(spectrum.split(2 * count, 1), response.split(2 * count, 1), strict=True):
            rows[:depth] = torch.fft.ifft(torch.fft.fft(rows, dim=0).mul_(gains), dim=0)[:depth]
        result = planes.new_empty(depth, *self.shape[1:])
        for part, target in zip(spectrum[:depth].split(count), result.split(count), strict=True):
            target.copy_(torch.fft.irfft2(part, s=self.shape[1:]))
        return result
