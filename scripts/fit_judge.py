"""Fit the weights with which the judge of `torchvip/imaging/_blind` compares kernels, and print them.

It searches for the blur of simulated photographs, made from a folder of sharp ones. At each level the candidates, no
blur and the true blur are compared, and the weights are those that best predict their errors' differences.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from _edge_course import log_error
from _photographs import photograph
from _scenes import SUFFIXES, Scenes
from torch import Tensor
from tqdm import trange

from torchvip import ConvergenceWarning
from torchvip.imaging._blind import _kernel_shape as shapes
from torchvip.imaging._blind._judge import WEIGHTS, traits_of
from torchvip.imaging._blind._networks import EdgeNetwork
from torchvip.imaging._blind._pyramid import Pyramid
from torchvip.imaging._blind._search import stages
from torchvip.imaging._weights import trained

LEAST_PIXELS, MOST_PIXELS = 5_000, 18_000  # of the levels that count: the last is the first above this
SHRINKAGE = 2e-4  # the traits are nearly dependent, and large weights would not carry over to real photographs


def contests(scenes: Scenes, rng: np.random.Generator) -> Iterator[Tensor]:
    """For each level of one photograph, a row of traits and the log error for each kernel. The true one is last."""
    blurred, _, truth, gamma = photograph(rng, scenes.view(rng, int(rng.choice([180, 260, 400, 520]))), 100)
    pyramid, network = Pyramid(blurred, gamma if rng.random() < 0.3 else 1.9), trained(EdgeNetwork, "edges.npz", truth)
    for scale, level, kernels in stages(network, pyramid, min(blurred.shape[1:]) // 3):
        wanted = shapes.trimmed(shapes.rescaled(truth, scale, int(len(truth) * scale) + 3 | 1))
        if level.light.numel() > LEAST_PIXELS:
            kernels = [*kernels, truth.new_ones(1, 1), wanted]
            room = max(map(len, kernels))
            yield torch.stack([torch.cat([traits_of(level, k, room), log_error(k, wanted)[None]]) for k in kernels])
        if level.light.numel() > MOST_PIXELS:
            return


def fitted(tables: list[Tensor]) -> Tensor:
    rows = torch.cat([table - table.mean(0) for table in tables]).double()
    traits, errors = rows[:, :-1], rows[:, -1]
    shrunk = traits.T @ traits + SHRINKAGE * len(rows) * torch.eye(len(WEIGHTS))
    return torch.linalg.solve(shrunk, traits.T @ errors).float()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="sharp photographs")
    parser.add_argument("--count", type=int, default=200, help="of simulated photographs")
    options = parser.parse_args()
    if not (paths := sorted(path for path in options.folder.glob("*") if path.suffix.lower() in SUFFIXES)):
        parser.error(f"{options.folder} holds no pictures")
    warnings.simplefilter("ignore", ConvergenceWarning)  # each round's solve is meant to be rough
    scenes = Scenes(paths)
    tables = [table for i in trange(options.count) for table in contests(scenes, np.random.default_rng([2, i]))]
    weights = fitted(tables)
    print({name: round(weight, 2) for name, weight in zip(WEIGHTS, weights.tolist(), strict=True)})
    firsts = sum(int((table[:, :-1] @ weights).argmin()) == len(table) - 1 for table in tables)
    print(f"The true kernel comes first in {firsts} of {len(tables)} comparisons.")


if __name__ == "__main__":
    main()
