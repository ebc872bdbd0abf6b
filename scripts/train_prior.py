"""Train the learned prior on a folder of sharp photographs.

A run is seeded, and goes on from its checkpoint when started again. Under `torchrun`, each rank adds a batch to every
step. Some pictures are kept back, and the progress bar shows the PSNR on their patches.
"""

import argparse

import numpy as np
import torch
from _training.loop import TrainingTask, parser_for, run
from _training.prior_batches import TrainingBatch, batch
from _training.scenes import Scenes
from torch import Tensor

from torchvip.imaging._model import ToneCurve
from torchvip.imaging._priors import HARDNESS_RANGE, Network, propose

RATES = (0.005, 0.001)
VALIDATION_BATCHES = 12
FINE_TUNING_RATES = (0.003, 0.0006)  # the full rates would first undo much of what was learnt
USUAL_WEIGHT = 0.55  # keeps the loss's gradient near the norm at which it is cut
LOSS_FLOOR = 0.04  # times noise and contrast: without it, empty patches would count for more than they do in a picture


def squared_errors(network: Network, data: TrainingBatch) -> Tensor:
    """Each patch's mean squared error within its frame, in the stored values."""
    estimate = propose(network, data.canvas, data.conditions, data.gamma).estimate
    found, truth = (ToneCurve(data.gamma).values(light) for light in (estimate, data.light))
    # Beyond black and white nothing shows. A little of it counts, or such pixels would have no gradient.
    error = torch.lerp(found.clamp(0, 1), found, 0.1 * (truth < 1).float()) - truth.clamp_max(1)
    return (error.square() * data.graded).mean((1, 2, 3)) / data.graded.mean((1, 2, 3))


def loss_of(network: Network, data: TrainingBatch) -> Tensor:
    floor = LOSS_FLOOR * data.conditions.noise * data.conditions.contrast
    # Heavy noise leaves less to gain, and its smaller gradients would go unheard.
    weight = (data.conditions.noise / data.conditions.contrast).clamp(HARDNESS_RANGE[0], 1) ** 0.3
    return (weight * (squared_errors(network, data) + floor).log()).mean() / USUAL_WEIGHT


@torch.no_grad()
def validation_psnr(network: Network, batches: list[TrainingBatch]) -> float:
    return float(-10 * torch.cat([squared_errors(network, data) for data in batches]).log10().mean())


def build_task(scenes: Scenes, unseen: Scenes, options: argparse.Namespace, device: torch.device) -> TrainingTask:
    network = Network()
    validation = [batch(unseen, np.random.default_rng([0, i]), 0, device) for i in range(VALIDATION_BATCHES)]

    def loss(step: int, rank: int) -> Tensor:
        layout = np.random.default_rng([options.seed, step]).random()
        return loss_of(network, batch(scenes, np.random.default_rng([options.seed, step, rank + 1]), layout, device))

    rates = FINE_TUNING_RATES if options.weights else RATES
    return TrainingTask(network, loss, lambda: f"{validation_psnr(network, validation):.2f} dB", rates)


def main(arguments: list[str] | None = None) -> None:
    parser = parser_for(__doc__, "results/prior", 4400)
    run(build_task, parser, parser.parse_args(arguments))


if __name__ == "__main__":
    main()
