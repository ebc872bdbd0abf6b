"""The processes of a `torchrun` job. Without one there is a single rank, and nothing is sent."""

import contextlib
import gc
import importlib
import os
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from .errors import UsageError

# A rank may wait this long for a slower one. A dead one is noticed at once, by its closed connection.
_LAST_PAUSE = 0.1  # seconds
_PATIENCE = timedelta(hours=24)


class RankLost(Exception):
    """Another process of the job has gone."""


@dataclass(frozen=True)
class Ranks:
    index: int = 0
    count: int = 1

    @property
    def group(self) -> Any:
        return dist.group.WORLD if self.count > 1 else None

    def exchange(self, value: Any) -> list[Any]:
        """Every rank's value, in rank order."""
        values = [value] * self.count
        if self.count > 1:
            try:
                dist.all_gather_object(values, value)
            except RuntimeError as error:
                raise RankLost from error
        return values


@contextlib.contextmanager
def joined() -> Iterator[Ranks]:
    if int(os.environ.get("WORLD_SIZE", 1)) <= 1 or "MASTER_ADDR" not in os.environ:
        yield Ranks()
        return
    # Its default arguments hold any group that exists when it is first imported, as torchvision would do later.
    # The threads of a group that is never freed may abort the exit.
    importlib.import_module("torch.distributed.nn")
    # Pictures stay in host memory, so gloo serves GPUs too.
    dist.init_process_group("gloo", timeout=_PATIENCE)
    try:
        yield Ranks(dist.get_rank(), dist.get_world_size())
    finally:
        # torch 2.6 holds the interpreter's lock here, and hangs if a gloo thread still needs it to free a tensor.
        time.sleep(_LAST_PAUSE)
        dist.destroy_process_group()
        gc.collect()  # a cycle of references would keep it alive too


def chosen_device(name: str) -> torch.device:
    """Under `torchrun`, a device without a number is that of the local rank."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() and _works(chosen_device("cuda")) else "cpu"
    kind, _, number = name.partition(":")
    if kind == "cpu":
        return torch.device("cpu")
    backend = torch.get_device_module(kind)
    count = backend.device_count() if backend.is_available() else 0
    if int(number or 0) >= count:
        raise UsageError(f"the device {name} is not available: torch finds {count} of its kind; try --device cpu")
    return torch.device(kind, int(number or int(os.environ.get("LOCAL_RANK", 0)) % count))


def _works(device: torch.device) -> bool:
    """`is_available` is true also for a card that this build of torch has no code for."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return bool(torch.ones(1, device=device).add(1).item() == 2)
    except RuntimeError:
        return False
