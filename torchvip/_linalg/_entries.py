"""Sparse matrices as plain tensors, which every autograd mode and every device can handle."""

import contextlib
import itertools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._core import Transforms, cast
from ._vectors import matvec


class Entries(NamedTuple):
    """A sparse matrix in coordinate form."""

    rows: Tensor
    columns: Tensor
    values: Tensor  # (..., entries): leading axes count items
    shape: tuple[int, int]

    @property
    def mT(self) -> "Entries":
        return Entries(self.columns, self.rows, self.values, self.shape[::-1])


Matrix: TypeAlias = Tensor | Entries  # a tensor is dense, and may be a stack


def as_entries(matrix: Matrix) -> Entries:
    """Of a torch matrix in any layout. A dense one keeps its zeros, whose derivatives are not zero."""
    if isinstance(matrix, Entries):
        return matrix
    height, width = matrix.shape[-2:]
    if matrix.layout == torch.strided:
        places = torch.arange(height * width, device=matrix.device)
        return Entries(places // max(width, 1), places % max(width, 1), matrix.flatten(-2), (height, width))
    # Inside its transforms, torch 2.6 takes the values of a sparse constant for sparse too.
    transforms = Transforms()
    is_unwrapped = transforms.is_active and transforms.plain(matrix) is matrix
    with transforms.outside() if is_unwrapped else contextlib.nullcontext():
        listed = matrix if matrix.is_sparse and matrix.is_coalesced() else matrix.to_sparse_coo().coalesce()
        rows, columns = listed.indices().unbind()
        return Entries(rows, columns, listed.values(), (height, width))


def values_of(matrix: Matrix) -> Tensor:
    if isinstance(matrix, Entries):
        return matrix.values
    return matrix


def matrix_like(matrix: Tensor, like: Tensor) -> Matrix:
    """A torch matrix in any layout, in the dtype and on the device of `like`."""
    if matrix.layout == torch.strided:
        return cast(matrix, like)
    rows, columns, values, shape = as_entries(matrix)
    return Entries(rows.to(like.device), columns.to(like.device), cast(values, like), shape)


def as_dense(matrix: Matrix) -> Tensor:
    if isinstance(matrix, Tensor):
        return matrix
    height, width = matrix.shape
    flat = matrix.values.new_zeros(*matrix.values.shape[:-1], height * width)
    return flat.index_add(-1, matrix.rows * width + matrix.columns, matrix.values).unflatten(-1, (height, width))


def joined(blocks: Sequence[Entries], corners: Sequence[tuple[int, int]], shape: tuple[int, int]) -> Entries:
    """One matrix, with each block's first entry at its corner."""
    items = np.broadcast_shapes(*(block.values.shape[:-1] for block in blocks))
    rows = torch.cat([block.rows + top for block, (top, _) in zip(blocks, corners, strict=True)])
    columns = torch.cat([block.columns + left for block, (_, left) in zip(blocks, corners, strict=True)])
    values = torch.cat([block.values.expand(*items, -1) for block in blocks], -1)
    return Entries(rows, columns, values, shape)


def selection(places: Tensor, like: Tensor) -> Entries:
    """The matrix that picks these entries of a vector like this one."""
    rows = torch.arange(len(places), device=places.device)
    return Entries(rows, places, like.new_ones(len(places)), (len(places), like.shape[-1]))


def stacked_rows(blocks: Sequence[Matrix]) -> Matrix:
    """The blocks on top of each other. The stack is dense if they all are."""
    blocks = [block for block in blocks if block.shape[-2]] or blocks[:1]
    dense = [block for block in blocks if isinstance(block, Tensor)]
    if len(dense) == len(blocks):
        items = np.broadcast_shapes(*(block.shape[:-2] for block in dense))
        return torch.cat([block.expand(*items, -1, -1) for block in dense], -2)
    tops = [0, *itertools.accumulate(block.shape[-2] for block in blocks)]
    return joined(list(map(as_entries, blocks)), [(top, 0) for top in tops[:-1]], (tops[-1], blocks[0].shape[-1]))


def block_diagonal(matrix: Matrix, count: int) -> Entries:
    """Of `count` copies of one matrix, or of each `count` successive ones of a stack."""
    rows, columns, values, (height, width) = as_entries(matrix)
    blocks = torch.arange(count, device=rows.device)[:, None]
    is_shared = values.numel() == len(rows)
    values = values.flatten().repeat(count) if is_shared else values.reshape(-1, count * len(rows))
    shape = count * height, count * width
    return Entries((rows + height * blocks).flatten(), (columns + width * blocks).flatten(), values, shape)


def composed(first: Matrix, second: Matrix) -> Matrix:
    """first @ second. It is sparse if both are."""
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return first @ second
    if isinstance(second, Tensor):
        assert isinstance(first, Entries)
        return product(first._replace(values=first.values.unsqueeze(-2)), second.mT).mT
    if isinstance(first, Tensor):
        return composed(second.mT, first.mT).mT
    # Each entry (i, k) of the first meets every entry in row k of the second.
    in_rows = torch.bincount(second.rows, minlength=second.shape[0])
    counts = in_rows[first.columns]
    left = torch.repeat_interleave(counts)
    skips = in_rows.cumsum(0)[first.columns] - counts.cumsum(0)
    right = second.rows.argsort()[skips[left] + torch.arange(len(left), device=left.device)]
    values = first.values[..., left] * second.values[..., right]
    return Entries(first.rows[left], second.columns[right], values, (first.shape[0], second.shape[1]))


def product(matrix: Matrix, x: Tensor) -> Tensor:
    """matrix @ x along the last axis of x."""
    if isinstance(matrix, Tensor):
        return matvec(matrix, x)
    terms = matrix.values * x.index_select(-1, matrix.columns)
    return terms.new_zeros(*terms.shape[:-1], matrix.shape[0]).index_add(-1, matrix.rows, terms)
