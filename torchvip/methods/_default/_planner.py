"""When second-order steps are worth their price, and which kind to take. Prices are in first-order steps."""

import math

import torch
from torch import Tensor

from ..._lcp import System
from ..._linalg import quotient
from .._parts import VI, State, natural_residual
from ._jacobians import Jacobians
from ._linearising import Jump, affine_system, by_linearising, solve_affine
from ._semismooth import by_normal_map

_FEWEST_STEPS = 8  # an easy problem is over before anything has been paid for
_LARGEST_DENSE, _ALWAYS_DENSE = 3000, 400  # unknowns and rows
_MOST_DENSE_ENTRIES = 2**27  # over a batch: a gigabyte
_LARGEST_SCANNED = 20_000  # unknowns for which a sparse Jacobian is still read row by row
_KRYLOV_PRICE = 128
_WORK_PER_STEP = 5e6  # the operations of a factorisation, or of a band solver, that take as long as one small step
_DIGITS = 12


class Planner:
    """One solve's record of how fast first-order steps gain, and of what Newton steps have been tried."""

    def __init__(self, vi: VI) -> None:
        structure, self.jacobians = vi._structure, Jacobians()
        self.residuals: list[Tensor] = []
        self.attempts, self.resumes_at = 0, 0
        self.system = affine_system(vi) if structure.coefficients and structure.facets() else None
        self.price: float | None = None
        if self.system:
            self.price = 0 if structure.is_projection_costly else _affine_price(self.system)

    def starts_with_newton(self) -> bool:
        return self.price is not None and self.price <= _FEWEST_STEPS

    def jump(self, vi: VI, state: State, k: int) -> Jump | None:
        """Called whenever k is a power of two."""
        structure = vi._structure
        if k >= _FEWEST_STEPS // 2 or structure.is_projection_costly:
            self.residuals.append(natural_residual(vi, state.x, state.fx))
        if k < self.resumes_at or not (k >= _FEWEST_STEPS or structure.is_projection_costly):
            return None
        remaining = self._remaining_steps(vi, k)
        if not (remaining > _FEWEST_STEPS).any():
            return None
        is_direct, price = self._choice(vi, state)
        # Like skis that are rented until that has cost a good part of their price.
        if k < max(price / 8, min(price / 2, 2 * _FEWEST_STEPS)) or not (wanted := remaining > price).any():
            return None
        self.attempts += 1
        if not is_direct:
            jump = by_normal_map(vi, state, self.jacobians, wanted, max(8 * k, 1500))
        elif self.system and self.attempts == 1:
            x, solved = solve_affine(vi, self.system, state.x)
            jump = Jump(x, vi.operator(x), solved)
        else:
            jump = by_linearising(vi, state, self.jacobians, wanted)
        self.resumes_at = 2 * k if jump.taken.any() else 4 * k
        return jump

    def _remaining_steps(self, vi: VI, k: int) -> Tensor:
        """At the pace since k / 2. An item that is at its goal and still runs is held up by a weak coordinate."""
        structure, now = vi._structure, self.residuals[-1]
        goal = structure.tol or max(10.0**-_DIGITS, 10 * torch.finfo(now.dtype).eps) * self.residuals[0]
        pace = (self.residuals[max(len(self.residuals) - 2, 0)] / now).log() / (k / 2)
        steps = quotient((now / goal).log(), pace, math.inf)
        steps = torch.where(steps > 0, steps, math.inf if k > 2 * _FEWEST_STEPS else 0)
        running = (
            True if structure.running is None else torch.tensor(structure.running, device=now.device).view(now.shape)
        )
        return torch.where(now.isfinite() & running, steps, 0)

    def _choice(self, vi: VI, state: State) -> tuple[bool, float]:
        """Whether to factor rather than take Krylov steps, and the price. Where both can serve, they take turns."""
        structure, facets, n = vi._structure, vi._structure.facets(), vi._structure.size
        if self.price is not None:
            is_direct = self.price < 100 * _KRYLOV_PRICE and self.attempts % 3 != 2
            return is_direct or structure.is_projection_costly, self.price if is_direct else _KRYLOV_PRICE
        if self.jacobians.is_traceable is None:
            self.jacobians.traced(vi, state.x, state.fx)
        is_traceable = self.jacobians.is_traceable
        if structure.is_projection_costly and n <= (_LARGEST_SCANNED if is_traceable else _ALWAYS_DENSE):
            return True, 0
        # A difference costs an evaluation, where a step costs two, and the first Jacobian is seldom the last.
        krylov = min(n + _FEWEST_STEPS, _KRYLOV_PRICE) * (1 if is_traceable else 8)
        krylov = _FEWEST_STEPS if structure.is_gradient else krylov
        size = n + len(facets.equal) if facets else math.inf
        if not facets or size > _LARGEST_DENSE or facets.lower.numel() * size > _MOST_DENSE_ENTRIES:
            return False, krylov
        is_second = size > _ALWAYS_DENSE and bool(is_traceable and self.jacobians.is_symmetric)  # CG is cheaper there
        direct = _FEWEST_STEPS + size**3 / _WORK_PER_STEP + (n / 16 if is_traceable else 2 * n)
        if (self.attempts + is_second) % 2 and (is_second or size > _ALWAYS_DENSE or self.attempts % 4 == 3):
            return False, krylov
        return True, min(direct, _FEWEST_STEPS) if structure.is_gradient and size <= _ALWAYS_DENSE else direct


def _affine_price(system: System) -> float:
    size = system.lower.shape[1]
    if not system.is_sparse:
        return size / 50 if size <= 3 * _LARGEST_DENSE else math.inf  # a cube over a step's square
    if size**3 <= 30 * _WORK_PER_STEP:
        return 0
    return system.matrices[0].band_work() / (_WORK_PER_STEP * (1 + size / 7000))
