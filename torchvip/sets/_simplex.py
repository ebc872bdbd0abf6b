"""Simplices, single and side by side."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import (
    Data,
    Transforms,
    as_parameter,
    broadcasts_to,
    cast,
    has_derivative,
    is_on_host,
    refuse_nonfinite,
    widest,
)
from .._lcp import Facets
from .._linalg import Entries, Matrix
from ._base import ConvexSet
from ._prepared import Fault, PreparedSet, flat_items, item_axes, per_item, stacked

_PADDING = 4  # a table of groups holds at most so many cells per entry


class Simplex(ConvexSet):
    """{x : x >= 0, sum(x) = total}, over all entries of a point.

    The projection is max(x - t, 0), with t found by sorting (Held, Wolfe and Crowder, 1974).

    >>> Simplex().project(torch.tensor([1.0, 0.5, -1.0]))
    tensor([0.7500, 0.2500, 0.0000])
    """

    def __init__(self, total: Data = 1) -> None:
        self._total = as_parameter(total, "total")
        self._refuse_if_all_empty()

    def _faults(self) -> list[Fault]:
        refuse_nonfinite(self._total, "total")
        return [Fault(self._total.reshape(-1) < 0, "the total is negative")]

    def _prepare(self, like: Tensor, batched: bool) -> PreparedSet:
        item_axes(like, batched)
        rows = (len(like), -1) if batched else (-1,)
        # The shift's rounding error repeats in every entry, so float32 would miss the total.
        wide = like.reshape(rows).to(widest(like))
        total = per_item(self._total, wide, batched, "total").clamp_min(0)
        counts = torch.arange(1, wide.shape[-1] + 1, dtype=wide.dtype, device=wide.device)

        def project_rows(x: Tensor) -> Tensor:
            x = x - x.detach().amax(-1, keepdim=True)  # keeps the sum right when x is far from the set
            shift = ((_descending(x).cumsum(-1) - total) / counts).amax(-1, keepdim=True)
            return (x - shift).relu()

        def project_any(x: Tensor) -> Tensor:
            return project_rows(x.reshape(rows).to(counts.dtype)).to(x.dtype).reshape(x.shape)

        def facets() -> Facets:
            flat = flat_items(like, batched)
            return _facets(flat, flat.new_ones(1, flat.shape[1]), total.reshape(-1, 1))

        is_plain = (wide.shape, wide.dtype) == (like.shape, like.dtype)
        return PreparedSet(project_rows if is_plain else project_any, facets=facets)

    def _kind(self, size: int) -> object:
        return Simplex

    @classmethod
    def _merged(cls, parts: Sequence["Simplex"], sizes: list[int], like: Tensor) -> "Simplices":
        merged = Simplices.__new__(Simplices)  # its parts have been checked
        totals = [part._total if part._total.ndim == 0 else part._total.squeeze() for part in parts]
        merged._groups = torch.from_numpy(np.repeat(np.arange(len(sizes)), sizes))
        merged._totals = stacked(totals, like.to(widest(like)), like.shape[:-1])
        return merged


class Simplices(ConvexSet):
    """{x : x >= 0, and the entries of group g sum to totals[g]}, along the last axis of x.

    `groups` gives each entry's group, counted from zero, in any order. `totals` is one number, one per group, or one
    row of them per item of a batch. The projection is that of `Simplex`, for all groups at once, in O(n log n).

    >>> Simplices([0, 1, 0, 1], [1, 4]).project(torch.tensor([1.0, 0.0, 0.5, 1.0]))
    tensor([0.7500, 1.5000, 0.2500, 2.5000])
    """

    def __init__(self, groups: Data, totals: Data = 1) -> None:
        self._groups = as_parameter(groups, "groups")
        self._totals = as_parameter(totals, "totals")
        self._sizes()
        self._refuse_if_all_empty()

    def _sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each entry's group, and each group's size."""
        transforms = Transforms()
        with transforms.outside():
            given = transforms.lower(self._groups).detach().cpu().numpy()
        if given.ndim != 1 or not len(given) or not ((given >= 0) & (given % 1 == 0)).all():
            raise ValueError("groups must be a list of whole numbers from 0, one for each entry of x")
        groups = given.astype(np.int64)
        count = self._totals.shape[-1] if self._totals.ndim else min(groups.max() + 1, len(groups))
        if groups.max() >= count:
            raise ValueError(f"groups names group {groups.max()}, but there are only {count} totals")
        return groups, np.bincount(groups, minlength=count)

    def _faults(self) -> list[Fault]:
        refuse_nonfinite(self._totals, "totals")
        totals = self._totals.reshape(len(self._totals) if self._totals.ndim > 1 else 1, -1)
        unused = torch.from_numpy(self._sizes()[1] == 0).to(totals.device)
        return [
            Fault((totals < 0).any(1), "a total is negative"),
            Fault(((totals > 0) & unused).any(1), "a group with a positive total has no entry"),
        ]

    def _prepare(self, like: Tensor, batched: bool) -> PreparedSet:
        on_host, sizes = self._sizes()
        if like.shape[-1:] != on_host.shape or not broadcasts_to(self._totals.shape[:-1], like.shape[:-1]):
            shapes = f"{len(on_host)} entries and totals of shape {tuple(self._totals.shape)}"
            raise ValueError(f"the groups have {shapes}, which does not fit x's shape {tuple(like.shape)}")
        groups = torch.from_numpy(on_host).to(like.device)
        dtype = widest(like)
        totals = cast(self._totals, like.new_empty(0, dtype=dtype)).clamp_min(0).expand(*like.shape[:-1], len(sizes))
        tables, back = _tables(on_host, sizes, like.device)
        parts = [
            (
                places,
                totals.detach()[..., own, None],
                torch.arange(1, places.shape[1] + 1, dtype=dtype, device=like.device),
            )
            for own, places in tables
        ]

        def project(x: Tensor) -> Tensor:
            wide = x.to(dtype)
            padded = pad(wide.detach(), (0, 1), value=-math.inf)
            found = []
            for places, total, counts in parts:
                table = _descending(padded.index_select(-1, places.flatten()).unflatten(-1, places.shape))
                top = table[..., :1]  # keeps the sums right when x is far from the set
                found.append(torch.cat([top, (((table - top).cumsum(-1) - total) / counts).amax(-1, keepdim=True)], -1))
            tops, shifts = torch.cat(found, -2).index_select(-2, back).unbind(-1)
            point = (wide.detach() - tops - shifts).relu()
            if has_derivative(x, totals):  # on its face the projection is affine
                used = (point > 0).to(dtype)
                zeros = torch.zeros_like(totals)
                move = used * (wide - wide.detach())
                growth = totals - totals.detach()
                shares = used / zeros.index_add(-1, groups, used).clamp_min(1).index_select(-1, groups)
                point = torch.addcmul(
                    point + move, shares, growth.index_add(-1, groups, move, alpha=-1).index_select(-1, groups)
                )
            return point.to(x.dtype)

        def facets() -> Facets:
            flat = flat_items(like.reshape(-1, len(groups)), True)
            places = torch.arange(len(groups), device=like.device)
            rows = Entries(groups, places, flat.new_ones(len(groups)), (len(sizes), len(groups)))
            return _facets(flat, rows, totals.reshape(len(flat), -1))

        return PreparedSet(project, facets=facets)


def _tables(groups: np.ndarray, sizes: np.ndarray, device: torch.device) -> tuple[list[tuple[Tensor, Tensor]], Tensor]:
    """Groups of like size as the rows of a table of places, padded with the place after the last entry.

    Returns each table with its groups, and for each entry the row that its group has among those of all tables.
    """
    order = np.append(groups.argsort(kind="stable"), len(groups))
    starts = sizes.cumsum() - sizes
    row = np.zeros_like(sizes)
    tables = []
    waiting = sizes > 0
    rows = 0
    while waiting.any():
        width = sizes[waiting].max()
        is_cheap = width * waiting.sum() <= _PADDING * sizes[waiting].sum()
        own = np.flatnonzero(waiting & (is_cheap | (_PADDING * sizes > width)))
        places = order[np.where(np.arange(width) < sizes[own, None], starts[own, None] + np.arange(width), len(groups))]
        tables.append((torch.from_numpy(own).to(device), torch.from_numpy(places).to(device)))
        waiting[own] = False
        row[own] = rows + np.arange(len(own))
        rows = rows + len(own)
    return tables, torch.from_numpy(row[groups]).to(device)


def _facets(flat: Tensor, rows: Matrix, totals: Tensor) -> Facets:
    equal = torch.ones(totals.shape[1], dtype=torch.bool, device=flat.device)
    return Facets(flat, flat + math.inf, rows, totals.expand(len(flat), -1), equal, 0.0)


def _descending(x: Tensor) -> Tensor:
    if is_on_host(x) and not has_derivative(x):
        return torch.from_numpy(-np.sort(-x.detach().numpy()))  # ten times as fast as torch's sort
    return x.sort(-1, descending=True).values
