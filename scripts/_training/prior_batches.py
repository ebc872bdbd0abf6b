"""Batches for training the learned prior: a canvas, what the network is told about it, and the truth."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from _training.cameras import compressed, log_uniform, misjudged, random_kernel, with_lamps
from _training.scenes import LARGEST_PATCH, Scenes, contrast_of
from torchvip.imaging import blur, kernels
from torchvip.imaging._model import WHITE, Canvas, ToneCurve, detail, filled, frame_on, laid_out, measure
from torchvip.imaging._priors import Conditions

# Patches, their side, the largest blur, and the share of batches. All hold about as many pixels.
_FORMATS = ((8, 64, 27, 0.82), (4, 96, 45, 0.13), (2, LARGEST_PATCH, 61, 0.05))
_REAL_SHARE = 0.4
_GREY_SHARE = 0.35
_FAINT_SHARE = 0.025  # scenes that drown in their noise build_task the network to invent nothing
_GLOW_SHARE = 0.08  # lights on a dark ground, whose photon noise is far above the picture's mean where they are
_GLOW_REAL_SHARE = 0.8  # mostly a microscope's: open, grey and Gaussian
_GLOW_GREY_SHARE = 0.8
_GLOW_LENS_SHARE = 0.7


class TrainingBatch(NamedTuple):
    canvas: Canvas
    conditions: Conditions
    gamma: Tensor | float
    light: Tensor  # the sharp scene
    graded: Tensor  # one inside the frame


def batch(scenes: Scenes, rng: np.random.Generator, layout: float, device: torch.device) -> TrainingBatch:
    """`layout` in [0, 1) picks the patches' size, so that ranks can agree on it and finish together."""
    count, side, largest, _ = _FORMATS[np.searchsorted(np.cumsum([shape[3] for shape in _FORMATS]), layout)]
    lessons = [_lesson(scenes, rng, side, largest) for _ in range(count)]
    canvases, conditions, gammas, lights, frames = zip(*lessons, strict=True)

    def joined(parts: tuple) -> Tensor:
        return torch.cat(parts).to(device)

    return TrainingBatch(
        Canvas(*map(joined, zip(*canvases, strict=True))),
        Conditions(*map(joined, zip(*conditions, strict=True))),
        torch.tensor(gammas, device=device).view(-1, 1, 1, 1) if max(gammas) > 1 else 1.0,
        joined(lights),
        joined(frames),
    )


def _tensor(picture: np.ndarray) -> Tensor:
    return torch.tensor(np.ascontiguousarray(picture.transpose(2, 0, 1)), dtype=torch.float32)


def _blurred(light: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    return blur(_tensor(light), kernel, boundary="periodic").permute(1, 2, 0).numpy()


def _lesson(scenes: Scenes, rng: np.random.Generator, side: int, largest: int) -> TrainingBatch:
    """The blur wraps around the canvas. Hiding the rim that it wraps into makes an open boundary."""
    is_glow = rng.random() < _GLOW_SHARE
    sharp, contrast = scenes.glow(rng, side) if is_glow else scenes.patch(rng, side)
    if not is_glow and rng.random() < _FAINT_SHARE:
        fading = log_uniform(rng, 0.003, 0.3)
        sharp = sharp.mean((0, 1)) + fading * (sharp - sharp.mean((0, 1)))
        contrast = fading * contrast
    is_real, is_grey = rng.random(2) < ((_GLOW_REAL_SHARE, _GLOW_GREY_SHARE) if is_glow else (_REAL_SHARE, _GREY_SHARE))

    def flawed(chance: float) -> bool:
        return rng.random() < chance * (1 if is_real and not is_glow else 0.05)

    gamma = rng.uniform(1.6, 2.5) if flawed(0.5) else 1.0
    light = sharp**gamma
    if has_lamps := flawed(0.15):
        light = with_lamps(rng, light, int(rng.integers(1, 3))) if rng.random() < 0.6 else light * rng.uniform(1.2, 3)
    if is_grey:
        light = light.mean(2, keepdims=True).repeat(3, 2)
    is_lens = is_glow and rng.random() < _GLOW_LENS_SHARE
    kernel = kernels.gaussian(rng.uniform(0.8, 3)).numpy() if is_lens else random_kernel(rng, largest)
    told = misjudged(rng, kernel) if kernel.size > 1 and flawed(0.4) else kernel
    usual = (0.003, 0.025) if is_real else (0.005, 0.16)
    noise = log_uniform(rng, *(usual if rng.random() < 0.78 else (0.001, 0.2)))
    clean = _blurred(light, kernel).clip(0) ** (1 / gamma)
    observed = clean + noise * _grain(rng, clean, is_grey, photons=flawed(0.2), is_demosaiced=flawed(0.15))
    if not has_lamps and gamma == 1 and (is_glow or flawed(0.06)):
        peak = log_uniform(rng, 10, 1000 if is_glow else 300)
        observed = np.broadcast_to(rng.poisson(peak * clean[..., : 1 if is_grey else 3]) / peak, clean.shape).copy()
    if flawed(0.06):  # stuck pixels, of which only the plain ones are found and hidden
        observed[tuple(rng.integers(side, size=(2, 4)))] += rng.normal(0, 8 * noise, (4, 1))
    if is_clipped := has_lamps or flawed(0.35 if gamma == 1 else 0.8):
        observed = compressed(observed, int(rng.integers(70, 99))) if flawed(0.7) else observed.clip(0, 1)
    expected = (clean if told is kernel else _blurred(light, told).clip(0) ** (1 / gamma)).clip(0, 1)
    error = (observed.clip(None, 1 if is_clipped else np.inf) - expected).sum(2) / 3**0.5
    noise = max(float(error.std()), 3e-4) * np.exp(rng.normal(0, 0.15 if is_real else 0.03))
    contrast = max(_as_measured(3**0.5 * contrast, sharp, told, noise) * np.exp(rng.normal(0, 0.15)), 0.1 * noise)
    if is_glow:  # the rest of the picture may be emptier, which lowers both
        noise, contrast = log_uniform(rng, 0.5, 1.2) * np.array([noise, contrast])

    rims = [(len(kernel) - 1) * (rng.random() < (0.5 if is_real else 0.1)) for _ in range(2)]
    frame = frame_on((side, side), (side - rims[0], side - rims[1]))
    picture = _tensor(observed)[frame]
    visible = _holes(rng, picture.shape[1:]) if rng.random() < (0.12 if is_real else 0.02) else None
    picture = picture if visible is None else filled(picture, visible)
    white = picture >= WHITE if is_clipped and picture.max() >= WHITE else None
    curve = ToneCurve(gamma)
    weights = torch.tensor(told, dtype=torch.float32)
    canvas = laid_out(curve.light(picture), visible, white, weights, [side, side], noise / contrast)
    if canvas.ceiling is None:
        canvas = canvas._replace(ceiling=torch.full_like(canvas.observed, torch.inf))
    graded = torch.zeros(1, 1, side, side)
    graded[frame] = 1
    conditions = Conditions(*torch.tensor([[noise], [contrast], [is_grey], [is_real]], dtype=torch.float32))
    return TrainingBatch(canvas, conditions, gamma, curve.light(_tensor(light ** (1 / gamma)))[None], graded)


def _as_measured(contrast: float, sharp: np.ndarray, kernel: np.ndarray, noise: float) -> float:
    """The contrast that `deblur` would find. It sees only what passes the blur, and so finds up to twice the truth."""
    scene = _tensor(sharp - sharp.mean((0, 1))) * (contrast / (3**0.5 * contrast_of(sharp)))
    spectrum = measure(scene, torch.tensor(kernel, dtype=torch.float32))
    found = detail(spectrum._replace(observed=spectrum.observed * spectrum.passed), noise, 0).contrast
    return min(max(found, contrast / 2), 3 * contrast)


def _grain(
    rng: np.random.Generator, clean: np.ndarray, is_grey: bool, photons: bool, is_demosaiced: bool
) -> np.ndarray:
    grain = rng.standard_normal((*clean.shape[:2], 1 if is_grey else 3), np.float32)
    if is_demosaiced:
        grain = ndimage.gaussian_filter(grain, (0.45, 0.45, rng.uniform(0, 1)), mode="wrap")
    return grain / grain.std() * (np.sqrt((clean + 0.01) / (clean.mean() + 0.01)) if photons else 1)


def _holes(rng: np.random.Generator, shape: tuple[int, ...]) -> Tensor:
    """What a mask leaves visible: all but specks, or all but a blotch."""
    field = ndimage.gaussian_filter(rng.normal(size=shape), rng.uniform(1, 8) * (rng.random() < 0.5))
    return torch.tensor(field > np.quantile(field, log_uniform(rng, 0.003, 0.2)))
