"""The training loop of the shipped networks: seeded, resumable, and usable under `torchrun`."""

import argparse
import importlib
import json
import os
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn
from tqdm import tqdm

from _training.muon import Muon
from _training.scenes import SUFFIXES, Scenes

WARM_UP_STEPS = 40
KEPT_BACK_EVERY = 16


class TrainingTask(NamedTuple):
    network: nn.Module
    loss: Callable[[int, int], Tensor]  # of a step's number and a rank
    validation: Callable[[], str]
    rates: tuple[float, float]  # Muon's, for the inner convolutions, and Adam's


TaskBuilder = Callable[[Scenes, Scenes, argparse.Namespace, torch.device], TrainingTask]  # from seen and unseen scenes


def fast_arithmetic(network: nn.Module) -> Any:
    """The network in bfloat16, where the processor has instructions for it. That trains about twice as fast."""
    has_bfloat16 = getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
    return torch.autocast("cpu", torch.bfloat16, enabled=has_bfloat16)(network.forward)


def optimisers_for(task: TrainingTask) -> list[torch.optim.Optimizer]:
    named = dict(task.network.named_parameters())
    inner = [name for name in named if re.search(r"\b(blocks|down|up)", name) and named[name].ndim == 4]
    outer = [weight for name, weight in named.items() if name not in inner]
    muon, adam = task.rates
    return [Muon([named[name] for name in inner], muon), torch.optim.Adam(outer, adam, betas=(0.9, 0.99))]


def take_step(network: nn.Module, optimisers: list[torch.optim.Optimizer], loss: Tensor, rate_factor: float) -> None:
    weights = list(network.parameters())
    gradients = torch.autograd.grad(loss, weights)
    flat = torch.cat([gradient.flatten() for gradient in gradients]).nan_to_num(0, 0, 0)
    flat /= flat.norm().clamp_min(1)  # one outlying patch must not rule the momentum
    if dist.is_initialized():
        dist.all_reduce(flat)
    for weight, part in zip(weights, flat.split([weight.numel() for weight in weights]), strict=True):
        weight.grad = part.view(weight.shape)
    for optimiser in optimisers:
        optimiser.param_groups[0]["lr"] = rate_factor * optimiser.defaults["lr"]
        optimiser.step()


def save(out: Path, network: nn.Module, optimisers: list[torch.optim.Optimizer], step: int, seconds: float) -> None:
    state = {"network": network.state_dict(), "optimisers": [one.state_dict() for one in optimisers]}
    torch.save(state | {"step": step, "seconds": seconds}, out / "checkpoint.tmp")
    (out / "checkpoint.tmp").replace(out / "checkpoint.pt")
    halves = {name: weight.half().cpu().contiguous().numpy() for name, weight in network.state_dict().items()}
    np.savez_compressed(out / "weights.npz", **halves)


def resume(out: Path, network: nn.Module, optimisers: list[torch.optim.Optimizer]) -> tuple[int, float]:
    """The steps made and the processor's seconds spent on each rank so far."""
    if not (out / "checkpoint.pt").exists():
        return 0, 0.0
    state = torch.load(out / "checkpoint.pt", map_location="cpu", weights_only=True)
    if state["network"].keys() != network.state_dict().keys():
        raise ValueError(f"{out} holds another network's checkpoint; give another --out")
    network.load_state_dict(state["network"])
    for optimiser, saved in zip(optimisers, state["optimisers"], strict=True):
        optimiser.load_state_dict(saved)
    return state["step"], state["seconds"]


def train(build_task: TaskBuilder, paths: list[Path], options: argparse.Namespace, device: torch.device) -> None:
    out = options.out
    steps = options.steps
    save_every = options.save_every
    rank, ranks = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
    kept_back = paths[::KEPT_BACK_EVERY]
    scenes = Scenes([path for path in paths if path not in kept_back])
    unseen = Scenes(kept_back)
    torch.manual_seed(options.seed)
    task = build_task(scenes, unseen, options, device)
    network = task.network.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    if options.weights:
        with np.load(options.weights) as arrays:
            network.load_state_dict({name: torch.from_numpy(arrays[name]) for name in arrays})
    optimisers = optimisers_for(task)
    first, spent = resume(out, network, optimisers)
    began = time.process_time() - spent
    with tqdm(range(first, steps), "train", steps, initial=first, disable=rank > 0, mininterval=1) as bar:
        for step in bar:
            take_step(
                network, optimisers, task.loss(step, rank), min((step + 1) / WARM_UP_STEPS, 1) * (1 - step / steps)
            )
            if rank == 0 and ((step + 1) % save_every == 0 or step + 1 == steps):
                seconds = time.process_time() - began
                save(out, network, optimisers, step + 1, seconds)
                hours = ranks * seconds / 3600
                score = task.validation()
                bar.set_postfix_str(f"validation {score}, {hours:.2f} CPU hours")
                record = {
                    "steps": step + 1,
                    "seed": options.seed,
                    "cpu_hours": round(hours, 2),
                    "validation": score,
                    "training_pictures": [path.name for path in paths if path not in kept_back],
                    "validation_pictures": [path.name for path in kept_back],
                }
                (out / "run.json").write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")


def parser_for(description: str | None, out: str | None, steps: int | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="sharp photographs, at least two")
    parser.add_argument("--out", type=Path, default=out, help="for checkpoint.pt, weights.npz and run.json")
    parser.add_argument("--steps", type=int, default=steps)
    parser.add_argument("--weights", type=Path, metavar="FILE", help="a weights.npz to go on from, for fine-tuning")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="cpu", help="cpu, cuda or mps")
    parser.add_argument("--save-every", type=int, default=250, metavar="STEPS")
    return parser


def run(build_task: TaskBuilder, parser: argparse.ArgumentParser, options: argparse.Namespace) -> None:
    paths = sorted(path for path in options.folder.glob("*") if path.suffix.lower() in SUFFIXES)
    if len(paths) < 2:
        parser.error(f"{options.folder} must hold at least two pictures: one to train on, and one to validate on")
    if min(options.steps, options.save_every) < 1:
        parser.error("--steps and --save-every must be at least 1")
    if options.weights and not options.weights.is_file():
        parser.error(f"--weights: {options.weights} is not a file")
    device = torch.device(options.device)
    if "RANK" in os.environ:
        if device.type == "cuda":
            torch.cuda.set_device(device := torch.device("cuda", int(os.environ["LOCAL_RANK"])))
        importlib.import_module("torch.distributed.nn")  # if the optimiser imports it, it keeps the group alive at exit
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    options.out.mkdir(parents=True, exist_ok=True)
    try:
        train(build_task, paths, options, device)
    except ValueError as error:
        parser.error(str(error))
    finally:
        if dist.is_initialized():
            dist.destroy_process_group()
