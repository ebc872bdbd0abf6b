"""Trains the gain network to say, region by region, how much nearer the truth a restoration is."""

import argparse
import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, binary_cross_entropy_with_logits
from tqdm import trange

from _training.gain_examples import SIDE, Example, example
from _training.loop import TrainingTask
from _training.scenes import Scenes
from torchvip.imaging._blind._gain import CELL, GainNetwork, Prediction

RATES = (0.004, 0.001)
STEPS = 5000
EXAMPLES = 2500
BATCH = 8
CROP = 160
VALIDATION_EVERY = 16  # of the examples, one in so many is made from the pictures that are kept back
GAIN_UNIT = 0.25  # about 1 dB: beyond it a gain counts by its logarithm, since only its sign decides
ERROR_FLOOR = 3e-5  # a squared error of 45 dB, which nobody sees
REGION = 4  # cells along a side of the regions whose errors count alike, however small they are
SLIGHT = 0.3  # dB
DECIBELS = 10 / math.log(10)


def cached_examples(scenes: Scenes, count: int, seed: int, path: Path) -> Example:
    """Stacked examples. They take longer to make than to train on, so a file keeps them for a resumed run."""
    made = [Example(*parts) for parts in torch.load(path, weights_only=True)] if path.exists() else []
    for i in trange(len(made), count, desc=path.stem, mininterval=1):
        made.append(example(scenes, np.random.default_rng([seed, i])))
        if len(made) % 250 == 0 or len(made) == count:
            torch.save([tuple(one) for one in made], path.with_suffix(".tmp"))
            path.with_suffix(".tmp").replace(path)
    return Example(*map(torch.stack, zip(*made[:count], strict=True)))


def varied(rng: np.random.Generator, data: Example, index: int) -> Example:
    """One example, cropped, turned, mirrored and dimmed at random."""
    top, left = rng.integers((SIDE - CROP) // CELL + 1, size=2)
    turns = int(rng.integers(4))
    mirrored = [-1] * int(rng.integers(2))
    brightness = rng.uniform(0.5, 1) if rng.random() < 0.3 else 1.0

    def cut(maps: Tensor, cell: int) -> Tensor:
        part = maps.narrow(1, top * cell, CROP * cell // CELL).narrow(2, left * cell, CROP * cell // CELL)
        return part.float().rot90(turns, (1, 2)).flip(mirrored)

    pictures = brightness * cut(data.pictures[index], CELL)
    errors = brightness * cut(data.errors[index], 1)
    return Example(pictures, errors, cut(data.cover[index], 1), data.spread[index].float())


def true_errors(batch: Example, weight: Tensor) -> Tensor:
    """The squared errors (3, N, cells, cells) of the input, the result and their blend."""
    of_input, of_result, apart = batch.errors.square().unbind(1)
    of_blend = torch.lerp(of_input, of_result, weight) - weight * (1 - weight) * apart
    return torch.stack([of_input, of_result, of_blend.relu()]) + ERROR_FLOOR


def gains(errors: Tensor) -> Tensor:
    """The result's and the blend's gain over each whole picture, in natural logarithms."""
    totals = errors.mean((2, 3)).log()
    return totals[0] - totals[1:]


def loss_of(prediction: Prediction, batch: Example) -> Tensor:
    errors = true_errors(batch, prediction.weight.sigmoid())
    of_blend = errors[2].mean((1, 2)).log() + avg_pool2d(errors[2], REGION).log().mean((1, 2))
    predicted = torch.stack([prediction.input_error, prediction.result_error, prediction.blend_error])
    errors = errors.detach()
    ratios = avg_pool2d(errors, REGION) / avg_pool2d(predicted.exp(), REGION)
    deviance = (ratios.clamp_max(20) - ratios.log().clamp_max(3) + ratios.log().sub(3).relu()).mean((0, 2, 3))
    of_gain = ((gains(predicted.exp()) / GAIN_UNIT).asinh() - (gains(errors) / GAIN_UNIT).asinh()).abs().mean(0)
    of_cover = binary_cross_entropy_with_logits(prediction.blurred, batch.cover[:, 0])
    return (of_blend + deviance + of_gain / 2).mean() + 1.5 * of_cover


def build_task(scenes: Scenes, unseen: Scenes, options: argparse.Namespace, device: torch.device) -> TrainingTask:
    network = GainNetwork()
    kept_back = cached_examples(unseen, -(-options.examples // VALIDATION_EVERY), 1, options.out / "validation.pt")
    data = cached_examples(scenes, options.examples, 0, options.out / "examples.pt")

    def predicted(batch: Example) -> Prediction:
        return Prediction(*network(*batch.pictures.unbind(1), batch.spread).unbind(1))

    def loss(step: int, rank: int) -> Tensor:
        rng = np.random.default_rng([options.seed, step, rank + 1])
        chosen = [varied(rng, data, index) for index in rng.integers(options.examples, size=BATCH)]
        batch = Example(*(torch.stack(parts).to(device) for parts in zip(*chosen, strict=True)))
        return loss_of(predicted(batch), batch)

    @torch.no_grad()
    def validation() -> str:
        batch = Example(*(part.float().to(device) for part in kept_back))
        prediction = predicted(batch)
        maps = torch.stack([prediction.input_error, prediction.result_error, prediction.blend_error]).exp()
        expected = DECIBELS * gains(maps)[1]
        of_result, of_blend = DECIBELS * gains(true_errors(batch, prediction.weight.sigmoid()))
        is_right = (expected > SLIGHT) == (of_blend > SLIGHT)
        return (
            f"gain {of_blend.mean():.2f} dB, unblended {of_result.mean():.2f}; "
            f"median error of the predicted gain {(expected - of_blend).abs().median():.2f} dB; "
            f"outcome right in {is_right.float().mean():.0%}"
        )

    return TrainingTask(network, loss, validation, RATES)
