"""What a blurred picture's spectrum says about its noise and its detail."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._blur import gradient_power, power, smoothed, transfer_function

WHITE = 0.98  # compression scatters clipped pixels down to about here
_PATCH = 384
_MOST_PATCHES = 4  # along each axis
_USUAL_MODEL_ERROR = 0.016  # times the contrast


class Spectrum(NamedTuple):
    observed: Tensor  # (patches, frequencies), of brightness: white noise of variance v has mean power v
    passed: Tensor  # the kernel's power response
    roughness: Tensor  # the gradient's


def measure(image: Tensor, kernel: Tensor, visible: Tensor | None = None) -> Spectrum:
    """Periodograms of a bounded number of windowed patches, so that the cost does not grow with the picture."""
    shape = [min(side, max(_PATCH, 4 * reach)) for side, reach in zip(image.shape[-2:], kernel.shape, strict=True)]
    tops, lefts = (_spread(side, size) for side, size in zip(image.shape[-2:], shape, strict=True))
    places = [(..., slice(top, top + shape[0]), slice(left, left + shape[1])) for top in tops for left in lefts]
    patches = torch.stack([image[place].sum(0) for place in places]) / math.sqrt(len(image))
    window = torch.outer(*(_taper(size, image) for size in shape))
    clear = _clear_of_highlights(torch.stack([image[place].amax(0) for place in places]), max(kernel.shape))
    patches = torch.lerp(smoothed(patches, 4), patches, clear)
    seen = clear * (window if visible is None else window * torch.stack([visible[place] for place in places]))
    energy = seen.square().sum((-2, -1))
    used = energy >= energy.max() / 2
    patches = patches[used] * (window / energy[used].clamp_min(1e-6).sqrt()[:, None, None])
    patches = patches - patches.sum((-2, -1), keepdim=True) * (window / window.sum())
    # The window mixes neighbouring frequencies, which fills the response's narrow zeros.
    lags = torch.fft.irfft2(power(torch.fft.rfft2(window * clear[used])).sum(0), s=shape)
    lags = lags / lags[0, 0]
    passed = torch.fft.irfft2(power(transfer_function(kernel, shape)), s=shape)
    passed = torch.fft.rfft2(passed * lags).real.clamp_min(1e-7)
    observed = power(torch.fft.rfft2(patches))
    return Spectrum(observed.flatten(1)[:, 1:], passed.flatten()[1:], gradient_power(shape, image).flatten()[1:])


def _clear_of_highlights(brightest: Tensor, reach: int) -> Tensor:
    """One, fading to zero around clipped pixels if that leaves enough. Their sharp rims would pass for noise."""
    if not WHITE <= brightest.max() <= 1:
        return torch.ones_like(brightest)
    sigma = max(reach / 3, 4)
    clear = torch.exp(-20 * sigma**2 * smoothed((brightest >= WHITE).to(brightest.dtype), sigma).relu())
    return clear if clear.square().mean() > 0.2 else torch.ones_like(brightest)


def _spread(side: int, size: int) -> list[int]:
    count = min(_MOST_PATCHES, math.ceil(side / size))
    return [(side - size) * i // max(count - 1, 1) for i in range(count)]


def _taper(size: int, like: Tensor) -> Tensor:
    """Tukey's window, flat in its middle half."""
    place = (torch.arange(size, dtype=like.dtype, device=like.device) + 0.5) / size
    return torch.sin(math.pi / 2 * (4 * torch.minimum(place, 1 - place)).clamp_max(1)).square()


def noise_level(spectrum: Spectrum) -> float:
    """The noise's standard deviation, from the median power where the least of the picture gets through."""
    count = len(spectrum.passed)
    if count < 8:
        return 0.0
    weakest = (spectrum.passed / spectrum.roughness.square()).argsort()[: max(count // 16, min(count // 2, 200))]
    variance = float(spectrum.observed[:, weakest].median()) / math.log(2)
    high = spectrum.roughness >= spectrum.roughness.median()
    # A mild blur leaves no quiet band, and the median then holds some of the picture.
    intercept = _power_at_zero_response(spectrum, high)
    return math.sqrt(variance if intercept is None else min(variance, max(intercept, variance / 9)))


def _power_at_zero_response(spectrum: Spectrum, band: Tensor) -> float | None:
    """The intercept of a band's power against the kernel's response, if the response varies enough to tell."""
    observed = spectrum.observed[:, band].mean(0)
    passed = spectrum.passed[band]
    if len(passed) < 100 or not observed.any():
        return None
    if passed.mean() < 1e-5:
        return float(observed.mean())
    if passed.std() < 0.3 * passed.mean():
        return None
    weight = torch.ones_like(passed)
    for _ in range(8):
        centre, level = ((weight * values).sum() / weight.sum() for values in (passed, observed))
        slope = ((weight * (passed - centre) * observed).sum() / (weight * (passed - centre).square()).sum()).relu()
        intercept = (level - slope * centre).clamp_min(0.05 * level)
        weight = (intercept / (intercept + slope * passed)).square()
    return float(level - slope * centre)


def with_model_error(spectrum: Spectrum, noise: float) -> float:
    """The noise, raised by what gets through at middle frequencies where the kernel says that nothing should.

    That is how a wrong kernel and JPEG's rounding show. Left out, they would be amplified into ringing.
    """
    bands = ((spectrum.roughness > low) & (spectrum.roughness < 2.5) for low in (0.8, 1.2))
    leak = max(_power_at_zero_response(spectrum, band) or 0 for band in bands)
    if noise > 0 and leak < noise**2 / 2:  # not even the noise was found, so the fit says nothing about the kernel
        return max(noise, _USUAL_MODEL_ERROR * detail(spectrum, noise, noise).contrast)
    return math.sqrt(noise**2 + 1.6 * max(leak - 1.7 * noise**2, 0))


class Detail(NamedTuple):
    contrast: float  # the deviation of the sharp picture's gradient
    bandwidth: float  # the share of frequencies that rise above the noise


def detail(spectrum: Spectrum, noise: float, white: float) -> Detail:
    """The maximum-likelihood fit of the power by passed contrast^2 / roughness + white^2.

    `noise`, which includes the model's errors, decides which frequencies to trust.
    """
    return Detail(*map(float, detail_tensors(spectrum, noise, white)))


def detail_tensors(spectrum: Spectrum, noise: float, white: float) -> tuple[Tensor, Tensor]:
    """The fields of `detail`, which autograd can follow."""
    if len(spectrum.passed) == 0:
        return spectrum.passed.new_tensor(noise), spectrum.passed.new_ones(())
    excess = spectrum.observed.mean(0) - white**2
    gain = spectrum.passed / spectrum.roughness
    variance = gain.new_tensor(0.05**2)
    least = (0.1 * noise) ** 2
    for _ in range(8):
        trust = variance * gain / (variance * gain + noise**2)
        weight = trust / (variance * gain + noise**2)
        variance = ((weight * excess).sum() / (weight * gain).sum()).clamp_min(least)
    return variance.sqrt(), trust.mean()
