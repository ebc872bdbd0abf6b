"""A model as F and C, and its solve."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import silenced
from .._linalg import Entries, product
from .._solver import Result, solve
from ..sets import Box, LevelSet, Moving
from ._conditions import bound_of, rows_of
from ._expressions import Reader
from ._graph import Graph

_MOST_NAMED = 3
_WORTH_NAMING = 1e-3  # of the largest residual


class System:
    def __init__(self, model: Any, parameters: Sequence[Any] = ()) -> None:
        rows = rows_of(model)
        self.variables = [row.unknown for row in rows]
        self.names = [row.name for row in rows]
        self._is_equation = np.array([row.is_equation for row in rows])
        unknowns = {id(variable): place for place, variable in enumerate(self.variables)}
        live = {id(parameter): place for place, parameter in enumerate(parameters)}

        def graph_of(expressions: Sequence[Any], unknowns: dict[int, int]) -> Graph:
            reader = Reader(unknowns, live)
            for expression, name in zip(expressions, self.names, strict=True):
                reader.add_row(expression, name)
            return reader.graph()

        self._F = graph_of([row.value for row in rows], unknowns)
        self._lower = graph_of([bound_of(row.lower, -1) for row in rows], {})
        self._upper = graph_of([bound_of(row.upper, 1) for row in rows], {})
        self._slacks = None
        if any(row.start is not None for row in rows):
            self._slacks = graph_of([row.unknown if row.start is None else row.start for row in rows], unknowns)
        self._start = torch.tensor(
            [variable.value or 0.0 for variable in self.variables], dtype=torch.float64, device="cpu"
        )

    def solved(self, parameters: Tensor, **options: Any) -> tuple[Result, list[str]]:
        """For parameters (count,) or (items, count). Also a sentence for each item that has failed."""
        x0 = self._start.to(parameters).expand(*parameters.shape[:-1], -1)
        lower, upper = (bound.values(x0, parameters) for bound in (self._lower, self._upper))
        box = Box(lower, upper)
        with torch.no_grad():
            x0 = x0 if self._slacks is None else self._slacks.values(x0, parameters).nan_to_num(0, 0, 0)
            signs = self._signs(x0.clamp(lower, upper), parameters)
        options |= {"batched": parameters.ndim > 1}

        def F(x: Tensor) -> Tensor:
            return signs * self._F.values(x, parameters)

        def jacobian(x: Tensor) -> Entries:
            entries = self._F.jacobian(x, parameters)
            return entries._replace(values=entries.values * signs.index_select(-1, entries.rows))

        with silenced():
            result = solve(F, box, x0, jacobian=jacobian, **options)
            has_guards = (self._is_equation & _on_host(lower.isfinite() | upper.isfinite()).any(0)).any()
            if has_guards and not self._holds(result, F, jacobian, options.get("tol")):
                result = self._with_equations_as_constraints(F, box, x0, options)
        return result, self._complaints(result, F)

    def _signs(self, x: Tensor, parameters: Tensor) -> Tensor:
        """They make each equation rise with its unknown, as the safeguards expect."""
        rows, columns, values, _ = self._F.jacobian(x, parameters)
        diagonal = torch.zeros_like(x).index_add(-1, rows, values.nan_to_num(0, 0, 0) * (rows == columns))
        return 1 - 2 * ((diagonal < 0) & torch.from_numpy(self._is_equation).to(x.device)).to(x.dtype)

    def _holds(self, result: Result, F: Any, jacobian: Any, tol: float | None) -> bool:
        """Whether every item is solved, and not by a bound that takes up an equation's value."""
        with torch.no_grad():
            x = result.x.detach()
            slopes = jacobian(x)
            terms = product(slopes._replace(values=slopes.values.abs().nan_to_num(0, 0, 0)), x.abs())
            is_unmet = _on_host(F(x).abs() > (tol or torch.finfo(x.dtype).eps ** 0.5 * terms))
        return bool(torch.as_tensor(result.converged, device="cpu").all()) and not (is_unmet & self._is_equation).any()

    def _with_equations_as_constraints(self, F: Any, box: Box, x0: Tensor, options: dict[str, Any]) -> Result:
        """They bind their own unknowns alone, so that their multipliers leave the pairs' rows as they are."""
        is_equation = torch.from_numpy(self._is_equation).to(x0.device)
        places = is_equation.nonzero()[:, 0]

        def equations(x: Tensor, z: Tensor) -> Tensor:
            return F(torch.where(is_equation, z, x)).index_select(-1, places)

        C = box & Moving(lambda x: LevelSet(functools.partial(equations, x)))
        return solve(lambda x: F(x) * ~is_equation, C, x0, **options)

    def _complaints(self, result: Result, F: Any) -> list[str]:
        statuses = (result.status,) if isinstance(result.status, str) else result.status
        if set(statuses) == {"converged"}:
            return []
        with torch.no_grad():
            values = _on_host(F(result.x))
        misses = np.where(self._is_equation | ~np.isfinite(values), values, _on_host(result.residuals))
        return [
            f"{'' if isinstance(result.status, str) else f'item {item} '}ended {status}. {self._worst(own)}"
            for item, (status, own) in enumerate(zip(statuses, misses, strict=True))
            if status != "converged"
        ]

    def _worst(self, misses: np.ndarray) -> str:
        sizes = np.nan_to_num(abs(misses), nan=np.inf)
        places = [i for i in np.argsort(-sizes)[:_MOST_NAMED] if sizes[i] >= _WORTH_NAMING * sizes.max()]
        return f"Largest residuals: {', '.join(f'{misses[i]:.2g} at {self.names[i]}' for i in places)}."


def _on_host(tensor: Tensor) -> np.ndarray:
    return np.atleast_2d(tensor.numpy(force=True))


def parts_of(component: Any) -> list[Any]:
    """In the order of its index."""
    return (
        [component[key] for key in component.index_set() if key in component] if component.is_indexed() else [component]
    )
