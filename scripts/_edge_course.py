"""Trains the edge network on the very searches that it steers: each round's kernel should come nearer the truth."""

import argparse
import math
from collections.abc import Iterator

import numpy as np
import torch
from _cameras import log_uniform, misjudged
from _photographs import photograph
from _scenes import Scenes
from _training import Course
from torch import Tensor

from torchvip.imaging._blind import _kernel_shape as shapes
from torchvip.imaging._blind._fit import RIDGE, Fit, fit_of
from torchvip.imaging._blind._networks import EdgeNetwork
from torchvip.imaging._blind._pyramid import ZOOM, Pyramid, tidied, with_room
from torchvip.imaging._blind._trial import Trial

RATES, SEARCHES, BATCH, EXAM_SEARCHES = (0.004, 0.001), 48, 4, 12
WINDOW, LARGEST, MOST_UNKNOWNS = 128, 39, 400  # small, for speed: the network sees only its own neighbourhood
ERROR_FLOOR = 0.06  # without it, keeping a good kernel would pay more than mending a poor one
CORNERS = (0.3, 0.04)  # of two measures: the second sees the faint tails, whose loss collapses a long kernel
HELPED_SHARE = 0.1  # of levels start as if the last had gone well, so that the last steps are learnt from the first


def log_error(kernel: Tensor, truth: Tensor) -> Tensor:
    return (
        shapes.mismatch(kernel, truth, CORNERS[0])[0] / 2
        + shapes.mismatch(kernel, truth, CORNERS[1])[0] * 1.5
        + ERROR_FLOOR
    ).log()


def with_gradient(fit: Fit, kernel: Tensor, truth: Tensor) -> Tensor:
    """The fit's exact solution on the pixels that the found kernel or the true one uses."""
    n = len(kernel)
    wanted = torch.nn.functional.pad(truth, [(n - len(truth)) // 2] * 4).roll(shapes.mismatch(kernel, truth)[1], (0, 1))
    need = (kernel + wanted * (wanted > 0.05 * truth.max())).flatten()
    used = need.topk(min(int(need.count_nonzero()), MOST_UNKNOWNS))[1]
    lags = used // n * (2 * n - 1) + used % n
    matrix = fit.auto.take(lags[:, None] - lags + 2 * n * (n - 1)) + RIDGE * torch.eye(len(used), device=used.device)
    target = fit.target.take(used)
    free, level = torch.linalg.solve(matrix, torch.stack([target, torch.ones_like(target)], 1)).T
    return torch.zeros_like(need).index_put((used,), free + level * (1 - free.sum()) / level.sum()).view(n, n)


def search(
    network: EdgeNetwork, scenes: Scenes, rng: np.random.Generator, device: torch.device, is_helped: bool
) -> Iterator[Tensor]:
    """The new kernel's log error after each round on one simulated photograph."""
    blurred, _, truth, gamma = photograph(rng, scenes.view(rng, 520), 110)
    pyramid, truth = (
        Pyramid(blurred.to(device), gamma if rng.random() < 0.5 else rng.uniform(1.6, 2.3)),
        truth.to(device),
    )
    first = max(rng.uniform(42, 70) / min(blurred.shape[1:]), rng.uniform(4, 8) / len(truth))
    kernel, price = truth.new_ones(1, 1), log_uniform(rng, 6e-4, 4e-3)
    for depth in range(max(round(-math.log(first, ZOOM)), 0), -1, -1):
        scale = ZOOM**-depth
        wanted = shapes.rescaled(truth, scale, int(len(truth) * scale) + 3 | 1)
        if shapes.extent(wanted) > LARGEST:
            return
        kernel = with_room(kernel, ZOOM, min(LARGEST, int(scale * min(blurred.shape[1:]) / 2)))
        if is_helped and rng.random() < HELPED_SHARE:
            coarser = shapes.rescaled(wanted, 1 / ZOOM, len(wanted)).cpu().numpy()
            kernel = with_room(tidied(truth.new_tensor(misjudged(rng, coarser))), ZOOM, LARGEST)
        level = pyramid.level(scale, max(WINDOW, 4 * len(kernel)))
        for _ in range(3):
            fit = fit_of(network, Trial(level, kernel), price)
            found = fit.kernel(kernel)
            yield log_error(with_gradient(fit, found, wanted), wanted)
            kernel = tidied(found)


def teach(scenes: Scenes, unseen: Scenes, options: argparse.Namespace, device: torch.device) -> Course:
    network = EdgeNetwork()
    searches: list[Iterator[Tensor]] = [iter(()) for _ in range(SEARCHES)]

    def loss(step: int, rank: int) -> Tensor:
        rng, losses = np.random.default_rng([options.seed, step, rank + 1]), []
        for i in rng.choice(SEARCHES, BATCH, replace=False):
            while (error := next(searches[i], None)) is None:
                searches[i] = search(network, scenes, rng.spawn(1)[0], device, True)
            losses.append(error)
        return torch.stack(losses).mean()

    @torch.no_grad()
    def exam() -> str:
        runs = (search(network, unseen, np.random.default_rng([0, i]), device, False) for i in range(EXAM_SEARCHES))
        error = float(torch.stack([list(run)[-1] for run in runs]).mean())
        return f"kernel error {math.exp(error) - ERROR_FLOOR:.3f}"

    return Course(network, loss, exam, RATES)
