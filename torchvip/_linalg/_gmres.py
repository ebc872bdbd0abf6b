"""Restarted GMRES for a batch of systems, matrix-free."""

import math

import torch
from torch import Tensor

from .._core import Map
from ._vectors import norm, quotient

_BASIS_ENTRIES = 2**26  # the memory allowed for the Krylov basis
_CYCLES = 100


def gmres(apply: Map, target: Tensor, tol: float, steps: int | None = None) -> tuple[Tensor, Tensor]:
    """u with apply(u) = target for rows of shape (items, n), and each row's relative residual (Saad and Schultz)."""
    size = norm(target)
    u, remainder = torch.zeros_like(target), target
    error = quotient(size, size)
    length = min(target.shape[-1], steps or 2000, max(30, _BASIS_ENTRIES // target.numel()))
    active = error > tol
    for _ in range(_CYCLES if steps is None else math.ceil(steps / length)):
        if not active.any():
            break
        trial = u + _cycle(apply, torch.where(active, remainder, 0), tol * size, length)
        left = target - apply(trial)
        found = quotient(norm(left), size)
        better = active & (found < error)
        active = active & ~(found <= tol) & (found < 0.95 * error)
        u, remainder = torch.where(better, trial, u), torch.where(better, left, remainder)
        error = torch.where(better, found, error)
    return u, error


def _cycle(apply: Map, start: Tensor, goal: Tensor, length: int) -> Tensor:
    """The best correction in one Krylov space. `rotations` is the Q of the Hessenberg matrix's QR decomposition."""
    (items, n), eps = start.shape, torch.finfo(start.dtype).eps
    size = norm(start)
    basis = start.new_empty(items, length + 1, n)
    basis[:, 0] = quotient(start, size)
    rotations, triangle = start.new_ones(items, 1, 1), start.new_zeros(items, 0, 0)
    active, used, largest = size > goal, [], torch.zeros_like(size)
    for j in range(length):
        if j == triangle.shape[-1]:
            extra = min(max(j, 32), length - j)
            rotations, triangle = (torch.nn.functional.pad(m, (0, extra, 0, extra)) for m in (rotations, triangle))
        w, known = torch.where(active, apply(basis[:, j]), 0).unsqueeze(-2), basis[:, : j + 1]
        largest = torch.maximum(largest, norm(w[:, 0]))
        column = w @ known.mT
        w = w - column @ known
        again = w @ known.mT  # one pass of Gram-Schmidt loses orthogonality
        w = (w - again @ known)[:, 0]
        column, below = ((column + again) @ rotations[:, : j + 1, : j + 1].mT)[:, 0], norm(w)
        pivot = torch.hypot(column[:, j:], below)
        active = active & (pivot > 8 * eps * largest)
        cosine, sine = torch.where(active, column[:, j:] / pivot, 1), torch.where(active, below / pivot, 0)
        row = rotations[:, j, : j + 1].clone()
        rotations[:, j, : j + 1], rotations[:, j, j + 1] = cosine * row, sine[:, 0]
        rotations[:, j + 1, : j + 1], rotations[:, j + 1, j + 1] = -sine * row, cosine[:, 0]
        triangle[:, :j, j], triangle[:, j, j] = column[:, :j], torch.where(active, pivot, 1)[:, 0]
        basis[:, j + 1] = torch.where(active, quotient(w, below), 0)
        used.append(active)
        active = active & (size * rotations[:, j + 1, :1].abs() > goal / 2)
        if not active.any():
            break
    count = len(used)
    right = torch.where(torch.cat(used, -1), size * rotations[:, :count, 0], 0)
    weights = torch.linalg.solve_triangular(triangle[:, :count, :count], right.unsqueeze(-1), upper=True)
    return (weights.mT @ basis[:, :count])[:, 0]
