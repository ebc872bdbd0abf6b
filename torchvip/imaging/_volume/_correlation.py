"""Noise that neighbours share, as in a resampled mosaic. Its finest detail understates what the PSF lets through."""

import math

import numpy as np
from torch import Tensor

_TILE = 16  # pixels along a side
_MOST_TILES = 4000
_FEWEST_TILES = 8
_QUIET_SHARE = 0.5  # of the tiles: the darkest
_BLOCKED = 0.03  # of the PSF's response: at frequencies with less, there is only noise
_LEAST_BLOCKED_SHARE = 0.5  # of the frequencies. Under a narrow PSF, the highest stand in
_PASSED = (0.3, 0.8)  # the responses at which noise can pass for a source
_MOST_LEAK = 0.5  # of the rise in power that shows the correlation, may be the scene's
_MOST_SCATTER = 2.0  # times that of white noise
_LEAST_EXCESS = 2.0  # white noise under a crowded scene reaches less


def noise_excess(planes: Tensor, psf: Tensor) -> float:
    """The noise's power where the PSF passes light, over that of the finest detail. NaN marks what to leave out.

    The scene adds to the first. So it counts only as far as the power rises toward it where there is no scene.
    """
    power = _quiet_spectra(planes.numpy())
    if len(power) < _FEWEST_TILES:
        return 1.0
    frequencies = np.arange(_TILE) / (2 * _TILE)
    radii = np.hypot.outer(frequencies, frequencies)
    response = _response(psf.numpy(force=True), frequencies)

    def level(weights: np.ndarray) -> float:
        return float(np.median((power * weights).sum((1, 2)) / weights.sum()))

    is_blocked = (response < _BLOCKED) | (radii >= np.quantile(radii, 1 - _LEAST_BLOCKED_SHARE))
    inner = is_blocked & (radii <= np.median(radii[is_blocked]))
    outer = is_blocked & ~inner
    is_passed = (response > _PASSED[0]) & (response < _PASSED[1]) & (radii < radii[inner].mean())
    if not is_passed.any():
        is_passed = radii == radii[0, 1]
    second_difference = np.sin(np.pi * frequencies) ** 4
    finest = level(np.outer(second_difference, second_difference))
    if min(finest, level(inner), level(outer)) <= 0:
        return 1.0

    # A scene's power falls with the frequency, so no more of it than this gets into the inner band.
    leak = level(is_passed) * np.mean(response[inner] ** 2) / np.mean(response[is_passed] ** 2)
    is_sky = len(planes) == 1 and _is_even(power[:, is_passed])
    if leak > _MOST_LEAK * (level(inner) - level(outer)) and not is_sky:
        return 1.0

    # The power's logarithm is continued in a straight line. That of a usual interpolation stays below it.
    steps = (radii[inner].mean() - radii[is_passed].mean()) / (radii[outer].mean() - radii[inner].mean())
    continued = level(inner) * (level(inner) / level(outer)) ** steps
    excess = float(min(level(is_passed), continued) / finest)
    return excess if excess >= _LEAST_EXCESS else 1.0


def _is_even(power: np.ndarray) -> bool:
    """Whether a band (tiles, frequencies) differs from tile to tile no more than noise alone would have it."""
    low, high = np.quantile(power.mean(1), [0.16, 0.84])
    return bool(high <= low * math.exp(2 * _MOST_SCATTER * math.sqrt(2 / power.shape[1])))


def _quiet_spectra(planes: np.ndarray) -> np.ndarray:
    """The squared cosine transforms of the darker tiles."""
    from scipy import fft

    if min(planes.shape[1:]) < _TILE:
        return np.empty((0, _TILE, _TILE))
    stride = max(_TILE // 2, math.ceil(math.sqrt(planes.size / _MOST_TILES)))
    windows = np.lib.stride_tricks.sliding_window_view(planes, (_TILE, _TILE), (1, 2))[:, ::stride, ::stride]
    tiles = windows.reshape(-1, _TILE, _TILE).astype(np.float64)
    tiles = tiles[~np.isnan(tiles).any((1, 2))]
    darker = tiles[tiles.mean((1, 2)).argsort()[: int(_QUIET_SHARE * len(tiles))]]
    return fft.dctn(darker, axes=(1, 2), norm="ortho") ** 2


def _response(psf: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """The most that the PSF passes of a wave across the planes, with either sign of slant."""
    down, across = (np.exp(2j * np.pi * np.outer(frequencies, np.arange(side))) for side in psf.shape[1:])
    return np.maximum(*(np.abs(rows @ psf @ across.T).sum(0) for rows in (down, down.conj())))
