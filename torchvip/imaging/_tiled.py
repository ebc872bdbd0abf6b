"""Restores a picture tile by tile, on one device or shared among ranks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ._restore import Task, restore
from ._tiles import Tile, tiles

# A processor is fastest on tiles that fit its cache, and an accelerator on tiles that fill it.
_CPU_TILE, _ACCELERATOR_TILE = 512, 2048
_SMALLEST_TILE = 128


@dataclass(frozen=True)
class Tiling:
    boundary: str
    size: int | None
    device: torch.device
    group: Any
    history: bool


class Run(NamedTuple):
    converged: bool
    iterations: int
    history: Tensor | None


def restore_in_tiles(
    task: Task, tiling: Tiling, picture: Tensor, mask: Tensor | None, target: Tensor, report: Callable[..., object]
) -> Run:
    """Adds the restored picture to `target`, which starts at zero."""
    size = tiling.size or (_CPU_TILE if tiling.device.type == "cpu" else _ACCELERATOR_TILE)
    is_small = picture[0].numel() <= 2 * size**2 if tiling.size is None else max(picture.shape[1:]) <= size
    rank, ranks = (0, 1) if tiling.group is None else (dist.get_rank(tiling.group), dist.get_world_size(tiling.group))
    worker = _Worker(task, tiling, size, rank, ranks, report)
    worker.cover(picture, mask, target, tiling.boundary, whole=is_small, shared=True)
    failed, iterations = not all(run.converged for run in worker.runs), max([0, *(r.iterations for r in worker.runs)])
    if ranks > 1:
        summary = torch.tensor([failed, iterations], device=target.device)
        dist.all_reduce(summary, dist.ReduceOp.MAX, group=tiling.group)
        total = target.contiguous()
        dist.all_reduce(total, group=tiling.group)
        target.copy_(total)
        failed, iterations = summary.tolist()
    return Run(not failed, iterations, worker.runs[0].history if worker.runs else None)


class _Worker:
    def __init__(self, task: Task, tiling: Tiling, size: int, rank: int, ranks: int, report: Callable) -> None:
        self.task, self.tiling, self.size, self.rank, self.ranks, self.report = task, tiling, size, rank, ranks, report
        self.runs: list[Run] = []
        self.done, self.share = 0.0, 1.0

    def cover(
        self, picture: Tensor, mask: Tensor | None, target: Tensor, boundary: str, whole: bool, shared: bool
    ) -> None:
        if whole:
            if self.rank == 0:
                target += self._restored(picture, mask, boundary).to(target.device)
            return
        pieces = self._tiles(picture, boundary)
        if shared:
            pieces = pieces[self.rank :: self.ranks]
            self.share = 1 / max(len(pieces), 1)
        for piece in pieces:
            piece.add_to(target, self._restored(piece.cut(picture), None if mask is None else piece.cut(mask), "open"))
            self.done += self.share * shared

    def _tiles(self, picture: Tensor, boundary: str) -> list[Tile]:
        return tiles(picture.shape[1:], self.task.kernel.shape, self.size, boundary == "periodic")

    def _restored(self, picture: Tensor, mask: Tensor | None, boundary: str) -> Tensor:
        """One piece. If the device runs out of memory, the piece is tiled again at half the size."""
        device, history = self.tiling.device, self.tiling.history and not self.runs
        try:
            image, last = restore(
                self.task,
                picture.to(device),
                None if mask is None else mask.to(device),
                boundary,
                history,
                lambda part: self.report(self.done + part * self.share),
            )
        except RuntimeError as error:
            if not (isinstance(error, torch.OutOfMemoryError) or "out of memory" in str(error)):
                raise
            self.size = min(self.size, max(picture.shape[1:]) // 2)
            largest = max(len(tile.rows.read) * len(tile.columns.read) for tile in self._tiles(picture, boundary))
            if self.size < _SMALLEST_TILE // 2 or largest >= picture[0].numel():
                raise
        else:
            self.runs.append(Run(last.converged, last.iterations, last.history))
            return image
        # Outside the handler, the failed attempt's tensors have been released.
        target = torch.zeros_like(picture)
        self.cover(picture, mask, target, boundary, whole=False, shared=False)
        return target
