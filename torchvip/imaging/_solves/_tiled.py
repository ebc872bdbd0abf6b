"""Restores a picture tile by tile."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._core import is_out_of_memory, silenced
from .._model import Tile, tiles
from ._proposed import restore_as_proposed
from ._ranks import Ranks
from ._staged import restore_in_stages
from ._task import Piece, Report, Run, Solved, Task, merged
from ._threads import threaded_map

# Larger tiles overlap less, but leave a processor's cache. An accelerator needs tiles that fill it.
_CPU_TILE, _ACCELERATOR_TILE, _SMALLEST_TILE = 512, 2048, 64
_ALWAYS_WHOLE = 600 / 512  # times a tile's side: below this, squared, the overlap would outweigh the saving
# The network's cost per pixel does not grow with the tile, so a long kernel gets larger ones, as far as memory allows.
_KERNELS_PER_TILE, _LARGEST_CPU_TILE = 24, 896
_MARGIN, _NETWORK_MARGIN = 8, 16  # how far a tile's frame is felt, beyond half the kernel


@dataclass(frozen=True)
class Tiling:
    size: int | None
    device: torch.device
    ranks: Ranks


def restore_in_tiles(task: Task, tiling: Tiling, whole: Piece, target: Tensor, report: Report) -> Run:
    """Adds the restored picture to `target`, which starts at zero."""
    ranks, sides = tiling.ranks, whole.observed.shape[1:]
    size = ranks.agreed(lambda: tiling.size or _tile_size(task, tiling.device))
    is_whole = max(sides) <= size or (tiling.size is None and sides.numel() <= (_ALWAYS_WHOLE * size) ** 2)
    own = [merged([])]

    def work() -> Run:
        if not is_whole:
            share = _tiles(task, whole, size)[ranks.rank :: ranks.count]
            own[0] = _cover(task, tiling.device, share, whole, target, report)
        elif ranks.rank == 0:
            image, own[0] = _restored(task, tiling.device, whole, report)
            target.add_(image.to(target.device))
        return own[0]._replace(history=None)

    run = merged(ranks.gathered(work))
    ranks.add_up(target, tiling.device)
    return run._replace(history=own[0].history)


def _tile_size(task: Task, device: torch.device) -> int:
    if device.type != "cpu":
        return _ACCELERATOR_TILE
    wanted = _KERNELS_PER_TILE * max(task.kernel.shape) if task.prior == "learned" else 0
    return min(max(wanted, _CPU_TILE), _LARGEST_CPU_TILE)


def _tiles(task: Task, whole: Piece, size: int, is_tight: bool = False) -> list[Tile]:
    margin = _NETWORK_MARGIN if task.prior == "learned" else _MARGIN
    return tiles(whole.observed.shape[1:], task.kernel.shape, size, whole.boundary == "periodic", margin, is_tight)


def _cover(task: Task, device: torch.device, share: list[Tile], whole: Piece, target: Tensor, report: Report) -> Run:
    def work(tile: Tile) -> Solved:
        own = replace(task, solver=replace(task.solver, history=task.solver.history and tile is share[0]))
        visible = None if whole.visible is None else tile.cut(whole.visible)
        piece = Piece(tile.cut(whole.observed), visible, "open", tile.seams(whole.observed.shape[1:]))
        with torch.no_grad(), silenced():  # a thread inherits neither
            return _restored(own, device, piece, lambda _: None)

    runs = []
    with threaded_map(len(share) if device.type == "cpu" and not task.solver.compile else 1) as mapped:
        for tile, (image, run) in zip(share, mapped(work, share), strict=True):
            tile.add_to(target, image)
            runs.append(run)
            report(len(runs) / len(share))
    return merged(runs)


def _restored(task: Task, device: torch.device, piece: Piece, report: Report) -> Solved:
    """One piece. If the device runs out of memory, the piece is tiled again at half the size."""
    restore = restore_as_proposed if task.prior == "learned" else restore_in_stages
    try:
        visible = None if piece.visible is None else piece.visible.to(device)
        return restore(task, piece._replace(observed=piece.observed.to(device), visible=visible), report)
    except RuntimeError as error:
        if not is_out_of_memory(error):
            raise
        size = max(piece.observed.shape[1:]) // 2
        parts = _tiles(task, piece, size, is_tight=True)
        if size < _SMALLEST_TILE or any(part.cut(piece.observed).numel() >= piece.observed.numel() for part in parts):
            raise
    # Outside the handler, the failed attempt's tensors have been released.
    target = torch.zeros_like(piece.observed)
    return Solved(target, _cover(task, device, parts, piece, target, report))
