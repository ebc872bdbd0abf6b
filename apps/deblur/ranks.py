"""The processes of a `torchrun` job. Without one there is a single rank, and nothing is sent."""

import contextlib
import gc
import importlib
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch.distributed as dist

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
