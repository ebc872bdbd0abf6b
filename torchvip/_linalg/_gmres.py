"""Restarted GMRES for a batch of systems, matrix-free (Saad and Schultz, 1986)."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import Map, is_late
from ._limits import MOST_BASIS_ENTRIES
from ._vectors import norm, quotient

_SHORTEST_CYCLE = 30
_LONGEST_CYCLE = 2000
_MOST_CYCLES = 100
_LEAST_GAIN = 0.95  # a cycle that leaves more of the residual has stagnated
_FIRST_CAPACITY = 32  # the small matrices grow by doubling, since most cycles end early


def gmres(apply: Map, target: Tensor, tol: float, steps: int | None = None) -> tuple[Tensor, Tensor]:
    """u with apply(u) = target for rows of shape (items, n), and each row's relative residual."""
    size = norm(target)
    u = torch.zeros_like(target)
    residual = target
    error = quotient(size, size)
    affordable = max(_SHORTEST_CYCLE, MOST_BASIS_ENTRIES // target.numel())
    cycle_length = min(target.shape[-1], steps or _LONGEST_CYCLE, affordable)
    cycles = _MOST_CYCLES
    if steps is not None:
        cycles = math.ceil(steps / cycle_length)
    active = error > tol
    for _ in range(cycles):
        if is_late() or not active.any():
            break
        trial = u + _cycle(apply, torch.where(active, residual, 0), tol * size, cycle_length)
        trial_residual = target - apply(trial)
        trial_error = quotient(norm(trial_residual), size)
        is_better = active & (trial_error < error)
        active = active & ~(trial_error <= tol) & (trial_error < _LEAST_GAIN * error)
        u = torch.where(is_better, trial, u)
        residual = torch.where(is_better, trial_residual, residual)
        error = torch.where(is_better, trial_error, error)
    return u, error


def _cycle(apply: Map, start: Tensor, goal: Tensor, length: int) -> Tensor:
    """The best correction in one Krylov space. The Hessenberg matrix is kept as its QR decomposition."""
    items, n = start.shape
    eps = torch.finfo(start.dtype).eps
    size = norm(start)
    basis = start.new_empty(items, length + 1, n)
    basis[:, 0] = quotient(start, size)
    rotations = start.new_ones(items, 1, 1)
    triangle = start.new_zeros(items, 0, 0)
    active = size > goal
    used = []
    largest_image = torch.zeros_like(size)
    for j in range(length):
        if j == triangle.shape[-1]:
            extra = min(max(j, _FIRST_CAPACITY), length - j)
            rotations = pad(rotations, (0, extra, 0, extra))
            triangle = pad(triangle, (0, extra, 0, extra))
        image = torch.where(active, apply(basis[:, j]), 0)
        largest_image = torch.maximum(largest_image, norm(image))
        new_vector, overlaps = _orthogonalised(image, basis[:, : j + 1])
        column = (overlaps @ rotations[:, : j + 1, : j + 1].mT)[:, 0]
        subdiagonal = norm(new_vector)
        pivot = torch.hypot(column[:, j:], subdiagonal)
        active = active & (pivot > 8 * eps * largest_image)

        cosine = torch.where(active, column[:, j:] / pivot, 1)
        sine = torch.where(active, subdiagonal / pivot, 0)
        row = rotations[:, j, : j + 1].clone()
        rotations[:, j, : j + 1] = cosine * row
        rotations[:, j, j + 1] = sine[:, 0]
        rotations[:, j + 1, : j + 1] = -sine * row
        rotations[:, j + 1, j + 1] = cosine[:, 0]
        triangle[:, :j, j] = column[:, :j]
        triangle[:, j, j] = torch.where(active, pivot, 1)[:, 0]

        basis[:, j + 1] = torch.where(active, quotient(new_vector, subdiagonal), 0)
        used.append(active)
        active = active & (size * rotations[:, j + 1, :1].abs() > goal / 2)
        if is_late() or not active.any():
            break
    count = len(used)
    right = torch.where(torch.cat(used, -1), size * rotations[:, :count, 0], 0)
    weights = torch.linalg.solve_triangular(triangle[:, :count, :count], right.unsqueeze(-1), upper=True)
    return (weights.mT @ basis[:, :count])[:, 0]


def _orthogonalised(vector: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    """The part outside the basis, and the coordinates within it. One pass of Gram-Schmidt loses orthogonality."""
    row = vector.unsqueeze(-2)
    first = row @ basis.mT
    row = row - first @ basis
    second = row @ basis.mT
    return (row - second @ basis)[:, 0], first + second
