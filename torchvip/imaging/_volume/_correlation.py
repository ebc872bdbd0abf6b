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
_EDGE_LEAK = 0.005  # of the scene's power, gets there by way of a tile's edges, whatever the PSF
_MOST_LEAK = 0.5  # of the rise in power that shows the correlation, may be the scene's
_MOST_SCATTER = 2.0  # times that of white noise
_MOST_SKEW = 0.1  # a crowd with several sources to each spot of the PSF still has more
_LEAST_EXCESS = 2.0  # white noise under a crowded scene reaches less


def noise_excess(planes: Tensor, psf: Tensor) -> float:
    """The noise's power where the PSF passes light, over that of the finest detail. NaN marks what to leave out.

    The scene adds to the first. So it counts only as far as the power rises toward it where there is no scene.
    """
    tiles = _quiet_tiles(planes.numpy())
    if len(tiles) < _FEWEST_TILES:
        return 1.0
    frequencies = np.arange(_TILE) / (2 * _TILE)
    radii = np.hypot.outer(frequencies, frequencies)
    response = _response(psf.numpy(force=True), frequencies)
    is_blocked = (response < _BLOCKED) | (radii >= np.quantile(radii, 1 - _LEAST_BLOCKED_SHARE))
    power = np.where(is_blocked, _prewhitened_power(tiles), _power(tiles[:, 1:-1, 1:-1]))

    def level(weights: np.ndarray) -> float:
        return float(np.median((power * weights).sum((1, 2)) / weights.sum()))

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
    leak = level(is_passed) * max(np.mean(response[inner] ** 2) / np.mean(response[is_passed] ** 2), _EDGE_LEAK)
    is_sky = len(planes) == 1 and _is_even(power[:, is_passed]) and _is_symmetric(tiles)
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


def _is_symmetric(tiles: np.ndarray) -> bool:
    """A crowd of sources can be as even as noise, but it has more peaks than dips."""
    deviations = tiles - tiles.mean((1, 2), keepdims=True)
    return bool(np.median((deviations**3).mean((1, 2)) - _MOST_SKEW * deviations.var((1, 2)) ** 1.5) <= 0)


def _quiet_tiles(planes: np.ndarray) -> np.ndarray:
    """The darker tiles, each with a rim of one pixel."""
    side = _TILE + 2
    if min(planes.shape[1:]) < side:
        return np.empty((0, side, side))
    stride = max(_TILE // 2, math.ceil(math.sqrt(planes.size / _MOST_TILES)))
    windows = np.lib.stride_tricks.sliding_window_view(planes, (side, side), (1, 2))[:, ::stride, ::stride]
    tiles = windows.reshape(-1, side, side).astype(np.float64)
    tiles = tiles[~np.isnan(tiles).any((1, 2))]
    return tiles[tiles.mean((1, 2)).argsort()[: int(_QUIET_SHARE * len(tiles))]]


def _power(tiles: np.ndarray) -> np.ndarray:
    from scipy import fft

    return fft.dctn(tiles, axes=(1, 2), norm="ortho") ** 2


def _prewhitened_power(tiles: np.ndarray) -> np.ndarray:
    """The power, taken through a Laplacian. Without it, a tile's edges spread a bright scene to every frequency."""

    def of_laplacian(x: np.ndarray) -> np.ndarray:
        return _power(np.diff(x, 2, axis=1)[:, :, 1:-1] + np.diff(x, 2, axis=2)[:, 1:-1])

    impulses = np.eye(tiles[0].size).reshape(-1, *tiles.shape[1:])
    return of_laplacian(tiles) / of_laplacian(impulses).sum(0)  # so that white noise keeps its power


def _response(psf: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """The most that the PSF passes of a wave across the planes, with either sign of slant."""
    down, across = (np.exp(2j * np.pi * np.outer(frequencies, np.arange(side))) for side in psf.shape[1:])
    return np.maximum(*(np.abs(rows @ psf @ across.T).sum(0) for rows in (down, down.conj())))
