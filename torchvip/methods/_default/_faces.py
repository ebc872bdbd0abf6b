"""Linear systems restricted to a face of a polyhedron."""

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core import cast
from ..._linalg import norm, quotient, solve_linear
from ...sets import Face


class FaceSolver:
    """Finds the move d along a face for which (step J + shift) d + target is normal to the face."""

    def __init__(self, jacobian: Tensor) -> None:
        self.jacobian: Any = jacobian
        self.factors: _Factors | None = None

    def solve(self, face: Face, step: Tensor, shift: Tensor, target: Tensor, wanted: Tensor) -> Tensor:
        """The move for the wanted items, and zero for the others."""
        n, items = target.shape[-1], wanted.flatten().nonzero().flatten()
        free, step, shift, right = (
            part.reshape(wanted.numel(), -1)[items] for part in (face.free, step, shift, -target)
        )
        rows = face.rows.reshape(wanted.numel(), face.rows.shape[-2], n)[items]
        rows = quotient(rows, norm(rows))
        move = torch.zeros_like(target)
        move.view(-1, n)[items] = self._solve(free, rows, step, shift, torch.where(free, right, 0), items)
        return move

    def _solve(self, free: Tensor, rows: Tensor, step: Tensor, shift: Tensor, right: Tensor, items: Tensor) -> Tensor:
        (count, n), extra = right.shape, rows.shape[-2]
        if n > 300 and count == 1:
            jacobian = self.jacobian[int(items) % len(self.jacobian)] if self.jacobian.ndim == 3 else self.jacobian
            system = _System(jacobian, rows[0], float(step), float(shift))
            if self.factors is None or not self.factors.serves(system, free[0]):
                self.factors = _Factors(system, free[0])
            return self.factors.solve(free[0], right[0])[None]
        # Free coordinates come first, so the systems are only as large as the largest face.
        size = int(free.sum(-1).max())
        order = torch.argsort(~free, dim=-1, stable=True)[:, :size]
        kept, stacked = free.gather(-1, order), self.jacobian.reshape(-1, n)
        places = order + items.unsqueeze(-1) * n if len(stacked) > n else order

        def columns(matrix: Tensor) -> Tensor:
            return matrix.gather(-1, order.unsqueeze(-2).expand(-1, matrix.shape[-2], -1))

        block = columns(stacked.index_select(0, places.flatten()).view(count, size, n)).mul_((step * kept)[..., None])
        block.diagonal(dim1=-2, dim2=-1).add_(torch.where(kept, shift, 1))
        bordered = _bordered(block, columns(rows) * kept.unsqueeze(-2))
        solution = solve_linear(bordered, pad(right.gather(-1, order), (0, extra)))[:, :size]
        return torch.zeros_like(right).scatter_(-1, order, torch.where(kept, solution, 0))


def _bordered(block: Tensor, rows: Tensor) -> Tensor:
    if rows.shape[-2] == 0:
        return block
    return torch.cat([torch.cat([block, rows.mT], -1), torch.cat([rows, _corner(rows)], -1)], -2)


class _System(NamedTuple):
    jacobian: Tensor
    rows: Tensor
    step: float
    shift: float

    def block(self, these: Tensor, those: Tensor) -> Tensor:
        if len(those) < len(these):
            return self.jacobian[these[:, None], those].mul_(self.step)
        return self.jacobian.index_select(0, these).gather(1, those.expand(len(these), -1)).mul_(self.step)

    def principal(self, these: Tensor, spare: int) -> Tensor:
        """The block of these coordinates, with `spare` more rows and columns for the caller to fill."""
        block = self.block(*[pad(these, (0, spare))] * 2)
        block.diagonal().add_(self.shift)
        return block


class _Factors:
    """The LU factors for one face. A Schur complement extends them to nearby faces, at a fraction of the cost."""

    def __init__(self, system: _System, free: Tensor) -> None:
        self.system, self.free, self.base = system, free, free.nonzero().flatten()
        size, rows = len(self.base), system.rows[:, self.base]
        matrix = system.principal(self.base, len(rows))
        matrix[size:, :size], matrix[:size, size:] = rows, rows.T
        matrix[size:, size:] = _corner(rows)
        self.lu, self.pivots, _ = torch.linalg.lu_factor_ex(matrix.T)  # LAPACK's own layout saves a copy
        # Per coordinate that has ever differed from the base: its place, its border row, and its solved column.
        self.places = torch.full_like(free, -1, dtype=torch.long)
        self.borders = self.solved = matrix[:0]

    def serves(self, system: _System, free: Tensor) -> bool:
        mine = self.system
        same = mine.jacobian.data_ptr() == system.jacobian.data_ptr() and mine[2:] == system[2:]
        return same and torch.equal(mine.rows, system.rows) and 4 * int((free != self.free).sum()) < len(self.base)

    def _extend(self, free: Tensor, right: Tensor) -> Tensor:
        """Borders the base by the coordinates that are new, and returns the base's own solution."""
        system, base, new = self.system, self.base, (free != self.free) & (self.places < 0)
        added, dropped = (new & free).nonzero().flatten(), new[base].nonzero().flatten()
        # A dropped coordinate is held at zero by a multiplier of its own.
        pins = right.new_zeros(len(dropped), len(self.lu)).scatter_(1, dropped[:, None], 1)
        columns = torch.cat([system.block(base, added), system.rows[:, added]]).T
        sides = torch.cat([columns, pins, pad(right[base], (0, len(system.rows)))[None]])
        solved = torch.linalg.lu_solve(self.lu, self.pivots, sides.T, adjoint=True).T
        order = torch.cat([added, base[dropped]])
        self.places[order] = len(self.solved) + torch.arange(len(order), device=order.device)
        rows = torch.cat([system.block(added, base), system.rows[:, added].T], 1)
        self.borders, self.solved = torch.cat([self.borders, rows, pins]), torch.cat([self.solved, solved[:-1]])
        return solved[-1]

    def solve(self, free: Tensor, right: Tensor) -> Tensor:
        inner = self._extend(free, right)
        added, dropped = (free & ~self.free).nonzero().flatten(), (~free & self.free).nonzero().flatten()
        places = self.places[torch.cat([added, dropped])]
        borders, solved = self.borders[places], self.solved[places]
        corner = pad(self.system.principal(added, 0), (0, len(dropped), 0, len(dropped)))
        outer = solve_linear(corner - borders @ solved.T, pad(right[added], (0, len(dropped))) - borders @ inner)
        move = torch.zeros_like(right)
        move[self.base], move[added] = (inner - outer @ solved)[: len(self.base)], outer[: len(added)]
        return torch.where(free, move, 0)


def _corner(rows: Tensor) -> Tensor:
    return torch.diag_embed(rows.new_full(rows.shape[:-1], -_slack(rows)))


def _slack(like: Tensor) -> float:
    """Softens the face's rows just enough to allow zero and dependent ones."""
    return torch.finfo(like.dtype).eps ** 0.8


class SparseFaceSolver(FaceSolver):
    """The same by SciPy's sparse LU, on the host."""

    def __init__(self, jacobian: Tensor) -> None:
        from scipy import sparse

        entries = jacobian.to_sparse_coo().coalesce().cpu()
        self.jacobian = sparse.csr_matrix((entries.values().double().numpy(), entries.indices().numpy()), entries.shape)

    def affordable(self) -> bool:
        """Whether a band solver, which bounds the fill-in, would need less than a few seconds."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        place = reverse_cuthill_mckee(self.jacobian).argsort()
        entries = self.jacobian.tocoo()
        width = float(abs(place[entries.row] - place[entries.col]).max(initial=0))
        return len(place) * width**2 <= 2e10

    def _solve(self, free: Tensor, rows: Tensor, step: Tensor, shift: Tensor, right: Tensor, items: Tensor) -> Tensor:
        from scipy import sparse
        from scipy.sparse.linalg import spsolve

        moves = torch.zeros(right.shape, dtype=torch.float64, device="cpu")
        for i, mask in enumerate(free.cpu().numpy()):
            size, border = int(mask.sum()), sparse.csr_matrix(rows[i].cpu().numpy()[:, mask])
            block = float(step[i]) * self.jacobian[mask][:, mask] + float(shift[i]) * sparse.identity(size)
            system = sparse.bmat([[block, border.T], [border, -_slack(rows) * sparse.identity(border.shape[0])]], "csc")
            side = pad(right[i].cpu().double()[mask], (0, border.shape[0])).numpy()
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # a singular face gives NaN, which the caller discards
                moves[i, mask] = torch.from_numpy(spsolve(system, side)[:size]) if size else 0.0
        return cast(moves, right)
