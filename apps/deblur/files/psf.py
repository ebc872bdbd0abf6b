"""Measured and drawn point-spread functions, turned into the kernels that they stand for."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_SMALLEST = 7  # pixels along a side: below this, the rim is part of the blur
_LARGEST_TYPED = 15  # up to this side, numbers without noise are taken to be typed, and meant as they stand
_CORNERED = 0.3  # the spread about the corner over that about the centre
_PADDED = 0.6
_ROUNDING = 1e-5  # of the peak
_DARK_SHARE = 0.15  # of the samples: less than a disk leaves of its square
_LEVEL = 0.15  # of their height, by which they rise on a ground. Wings that fall as 1 / r rise by a quarter
_NOISE_RISE = 2.5  # deviations of their noise, by which they may rise besides
_CONTRAST = 10  # the peak stands so many times higher than they rise
_SLIGHT = 0.02  # the share of the weight that a ground may hold and still be left in
_CORE = 0.25  # of the peak: what is brighter tells where a source seems to be
_LEAST_OFFSET = 0.02  # voxels: no position is measured more finely
_NARROWEST = 1.75  # voxels, as area over height: a Gaussian this wide has a tenth of its response at Nyquist's limit
_CENTRING_ROUNDS = 3  # the core of a narrow PSF changes as it moves
_SAME_SIDE = 0.01  # the relative difference up to which two grids count as one


class Reading(NamedTuple):
    """A kernel (H, W) or a stack's (Z, H, W), and what had to be assumed to get it."""

    weights: np.ndarray
    notes: tuple[str, ...] = ()

    def then(self, weights: np.ndarray, note: str) -> "Reading":
        return Reading(weights, (*self.notes, note))


def as_meant(given: Reading, is_picture: bool) -> Reading:
    weights = given.weights
    side = min(weights.shape[-2:])
    if side < (_SMALLEST - 2 if is_picture else _SMALLEST):
        return given
    if not is_picture and weights.ndim == 2 and side <= _LARGEST_TYPED and not _is_noisy(weights):
        return given
    reading = _without_ground(_from_corners(_light_on_dark(given, is_picture)))
    return reading._replace(weights=_without_padding(reading.weights))


def _rim(weights: np.ndarray) -> np.ndarray:
    """The outermost pixels of each plane, in their order around it."""
    sides = [weights[..., 0, :-1], weights[..., :-1, -1], weights[..., -1, :0:-1], weights[..., :0:-1, 0]]
    return np.concatenate(sides, -1)


def _is_noisy(weights: np.ndarray) -> bool:
    """Whether the table has no symmetry, and its rim goes up and down from one entry to the next."""
    centred = weights[tuple(slice(1 - side % 2, None) for side in weights.shape)]
    if any(np.allclose(one, np.flip(one), 0, _ROUNDING * np.abs(weights).max()) for one in (weights, centred)):
        return False
    rim = _rim(weights)
    return bool(np.mean(np.diff(rim) != 0) > 1 / 4 and np.diff(rim).std() > rim.std())


def _light_on_dark(reading: Reading, is_picture: bool) -> Reading:
    weights = reading.weights
    light = weights.max() - 0.15 * np.ptp(weights)
    is_rim_light = np.mean(_rim(weights) > light) > 0.9
    is_wide = is_picture or np.median(weights) > light  # a typed ring is one pixel thick
    if is_rim_light and is_wide and np.ptp(weights) > 0.2 * weights.max():
        return reading.then(np.median(_rim(weights)) - weights, "it is drawn dark on a light ground, and was inverted")
    return reading


def _from_corners(reading: Reading) -> Reading:
    weights = reading.weights
    core = _core(weights)
    wraps = any(core.take(0, axis).any() and core.take(-1, axis).any() for axis in (-2, -1))
    if wraps and _spread(np.fft.fftshift(core)) < _CORNERED * _spread(core):
        return reading.then(np.fft.fftshift(weights), "it is centred on its corner, as for an FFT")
    return reading


def _core(weights: np.ndarray) -> np.ndarray:
    above = weights - np.median(weights)
    return above * (above > 0.05 * above.max())


def _spread(core: np.ndarray) -> float:
    places = np.ix_(*((np.arange(side) - side // 2) / side for side in core.shape))
    return float((core * sum(place**2 for place in places)).sum())


def _without_ground(reading: Reading) -> Reading:
    """A ground is level, but for its noise. The wings of a blur go on falling, so their darkest samples differ."""
    from scipy import ndimage

    weights = reading.weights
    smooth = ndimage.uniform_filter(weights, (1, 3, 3)[-weights.ndim :], mode="mirror")
    darkest, dark = np.quantile(smooth, [_DARK_SHARE / 10, _DARK_SHARE])
    rounding = _ROUNDING * np.abs(weights).max()
    noise = (weights - smooth)[smooth <= dark].std() / np.sqrt(8) + rounding  # of a mean of nine
    is_ground = smooth <= dark + _NOISE_RISE * noise
    level = weights[is_ground].mean()
    rise = dark - darkest
    is_level = rise <= _LEVEL * abs(level) + _NOISE_RISE * noise
    has_peak = smooth.max() - level > _CONTRAST * max(rise, noise)
    is_slight = np.abs(weights[is_ground]).mean() * weights.size <= _SLIGHT * np.abs(weights).sum()
    if is_slight or not (is_level and has_peak):
        return reading

    above = smooth - level
    spot = ndimage.binary_propagation(above > 6 * noise, np.ones((3,) * weights.ndim), above > 3 * noise)
    is_outside = ~ndimage.binary_dilation(spot)
    if is_outside.any():  # the darkest samples alone would put it too low
        level = weights[is_outside].mean()
    share = abs(level) / (weights.max() - level)
    note = f"its background, {share:.1%} of the peak, is no part of the blur (--blur-as-is keeps it)"
    return reading.then(np.where(spot, (weights - level).clip(0), 0), note)


def offset_of(weights: np.ndarray) -> np.ndarray:
    """Of the core's centroid from the centre, in voxels."""
    from scipy import ndimage

    place = ndimage.center_of_mass((weights - _CORE * weights.max()).clip(0))
    offset = np.array(place) - np.array(weights.shape) // 2
    return np.where(np.abs(offset) < _LEAST_OFFSET, 0, offset)


def is_on_its_voxel(weights: np.ndarray) -> bool:
    """Whether a stack's PSF peaks at its centre, and is too narrow to be interpolated to any better place."""
    centre = tuple(side // 2 for side in weights.shape)
    if weights.ndim < 3 or weights[centre] < weights.max():
        return False
    focus = weights[centre[0]]
    return bool(min(focus[centre[1]].sum(), focus[:, centre[2]].sum()) < _NARROWEST * weights.max())


def centred(weights: np.ndarray) -> np.ndarray:
    """With its core at the centre, so that no source moves. Whole voxels are padded, and the rest is interpolated."""
    from scipy import ndimage

    steps = offset_of(weights).round().astype(int)
    if steps.any():
        weights = _without_padding(np.pad(weights, [(max(-2 * step, 0), max(2 * step, 0)) for step in steps]))
    moved = weights
    shift = np.zeros(weights.ndim)
    for _ in range(_CENTRING_ROUNDS):
        if (offset := offset_of(moved)).any():
            shift -= offset
            moved = ndimage.shift(weights, shift, mode="nearest").clip(min(weights.min(), 0))
    return moved


def _without_padding(weights: np.ndarray) -> np.ndarray:
    """Cut about the same centre. A little padding stays, so that a saved estimate gives the same picture again."""
    if not weights.any():
        return weights
    reach = np.abs(np.argwhere(weights) - np.array(weights.shape) // 2).max(0)
    if 2 * reach.max() + 1 > _PADDED * max(weights.shape):
        return weights
    centres = (side // 2 for side in weights.shape)
    return weights[tuple(slice(max(at - own, 0), at + own + 1) for at, own in zip(centres, reach, strict=True))]


def upside_down(weights: np.ndarray) -> np.ndarray:
    """With the rows reversed about the centre, which is at index size // 2."""
    widths = [(0, 0)] * weights.ndim
    widths[-2] = (0, 1 - weights.shape[-2] % 2)
    return np.flip(np.pad(weights, widths), -2).copy()


def over_pixels(weights: np.ndarray, steps: Sequence[float]) -> np.ndarray:
    """What pixels of so many of its own samples gather. A telescope's finer PSF is that of its optics alone."""
    from scipy import ndimage

    for axis, step in zip((-2, -1), steps[-2:], strict=True):
        reach = math.ceil(step / 2)
        shares = (step / 2 + 0.5 - np.abs(np.arange(-reach, reach + 1))).clip(0, 1)
        weights = ndimage.correlate1d(weights, shares / shares.sum(), axis, mode="nearest")
    return weights


def on_grid(weights: np.ndarray, steps: Sequence[float]) -> np.ndarray | None:
    """Sampled at so many of its own voxels along each axis, about its centre. None if the grid is its own."""
    from scipy import ndimage

    if np.allclose(steps, 1, rtol=_SAME_SIDE):
        return None
    centre = np.array(weights.shape) // 2
    reach = np.floor(centre / np.array(steps) + _SAME_SIDE).astype(int)
    shape = tuple(2 * reach + 1)
    return ndimage.affine_transform(weights, steps, centre - reach * np.array(steps), shape, mode="nearest").clip(0)
