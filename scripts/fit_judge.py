"""Fit the ranking model with which the search for a blur compares kernels, and write its weights as JSON.

It searches for the blur of simulated photographs, made from a folder of sharp ones. At each level the candidates are
compared with the true blur, and the weights are those under which the model most often ranks the best of them first.
"""

import argparse
import json
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from _training.edges import log_error
from _training.photographs import photograph
from _training.scenes import SUFFIXES, Scenes
from torch import Tensor
from tqdm import trange

from torchvip import ConvergenceWarning
from torchvip.imaging._blind import shapes
from torchvip.imaging._blind._pyramid import Pyramid
from torchvip.imaging._blind._search import FEATURES, features_of, stages

SHRINKAGE = 2e-3  # the features are nearly dependent, and large weights would not carry over to real photographs
TARGET_SHARPNESS = 8  # how steeply a candidate's target probability falls with its true error
MODEL_SHARPNESS = 4  # and its modelled probability with its predicted error


def rankings(scenes: Scenes, rng: np.random.Generator) -> Iterator[Tensor]:
    """For each level of one photograph that has several candidates, a row of features and the log error for each."""
    scene = scenes.view(rng, int(rng.choice([260, 400, 520, 700])))
    blurred, _, truth, *_ = photograph(rng, scene, 110)
    largest = min(min(blurred.shape[1:]) // 3, 151)
    for scale, level, kernels in stages(Pyramid(blurred, 1.9), largest):
        if len(kernels) > 1:
            wanted = shapes.rescaled(truth, scale, int(len(truth) * scale) + 3 | 1)
            room = max(map(len, kernels))
            yield torch.stack([torch.cat([features_of(level, k, room), log_error(k, wanted)[None]]) for k in kernels])


def cross_entropy(table: Tensor, weights: Tensor) -> Tensor:
    targets = (-TARGET_SHARPNESS * table[:, -1]).softmax(0)
    return -targets @ (-MODEL_SHARPNESS * table[:, :-1] @ weights).log_softmax(0)


def fitted(tables: list[Tensor]) -> Tensor:
    weights = torch.zeros(len(FEATURES), requires_grad=True)
    optimiser = torch.optim.LBFGS([weights], max_iter=60, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        misfit = torch.stack([cross_entropy(table, weights) for table in tables]).mean()
        total = misfit + SHRINKAGE * weights.square().sum()
        (weights.grad,) = torch.autograd.grad(total, weights)
        return total.detach()

    optimiser.step(loss)
    return weights.detach()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="sharp photographs")
    parser.add_argument("--count", type=int, default=124, help="of simulated photographs")
    parser.add_argument("--out", type=Path, default=Path("results/ranking.json"), metavar="FILE")
    options = parser.parse_args()
    if not (paths := sorted(path for path in options.folder.glob("*") if path.suffix.lower() in SUFFIXES)):
        parser.error(f"{options.folder} holds no pictures")
    warnings.simplefilter("ignore", ConvergenceWarning)  # each round's solve is meant to be rough
    scenes = Scenes(paths)
    tables = [table for i in trange(options.count) for table in rankings(scenes, np.random.default_rng([2, i]))]
    weights = fitted(tables)
    by_name = {name: round(weight, 2) for name, weight in zip(FEATURES, weights.tolist(), strict=True)}
    options.out.parent.mkdir(parents=True, exist_ok=True)
    options.out.write_text(json.dumps(by_name, indent=1) + "\n", encoding="utf-8")
    firsts = sum(bool((table[:, :-1] @ weights).argmin() == table[:, -1].argmin()) for table in tables)
    print(by_name)
    print(f"The best candidate comes first in {firsts} of {len(tables)} rankings. The weights are in {options.out}.")


if __name__ == "__main__":
    main()
