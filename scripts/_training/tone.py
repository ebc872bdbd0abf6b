"""Trains the tone network to name the curve of a simulated camera, given its blur or nearly so."""

import argparse

import numpy as np
import torch
from torch import Tensor

from _training.cameras import misjudged
from _training.loop import TrainingTask
from _training.photographs import photograph
from _training.scenes import Scenes
from torchvip.imaging._blind._pyramid import richest_window
from torchvip.imaging._blind._tone import GAMMAS, ToneNetwork, log_probabilities

Answer = tuple[Tensor, int]  # the log probabilities of the curves, and the index of the true one
STEPS = 3000
RATES = (0.006, 0.001)
PAIRS = 2
VALIDATION_PAIRS = 50
VIEW = 190  # pixels: small, for speed
WINDOW = 128
LONGEST = 45


def _answers(network: ToneNetwork, scenes: Scenes, rng: np.random.Generator, device: torch.device) -> list[Answer]:
    """One scene and blur, without a curve and with one. In such a pair, what is peculiar to the scene cancels."""
    scene = scenes.view(rng, VIEW)[:VIEW, :VIEW]
    seed = rng.integers(2**32)
    answers = []
    for truth in (0, min(max(round(rng.normal(12, 3.5)), 1), len(GAMMAS) - 1)):
        blurred, _, kernel, *_ = photograph(np.random.default_rng(seed), scene, LONGEST, GAMMAS[truth])
        if kernel.numel() > 1 and seed % 2:
            kernel = kernel.new_tensor(misjudged(np.random.default_rng(seed), kernel.numpy()))
        window = blurred[:, *richest_window(blurred, max(WINDOW, 3 * len(kernel)))]
        answers.append((log_probabilities(network, window.to(device), kernel.to(device)), truth))
    return answers


def build_task(scenes: Scenes, unseen: Scenes, options: argparse.Namespace, device: torch.device) -> TrainingTask:
    network = ToneNetwork()

    def loss(step: int, rank: int) -> Tensor:
        rng = np.random.default_rng([options.seed, step, rank + 1])
        answers = [answer for _ in range(PAIRS) for answer in _answers(network, scenes, rng, device)]
        return -torch.stack([chances[truth] for chances, truth in answers]).mean()

    @torch.no_grad()
    def validation() -> str:
        rng = np.random.default_rng(0)
        answers = [answer for _ in range(VALIDATION_PAIRS) for answer in _answers(network, unseen, rng, device)]
        right = sum(bool(chances[0].exp() > 0.5) == (truth == 0) for chances, truth in answers)
        return f"curve or none right in {right / len(answers):.0%}"

    return TrainingTask(network, loss, validation, RATES)
