"""Ranks that share one picture. Every rank makes the same calls here, whatever happens to its own work."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")


@dataclass(frozen=True)
class Ranks:
    group: Any  # None for a single process

    @property
    def rank(self) -> int:
        return 0 if self.group is None else dist.get_rank(self.group)

    @property
    def count(self) -> int:
        return 1 if self.group is None else dist.get_world_size(self.group)

    def gathered(self, work: Callable[[], T]) -> list[T]:
        """Each rank's result, which must be small and in main memory. If one rank fails, all raise, and none hangs."""
        if self.count == 1:
            return [work()]
        outcomes: list[Any] = [None] * self.count
        try:
            result = work()
        except Exception as error:
            dist.all_gather_object(outcomes, (None, f"{type(error).__name__}: {error}"), self.group)
            raise
        dist.all_gather_object(outcomes, (result, None), self.group)
        for rank, (_, failure) in enumerate(outcomes):
            if failure:
                raise RuntimeError(f"rank {rank} failed on the shared picture with {failure}")
        return [result for result, _ in outcomes]

    def agreed(self, decide: Callable[[], T]) -> T:
        """What the first rank decides. Ranks that each decided for themselves could differ, by rounding or device."""
        return self.gathered(lambda: decide() if self.rank == 0 else None)[0]  # type: ignore[return-value]

    def add_up(self, parts: Tensor, device: torch.device) -> None:
        if self.count == 1:
            return
        for plane in parts:
            # NCCL alone takes no tensor from main memory.
            moved = plane if "gloo" in dist.get_backend(self.group) else plane.to(device)
            dist.all_reduce(moved, group=self.group)
            plane.copy_(moved)
