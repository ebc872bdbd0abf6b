"""Measured and drawn point-spread functions, turned into the kernels that they stand for."""

import numpy as np

_SMALLEST = 7  # pixels along a side: below this, the rim is part of the blur
_LARGEST_TYPED = 15  # up to this side, numbers without noise are taken to be typed, and meant as they stand
_SLIGHT = 0.02  # the share of the weight that a ground may hold and still be left in
_CORNERED = 0.3  # the spread about the corner over that about the centre
_PADDED = 0.6
_LEVEL = 2.0  # a level rim deviates by no more than so many times its noise
_ROUNDING = 1e-5  # of the peak


def as_meant(weights: np.ndarray, is_picture: bool, notes: list[str]) -> np.ndarray:
    """For a kernel (H, W) or a stack's (Z, H, W). Each assumption is added to `notes`."""
    side = min(weights.shape[-2:])
    if side < _SMALLEST - 2 * is_picture or (not is_picture and side <= _LARGEST_TYPED and not _noise(weights)):
        return weights
    is_light = np.mean(_rim(weights) > weights.max() - 0.15 * np.ptp(weights)) > 0.9
    if is_light and np.ptp(weights) > 0.2 * weights.max() and (is_picture or _is_light_inside_too(weights)):
        notes.append("it is drawn dark on a light ground, and was inverted")
        weights = np.median(_rim(weights)) - weights
    if _spread(np.fft.fftshift(weights)) < _CORNERED * _spread(weights) and _wraps(weights):
        notes.append("it is centred on its corner, as for an FFT")
        weights = np.fft.fftshift(weights)
    return _without_padding(_without_ground(weights, notes))


def _rim(weights: np.ndarray) -> np.ndarray:
    """The outermost pixels of each plane, in their order around it."""
    sides = [weights[..., 0, :-1], weights[..., :-1, -1], weights[..., -1, :0:-1], weights[..., :0:-1, 0]]
    return np.concatenate(sides, -1)


def _is_light_inside_too(weights: np.ndarray) -> bool:
    """A ground is wide. A typed ring is one pixel thick."""
    return bool(np.median(weights) > weights.max() - 0.15 * np.ptp(weights))


def _noise(weights: np.ndarray) -> float:
    """The deviation of the noise on a level rim. It is zero for a rim that only curves, and for a symmetric table."""
    rim = _rim(weights)
    centred = weights[tuple(slice(1 - side % 2, None) for side in weights.shape)]
    if any(np.allclose(one, np.flip(one), 0, _ROUNDING * np.abs(weights).max()) for one in (weights, centred)):
        return 0.0
    noise = 1.48 * np.median(np.abs(np.diff(rim, 2))) / np.sqrt(6)  # the median of a normal's size is 1 / 1.48
    deviation = 1.48 * np.median(np.abs(rim - np.median(rim)))
    return float(noise) if deviation <= _LEVEL * noise else 0.0


def _core(weights: np.ndarray) -> np.ndarray:
    above = weights - np.median(weights)
    return above * (above > 0.05 * above.max())


def _spread(weights: np.ndarray) -> float:
    places = np.ix_(*((np.arange(side) - side // 2) / side for side in weights.shape))
    return float((_core(weights) * sum(place**2 for place in places)).sum())


def _wraps(weights: np.ndarray) -> bool:
    core = _core(weights)
    return any(core.take(0, axis).any() and core.take(-1, axis).any() for axis in (-2, -1))


def _without_ground(weights: np.ndarray, notes: list[str]) -> np.ndarray:
    """A camera's offset is level out to the rim, but for its noise. The wings of a blur go on falling."""
    level = np.median(_rim(weights))
    noise = _noise(weights)
    tolerance = 3 * noise + 0.02 * abs(level) if noise else _ROUNDING * abs(level)
    is_ground = np.abs(weights - level) <= tolerance
    is_slight = np.abs(weights[is_ground]).sum() <= _SLIGHT * np.abs(weights).sum()
    if is_slight or is_ground.mean() < 0.4 or weights.max() - level <= 10 * noise + 0.02 * abs(level):
        return weights
    from scipy import ndimage

    share = abs(level) / (weights.max() - level)
    notes.append(f"its background, {share:.1%} of the peak, is no part of the blur (--blur-as-is keeps it)")
    above = weights - level
    spot = ndimage.binary_propagation(above > 6 * noise, np.ones((3,) * weights.ndim), above > 2.5 * noise)
    return np.where(ndimage.binary_dilation(spot), above.clip(0), 0)


def _without_padding(weights: np.ndarray) -> np.ndarray:
    """Cut about the same centre. A little padding stays, so that a saved estimate gives the same picture again."""
    if not weights.any():
        return weights
    reach = np.abs(np.argwhere(weights) - np.array(weights.shape) // 2).max(0)
    if 2 * reach.max() + 1 > _PADDED * max(weights.shape):
        return weights
    centres = (side // 2 for side in weights.shape)
    return weights[tuple(slice(max(at - own, 0), at + own + 1) for at, own in zip(centres, reach, strict=True))]
