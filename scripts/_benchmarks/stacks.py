"""Simulated z-stacks of a fluorescence microscope, whose specimens go on beyond the stack, and their peer."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, signal

SPECIMENS = ("spots", "filaments", "shells", "tissue", "bodies")
OFFSET = 100.0
READ_NOISE = 2.0
_TINY = 1e-4  # above the rounding of an FFT in float32


class Stack(NamedTuple):
    counts: np.ndarray
    truth: np.ndarray  # with the camera's offset


def widefield_psf(depth: int, side: int, growth: float = 0.35) -> np.ndarray:
    """A Gaussian beam, whose width grows by `growth` pixels with each plane from the focus."""
    z, y, x = np.mgrid[:depth, :side, :side] - np.array([depth, side, side])[:, None, None, None] // 2
    variance = 1.3**2 + (growth * z) ** 2
    psf = np.exp(-(x**2 + y**2) / (2 * variance) - 8 * (z / depth) ** 2) / variance
    return (psf / psf.sum()).astype(np.float32)


def specimen(kind: str, shape: Sequence[int], rng: np.random.Generator) -> np.ndarray:
    if kind in ("shells", "tissue", "bodies"):
        field = ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), (3, 5, 5))
        field /= field.std()
        if kind == "shells":
            return ndimage.gaussian_filter((abs(field - 1.3) < 0.2).astype(np.float32), 0.4)
        if kind == "bodies":
            return 0.03 + ndimage.gaussian_filter((field > 0.8).astype(np.float32), 0.7)
        grain = ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), 1.2)
        return (0.15 + (field > 0.3)) * np.exp(0.3 * grain / grain.std())
    field = np.zeros(shape, np.float32)
    if kind == "spots":
        places = rng.integers(shape, size=(field.size // 3000, 3))
        field[tuple(places.T)] = rng.uniform(0.2, 1, len(places))
    for _ in range(field.size // 25000 * (kind == "filaments")):
        heading = rng.normal(size=3) * [0.3, 1, 1] + rng.normal(0, 0.04, (400, 3)).cumsum(0)
        path = rng.uniform(0, shape) + (heading / np.linalg.norm(heading, axis=1, keepdims=True)).cumsum(0) / 3
        np.add.at(field, tuple((path.astype(int) % shape).T), rng.uniform(0.3, 1))
    return ndimage.gaussian_filter(field, 0.7)


def recorded(kind: str, shape: Sequence[int], psf: np.ndarray, photons: float, seed: int = 0) -> Stack:
    """The brightest voxel receives so many photons. The PSF's sides are odd."""
    rng = np.random.default_rng(seed)
    scene = specimen(kind, [side + reach - 1 for side, reach in zip(shape, psf.shape, strict=True)], rng)
    light = signal.fftconvolve(scene.astype(np.float32), psf, "valid").clip(0)
    exposure = photons / light.max()
    counts = rng.poisson(exposure * light) + rng.normal(OFFSET, READ_NOISE, shape)
    inner = tuple(slice(reach // 2, reach // 2 + side) for side, reach in zip(shape, psf.shape, strict=True))
    return Stack(counts.astype(np.float32), (exposure * scene[inner] + OFFSET).astype(np.float32))


def accelerated_richardson_lucy(light: np.ndarray, psf: np.ndarray) -> Iterator[np.ndarray]:
    """The estimate after each round, of a stack without its offset.

    It has the extrapolation of Biggs and Andrews (1997), and the open boundary of Bertero and Boccacci (2005).
    """
    sides = list(zip(light.shape, psf.shape, strict=True))
    canvas = [fft.next_fast_len(side + reach - 1, real=True) for side, reach in sides]
    frame = tuple(slice(side) for side in light.shape)
    padded = np.pad(psf, [(0, side - reach) for side, reach in zip(canvas, psf.shape, strict=True)])
    response = fft.rfftn(np.roll(padded, [-(reach // 2) for reach in psf.shape], (0, 1, 2)))
    conjugate = response.conj()

    def gathered(values: np.ndarray) -> np.ndarray:
        return fft.irfftn(fft.rfftn(values, canvas) * conjugate, canvas).clip(_TINY)

    counts = light.clip(0)
    seen = gathered(np.ones_like(light))
    scene = start = np.full(canvas, counts.mean(), light.dtype)
    step = None
    while True:
        predicted = fft.irfftn(fft.rfftn(start) * response, canvas)[frame].clip(_TINY)
        previous, scene = scene, start * gathered(counts / predicted) / seen
        last_step, step = step, scene - start
        inertia = 0.0 if last_step is None else float(np.vdot(step, last_step) / np.vdot(last_step, last_step))
        start = (scene + min(max(inertia, 0.0), 1.0) * (scene - previous)).clip(_TINY)
        yield scene[frame]
