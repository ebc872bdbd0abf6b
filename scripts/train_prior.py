"""Train the learned prior on a folder of sharp photographs.

A run is seeded, and goes on from its checkpoint when started again. Under `torchrun`, each rank adds a batch to every
step. Some pictures are kept back, and the progress bar shows the PSNR on their patches.
"""

import argparse
import os
import time
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
from _lessons import Lesson, batch
from _muon import Muon
from _scenes import SUFFIXES, Scenes
from torch import Tensor
from tqdm import tqdm

from torchvip.imaging._priors import Network, network_curve, propose

MUON_RATE, ADAM_RATE, WARM_UP_STEPS = 0.01, 0.003, 40
KEPT_BACK_EVERY, VALIDATION_BATCHES = 16, 24
LOSS_FLOOR = 0.04  # times noise and contrast: without it, empty patches would count for more than they do in a picture


def squared_errors(network: Network, lesson: Lesson) -> Tensor:
    """Each patch's mean squared error within its frame, in the values that the network sees."""
    estimate = propose(network, lesson.canvas, lesson.conditions, lesson.gamma).estimate
    found, truth = (network_curve(lesson.gamma).values(light) for light in (estimate, lesson.light))
    error = torch.where(truth >= 1, found.clamp_max(1) - 1, found - truth)  # above white nothing shows
    return (error.square() * lesson.graded).mean((1, 2, 3)) / lesson.graded.mean((1, 2, 3))


def loss_of(network: Network, lesson: Lesson) -> Tensor:
    floor = LOSS_FLOOR * lesson.conditions.noise * lesson.conditions.contrast
    return (squared_errors(network, lesson) + floor).log().mean()


@torch.no_grad()
def validation_psnr(network: Network, lessons: list[Lesson]) -> float:
    return float(-10 * torch.cat([squared_errors(network, lesson) for lesson in lessons]).log10().mean())


def optimisers_for(network: Network) -> list[torch.optim.Optimizer]:
    inner = {name: weight for name, weight in network.named_parameters() if name.startswith(("blocks", "down", "up"))}
    outer = [weight for name, weight in network.named_parameters() if name not in inner]
    return [Muon(list(inner.values()), MUON_RATE), torch.optim.Adam(outer, ADAM_RATE, betas=(0.9, 0.99))]


def descend(network: Network, optimisers: list[torch.optim.Optimizer], lesson: Lesson, pace: float) -> None:
    weights = list(network.parameters())
    gradients = torch.autograd.grad(loss_of(network, lesson), weights)
    flat = torch.cat([gradient.flatten() for gradient in gradients]).nan_to_num(0, 0, 0)
    flat /= flat.norm().clamp_min(1)  # one wild patch must not throw the momentum
    if dist.is_initialized():
        dist.all_reduce(flat)
    for weight, part in zip(weights, flat.split([weight.numel() for weight in weights]), strict=True):
        weight.grad = part.view(weight.shape)
    for optimiser in optimisers:
        optimiser.param_groups[0]["lr"] = pace * optimiser.defaults["lr"]
        optimiser.step()


def save(out: Path, network: Network, optimisers: list[torch.optim.Optimizer], step: int, seconds: float) -> None:
    state = {"network": network.state_dict(), "optimisers": [one.state_dict() for one in optimisers]}
    torch.save(state | {"step": step, "seconds": seconds}, out / "checkpoint.tmp")
    (out / "checkpoint.tmp").replace(out / "checkpoint.pt")
    halves = {name: weight.half().cpu().contiguous().numpy() for name, weight in network.state_dict().items()}
    np.savez_compressed(out / "weights.npz", **halves)


def resume(out: Path, network: Network, optimisers: list[torch.optim.Optimizer]) -> tuple[int, float]:
    """The steps made and the processor's seconds spent on each rank so far."""
    if not (out / "checkpoint.pt").exists():
        return 0, 0.0
    state = torch.load(out / "checkpoint.pt", map_location="cpu", weights_only=True)
    network.load_state_dict(state["network"])
    for optimiser, saved in zip(optimisers, state["optimisers"], strict=True):
        optimiser.load_state_dict(saved)
    return state["step"], state["seconds"]


def train(paths: list[Path], out: Path, steps: int, seed: int, device: torch.device, save_every: int) -> None:
    rank, ranks = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
    kept_back = paths[::KEPT_BACK_EVERY]
    scenes, unseen = Scenes([path for path in paths if path not in kept_back]), Scenes(kept_back)
    exam = [batch(unseen, np.random.default_rng([0, i]), 0, device) for i in range(VALIDATION_BATCHES)]
    torch.manual_seed(seed)
    network = Network().to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    optimisers = optimisers_for(network)
    first, spent = resume(out, network, optimisers)
    began = time.process_time() - spent
    with tqdm(range(first, steps), "train", steps, initial=first, disable=rank > 0, mininterval=1) as bar:
        for step in bar:
            layout = np.random.default_rng([seed, step]).random()
            lesson = batch(scenes, np.random.default_rng([seed, step, rank + 1]), layout, device)
            descend(network, optimisers, lesson, min((step + 1) / WARM_UP_STEPS, 1) * (1 - step / steps))
            if rank == 0 and ((step + 1) % save_every == 0 or step + 1 == steps):
                seconds = time.process_time() - began
                save(out, network, optimisers, step + 1, seconds)
                hours = ranks * seconds / 3600
                bar.set_postfix_str(f"validation {validation_psnr(network, exam):.2f} dB, {hours:.2f} CPU hours")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="sharp photographs, at least two")
    parser.add_argument("--out", type=Path, default=Path("results/prior"), help="for checkpoint.pt and weights.npz")
    parser.add_argument("--steps", type=int, default=8900)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="cpu", help="cpu, cuda or mps")
    parser.add_argument("--save-every", type=int, default=250, metavar="STEPS")
    options = parser.parse_args(arguments)
    paths = sorted(path for path in options.folder.glob("*") if path.suffix.lower() in SUFFIXES)
    if len(paths) < 2:
        parser.error(f"{options.folder} must hold at least two pictures: one to train on, and one to validate on")
    if min(options.steps, options.save_every) < 1:
        parser.error("--steps and --save-every must be at least 1")
    device = torch.device(options.device)
    if "RANK" in os.environ:
        if device.type == "cuda":
            torch.cuda.set_device(device := torch.device("cuda", int(os.environ["LOCAL_RANK"])))
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    options.out.mkdir(parents=True, exist_ok=True)
    try:
        train(paths, options.out, options.steps, options.seed, device, options.save_every)
    except ValueError as error:
        parser.error(str(error))
    finally:
        if dist.is_initialized():
            dist.destroy_process_group()


if __name__ == "__main__":
    main()
