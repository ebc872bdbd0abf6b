"""Examples for the gain network: simulated photographs, restored with right, wrong and partly right kernels."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage, signal
from torch import Tensor
from torch.nn.functional import avg_pool2d

from _training.cameras import log_uniform, random_kernel, wrong_kernel
from _training.photographs import Layout, Photograph, photograph
from _training.scenes import Scenes, softened
from torchvip import imaging
from torchvip.imaging._blind import shapes
from torchvip.imaging._blind._gain import CELL
from torchvip.imaging._blind._pyramid import Pyramid
from torchvip.imaging._blind._search import searched_kernel

SIDE = 192
LONGEST = 45
LAYOUT_SHARES: dict[Layout, float] = {"even": 0.56, "layered": 0.31, "sharp": 0.13}
SEARCHED_SHARE = 0.05  # a search is dear, but its mistakes are the ones that look right
DAYLIGHT_SHARE = 0.76
REACH = 12  # pixels by which a wrong kernel may shift the result


class Example(NamedTuple):
    """In half precision, since thousands are kept in memory."""

    pictures: Tensor  # (2, SIDE, SIDE), grey: the photograph and its restoration
    errors: Tensor  # (3, cells, cells), roots of the means of e^2, f^2 and (e - f)^2, for their errors e and f
    cover: Tensor  # (1, cells, cells): the share that is blurred
    spread: Tensor  # of the kernel that restored it


def example(scenes: Scenes, rng: np.random.Generator) -> Example:
    layout = list(LAYOUT_SHARES)[rng.choice(len(LAYOUT_SHARES), p=list(LAYOUT_SHARES.values()))]
    longest = int(rng.choice([LONGEST // 2, LONGEST]))
    scene = scenes.view(rng, 256)[:256, :256]
    if rng.random() < 0.5:
        scene = softened(rng, scene)
    whole = photograph(rng, scene, longest, layout=layout, daylight_share=DAYLIGHT_SHARE)
    if min(whole.blurred.shape[1:]) < SIDE:  # a long blur has left too little of the scene
        return example(scenes, rng)
    window = (..., slice(SIDE), slice(SIDE))
    photo = whole._replace(blurred=whole.blurred[window], sharp=whole.sharp[window], cover=whole.cover[window])
    kernel = _kernel_to_try(rng, photo, layout)
    mask = _rough_outline(rng, photo.cover) if layout == "layered" and rng.random() < 0.5 else None
    gamma = float(np.clip(photo.gamma + rng.normal(0, 0.2), 1, 4)) if rng.random() < 0.7 else 1.0
    result = imaging.deblur(photo.blurred, kernel, gamma=gamma, mask=mask).image

    everywhere = torch.ones_like(photo.cover)
    input_error = photo.blurred - photo.sharp
    if layout == "even":
        input_error = photo.blurred - _aligned(photo.sharp, photo.blurred, everywhere)
    result_error = result - _aligned(photo.sharp, result, photo.cover + 1e-3)
    squares = torch.stack([input_error, result_error, input_error - result_error]).square().mean(1)
    cover = photo.cover[None] * (photo.kernel.numel() > 1)
    pictures = torch.stack([photo.blurred.mean(0), result.mean(0)])
    parts = (pictures, avg_pool2d(squares, CELL).sqrt(), avg_pool2d(cover, CELL), torch.tensor(shapes.spread(kernel)))
    return Example(*(part.half() for part in parts))


def _kernel_to_try(rng: np.random.Generator, photo: Photograph, layout: Layout) -> Tensor:
    if rng.random() < SEARCHED_SHARE * (2 if layout == "sharp" else 1):
        return searched_kernel(Pyramid(photo.blurred, photo.gamma), LONGEST)
    kind = rng.random()
    guess = np.pad(photo.kernel.numpy().astype(float), 3)
    if kind < 0.06 or layout == "sharp":
        guess = np.pad(random_kernel(rng, int(log_uniform(rng, 8, LONGEST))), 3)
    if kind < 0.72:
        guess = wrong_kernel(rng, guess, log_uniform(rng, 0.07, 1))
    return shapes.trimmed(shapes.tidied(photo.kernel.new_tensor(guess), 0.02))


def _rough_outline(rng: np.random.Generator, cover: Tensor) -> Tensor | None:
    errors = ndimage.gaussian_filter(rng.normal(size=cover.shape), 10)
    outline = ndimage.gaussian_filter(cover.numpy(), 4) + 0.12 * errors / errors.std() > rng.uniform(0.4, 0.9)
    return torch.from_numpy(outline) if outline.mean() > 0.05 else None


def _aligned(sharp: Tensor, picture: Tensor, weight: Tensor) -> Tensor:
    """The sharp scene at the shift at which it best matches the picture, where `weight` says."""
    scene = np.pad(sharp.mean(0).numpy(), REACH, "reflect")
    target = picture.mean(0).numpy()
    weights = weight.numpy()
    errors = signal.correlate(scene**2, weights, "valid") - 2 * signal.correlate(scene, weights * target, "valid")
    row, column = (
        int(index) + 1 for index in np.unravel_index(errors[1:-1, 1:-1].argmin(), np.array(errors.shape) - 2)
    )
    down = row - REACH + _vertex(errors[row - 1 : row + 2, column])
    across = column - REACH + _vertex(errors[row, column - 1 : column + 2])
    return torch.from_numpy(
        np.stack([ndimage.shift(plane, (-down, -across), mode="reflect") for plane in sharp.numpy()])
    )


def _vertex(values: np.ndarray) -> float:
    """Where the parabola through three values is least, from the middle one."""
    before, middle, after = values.tolist()
    return float(np.clip((before - after) / max(2 * (before - 2 * middle + after), 1e-12), -0.5, 0.5))
