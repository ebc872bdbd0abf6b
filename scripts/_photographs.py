"""Whole simulated photographs, by day and by night, to train and to calibrate the search for an unknown blur."""

from typing import NamedTuple

import numpy as np
import torch
from _cameras import compressed, log_uniform, random_kernel, shake
from scipy import ndimage, signal
from torch import Tensor

_ROLLING_SHARE, _ROLL = 0.5, 0.08  # of the cameras; and the kernel's usual turn and stretch at the frame's edge


class Photograph(NamedTuple):
    blurred: Tensor  # (C, H, W), in stored values
    sharp: Tensor
    kernel: Tensor
    gamma: float


def photograph(rng: np.random.Generator, scene: np.ndarray, longest: int, gamma: float | None = None) -> Photograph:
    """A scene (H, W, 3) through a random camera, whose blur is at most `longest` pixels and a quarter of the scene."""
    drawn = 1.0 if rng.random() < 0.2 else rng.uniform(1.6, 2.7)
    gamma = gamma or drawn
    light = _lit(rng, scene.astype(np.float32) ** drawn) ** (gamma / drawn)  # its look must not give a named curve away
    kernel = _kernel(rng, min(longest, min(scene.shape[:2]) // 4))
    if is_grey := rng.random() < 0.2:
        light = light.mean(2, keepdims=True)
    reach, bend = len(kernel) // 2, rng.uniform(0, 0.35) * (gamma > 1 and rng.random() < 0.3)

    def stored(light: np.ndarray) -> np.ndarray:
        values = light.clip(0, 1) ** (1 / gamma)
        return values + bend * (values**2 * (3 - 2 * values) - values)  # the S of a camera's contrast curve

    blurred = stored(_exposed(rng, light, kernel))
    grain = rng.standard_normal(blurred.shape, np.float32)
    if rng.random() < 0.3:  # demosaicing and denoising leave blotches
        grain = 2 * ndimage.gaussian_filter(grain, (*[rng.uniform(0.5, 1)] * 2, 0))
    blurred = blurred + log_uniform(rng, 0.002, 0.025) * grain
    if gamma > 1 and rng.random() < 0.2:  # the camera's own sharpening
        blurred = blurred + rng.uniform(0, 0.8) * (blurred - ndimage.gaussian_filter(blurred, (1, 1, 0)))
    if rng.random() < 0.6:
        blurred = compressed(np.repeat(blurred, 3, 2) if is_grey else blurred, int(rng.integers(70, 99)))
    sharp = stored(light[reach : len(light) - reach, reach : light.shape[1] - reach])
    pictures = (torch.tensor(one[..., : light.shape[2]].clip(0, 1), dtype=torch.float32) for one in (blurred, sharp))
    first, second = (picture.permute(2, 0, 1).contiguous() for picture in pictures)
    return Photograph(first, second, torch.tensor(kernel, dtype=torch.float32), gamma)


def _exposed(rng: np.random.Generator, light: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """The blurred light. A camera that also rolls turns and stretches the kernel from one side to the other."""

    def blurred(weights: np.ndarray) -> np.ndarray:
        return signal.fftconvolve(light, (weights / weights.sum())[..., None].astype(np.float32), "valid", axes=(0, 1))

    middle = blurred(kernel)
    if rng.random() >= _ROLLING_SHARE or kernel.size == 1:
        return middle
    (stretch, turn), centre = rng.normal(0, _ROLL, 2), np.full(2, len(kernel) // 2)
    place = np.linspace(-1, 1, middle.shape[axis := rng.integers(2)], dtype=np.float32)
    place, result = np.expand_dims(place, (1 - axis, 2)), middle.copy()
    for side in (-1, 1):
        matrix = np.eye(2) + side * np.array([[stretch, turn], [-turn, stretch]])
        warped = ndimage.affine_transform(kernel, matrix, centre - matrix @ centre, order=1)
        result += (side * place).clip(0) * (blurred(warped) - middle)
    return result


def _kernel(rng: np.random.Generator, longest: int) -> np.ndarray:
    if rng.random() < 0.25:
        return random_kernel(rng, min(longest, 41))
    kernel = shake(rng, longest * rng.uniform(0.35, 1) ** 2)
    if rng.random() < 0.4:  # the lens adds its own softness
        kernel = ndimage.gaussian_filter(np.pad(kernel, 3), rng.uniform(0.5, 1.3))
    return kernel / kernel.sum()


def _lit(rng: np.random.Generator, light: np.ndarray) -> np.ndarray:
    """By day, overexposed, or by night with lamps of all sizes."""
    kind = rng.random()
    if kind < 0.55:
        return light * rng.uniform(0.5, 1.1)
    if kind < 0.7:
        return light ** rng.uniform(1, 1.6) * log_uniform(rng, 1.2, 4)
    light = light ** rng.uniform(1, 1.8) * log_uniform(rng, 0.15, 1.5)
    for _ in range(rng.integers(1, 3)):
        field, count = np.zeros(light.shape[:2], np.float32), int(log_uniform(rng, 2, 400))
        widths = log_uniform(rng, 0.6, 3) * np.exp(rng.normal(0, 0.5, 2) * (rng.random() < 0.3))
        peaks = log_uniform(rng, 1, 30) * min(60 / count, 1) ** 0.5 * np.exp(rng.normal(0, 0.7, count))
        field[tuple(rng.integers(field.shape, size=(count, 2)).T)] = peaks * 2 * np.pi * widths.prod()
        light = light + ndimage.gaussian_filter(field, widths)[..., None] * rng.uniform(0.4, 1, 3).astype(np.float32)
    return light
