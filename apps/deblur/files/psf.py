"""Measured and drawn point-spread functions, turned into the kernels that they stand for."""

import numpy as np

_SMALLEST = 5  # below this, a table's rim is part of the blur
_SLIGHT = 0.02  # the share of the weight that a ground may hold and still be left in
_CORNERED = 0.3  # the spread about the corner over that about the centre
_PADDED = 0.6


def as_meant(weights: np.ndarray, notes: list[str]) -> np.ndarray:
    """Each assumption is added to `notes`."""
    if min(weights.shape) < _SMALLEST:
        return weights
    if np.mean(_rim(weights) > weights.max() - 0.15 * np.ptp(weights)) > 0.9 and np.ptp(weights) > 0.2 * weights.max():
        notes.append("it is drawn dark on a light ground, and was inverted")
        weights = np.median(_rim(weights)) - weights
    if _spread(np.fft.fftshift(weights)) < _CORNERED * _spread(weights) and _wraps(weights):
        notes.append("it is centred on its corner, as for an FFT")
        weights = np.fft.fftshift(weights)
    return _without_padding(_without_ground(weights, notes))


def _rim(weights: np.ndarray) -> np.ndarray:
    return np.concatenate([weights[0], weights[:, -1], weights[-1, ::-1], weights[::-1, 0]])


def _core(weights: np.ndarray) -> np.ndarray:
    above = weights - np.median(weights)
    return above * (above > 0.05 * above.max())


def _spread(weights: np.ndarray) -> float:
    rows, columns = ((np.arange(side) - side // 2) / side for side in weights.shape)
    return float((_core(weights) * (rows[:, None] ** 2 + columns**2)).sum())


def _wraps(weights: np.ndarray) -> bool:
    core = _core(weights)
    return bool((core[0].any() and core[-1].any()) or (core[:, 0].any() and core[:, -1].any()))


def _without_ground(weights: np.ndarray, notes: list[str]) -> np.ndarray:
    """A camera's offset is level out to the rim, but for its noise. The wings of a blur go on falling."""
    rim = _rim(weights)
    level, noise = np.median(rim), 1.05 * np.median(np.abs(np.diff(rim, 2))) / np.sqrt(3)
    is_ground = np.abs(weights - level) <= 3 * noise + 0.02 * abs(level)
    is_slight = np.abs(weights[is_ground]).sum() <= _SLIGHT * np.abs(weights).sum()
    if is_slight or is_ground.mean() < 0.4 or weights.max() - level <= 10 * noise + 0.02 * abs(level):
        return weights
    from scipy import ndimage

    notes.append(f"its background, {abs(level) / (weights.max() - level):.1%} of the peak, is no part of the blur")
    above = weights - level
    spot = ndimage.binary_propagation(above > 6 * noise, np.ones((3, 3)), above > 2.5 * noise)
    return np.where(ndimage.binary_dilation(spot), above.clip(0), 0)


def _without_padding(weights: np.ndarray) -> np.ndarray:
    """Cut about the same centre. A little padding stays, so that a saved estimate gives the same picture again."""
    if not weights.any():
        return weights
    reach = np.abs(np.argwhere(weights) - np.array(weights.shape) // 2).max(0)
    if 2 * reach.max() + 1 > _PADDED * max(weights.shape):
        return weights
    rows, columns = (
        slice(max(side // 2 - own, 0), side // 2 + own + 1) for side, own in zip(weights.shape, reach, strict=True)
    )
    return weights[rows, columns]
