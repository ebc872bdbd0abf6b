"""Restores a picture tile by tile: on the processor's cores, on a device, or shared among ranks."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ._restore import Task, restore
from ._tiles import Tile, tiles

# Larger tiles overlap less, but leave a processor's cache. An accelerator needs tiles that fill it.
_CPU_TILE, _ACCELERATOR_TILE, _SMALLEST_TILE = 512, 2048, 64
_ALWAYS_WHOLE = 600**2  # pixels

Report = Callable[[float], object]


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


def merged(runs: list[Run]) -> Run:
    iterations = max((run.iterations for run in runs), default=0)
    return Run(all(run.converged for run in runs), iterations, runs[0].history if runs else None)


def restore_in_tiles(
    task: Task, tiling: Tiling, picture: Tensor, mask: Tensor | None, target: Tensor, report: Report
) -> Run:
    """Adds the restored picture to `target`, which starts at zero."""
    size = tiling.size or (_CPU_TILE if tiling.device.type == "cpu" else _ACCELERATOR_TILE)
    is_whole = max(picture.shape[1:]) <= size or (tiling.size is None and picture[0].numel() <= _ALWAYS_WHOLE)
    rank, ranks = (0, 1) if tiling.group is None else (dist.get_rank(tiling.group), dist.get_world_size(tiling.group))
    run = merged([])
    if not is_whole:
        run = _cover(task, tiling, _tiles(task, tiling, picture, size)[rank::ranks], picture, mask, target, report)
    elif rank == 0:
        image, run = _restored(task, tiling, picture, mask, report)
        target += image.to(target.device)
    if ranks == 1:
        return run
    summary = torch.tensor([not run.converged, run.iterations], device=target.device)
    dist.all_reduce(summary, dist.ReduceOp.MAX, group=tiling.group)
    dist.all_reduce(target, group=tiling.group)
    return Run(not summary[0], int(summary[1]), run.history)


def _tiles(task: Task, tiling: Tiling, picture: Tensor, size: int) -> list[Tile]:
    return tiles(picture.shape[1:], task.kernel.shape, size, tiling.boundary == "periodic")


def _cover(
    task: Task, tiling: Tiling, pieces: list[Tile], picture: Tensor, mask: Tensor | None, target: Tensor, report: Report
) -> Run:
    def work(piece: Tile) -> tuple[Tensor, Run]:
        own = replace(tiling, boundary="open", history=tiling.history and piece is pieces[0])
        part = replace(task, seams=piece.seams(picture.shape[1:]))
        with torch.no_grad():  # a thread does not inherit the mode
            return _restored(part, own, piece.cut(picture), None if mask is None else piece.cut(mask), lambda _: None)

    runs = []
    with _mapper(len(pieces) if tiling.device.type == "cpu" and not task.compile else 1) as mapped:
        for piece, (image, run) in zip(pieces, mapped(work, pieces), strict=True):
            piece.add_to(target, image)
            runs.append(run)
            report(len(runs) / len(pieces))
    return merged(runs)


@contextlib.contextmanager
def _mapper(jobs: int) -> Iterator[Callable[..., Iterator]]:
    """`map`, with torch's threads dealt out among the jobs. A tile is too small to keep several of them busy."""
    threads = torch.get_num_threads()
    workers = min(threads, jobs)
    if workers <= 1:
        yield map
        return
    pool = ThreadPoolExecutor(workers, initializer=torch.set_num_threads, initargs=(threads // workers,))
    try:
        torch.set_num_threads(1)
        yield pool.map
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)


def _restored(task: Task, tiling: Tiling, picture: Tensor, mask: Tensor | None, report: Report) -> tuple[Tensor, Run]:
    """One piece. If the device runs out of memory, the piece is tiled again at half the size."""
    try:
        visible = None if mask is None else mask.to(tiling.device)
        image, last = restore(task, picture.to(tiling.device), visible, tiling.boundary, tiling.history, report)
        return image, Run(last.converged, last.iterations, last.history)
    except RuntimeError as error:
        if not (isinstance(error, torch.OutOfMemoryError) or "out of memory" in str(error)):
            raise
        size = max(picture.shape[1:]) // 2
        pieces = _tiles(task, tiling, picture, size)
        if size < _SMALLEST_TILE or any(piece.cut(picture).numel() >= picture.numel() for piece in pieces):
            raise
    # Outside the handler, the failed attempt's tensors have been released.
    target = torch.zeros_like(picture)
    return target, _cover(task, tiling, pieces, picture, mask, target, report)
