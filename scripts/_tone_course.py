"""Trains the tone network to name the curve of a simulated camera, given its blur or nearly so."""

import argparse

import numpy as np
import torch
from _cameras import misjudged
from _photographs import photograph
from _scenes import Scenes
from _training import Course
from torch import Tensor

from torchvip.imaging._blind._networks import ToneNetwork
from torchvip.imaging._blind._tone import GAMMAS, log_chances
from torchvip.imaging._blind._windows import richest_window

Answer = tuple[Tensor, int]  # the log probabilities of the curves, and the index of the true one
RATES, PAIRS, EXAM_PAIRS = (0.006, 0.001), 2, 50
VIEW, WINDOW, LONGEST = 190, 128, 45  # pixels: small, for speed


def _answers(network: ToneNetwork, scenes: Scenes, rng: np.random.Generator, device: torch.device) -> list[Answer]:
    """One scene and blur, without a curve and with one. In such a pair, what is peculiar to the scene cancels."""
    scene, seed, answers = scenes.view(rng, VIEW)[:VIEW, :VIEW], rng.integers(2**32), []
    for truth in (0, min(max(round(rng.normal(12, 3.5)), 1), len(GAMMAS) - 1)):
        blurred, _, kernel, _ = photograph(np.random.default_rng(seed), scene, LONGEST, GAMMAS[truth])
        if kernel.numel() > 1 and seed % 2:
            kernel = kernel.new_tensor(misjudged(np.random.default_rng(seed), kernel.numpy()))
        window = blurred[:, *richest_window(blurred, max(WINDOW, 3 * len(kernel)))]
        answers.append((log_chances(network, window.to(device), kernel.to(device)), truth))
    return answers


def teach(scenes: Scenes, unseen: Scenes, options: argparse.Namespace, device: torch.device) -> Course:
    network = ToneNetwork()

    def loss(step: int, rank: int) -> Tensor:
        rng = np.random.default_rng([options.seed, step, rank + 1])
        answers = [answer for _ in range(PAIRS) for answer in _answers(network, scenes, rng, device)]
        return -torch.stack([chances[truth] for chances, truth in answers]).mean()

    @torch.no_grad()
    def exam() -> str:
        rng = np.random.default_rng(0)
        answers = [answer for _ in range(EXAM_PAIRS) for answer in _answers(network, unseen, rng, device)]
        right = sum(bool(chances[0].exp() > 0.5) == (truth == 0) for chances, truth in answers)
        return f"curve or none right in {right / len(answers):.0%}"

    return Course(network, loss, exam, RATES)
