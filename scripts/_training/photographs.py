"""Whole simulated photographs, by day and by night, to train and to calibrate the search for an unknown blur."""

from typing import Literal, NamedTuple

import numpy as np
import torch
from scipy import ndimage, signal
from torch import Tensor

from _training.cameras import along_path, camera_path, compressed, log_uniform, random_kernel, region, shake

_ROLLING_SHARE = 0.5  # of the cameras
_ROLL = 0.08  # the kernel's usual turn and stretch at the frame's edge
_CORNER_TRAVEL = (7, 30)  # pixels by which a strong roll moves the corners
_LEAST_SIZES = (0.2, 0.7)  # of a blur that changes with depth, as a share of its largest
_DEPTHS = 4
# One blur for the frame, a strong roll, a size that changes with depth, a blurred layer over another, or no blur.
Layout = Literal["even", "rolled", "deep", "layered", "sharp"]


class Photograph(NamedTuple):
    blurred: Tensor  # (C, H, W), in stored values
    sharp: Tensor
    kernel: Tensor
    gamma: float
    cover: Tensor  # (H, W): the share of each pixel's light that the kernel blurred


class _Exposure(NamedTuple):
    blurred: np.ndarray
    sharp: np.ndarray
    cover: np.ndarray


def photograph(
    rng: np.random.Generator,
    scene: np.ndarray,
    longest: int,
    gamma: float | None = None,
    layout: Layout = "even",
    daylight_share: float = 0.55,
    kernel: np.ndarray | None = None,
    least_noise: float = 0.002,
    may_blur_ground: bool = True,
) -> Photograph:
    """A scene (H, W, 3) through a random camera, whose blur is at most `longest` pixels and a quarter of the scene."""
    drawn = 1.0 if rng.random() < 0.2 else rng.uniform(1.6, 2.7)
    gamma = gamma or drawn
    light = _lit(rng, scene.astype(np.float32) ** drawn, daylight_share) ** (
        gamma / drawn
    )  # its look must not give a named curve away
    if kernel is None:
        kernel = camera_kernel(rng, min(longest, min(scene.shape[:2]) // 4))
    if rng.random() < 0.2:
        light = light.mean(2, keepdims=True)
    bend = rng.uniform(0, 0.35) * (gamma > 1 and rng.random() < 0.3)
    if layout == "layered":
        exposure = _layered(rng, light, kernel, may_blur_ground)
    else:
        exposure = {"even": _even, "rolled": _rolled, "deep": _deep, "sharp": _sharp}[layout](rng, light, kernel)
    blurred = _developed(rng, _stored(exposure.blurred, gamma, bend), gamma > 1, least_noise)
    sharp = _stored(exposure.sharp, gamma, bend)
    weights = torch.tensor(kernel, dtype=torch.float32)
    return Photograph(_tensor(blurred), _tensor(sharp), weights, gamma, _tensor(exposure.cover)[0])


def _tensor(picture: np.ndarray) -> Tensor:
    return torch.tensor(picture.clip(0, 1), dtype=torch.float32).permute(2, 0, 1).contiguous()


def _stored(light: np.ndarray, gamma: float, bend: float) -> np.ndarray:
    values = light.clip(0, 1) ** (1 / gamma)
    return values + bend * (values**2 * (3 - 2 * values) - values)  # the S of a camera's contrast curve


def _developed(rng: np.random.Generator, picture: np.ndarray, has_curve: bool, least_noise: float) -> np.ndarray:
    """With noise, and perhaps the camera's sharpening and JPEG."""
    grain = rng.standard_normal(picture.shape, np.float32)
    if rng.random() < 0.3:  # demosaicing and denoising leave blotches
        grain = 2 * ndimage.gaussian_filter(grain, (*[rng.uniform(0.5, 1)] * 2, 0))
    picture = picture + log_uniform(rng, least_noise, 0.025) * grain
    if has_curve and rng.random() < 0.2:
        picture = picture + rng.uniform(0, 0.8) * (picture - ndimage.gaussian_filter(picture, (1, 1, 0)))
    if rng.random() < 0.6:
        colour = np.broadcast_to(picture, (*picture.shape[:2], 3))
        picture = compressed(colour, int(rng.integers(70, 99)))[..., : picture.shape[2]]
    return picture


def _convolved(light: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    weights = (kernel / kernel.sum()).astype(np.float32)
    return signal.fftconvolve(light, weights[..., None], "valid", axes=(0, 1))


def _inner(light: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    reach = len(kernel) // 2
    return light[reach : len(light) - reach, reach : light.shape[1] - reach]


def _even(rng: np.random.Generator, light: np.ndarray, kernel: np.ndarray) -> _Exposure:
    """A camera that also rolls turns and stretches the kernel from one side to the other."""
    middle = _convolved(light, kernel)
    blurred = middle.copy()
    if rng.random() < _ROLLING_SHARE and kernel.size > 1:
        stretch, turn = rng.normal(0, _ROLL, 2)
        centre = np.full(2, len(kernel) // 2)
        axis = rng.integers(2)
        place = np.expand_dims(np.linspace(-1, 1, middle.shape[axis], dtype=np.float32), (1 - axis, 2))
        for side in (-1, 1):
            matrix = np.eye(2) + side * np.array([[stretch, turn], [-turn, stretch]])
            warped = ndimage.affine_transform(kernel, matrix, centre - matrix @ centre, order=1)
            blurred += (side * place).clip(0) * (_convolved(light, warped) - middle)
    return _Exposure(blurred, _inner(light, kernel), np.ones_like(blurred[..., :1]))


def _rolled(rng: np.random.Generator, light: np.ndarray, kernel: np.ndarray) -> _Exposure:
    """A camera that sways as far as the kernel is wide, and turns about its axis."""
    roll = rng.uniform(*_CORNER_TRAVEL) / (np.hypot(*light.shape[:2]) / 2)
    planes = torch.from_numpy(np.ascontiguousarray(light.transpose(2, 0, 1), np.float32))
    blurred = along_path(planes, camera_path(rng, len(kernel), roll)).permute(1, 2, 0).numpy()
    return _Exposure(_inner(blurred, kernel), _inner(light, kernel), _inner(np.ones_like(light[..., :1]), kernel))


def _deep(rng: np.random.Generator, light: np.ndarray, kernel: np.ndarray) -> _Exposure:
    """A slanted scene with a step in depth. Both defocus and a camera's shift then vary in size."""
    rows, columns = np.mgrid[: light.shape[0], : light.shape[1]] / max(light.shape[:2])
    depth = _inner(rng.normal() * rows + rng.normal() * columns + rng.normal() * region(rng, light.shape[:2]), kernel)
    place = (_DEPTHS - 1) * (depth - depth.min()) / np.ptp(depth)
    centre = np.full(2, len(kernel) // 2)
    blurred = np.zeros_like(_inner(light, kernel))
    for level, size in enumerate(np.linspace(rng.uniform(*_LEAST_SIZES), 1, _DEPTHS)):
        smoothed = ndimage.gaussian_filter(kernel, 0.5 / size - 0.5)  # a thin path must not fall between the samples
        reduced = ndimage.affine_transform(smoothed, np.eye(2) / size, centre - centre / size, order=1)
        blurred += (1 - abs(place - level)).clip(0)[..., None] * _convolved(light, reduced)
    return _Exposure(blurred, _inner(light, kernel), np.ones_like(blurred[..., :1]))


def _layered(rng: np.random.Generator, light: np.ndarray, kernel: np.ndarray, may_blur_ground: bool) -> _Exposure:
    """A blurred layer over a ground that is sharp, or now and then has a blur of its own."""
    inside = region(rng, light.shape[:2])[..., None]
    ground = light if rng.random() < 0.4 else light[::-1, ::-1, ::-1] * rng.uniform(0.5, 1.2)
    sharp = inside * light + (1 - inside) * ground
    if may_blur_ground and rng.random() < 0.25:
        other = camera_kernel(rng, max(len(kernel), 9)).astype(np.float32)
        padded = np.pad(ground, [(len(other) // 2,) * 2] * 2 + [(0, 0)], "reflect")
        ground = _convolved(padded, other)
    cover = _convolved(inside, kernel)
    if rng.random() < 0.3:  # the still layer is in front
        cover = _inner(inside, kernel)
        blurred = cover * _convolved(light, kernel)
    else:
        blurred = _convolved(inside * light, kernel)
    return _Exposure(blurred + (1 - cover) * _inner(ground, kernel), _inner(sharp, kernel), cover)


def _sharp(rng: np.random.Generator, light: np.ndarray, kernel: np.ndarray) -> _Exposure:
    light = _inner(light, kernel)
    return _Exposure(light, light, np.zeros_like(light[..., :1]))


def camera_kernel(rng: np.random.Generator, longest: int) -> np.ndarray:
    """Mostly a shake, and now and then a lens's blur or a straight streak."""
    if rng.random() < 0.25:
        return random_kernel(rng, min(longest, 41))
    kernel = shake(rng, longest * rng.uniform(0.35, 1) ** 2)
    if rng.random() < 0.4:  # the lens adds its own softness
        kernel = ndimage.gaussian_filter(np.pad(kernel, 3), rng.uniform(0.5, 1.3))
    return kernel / kernel.sum()


def _lit(rng: np.random.Generator, light: np.ndarray, daylight_share: float) -> np.ndarray:
    """By day, overexposed, or by night with lamps of all sizes."""
    kind = rng.random()
    if kind < daylight_share:
        return light * rng.uniform(0.5, 1.1)
    if kind < daylight_share + (1 - daylight_share) / 3:
        return light ** rng.uniform(1, 1.6) * log_uniform(rng, 1.2, 4)
    light = light ** rng.uniform(1, 1.8) * log_uniform(rng, 0.15, 1.5)
    for _ in range(rng.integers(1, 3)):
        field = np.zeros(light.shape[:2], np.float32)
        count = int(log_uniform(rng, 2, 400))
        widths = log_uniform(rng, 0.6, 3) * np.exp(rng.normal(0, 0.5, 2) * (rng.random() < 0.3))
        peaks = log_uniform(rng, 1, 30) * min(60 / count, 1) ** 0.5 * np.exp(rng.normal(0, 0.7, count))
        field[tuple(rng.integers(field.shape, size=(count, 2)).T)] = peaks * 2 * np.pi * widths.prod()
        light = light + ndimage.gaussian_filter(field, widths)[..., None] * rng.uniform(0.4, 1, 3).astype(np.float32)
    return light
