"""What a picture's power spectrum says about a kernel. It needs no sharp edges, and cannot tell a mirror image."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._blur import fast_size, gradient_power, power, smoothed
from . import shapes

_GRID = 64  # the spectrum is kept at this resolution, so a kernel's score costs the same for any picture
_NEAREST = 3.5  # pixels: the scene rules the cepstrum at shorter lags
_FARTHEST = 30  # and chance at longer ones
_DIRECTIONS = 18  # a scene's straight edges raise whole directions of the spectrum, which therefore say nothing
_NEIGHBOURHOOD = 8  # pixels over which slopes are evened out, so that a few highlights do not rule the whole picture
_PICTURE_FLOOR = 0.01  # of the mean power: noise fills a kernel's zeros
_KERNEL_FLOOR = 0.2  # so does a camera's roll
_LEAK = 0.02  # of the spectrum's model: what gets past any kernel
_REDNESS = 0.15  # the power by which a scene's slopes fall off

_SIDE = 33  # pixels: a longer path is found at a coarser level
_HALF_LENGTHS = (4, 13)
_BENDS = (1, 0.35, 0.22, 0.1)  # the usual sizes of a path's Legendre coefficients, from the straight one on
_MOMENTS = 48  # points along a path
_HALF_WIDTH = 1.25  # the pixels to each side that one of them covers
_FIRST_DRAWS = 896
_LATER_DRAWS = 128
_GENERATIONS = ((16, 0.8), (8, 0.6), (4, 0.45), (2, 0.35))  # the paths that are kept, and the pixels that they move by


class _Signatures(NamedTuple):
    """What N kernels would leave in any picture's spectrum. The powers are weighted over the frequencies."""

    cepstra: Tensor  # (N, lags)
    log_power: Tensor  # (N,)
    inverse_power: Tensor  # (N, frequencies)


class Cepstrum:
    """The cepstrum and the spectrum of a grey picture. It is small, and stays on the host."""

    def __init__(self, grey: Tensor) -> None:
        slopes = torch.stack([grey.diff(dim=0)[:, 1:], grey.diff(dim=1)[1:]]).float().cpu()
        energy = slopes.square().sum(0)
        slopes *= (smoothed(energy, _NEIGHBOURHOOD).relu() + 0.15 * energy.mean() + 1e-12).rsqrt()
        taper = torch.outer(
            *(torch.hann_window(side + 2, False, device="cpu").float()[1:-1] ** 0.35 for side in energy.shape)
        )
        shape = [fast_size(max(side, _GRID)) for side in grey.shape]
        spectrum = power(torch.fft.rfft2(slopes * taper, s=shape)).sum(0) + 1e-12
        spectrum /= spectrum.mean()
        self.cepstrum = _near_origin(torch.fft.irfft2((spectrum + _PICTURE_FLOOR).log(), s=shape))
        window = (1 - _distances() / (_GRID // 2)).relu().sqrt()
        self.spectrum = torch.fft.rfft2(_near_origin(torch.fft.irfft2(spectrum, s=shape)) * window).real.clamp_min(1e-3)

    def misfits(self, kernels: Tensor) -> Tensor:
        """For kernels (N, n, n), the logarithms (N, 2) of the cepstrum that is left, and of Whittle's unlikelihood."""
        return self._misfits(_signatures(_powers(kernels)))

    def _misfits(self, signatures: _Signatures) -> Tensor:
        left = _without_directions(self.cepstrum[None]) - signatures.cepstra
        leftover = torch.linalg.vector_norm(left, dim=1).square()
        unlikelihood = signatures.log_power + (signatures.inverse_power @ self.spectrum.flatten()).log()
        return torch.stack([leftover.clamp_min(1e-9).log(), unlikelihood], 1)

    def left_by(self, kernels: Tensor) -> float:
        """The logarithm of the share of the cepstrum that a blur leaves. It is negative if the picture shows it.

        The blur is one kernel, or those (N, n, n) of equal parts of the picture, whose powers add up.
        """
        passed = _powers(kernels.reshape(-1, *kernels.shape[-2:])).mean(0, keepdim=True)
        with_blur, without = (self._misfits(_signatures(one))[0, 0] for one in (passed, torch.ones_like(passed)))
        return float(with_blur - without)

    def scores(self, kernels: Tensor) -> Tensor:
        """Both misfits in one, weighed as they best rank simulated candidates. Lower is better."""
        return self.scores_of(_signatures(_powers(kernels)))

    def scores_of(self, signatures: _Signatures) -> Tensor:
        leftover, unlikelihood = self._misfits(signatures).T
        return leftover + 0.35 * unlikelihood


def _powers(kernels: Tensor) -> Tensor:
    """On the grid, or on a finer one if the kernels' autocorrelations need it."""
    finer = math.ceil(kernels.shape[-1] / (_GRID // 2 + 1))
    return power(torch.fft.rfft2(kernels.float().cpu(), s=(finer * _GRID,) * 2))


def _signatures(passed: Tensor) -> _Signatures:
    finer = passed.shape[1] // _GRID
    cepstra = _near_origin(torch.fft.irfft2((passed / passed.mean((1, 2), True) + _KERNEL_FLOOR).log_()))
    roughness = gradient_power((_GRID, _GRID), passed)
    weights = (roughness > 0.01) / (roughness + 0.05)  # low frequencies stand furthest above the noise
    weights /= weights.sum()
    model = (passed[:, ::finer, ::finer] + _LEAK * (roughness + 0.02).rsqrt()) * (roughness + 0.01) ** -_REDNESS
    return _Signatures(_without_directions(cepstra), (weights * model.log()).sum((1, 2)), (weights / model).flatten(1))


def _without_directions(cepstra: Tensor) -> Tensor:
    """The informative lags of each, flat, less what depends on the direction alone."""
    lags = cepstra[:, _is_informative()]
    return lags - lags @ _directions() @ _directions().T


def _lags() -> Tensor:
    return (torch.arange(_GRID, device="cpu") + _GRID // 2) % _GRID - _GRID // 2


def _near_origin(periodic: Tensor) -> Tensor:
    return periodic if periodic.shape[-2:] == (_GRID, _GRID) else periodic[..., _lags()[:, None], _lags()]


def _distances() -> Tensor:
    return (_lags()[:, None] ** 2 + _lags() ** 2).float().sqrt()


def _is_informative() -> Tensor:
    return (_distances() > _NEAREST) & (_distances() < _FARTHEST)


@functools.cache
def _directions() -> Tensor:
    """An orthonormal basis for the cepstra of spectra that depend on the direction alone."""
    turns = torch.atan2(_lags()[:, None].float(), _lags()[: _GRID // 2 + 1].abs().float()) / math.pi * _DIRECTIONS
    apart = (
        turns - torch.arange(_DIRECTIONS, device=turns.device)[:, None, None] + _DIRECTIONS / 2
    ) % _DIRECTIONS - _DIRECTIONS / 2
    return torch.linalg.qr(torch.fft.irfft2((1 - apart.abs()).relu())[:, _is_informative()].T)[0]


def best_path(cepstrum: Cepstrum) -> Tensor:
    """A kernel on the host. It may be the true one's mirror image."""
    paths, signatures = _first_paths()
    scores = cepstrum.scores_of(signatures).numpy()
    rng = np.random.default_rng(1)
    for kept, move in _GENERATIONS:
        best = scores.argsort()[:kept]
        varied = rng.normal(paths[best].repeat(_LATER_DRAWS // kept, 0), move)
        paths = np.concatenate([paths[best], varied])
        scores = np.append(scores[best], cepstrum.scores(_drawn(varied)))
    return shapes.trimmed(shapes.centred(_drawn(paths[[scores.argmin()]])[0]))


@functools.cache
def _first_paths() -> tuple[np.ndarray, _Signatures]:
    """They are the same for every picture, and most of those that are tried."""
    rng = np.random.default_rng(0)
    paths = rng.normal(size=(_FIRST_DRAWS, len(_BENDS), 2)) * np.array(_BENDS)[:, None]
    straight = np.linalg.norm(paths[:, :1], axis=2, keepdims=True).clip(0.8)  # a smaller one leaves a loop
    paths *= rng.uniform(*_HALF_LENGTHS, straight.shape) / straight
    return paths, _signatures(_powers(_drawn(paths)))


def _drawn(paths: np.ndarray) -> Tensor:
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, _MOMENTS), len(_BENDS))[:, 1:]
    places = torch.from_numpy(basis @ paths).float().clamp(-(_SIDE // 2), _SIDE // 2)
    pixels = shapes.offsets(places.new_empty(_SIDE))
    rows, columns = (1 - (places[..., None] - pixels).abs() / _HALF_WIDTH).relu_().unbind(2)
    kernels = rows.transpose(1, 2) @ columns
    return kernels / kernels.sum((1, 2), keepdim=True)
