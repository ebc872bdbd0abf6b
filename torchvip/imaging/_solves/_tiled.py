"""Restores a picture tile by tile."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import is_out_of_memory, silenced
from .._model import Tile, grid_tiles, tiles
from .._varying import without_zero_rim
from ._proposed import restore_as_proposed
from ._ranks import Ranks
from ._staged import restore_in_stages
from ._task import Piece, Report, Run, Solved, Task, merged
from ._threads import threaded_map

# Larger tiles overlap less, but leave a processor's cache. An accelerator needs tiles that fill it.
_CPU_TILE = 512
_ACCELERATOR_TILE = 2048
_SMALLEST_TILE = 64
_ALWAYS_WHOLE = 600 / 512  # times a tile's side: below this, squared, the overlap would outweigh the saving
# The network's cost per pixel does not grow with the tile, so a long kernel gets larger ones, as far as memory allows.
_KERNELS_PER_TILE = 24
_LARGEST_CPU_TILE = 896
_MARGIN = 8  # how far a tile's frame is felt, beyond half the kernel
_NETWORK_MARGIN = 16  # the same, under the learned prior


@dataclass(frozen=True)
class Tiling:
    size: int | None
    device: torch.device
    ranks: Ranks


class _Part(NamedTuple):
    tile: Tile
    task: Task  # with the kernel of this tile


def restore_in_tiles(task: Task, kernels: Tensor, tiling: Tiling, whole: Piece, target: Tensor, report: Report) -> Run:
    """Adds the restored picture to `target`, which starts at zero. `kernels` is their grid over the frame."""
    ranks = tiling.ranks
    size = ranks.agreed(lambda: tiling.size or _tile_size(task, tiling.device))
    sides = whole.observed.shape[1:]
    is_small = max(sides) <= size or (tiling.size is None and sides.numel() <= (_ALWAYS_WHOLE * size) ** 2)
    own = [merged([])]  # this rank's run keeps its history, which is too large to send

    def work() -> Run:
        if kernels.shape[:2].numel() > 1:
            parts = _grid_parts(task, kernels, whole)
            own[0] = _cover(parts[ranks.rank :: ranks.count], tiling.device, whole, target, report)
        elif not is_small:
            parts = _parts(task, whole, size)
            own[0] = _cover(parts[ranks.rank :: ranks.count], tiling.device, whole, target, report)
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


def _parts(task: Task, whole: Piece, size: int, is_tight: bool = False) -> list[_Part]:
    margin = _NETWORK_MARGIN if task.prior == "learned" else _MARGIN
    is_periodic = whole.boundary == "periodic"
    found = tiles(whole.observed.shape[1:], task.kernel.shape, size, is_periodic, margin, is_tight)
    return [_Part(tile, task) for tile in found]


def _grid_parts(task: Task, kernels: Tensor, whole: Piece) -> list[_Part]:
    margins = [side // 2 for side in kernels.shape[2:]]  # the long fade hides the rest of a frame's effect
    found = grid_tiles(whole.observed.shape[1:], kernels.shape[:2], margins)
    own_kernels = (without_zero_rim(kernel).to(task.kernel.device) for kernel in kernels.flatten(0, 1))
    return [_Part(tile, replace(task, kernel=kernel)) for tile, kernel in zip(found, own_kernels, strict=True)]


def _cover(parts: list[_Part], device: torch.device, whole: Piece, target: Tensor, report: Report) -> Run:
    def work(part: _Part) -> Solved:
        tile, task = part
        solver = replace(task.solver, history=task.solver.history and part is parts[0])
        visible = None if whole.visible is None else tile.cut(whole.visible)
        piece = Piece(tile.cut(whole.observed), visible, "open", tile.seams(whole.observed.shape[1:]))
        with torch.no_grad(), silenced():  # a thread inherits neither
            return _restored(replace(task, solver=solver), device, piece, lambda _: None)

    runs = []
    # A user's denoiser may keep state between its calls.
    is_threaded = device.type == "cpu" and not any(
        task.solver.compile or task.denoiser is not None for _, task in parts
    )
    with threaded_map(len(parts) if is_threaded else 1) as mapped:
        for part, (image, run) in zip(parts, mapped(work, parts), strict=True):
            part.tile.add_to(target, image)
            runs.append(run)
            report(len(runs) / len(parts))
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
        parts = _parts(task, piece, size, is_tight=True)
        if size < _SMALLEST_TILE or any(
            part.tile.cut(piece.observed).numel() >= piece.observed.numel() for part in parts
        ):
            raise
    # Outside the handler, the failed attempt's tensors have been released.
    target = torch.zeros_like(piece.observed)
    return Solved(target, _cover(parts, device, piece, target, report))
