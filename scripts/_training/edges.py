"""Trains the edge network on the very searches that it steers: each round's kernel should come nearer the truth."""

import argparse
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from _training.cameras import log_uniform, misjudged
from _training.loop import TrainingTask
from _training.photographs import photograph
from _training.scenes import Scenes
from torchvip.imaging._blind import shapes
from torchvip.imaging._blind._fit import (
    RIDGE,
    EdgeNetwork,
    NormalEquations,
    least_squares_kernel,
    normal_equations,
    salient_edges,
)
from torchvip.imaging._blind._pyramid import ZOOM, Pyramid, with_room
from torchvip.imaging._blind._trials import Trial

RATES = (0.004, 0.001)
STEPS = 3000
SEARCHES = 48  # in progress at any time, so that consecutive steps are unlike
BATCH = 4
VALIDATION_SEARCHES = 12
WINDOW = 128  # pixels: small, for speed, since the network sees only its own neighbourhood
LARGEST = 39
MOST_UNKNOWNS = 400
ERROR_FLOOR = 0.06  # without it, keeping a good kernel would pay more than mending a poor one
CORNERS = (0.3, 0.04)  # of two measures: the second sees the faint tails, whose loss collapses a long kernel
HELPED_SHARE = 0.1  # of levels start as if the last had gone well, so that the last steps are learnt from the first


def log_error(kernel: Tensor, truth: Tensor) -> Tensor:
    return (
        shapes.mismatch(kernel, truth, CORNERS[0])[0] / 2
        + shapes.mismatch(kernel, truth, CORNERS[1])[0] * 1.5
        + ERROR_FLOOR
    ).log()


def with_gradient(equations: NormalEquations, kernel: Tensor, truth: Tensor) -> Tensor:
    """The fit's exact solution on the pixels that the found kernel or the true one uses."""
    n = len(kernel)
    wanted = torch.nn.functional.pad(truth, [(n - len(truth)) // 2] * 4).roll(shapes.mismatch(kernel, truth)[1], (0, 1))
    need = (kernel + wanted * (wanted > 0.05 * truth.max())).flatten()
    used = need.topk(min(int(need.count_nonzero()), MOST_UNKNOWNS))[1]
    lags = used // n * (2 * n - 1) + used % n
    matrix = equations.autocorrelation.take(lags[:, None] - lags + 2 * n * (n - 1)) + RIDGE * torch.eye(
        len(used), device=used.device
    )
    target = equations.correlation.take(used)
    free, level = torch.linalg.solve(matrix, torch.stack([target, torch.ones_like(target)], 1)).T
    return torch.zeros_like(need).index_put((used,), free + level * (1 - free.sum()) / level.sum()).view(n, n)


def search(
    network: EdgeNetwork, scenes: Scenes, rng: np.random.Generator, device: torch.device, is_helped: bool
) -> Iterator[Tensor]:
    """The new kernel's log error after each round on one simulated photograph."""
    blurred, _, truth, gamma, _ = photograph(rng, scenes.view(rng, 520), 110)
    pyramid = Pyramid(blurred.to(device), gamma if rng.random() < 0.5 else rng.uniform(1.6, 2.3))
    truth = truth.to(device)
    first = max(rng.uniform(42, 70) / min(blurred.shape[1:]), rng.uniform(4, 8) / len(truth))
    kernel = truth.new_ones(1, 1)
    edge_penalty = log_uniform(rng, 6e-4, 4e-3)
    for depth in range(max(round(-math.log(first, ZOOM)), 0), -1, -1):
        scale = ZOOM**-depth
        wanted = shapes.rescaled(truth, scale, int(len(truth) * scale) + 3 | 1)
        if shapes.extent(wanted) > LARGEST:
            return
        kernel = with_room(kernel, ZOOM, min(LARGEST, int(scale * min(blurred.shape[1:]) / 2)))
        if is_helped and rng.random() < HELPED_SHARE:
            coarser = shapes.rescaled(wanted, 1 / ZOOM, len(wanted)).cpu().numpy()
            kernel = with_room(shapes.tidied(truth.new_tensor(misjudged(rng, coarser))), ZOOM, LARGEST)
        level = pyramid.level(scale, max(WINDOW, 4 * len(kernel)))
        for _ in range(3):
            trial = Trial(level, kernel)
            equations = normal_equations(salient_edges(network, trial, edge_penalty), trial)
            found = least_squares_kernel(equations, kernel)
            yield log_error(with_gradient(equations.pooled(), found, wanted), wanted)
            kernel = shapes.tidied(found)


def build_task(scenes: Scenes, unseen: Scenes, options: argparse.Namespace, device: torch.device) -> TrainingTask:
    network = EdgeNetwork()
    searches: list[Iterator[Tensor]] = [iter(()) for _ in range(SEARCHES)]

    def loss(step: int, rank: int) -> Tensor:
        rng = np.random.default_rng([options.seed, step, rank + 1])
        losses = []
        for i in rng.choice(SEARCHES, BATCH, replace=False):
            while (error := next(searches[i], None)) is None:
                searches[i] = search(network, scenes, rng.spawn(1)[0], device, True)
            losses.append(error)
        return torch.stack(losses).mean()

    @torch.no_grad()
    def validation() -> str:
        runs = (
            search(network, unseen, np.random.default_rng([0, i]), device, False) for i in range(VALIDATION_SEARCHES)
        )
        error = float(torch.stack([list(run)[-1] for run in runs]).mean())
        return f"kernel error {math.exp(error) - ERROR_FLOOR:.3f}"

    return TrainingTask(network, loss, validation, RATES)
