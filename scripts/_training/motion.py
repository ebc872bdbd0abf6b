"""Trains the motion network to say where a simulated photograph is blurred, and where by motion."""

import argparse
from collections import deque

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import avg_pool2d, binary_cross_entropy_with_logits

from _training.cameras import log_uniform, shake
from _training.loop import TrainingTask
from _training.photographs import Layout, photograph
from _training.scenes import Scenes, partly_smooth, softened
from torchvip.imaging import kernels
from torchvip.imaging._blind._survey import CELL, MotionNetwork

RATES = (0.005, 0.001)
STEPS = 13000
SIDE = 192
BATCH = 10
FRESH = 2  # new examples for each step: they cost more to make than to learn from
MEMORY = 1500
VALIDATION_EXAMPLES = 100
LAYOUT_SHARES: dict[Layout, float] = {"layered": 0.55, "even": 0.1, "sharp": 0.35}
LENS_SHARE = 0.4
LEVEL_SHARE = 0.4  # of straight paths run along an axis, as vehicles do
DAYLIGHT_SHARE = 0.8
LEAST_NOISE = 1e-4  # a reduced or rendered picture has next to none
SMOOTH_SHARE = 0.25  # of the sharp scenes: skies and skin are smooth without any motion


def _kernel(rng: np.random.Generator) -> tuple[np.ndarray, bool]:
    """A kernel, and whether it is one of motion."""
    if rng.random() < LENS_SHARE:
        size = log_uniform(rng, 0.9, 4.5)
        return (kernels.disk(2 * size) if rng.random() < 0.6 else kernels.gaussian(size)).numpy(), False
    length = log_uniform(rng, 7, 36)
    angle = 90 * rng.integers(2) if rng.random() < LEVEL_SHARE else rng.uniform(0, 180)
    kernel = kernels.motion(length, float(angle)).numpy() if rng.random() < 0.5 else shake(rng, length)
    return ndimage.gaussian_filter(np.pad(kernel, 2), rng.uniform(0, 0.8)), True


def example(scenes: Scenes, rng: np.random.Generator) -> Tensor:
    """The grey photograph, and the shares of each pixel that are blurred and that moved."""
    layout = list(LAYOUT_SHARES)[rng.choice(len(LAYOUT_SHARES), p=list(LAYOUT_SHARES.values()))]
    kernel, is_motion = _kernel(rng)
    side = SIDE + len(kernel) - 1
    scene = scenes.view(rng, side)[:side, :side]
    scene = np.pad(scene, [(0, side - length) for length in scene.shape[:2]] + [(0, 0)], "reflect")
    if layout == "sharp" and rng.random() < SMOOTH_SHARE:
        scene = partly_smooth(rng, scene)
    elif rng.random() < 0.4:
        scene = softened(rng, scene)
    photo = photograph(rng, scene, len(kernel), None, layout, DAYLIGHT_SHARE, kernel, LEAST_NOISE)
    grey = (255 * photo.blurred).round().mean(0) / 255
    return torch.stack([grey, photo.cover, photo.cover * is_motion]).half()


def build_task(scenes: Scenes, unseen: Scenes, options: argparse.Namespace, device: torch.device) -> TrainingTask:
    network = MotionNetwork()
    memory = deque[Tensor](maxlen=MEMORY)
    kept_back = torch.stack([example(unseen, np.random.default_rng([0, i])) for i in range(VALIDATION_EXAMPLES)])

    def logits_and_truths(batch: Tensor) -> tuple[Tensor, Tensor]:
        batch = batch.float().to(device)
        return network(batch[:, 0]), avg_pool2d(batch[:, 1:], CELL).clamp(0, 1)

    def loss(step: int, rank: int) -> Tensor:
        rng = np.random.default_rng([options.seed, step, rank + 1])
        memory.extend(example(scenes, rng) for _ in range(FRESH))
        chosen = (memory[i] for i in rng.integers(len(memory), size=BATCH))
        turned = [one.rot90(int(rng.integers(4)), (1, 2)).flip([2] * int(rng.integers(2))) for one in chosen]
        return binary_cross_entropy_with_logits(*logits_and_truths(torch.stack(turned)))

    @torch.no_grad()
    def validation() -> str:
        logits, truths = logits_and_truths(kept_back)
        blur, motion = ((logits > 0) == (truths > 0.5)).float().mean((0, 2, 3)).tolist()
        return f"blur right in {blur:.0%} of the cells, and motion in {motion:.0%}"

    return TrainingTask(network, loss, validation, RATES)
