"""The user's points, in any shape and perhaps sharded, as the flat points that methods work on."""

import math
from typing import Any

import torch
from torch import Tensor

from ..._core import Data, Map, as_data, fitted, is_sharded


class Layout:
    total: Map | None = None

    def __init__(self, like: Tensor, batched: bool) -> None:
        self.like = like
        self.shape = like.shape
        self.items = tuple(like.shape[:1]) if batched else ()
        self.size = math.prod(like.shape[len(self.items) :])
        self.is_flat = like.ndim == len(self.items) + 1

    def flatten(self, x: Tensor) -> Tensor:
        return x if self.is_flat else x.reshape(*self.items, -1)

    def unflatten(self, x: Tensor) -> Tensor:
        return x if self.is_flat else x.reshape(self.shape)

    def flatten_option(self, value: Data, name: str) -> Tensor:
        tensor = fitted(as_data(value, name).detach(), self.like, name)
        return self.flatten(tensor + torch.zeros_like(self.like))

    def wrap(self, function: Map) -> Map:
        return function if self.is_flat else lambda x: self.flatten(function(self.unflatten(x)))


class ShardedLayout(Layout):
    """Methods work on this rank's shard, F and C see the whole DTensor, and an inner product costs one all-reduce."""

    def __init__(self, like: Any) -> None:
        super().__init__(like.contiguous(), batched=False)
        self.mesh = like.device_mesh
        self.placements = like.placements
        self.local_shape = like.to_local().shape
        if any(placement.is_partial() for placement in self.placements):
            raise ValueError("x0 must be sharded or replicated, not partial")
        self.groups = [self.mesh.get_group(axis) for axis, kind in enumerate(self.placements) if kind.is_shard()]
        self.is_flat = False
        self.total = self._all_reduce

    def flatten(self, x: Any) -> Tensor:
        if x.placements != self.placements:
            x = x.redistribute(placements=self.placements)
        return x.to_local().reshape(-1)

    def unflatten(self, x: Tensor) -> Tensor:
        from torch.distributed.tensor import DTensor

        local = x.reshape(self.local_shape)
        return DTensor.from_local(local, self.mesh, self.placements, shape=self.shape, stride=self.like.stride())

    def _all_reduce(self, partial: Tensor) -> Tensor:
        for group in self.groups:
            torch.distributed.all_reduce(partial, group=group)
        return partial


def layout_of(x: Tensor, batched: bool) -> Layout:
    if not is_sharded(x):
        return Layout(x, batched)
    if batched:
        raise ValueError("a DTensor is one problem: for a batch, give each rank its own items as a plain tensor")
    return ShardedLayout(x)
