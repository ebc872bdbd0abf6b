"""Trains the gain network to say, region by region, how much nearer the truth a restoration is.

It learns from kernels that were spoilt by formula, which are cheap. With `--bench` it also learns from the real
search's candidates, two of one photograph at a time, since the choice rests on their difference.
"""

import argparse
import math
from pathlib import Path

import numpy as np
import torch
from _blind_bench.store import load
from torch import Tensor
from torch.nn.functional import avg_pool2d, binary_cross_entropy_with_logits
from tqdm import tqdm, trange

from _training.bench_examples import rivals
from _training.gain_examples import SIDE, Example, example
from _training.loop import TrainingTask, fast_arithmetic
from _training.scenes import Scenes
from torchvip.imaging._blind._gain import CELL, GainNetwork, Prediction

RATES = (0.004, 0.001)
BENCH_RATES = (0.002, 0.0005)
STEPS = 5000
EXAMPLES = 2500
BATCH = 8
PAIRS = 3  # of a batch come from the bench: the other examples keep it from forgetting what the bench has few of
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


def cached_rivals(folder: Path, path: Path) -> list[list[Example]]:
    """For each searched photograph of a bench, its windows."""
    made = torch.load(path, weights_only=True) if path.exists() else {}
    for file in tqdm(sorted(one for one in folder.glob("*.pt") if one.stem not in made), "bench", mininterval=1):
        entry = load(file)
        made[file.stem] = list(map(tuple, rivals(entry, np.random.default_rng(0)))) if entry.candidates else []
    torch.save(made, path)
    photographs = [[Example(*parts) for parts in made[name]] for name in sorted(made) if made[name]]
    if len(photographs) < 2:
        raise ValueError(f"{folder} must hold at least two searched photographs, as bench_blind.py stores them")
    return photographs


def varied(rng: np.random.Generator, data: Example, indices: np.ndarray) -> Example:
    """Some examples, all cropped, turned, mirrored and dimmed in one random way."""
    top, left = rng.integers((SIDE - CROP) // CELL + 1, size=2)
    turns = int(rng.integers(4))
    mirrored = [-1] * int(rng.integers(2))
    brightness = rng.uniform(0.5, 1) if rng.random() < 0.3 else 1.0

    def cut(maps: Tensor, cell: int) -> Tensor:
        part = maps.narrow(2, top * cell, CROP * cell // CELL).narrow(3, left * cell, CROP * cell // CELL)
        return part.float().rot90(turns, (2, 3)).flip(mirrored)

    pictures = brightness * cut(data.pictures[indices], CELL)
    errors = brightness * cut(data.errors[indices], 1)
    return Example(pictures, errors, cut(data.cover[indices], 1), data.spread[indices].float())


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


def loss_of_pairs(prediction: Prediction, batch: Example, count: int) -> Tensor:
    """Among the first `count` examples, the error in each even one's lead over the next, which has the same input."""
    true = true_errors(batch, prediction.weight.sigmoid())[1, :count].mean((1, 2)).log().view(-1, 2).diff()
    predicted = prediction.result_error[:count].logsumexp((1, 2)).view(-1, 2).diff()
    return ((predicted / GAIN_UNIT).asinh() - (true / GAIN_UNIT).asinh()).abs().mean()


def joined(examples: list[Example], device: torch.device) -> Example:
    return Example(*(torch.cat(parts).float().to(device) for parts in zip(*examples, strict=True)))


def build_task(scenes: Scenes, unseen: Scenes, options: argparse.Namespace, device: torch.device) -> TrainingTask:
    network = GainNetwork()
    forward = fast_arithmetic(network)
    examples = cached_examples(scenes, options.examples, 0, options.out / "examples.pt")
    windows: list[Example] = []
    if options.bench:
        photographs = cached_rivals(options.bench, options.out / "rivals.pt")
        kept_back = joined([own[0] for own in photographs[::VALIDATION_EVERY]], device)
        windows = [window for i, own in enumerate(photographs) if i % VALIDATION_EVERY for window in own]
    else:
        count = -(-options.examples // VALIDATION_EVERY)
        kept_back = joined([cached_examples(unseen, count, 1, options.out / "validation.pt")], device)
    paired = 2 * PAIRS if windows else 0

    def predicted(batch: Example) -> Prediction:
        return Prediction(*forward(*batch.pictures.unbind(1), batch.spread).unbind(1))

    def loss(step: int, rank: int) -> Tensor:
        rng = np.random.default_rng([options.seed, step, rank + 1])
        chosen = [windows[rng.integers(len(windows))] for _ in range(paired // 2)]
        pairs = [varied(rng, one, np.resize(rng.permutation(len(one.spread)), 2)) for one in chosen]
        singles = [varied(rng, examples, rng.integers(len(examples.spread), size=1)) for _ in range(BATCH - paired)]
        batch = joined(pairs + singles, device)
        prediction = predicted(batch)
        return loss_of(prediction, batch) + (loss_of_pairs(prediction, batch, paired) if paired else 0)

    @torch.no_grad()
    def validation() -> str:
        prediction = predicted(kept_back)
        maps = torch.stack([prediction.input_error, prediction.result_error, prediction.blend_error]).exp()
        expected = DECIBELS * gains(maps)[1]
        of_result, of_blend = DECIBELS * gains(true_errors(kept_back, prediction.weight.sigmoid()))
        is_right = (expected > SLIGHT) == (of_blend > SLIGHT)
        return (
            f"gain {of_blend.mean():.2f} dB, unblended {of_result.mean():.2f}; "
            f"median error of the predicted gain {(expected - of_blend).abs().median():.2f} dB; "
            f"outcome right in {is_right.float().mean():.0%}"
        )

    return TrainingTask(network, loss, validation, BENCH_RATES if options.bench else RATES)
