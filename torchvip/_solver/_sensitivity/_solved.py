"""A problem as autograd sees it, beside the plain solve that has answered it."""

import functools

import numpy as np
import torch
from torch import Tensor

from ..._conic import Form, Rows, Run, run_at
from ..._core import Map, Transforms, is_constant, no_derivatives
from ..._linalg import as_numpy, entry_sizes, norm, probe_vectors, quotient, straight_slopes, typical_size
from ...methods import PrimalDual, relaxed
from ...penalties import Penalty
from ...sets import ConvexSet, PreparedSet, form_of, prepare
from .._problem import Canonical, Flat, layout_of
from .._termination import History, Outcome, on_device

_REACH = 1e-3  # of each entry's size
_LONGEST = 100  # times x: where F is nearly constant, a longer s F(x) would drown x


def step_along_probe(F: Map, project: Map, x: Tensor, fx: Tensor) -> tuple[Tensor, bool]:
    """About 1 / L, and whether F varies at all."""
    sizes = entry_sizes(x)
    direction = sizes * probe_vectors(x, 1)[0]

    def change(share: float) -> Tensor:
        y = project(x + share * direction)
        return share * quotient(norm(F(y) - fx), norm(y - x))  # as if C had let it go a length of `share`

    rate = straight_slopes(change, _REACH)
    longest = quotient(_LONGEST * norm(sizes), norm(fx), torch.inf)
    step = torch.minimum(quotient(1, rate, torch.inf), longest)
    return torch.where((step > 0) & step.isfinite(), step, 1), bool((rate > 0).any())


class Solved:
    """`problem` lies inside the transforms. `flat` and `outcome` are those of its plain form."""

    def __init__(
        self, problem: Canonical, transforms: Transforms, flat: Flat, outcome: Outcome, history: History
    ) -> None:
        self.problem = problem
        self.transforms = transforms
        self.flat = flat
        self.outcome = outcome
        self.step = history.step  # 1 / L, if a check has measured it
        self.is_sound: np.ndarray = outcome.is_sound(history)
        self.layout = layout_of(problem.start, problem.batched) if transforms.is_active else flat.layout

    @property
    def primal_dual(self) -> PrimalDual | None:
        """If the method has found the multipliers of every item that has a solution."""
        found = self.outcome.primal_dual
        if found is None:
            return None
        with self.transforms.outside():  # a copy from a device that is made inside them has no memory to read
            return found if as_numpy(found.holds)[self.is_sound].all() else None

    @functools.cached_property
    def on_cones(self) -> Run:
        """From `outside`: a run that holds the answer with its multipliers, whether or not a stage has left one."""
        outcome = self.outcome
        if outcome.on_cones:
            return outcome.on_cones
        with no_derivatives():
            stiffness = self.terms / entry_sizes(outcome.x)
            stiffness = stiffness.where(stiffness > 0, typical_size(stiffness))
            parts = (part.reshape(len(outcome.status), -1) for part in (outcome.x, outcome.fx, stiffness))
            return run_at(self.flat.structure.form(), *parts)

    @functools.cached_property
    def terms(self) -> Tensor:
        """From `outside`: about |J| |x| + |F|, the size of what cancels in each row."""
        vi = relaxed(self.flat.vi)
        x, fx = self.outcome.x, self.outcome.fx

        def change(share: float) -> Tensor:
            ends = [vi.operator(vi.project(x + share * entry_sizes(x) * probe)) for probe in probe_vectors(x, 3)]
            return (torch.stack(ends) - fx).abs().nan_to_num(0, 0, 0).amax(0)

        with no_derivatives():
            return straight_slopes(change, _REACH) + fx.abs().nan_to_num(0, 0, 0)

    @functools.cached_property
    def form(self) -> Form:
        return form_of(self.set, self.problem.start, self.problem.batched)

    @functools.cached_property
    def rows(self) -> Rows:
        run = self.outcome.on_cones
        return run.point.program.rows if run and self.set is self.flat.set else Rows.of(self.form)

    @functools.cached_property
    def is_set_constant(self) -> bool:
        return is_constant(self.problem.C, (ConvexSet, Penalty))

    @functools.cached_property
    def set(self) -> PreparedSet:
        """Prepared anew if autograd must see the set's parameters."""
        if self.is_set_constant and not self.transforms.is_active:
            return self.flat.set
        return prepare(self.problem.C, self.problem.start, self.problem.batched)

    @property
    def sound_points(self) -> Tensor:
        """From `outside`. A failed item borrows a sound one's point, or 0 * NaN would reach shared parameters."""
        x = self.outcome.x
        if self.is_sound.all() or not self.flat.layout.items:
            return x
        return torch.where(on_device(self.is_sound, x), x, x[int(self.is_sound.argmax())])

    @functools.cached_property
    def measured_step(self) -> tuple[Tensor, bool]:
        """From `outside`."""
        vi = self.flat.vi
        with no_derivatives():
            return step_along_probe(vi.operator, relaxed(vi).project, self.outcome.x, self.outcome.fx)

    def lifted(self, plain: Tensor) -> Tensor:
        """From `outside`: flat points, or numbers per item, as the caller's transforms see them."""
        if not self.transforms.is_active:
            return plain
        return self.transforms.lift(plain.reshape(*self.transforms.shape, *self.layout.items, -1))

    def operator(self, x: Tensor) -> Tensor:
        self.flat.counts.evaluations += 1
        return self.layout.wrap(self.problem.operator)(x)

    def prox(self, v: Tensor, step: Tensor | None = None) -> Tensor:
        """The projection, or the penalty's proximal map."""
        self.flat.counts.projections += 1
        point = self.layout.unflatten(v)
        if self.set.prox is None:
            return self.layout.flatten(self.set.project(point))
        return self.layout.flatten(self.set.prox(point, v.new_ones(*v.shape[:-1], 1) if step is None else step))

    def fixed_point(self, x: Tensor) -> Tensor:
        if self.problem.Q is None:
            return x
        return self.layout.wrap(self.problem.Q)(x)
