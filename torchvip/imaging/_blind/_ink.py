"""Fits a kernel to print, in which most of the sheet is bare and no ink is lighter than the paper.

    minimise |k * u - b|^2 / 2 + weight sum log(1 + u / knee)  over 0 <= u <= 1 and k in the simplex

b is the blurred ink: zero on the paper, and one where it is black. A stroke is thinner than its blur, so it has no
edge for the edge network to find. Its bounds pin the kernel down instead.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core import cast
from .._blur import fast_size, filtered, gradient_power, power, transfer_function
from .._model import frame_on
from . import shapes
from ._fit import NormalEquations, least_squares_kernel
from ._trials import central_lags

# All are fitted on generated pages, under shakes of 13 to 56 pixels.
_ROUNDS = 28
_INK_STEPS = 2  # in a round. A fully fitted ink would settle for whatever kernel it has been given
_SETTLING_STEPS = 20  # to judge a kernel
_KERNEL_STEPS = 14
_COUPLING = 0.03  # of the splitting
_RELAXATION = 1.6
_SPARSITY = 0.05
_KNEE = 0.4  # of the blurred ink's usual depth
_RIDGE = 0.03
_MOMENTUM = 0.9
_SPREADING = 0.985  # a factor on the fit's right-hand side, which lets the faint parts of a path grow
_WHITENING = (0.03, 3.0)  # the squared frequencies between which the fit is to slopes, and not to values


class _Splitting(NamedTuple):
    """The state of the alternating direction method of multipliers, on a periodic canvas."""

    observed: Tensor  # with the model's own values beyond the frame
    ink: Tensor
    multiplier: Tensor


class Sheet:
    """Blurred ink (H, W) on a canvas for kernels of one size."""

    def __init__(self, blurred: Tensor, side: int) -> None:
        self._shape = [fast_size(length + side) for length in blurred.shape]
        self._frame = frame_on(self._shape, blurred.shape)
        _, rows, columns = self._frame
        margins = (columns.start, self._shape[1] - columns.stop, rows.start, self._shape[0] - rows.stop)
        observed = pad(blurred[None], margins, mode="replicate")[0]
        self._start = _Splitting(observed, observed, torch.zeros_like(observed))
        self._inside = pad(torch.ones_like(blurred), margins)
        self._depth = float(blurred.square().mean() / blurred.abs().mean().clamp_min(1e-6)) + 1e-6
        roughness = gradient_power(self._shape, blurred)
        self._whitening = (roughness + _WHITENING[0]) / (roughness + _WHITENING[1])

    def fitted(self, kernel: Tensor) -> Tensor:
        """Ink and kernel are improved in turn. The kernel is on the host."""
        state = self._start
        before = kernel
        for _ in range(_ROUNDS):
            ahead = torch.lerp(before, kernel, 1 + _MOMENTUM).relu_()
            ahead /= ahead.sum()
            response = self._response(ahead)
            state = self._stepped(state, response, float(ahead.norm()), _INK_STEPS)
            before = kernel
            kernel = least_squares_kernel(self._equations(state, response, len(kernel)), ahead, _RIDGE, _KERNEL_STEPS)
        return shapes.centred(kernel)

    def explained(self, kernel: Tensor) -> tuple[Tensor, float]:
        """The sharp ink under this kernel, and its mean squared misfit."""
        response = self._response(kernel)
        state = self._stepped(self._start, response, float(kernel.norm()), _SETTLING_STEPS)
        misfit = (state.observed - filtered(state.ink, response))[self._frame]
        rim = min(len(kernel) // 2, min(misfit.shape) // 4)
        return state.ink[self._frame], float(misfit[rim:-rim, rim:-rim].square().mean())

    def _response(self, kernel: Tensor) -> Tensor:
        return transfer_function(cast(kernel, self._inside), self._shape)

    def _stepped(self, state: _Splitting, response: Tensor, kernel_norm: float, steps: int) -> _Splitting:
        """The weight falls with the kernel's norm, so that a long kernel pays no more for its ink than a short one."""
        observed, ink, multiplier = state
        gain = 1 / (power(response) + _COUPLING)
        back_projected = response.conj() * torch.fft.rfft2(observed)
        threshold = _SPARSITY * kernel_norm * self._depth / _COUPLING
        for _ in range(steps):
            spectrum = torch.add(back_projected, torch.fft.rfft2(ink - multiplier), alpha=_COUPLING).mul_(gain)
            target = torch.lerp(ink, torch.fft.irfft2(spectrum, s=self._shape), _RELAXATION).add_(multiplier)
            ink = (target - threshold / (1 + ink / (_KNEE * self._depth))).clamp_(0, 1)
            multiplier = target.sub_(ink)
        predicted = torch.fft.irfft2(spectrum * response, s=self._shape)
        return _Splitting(torch.lerp(predicted, observed, self._inside), ink, multiplier)

    def _equations(self, state: _Splitting, response: Tensor, side: int) -> NormalEquations:
        spectrum = torch.fft.rfft2(state.ink)
        predicted = torch.fft.irfft2(spectrum * response, s=self._shape)
        residual = torch.fft.rfft2((state.observed - predicted) * self._inside)
        energy = power(spectrum) * self._whitening
        correlation = torch.fft.irfft2(spectrum.conj() * residual * self._whitening + energy * response, s=self._shape)
        autocorrelation = torch.fft.irfft2(energy, s=self._shape)
        return NormalEquations(
            central_lags(autocorrelation, side - 1), _SPREADING * central_lags(correlation, side // 2)
        )
