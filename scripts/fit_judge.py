"""Fit the weights with which the judge of `torchvip/imaging/_blind` compares kernels, and print them.

It searches for the blur of simulated photographs, made from a folder of sharp ones. At each level the candidates are
compared with the true blur, and the weights are those under which the judge most often prefers the best of them.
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

SHRINKAGE = 2e-3  # the traits are nearly dependent, and large weights would not carry over to real photographs
BY_ERROR, BY_VERDICT = 8, 4  # how steeply a candidate's due, and its chance to win, fall with these


def contests(scenes: Scenes, rng: np.random.Generator) -> Iterator[Tensor]:
    """For each contested level of one photograph, a row of traits and the log error for each candidate."""
    blurred, _, truth, _ = photograph(rng, scenes.view(rng, int(rng.choice([260, 400, 520, 700]))), 110)
    pyramid, network = Pyramid(blurred, 1.9), trained(EdgeNetwork, "edges.npz", truth)
    for scale, level, kernels in stages(network, pyramid, min(min(blurred.shape[1:]) // 3, 151)):
        if len(kernels) > 1:
            wanted, room = shapes.rescaled(truth, scale, int(len(truth) * scale) + 3 | 1), max(map(len, kernels))
            yield torch.stack([torch.cat([traits_of(level, k, room), log_error(k, wanted)[None]]) for k in kernels])


def fitted(tables: list[Tensor]) -> Tensor:
    """Minimises the cross entropy between the candidates' dues and their chances."""
    weights = torch.zeros(len(WEIGHTS), requires_grad=True)
    optimiser = torch.optim.LBFGS([weights], max_iter=60, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        terms = [(-BY_ERROR * t[:, -1]).softmax(0) @ (-BY_VERDICT * t[:, :-1] @ weights).log_softmax(0) for t in tables]
        total = SHRINKAGE * weights.square().sum() - torch.stack(terms).mean()
        (weights.grad,) = torch.autograd.grad(total, weights)
        return total.detach()

    optimiser.step(loss)
    return weights.detach()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="sharp photographs")
    parser.add_argument("--count", type=int, default=124, help="of simulated photographs")
    options = parser.parse_args()
    if not (paths := sorted(path for path in options.folder.glob("*") if path.suffix.lower() in SUFFIXES)):
        parser.error(f"{options.folder} holds no pictures")
    warnings.simplefilter("ignore", ConvergenceWarning)  # each round's solve is meant to be rough
    scenes = Scenes(paths)
    tables = [table for i in trange(options.count) for table in contests(scenes, np.random.default_rng([2, i]))]
    weights = fitted(tables)
    print({name: round(weight, 2) for name, weight in zip(WEIGHTS, weights.tolist(), strict=True)})
    firsts = sum(bool((table[:, :-1] @ weights).argmin() == table[:, -1].argmin()) for table in tables)
    print(f"The best candidate comes first in {firsts} of {len(tables)} contests.")


if __name__ == "__main__":
    main()
