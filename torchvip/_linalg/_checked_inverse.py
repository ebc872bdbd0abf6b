"""The checks on the linear solve behind an implicit derivative: its residual, and what rounding may do to it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import warn
from ._vectors import norm, probe_vectors, quotient


class SolveLimits(NamedTuple):
    """For answers in one dtype. All are relative."""

    aim: float  # the residual to reach
    residual: float  # the one above which to warn
    doubt: float  # of the right side: so much noise in the rows is worth a second solve, which shows its effect
    error: float  # of the answer: the effect above which to warn


SOLVE_LIMITS = {
    torch.float32: SolveLimits(aim=1e-6, residual=1e-3, doubt=1e-4, error=1e-2),
    torch.float64: SolveLimits(aim=1e-11, residual=1e-7, doubt=1e-8, error=1e-5),
}


class Attempt(NamedTuple):
    """For right sides (stack, items, size)."""

    answers: Tensor
    errors: Tensor  # (stack, items, 1): the relative residuals
    noise: Tensor  # how far each row may be off, by its residual and by the rounding of its terms


def warn_of_derivative(cause: str) -> None:
    warn(f"the gradient is inexact: {cause}.", stacklevel=3)


class CheckedInverse:
    """An `Inverse` for `items` systems, which warns of answers that fall short.

    Any entries after the first `unknowns` are multipliers. They need not be unique, so their error does not count.
    """

    def __init__(self, items: int, unknowns: int, dtype: torch.dtype) -> None:
        self._items = items
        self._unknowns = unknowns
        self._dtype = dtype
        self._limits = SOLVE_LIMITS[dtype]
        self._largest_right: dict[bool, Tensor] = {}

    def attempt(self, rights: Tensor, is_transposed: bool) -> Attempt:
        raise NotImplementedError

    def roughly(self, right: Tensor, is_transposed: bool) -> Tensor:
        """For one right side, without checks."""
        return self.attempt(right[None], is_transposed).answers[0]

    def __call__(self, stack: Tensor, is_transposed: bool) -> Tensor:
        rights = stack.reshape(len(stack), self._items, -1)
        sizes = norm(rights)
        found = self.attempt(rights, is_transposed)
        largest_right = torch.fmax(sizes.amax(0), self._largest_right.get(is_transposed, sizes[0]))
        self._largest_right[is_transposed] = largest_right
        is_solved = found.errors <= self._limits.residual
        slack = self._limits.doubt * sizes - norm(found.noise[..., : self._unknowns])
        if (is_solved & (slack >= 0) & (sizes < math.inf)).all():
            return found.answers.reshape(stack.shape)
        # A right side may be no more than what an earlier solve has left.
        is_only_rounding = (sizes <= self._limits.residual * largest_right) & found.errors.isfinite()
        counts = sizes.isfinite() & ~is_only_rounding
        is_unsolved = counts & ~is_solved
        is_doubtful = counts & (slack < 0)
        if (is_unsolved | is_doubtful).any():
            self._warn_if_due(found, is_unsolved, is_doubtful, is_transposed)
        return torch.where(sizes.isfinite(), found.answers, math.nan).reshape(stack.shape)

    def _warn_if_due(self, found: Attempt, is_unsolved: Tensor, is_doubtful: Tensor, is_transposed: bool) -> None:
        if is_unsolved.any():
            warn_of_derivative(
                f"its linear solve ended at relative residual {float(found.errors[is_unsolved].max()):.1e}. The "
                "solution may not be unique or smooth here. Add a small multiple of x to F, or use float64"
            )
            return
        error = float(self._effect_of_noise(found, is_doubtful, is_transposed).max())
        if not error <= self._limits.error:
            dtype = str(self._dtype).removeprefix("torch.")
            warn_of_derivative(
                f"the problem is too ill-conditioned for {dtype}, whose rounding may change the gradient by "
                f"{error:.0e} of its size. Add a small multiple of x to F, or use float64"
            )

    def _effect_of_noise(self, found: Attempt, is_wanted: Tensor, is_transposed: bool) -> Tensor:
        """The relative change of the answers. It is one where even that cannot be solved for."""
        n = self._unknowns
        noise = torch.where(is_wanted, found.noise * probe_vectors(found.noise, 1)[0].sign(), 0)
        noise[..., n:] = 0
        effect = self.attempt(noise, is_transposed)
        change = quotient(norm(effect.answers[..., :n]), norm(found.answers[..., :n]))
        return torch.where(effect.errors <= self._limits.residual, change, 1)
