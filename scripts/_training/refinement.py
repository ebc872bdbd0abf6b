"""Trains the refinement network on its own rounds: each should leave a kernel that restores the picture better."""

import argparse
import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from _training.cameras import log_uniform, wrong_kernel
from _training.loop import TrainingTask, fast_arithmetic
from _training.photographs import Layout, photograph
from _training.scenes import Scenes, contrast_of, softened
from torchvip.imaging._blind import shapes
from torchvip.imaging._blind._fit import EdgeNetwork, NormalEquations, normal_equations, salient_edges
from torchvip.imaging._blind._pyramid import Pyramid
from torchvip.imaging._blind._refine import EDGE_PENALTY, RIDGE, RefinementNetwork
from torchvip.imaging._blind._trials import Level, Trial
from torchvip.imaging._blur import fast_size, gradient_power, power, transfer_function
from torchvip.imaging._weights import trained
from torchvip.sets import Simplex

RATES = (0.0025, 0.0006)
STEPS = 5000
EXAMPLES = 32  # in progress at any time, so that consecutive steps are unlike
BATCH = 2
VALIDATION_EXAMPLES = 24
ROUNDS = 5
CANVAS = 128  # pixels: the network sees only its own neighbourhood, so small patches will do
LARGEST = 41
REDUCED_SHARE = 0.25  # of the examples are a pyramid's coarser levels
LAYERED_SHARE = 0.08  # have a sharp part, which the network must learn to pass over
SOFT_SHARE = 0.6  # have a soft scene, as at a camera's full size: that softness is not part of the kernel
ERROR_FLOOR = 0.1  # of the error that the true kernel leaves: below it, a truer kernel no longer shows
SMOOTHING = 0.01  # of the Wiener filter whose error is the loss
VIEWS = 2  # the busier of so many is taken, as the refinement takes the busiest patches
REPLAYS = 6  # earlier fits that the kernel prior sees again at each step: it is far cheaper than the edge network
MEMORY = 2000
FIT_STEPS = 12
SIMPLEX = Simplex()
DAYLIGHT_SHARE = 0.82  # patches around lamps teach little


class Example(NamedTuple):
    level: Level  # four patches
    truth: Tensor
    start: Tensor


def example(scenes: Scenes, rng: np.random.Generator, device: torch.device) -> Example:
    scale = rng.choice([0.7, 0.5]) if rng.random() < REDUCED_SHARE else 1.0
    side = round(256 / scale)
    views: list[np.ndarray] = []
    while len(views) < VIEWS:
        view = scenes.view(rng, side)[:side, :side]
        views += [view] * (min(view.shape[:2]) == side)
    scene = max(views, key=lambda view: contrast_of(view[::3, ::3]))
    if rng.random() < SOFT_SHARE:
        scene = softened(rng, scene)
    layout: Layout = "layered" if rng.random() < LAYERED_SHARE else "even"
    longest = int((LARGEST - 8) / scale)
    blurred, _, truth, gamma, _ = photograph(rng, scene, longest, None, layout, DAYLIGHT_SHARE)
    if rng.random() < 0.3:  # the curve is often only guessed
        gamma = max(gamma + rng.normal(0, 0.4), 1.0)
    pyramid = Pyramid(blurred, gamma)
    truth = shapes.rescaled(truth, scale, int(len(truth) * scale) + 3 | 1)
    size = min(shapes.extent(truth * (truth > 0.01 * truth.max())) + 2 * int(rng.integers(2, 6)), LARGEST)
    truth = shapes.resized(truth, size)
    layers = pyramid.reduced(scale).to(device)
    ends = (slice(None, CANVAS - size), slice(size - CANVAS, None))
    light, clipped = torch.stack([layers[:, rows, columns] for rows in ends for columns in ends], 1)
    start = shapes.tidied(truth.new_tensor(wrong_kernel(rng, truth.numpy(), log_uniform(rng, 0.25, 1.2))))
    return Example(Level(light, clipped, gamma, pyramid.noise * scale), truth.to(device), start.to(device))


def aligning_phase(response: Tensor, true_response: Tensor, weight: Tensor) -> Tensor:
    """The factor that shifts the true kernel onto the other one, to a fraction of a pixel."""
    product = (response * true_response.conj() * weight).detach()
    rows = len(product)
    down = 2 * math.pi * torch.fft.fftfreq(rows, device=weight.device)[:, None].expand_as(weight)
    across = 2 * math.pi * torch.fft.rfftfreq(rows, device=weight.device).expand_as(weight)
    frequencies = torch.stack([down, across]).flatten(1)
    peak = divmod(int(torch.fft.irfft2(product).argmax()), rows)
    shift = weight.new_tensor(peak)
    curvature = (frequencies * product.abs().flatten()) @ frequencies.T
    for _ in range(4):
        turned = product.flatten() * torch.exp(1j * (shift @ frequencies))
        shift = shift - torch.linalg.solve(curvature, frequencies @ turned.imag)
    return torch.exp(-1j * (shift @ frequencies)).view(weight.shape)


def log_error(kernel: Tensor, truth: Tensor) -> Tensor:
    """What the kernel's error adds to a Wiener filter's squared error, over what that filter's own is."""
    shape = (48, 48)
    response = transfer_function(kernel, shape)
    true_response = transfer_function(truth, shape)
    roughness = gradient_power(shape, truth) + 0.02
    stiffness = power(true_response) + SMOOTHING * roughness
    weight = power(true_response).add(0.3 * SMOOTHING * roughness) / (stiffness.square() * roughness)
    aligned = true_response * aligning_phase(response, true_response, 1 / roughness)
    error = (power(response - aligned) * weight).sum() / (SMOOTHING / stiffness).sum()
    return (error + ERROR_FLOOR).log()


def unrolled_fit(equations: NormalEquations, start: Tensor) -> Tensor:
    """The steps of `least_squares_kernel`, written out so that autograd follows them."""
    n = len(start)
    canvas = [fast_size(2 * n)] * 2
    response = transfer_function(equations.autocorrelation, canvas).real + RIDGE
    step_size = 1 / response.detach().max()
    kernel = start
    ahead = start
    for step in range(FIT_STEPS):
        blurred = torch.fft.irfft2(torch.fft.rfft2(ahead, s=canvas) * response, s=canvas)[:n, :n]
        moved = ahead - step_size * (blurred - equations.correlation)
        is_used = SIMPLEX.project(moved.detach()) > 0
        projected = (moved - ((moved * is_used).sum() - 1) / is_used.sum()).relu()
        ahead = projected + step / (step + 3) * (projected - kernel)
        kernel = projected
    return kernel


def rounds(network: RefinementNetwork, data: Example, count: int, memory: deque[Tensor]) -> Iterator[Tensor]:
    """The kernel's log error after each round. Each fit joins the `memory`, with its start and the truth."""
    kernel = data.start
    for _ in range(count):
        trial = Trial(data.level, kernel)
        equations = normal_equations(salient_edges(fast_arithmetic(network.edges), trial, EDGE_PENALTY), trial)
        fitted = unrolled_fit(equations.pooled(), kernel)
        found = network.prior(fitted[None], kernel[None])[0]
        memory.append(torch.stack([fitted.detach(), kernel, data.truth]))
        yield log_error(found, data.truth)
        kernel = shapes.centred(found.detach())


def build_task(scenes: Scenes, unseen: Scenes, options: argparse.Namespace, device: torch.device) -> TrainingTask:
    network = RefinementNetwork()
    network.edges.load_state_dict(trained(EdgeNetwork, "edges.npz", torch.zeros(())).state_dict())
    in_progress: list[Iterator[Tensor]] = [iter(()) for _ in range(EXAMPLES)]
    memory = deque[Tensor](maxlen=MEMORY)

    def loss(step: int, rank: int) -> Tensor:
        rng = np.random.default_rng([options.seed, step, rank + 1])
        losses = []
        for i in rng.choice(EXAMPLES, BATCH, replace=False):
            while (error := next(in_progress[i], None)) is None:
                in_progress[i] = rounds(network, example(scenes, rng, device), int(rng.integers(3, ROUNDS + 3)), memory)
            losses.append(error)
        for i in rng.integers(len(memory), size=REPLAYS):
            fitted, before, truth = memory[i].rot90(int(rng.integers(4)), (1, 2)).flip([2] * int(rng.integers(2)))
            losses.append(log_error(network.prior(fitted[None], before[None])[0], truth))
        return torch.stack(losses).mean()

    @torch.no_grad()
    def validation() -> str:
        examples = [example(unseen, np.random.default_rng([0, i]), device) for i in range(VALIDATION_EXAMPLES)]
        before = torch.stack([log_error(data.start, data.truth) for data in examples]).mean().exp()
        after = torch.stack([list(rounds(network, data, ROUNDS, deque()))[-1] for data in examples]).mean().exp()
        return f"kernel error from {before - ERROR_FLOOR:.3f} to {after - ERROR_FLOOR:.3f}"

    return TrainingTask(network, loss, validation, RATES)
