"""A seeded photograph of each kind that `deblur` claims to handle, and the true gain of a restoration."""

import math
from typing import NamedTuple

import numpy as np
import torch
from _training.cameras import log_uniform, shake
from _training.photographs import Layout, Photograph, camera_kernel, photograph
from _training.scenes import Scenes, contrast_of, partly_smooth, printed_text, softened
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import pad

from torchvip.imaging import kernels

# One round of the bench. Most sharp pictures are not searched, so they cost little.
ROUND = (
    *("shake", "roll", "night", "sharp", "shake", "defocus", "subject", "shallow", "sharp"),
    *("shake", "roll", "night", "sharp", "long", "print", "shallow", "sharp"),
    *("depth", "subject", "depth"),
)
KINDS = ("shake", "long", "roll", "night", "defocus", "depth", "subject", "print", "sharp", "shallow")
MEANT_TO_STAY = ("sharp", "shallow")
_LAYOUTS: dict[str, Layout] = {
    "roll": "rolled",
    "depth": "deep",
    "subject": "layered",
    "shallow": "layered",
    "sharp": "sharp",
}
_SIDES = (260, 520)  # pixels: small enough for hundreds of searches
_OWN_SIDES = {"roll": (380, 580), "long": (500, 700)}  # a smaller picture seldom shows such a blur
_LONG_SHAKES = (50, 100)  # pixels: the other kinds seldom reach these
_VIEWS = 2  # the busier of so many is taken: a part of a photograph is often emptier than a whole one
_INSTRUMENT_SHARE = 0.25  # of the pictures without a curve are grey for that reason
_PRINT_SIDES = (80, 360)  # down to a number plate
_CURVED_SHARE = 0.67
_CAMERA_GAMMAS = (1.8, 2.6)
_SOFT_SHARE = 0.6  # of the scenes are as soft as at a camera's full size
_DAYLIGHT_SHARE = 0.9
_LEAST_NOISE = 0.001
_SOFTENINGS = (0, 0.6, 1.0)  # pixels: a result may be sharper than a soft scene at no cost
_PARTS = (-0.5, -0.25, 0, 0.25, 0.5)  # of a pixel
_RIM = 0.08  # of the shorter side is not scored


class Sample(NamedTuple):
    kind: str
    blurred: Tensor  # (C, H, W), in 256 levels
    sharp: Tensor
    cover: Tensor  # (H, W): the share of each pixel's light that was blurred
    gamma: float


def sample(scenes: Scenes, seed: int, number: int) -> Sample:
    rng = np.random.default_rng([seed, number])
    kind = ROUND[number % len(ROUND)]
    photo = _photograph_of(kind, scenes, rng)
    if photo.gamma == 1 and rng.random() < _INSTRUMENT_SHARE:
        photo = photo._replace(blurred=photo.blurred.mean(0, True), sharp=photo.sharp.mean(0, True))
    blurred = (255 * photo.blurred).round() / 255
    cover = photo.cover * (photo.kernel.numel() > 1)
    return Sample(kind, blurred, photo.sharp, cover, photo.gamma)


def _photograph_of(kind: str, scenes: Scenes, rng: np.random.Generator) -> Photograph:
    scene = _scene_for(kind, scenes, rng)
    gamma = rng.uniform(*_CAMERA_GAMMAS) if rng.random() < _CURVED_SHARE else 1.0
    kernel = _kernel_for(kind, min(scene.shape[:2]), rng)
    daylight_share = {"night": 0.0, "print": 1.0, "sharp": 0.7}.get(kind, _DAYLIGHT_SHARE)
    layout = _LAYOUTS.get(kind, "even")
    return photograph(rng, scene, len(kernel), gamma, layout, daylight_share, kernel, _LEAST_NOISE, kind != "shallow")


def _scene_for(kind: str, scenes: Scenes, rng: np.random.Generator) -> np.ndarray:
    if kind == "print" or (kind == "sharp" and rng.random() < 0.15):
        height = int(rng.integers(*_PRINT_SIDES))
        return printed_text(rng, _PRINT_SIDES[1])[:height, : rng.integers(max(height, 200), _PRINT_SIDES[1] + 1)]
    height, width = rng.integers(*_OWN_SIDES.get(kind, _SIDES), size=2).tolist()
    scene = max((scenes.frame(rng, height, width) for _ in range(_VIEWS)), key=lambda one: contrast_of(one[::2, ::2]))
    if kind == "sharp" and rng.random() < 0.15:
        scene = partly_smooth(rng, scene)
    return softened(rng, scene) if rng.random() < _SOFT_SHARE else scene


def _kernel_for(kind: str, side: int, rng: np.random.Generator) -> np.ndarray:
    if kind == "sharp":
        return np.ones((1, 1))
    if kind in ("defocus", "shallow") or (kind == "depth" and rng.random() < 0.4):
        size = log_uniform(rng, 1.0, 4.5)
        return (kernels.disk(2 * size) if rng.random() < 0.6 else kernels.gaussian(size)).numpy()
    if kind == "roll":
        return np.ones((2 * int(rng.integers(3, 13)) + 1,) * 2)  # only its size counts
    if kind == "long":
        return shake(rng, min(rng.uniform(*_LONG_SHAKES), side / 5))
    if kind in ("subject", "print"):
        length = log_uniform(rng, 8, min(30, side / 4))
        return kernels.motion(length, rng.uniform(0, 180)).numpy() if rng.random() < 0.6 else shake(rng, length)
    kernel = camera_kernel(rng, side // 5)
    return kernel if kernel.size > 1 else ndimage.gaussian_filter(np.pad(shake(rng, 7), 1), 0.5)


def aligned(image: Tensor, sharp: Tensor) -> Tensor:
    """The picture (C, H, W) at the shift, to a quarter of a pixel, at which it best matches the sharp one.

    An estimated kernel fixes a picture's place only up to a shift. The rim of the result wraps around.
    """
    rim = _rim_of(sharp)
    grey = image.mean(0)
    inside = pad(torch.ones_like(grey)[rim:-rim, rim:-rim], [rim] * 4)
    spectra = torch.fft.rfft2(torch.stack([grey.square(), grey, inside, inside * sharp.mean(0)]).double())
    errors = spectra[0].conj() * spectra[2] - 2 * spectra[1].conj() * spectra[3]
    near = torch.fft.irfft2(errors, s=grey.shape).roll((rim, rim), (0, 1))[: 2 * rim + 1, : 2 * rim + 1]
    row, column = (place - rim for place in divmod(int(near.argmin()), len(near)))

    def moved(spectrum: Tensor, shift: tuple[float, float]) -> Tensor:
        down, across = _frequencies(grey)
        phases = (-1j * shift[0] * down).exp() * (-1j * shift[1] * across).exp()
        return torch.fft.irfft2(spectrum * phases, s=grey.shape)

    spectrum = torch.fft.rfft2(grey)
    truth = sharp.mean(0)

    def error_at(shift: tuple[float, float]) -> float:
        return _squared_error(moved(spectrum, shift), truth)

    best_row, _ = min(((row + part, column) for part in _PARTS), key=error_at)
    best = min(((best_row, column + part) for part in _PARTS), key=error_at)
    return moved(torch.fft.rfft2(image), best)


def score(image: Tensor, sharp: Tensor) -> float:
    """The PSNR without a rim, at the best shift and the best slight softening."""
    return -10 * math.log10(_squared_error(best_softened(aligned(image, sharp), sharp), sharp) + 1e-12)


def best_softened(image: Tensor, sharp: Tensor) -> Tensor:
    spectrum = torch.fft.rfft2(image)
    down, across = _frequencies(sharp)
    responses = ((-(down**2 + across**2) * width**2 / 2).exp() for width in _SOFTENINGS)
    images = (torch.fft.irfft2(spectrum * one, s=sharp.shape[1:]) for one in responses)
    return min(images, key=lambda one: _squared_error(one, sharp))


def _rim_of(picture: Tensor) -> int:
    return max(round(_RIM * min(picture.shape[-2:])), 1)


def _frequencies(picture: Tensor) -> tuple[Tensor, Tensor]:
    rows, columns = picture.shape[-2:]
    return 2 * math.pi * torch.fft.fftfreq(rows)[:, None], 2 * math.pi * torch.fft.rfftfreq(columns)


def _squared_error(image: Tensor, sharp: Tensor) -> float:
    rim = _rim_of(sharp)
    return float((image - sharp)[..., rim:-rim, rim:-rim].square().mean())
