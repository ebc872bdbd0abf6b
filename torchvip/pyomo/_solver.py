"""The solver that `SolverFactory("torchvip")` makes."""

import time
from collections.abc import Mapping
from typing import Any

import torch
from pyomo.common.collections import Bunch
from pyomo.core import SymbolMap
from pyomo.opt import Solution, SolutionStatus, SolverFactory, SolverResults, SolverStatus, TerminationCondition

from .._names import unknown
from .._version import __version__
from ._system import System

_OPTIONS = ("tol", "max_iter", "time_limit")
_ENDINGS = {
    "converged": TerminationCondition.optimal,
    "infeasible": TerminationCondition.infeasible,
    "diverged": TerminationCondition.unbounded,
    "max_iter": TerminationCondition.maxIterations,
    "time_limit": TerminationCondition.maxTimeLimit,
    "stalled": TerminationCondition.minStepLength,
    "precision": TerminationCondition.minStepLength,
}


@SolverFactory.register("torchvip", doc="Complementarity problems and square systems, by torchvip")
class Solver:
    """Its `options` are those of `torchvip.solve`: tol, max_iter and time_limit."""

    name = "torchvip"

    def __init__(self, options: Mapping[str, Any] | None = None) -> None:
        self.options = Bunch(**(options or {}))

    def __enter__(self) -> "Solver":
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in __version__.split("."))

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        load_solutions: bool = True,
        options: Mapping[str, Any] | None = None,
        timelimit: float | None = None,
        symbolic_solver_labels: bool = True,  # messages always have the model's names
        **more: Any,
    ) -> SolverResults:
        began = time.perf_counter()
        chosen = {"time_limit": timelimit, **self.options, **(options or {}), **more}
        for name in chosen:
            if name not in _OPTIONS:
                raise ValueError(unknown("option", name, _OPTIONS))
        system = System(model)
        result, complaints = system.solved(torch.zeros(0, dtype=torch.float64, device="cpu"), progress=tee, **chosen)
        message = f"torchvip {complaints[0]}" if complaints else f"torchvip converged, residual {result.residual:.1e}."
        if tee:
            print(message)

        results = SolverResults()
        results.problem.name = model.name
        results.problem.number_of_variables = results.problem.number_of_constraints = len(system.variables)
        results.solver.name = self.name
        results.solver.status = SolverStatus.ok if result.converged else SolverStatus.warning
        results.solver.termination_condition = _ENDINGS.get(str(result.status), TerminationCondition.error)
        results.solver.message = message
        results.solver.time = time.perf_counter() - began
        pairs = zip(system.variables, result.x.tolist(), strict=True)
        found = [(variable, number) for variable, number in pairs if variable.parent_block() is not None]
        if load_solutions:
            for variable, number in found:
                variable.set_value(number, skip_validation=True)
        else:
            _attach(results, found, bool(result.converged))
        return results


def _attach(results: SolverResults, found: list[tuple[Any, float]], is_solved: bool) -> None:
    """For `model.solutions.load_from(results)`."""
    symbols = SymbolMap()
    solution = Solution()
    solution.status = SolutionStatus.optimal if is_solved else SolutionStatus.other
    for variable, number in found:
        symbols.addSymbol(variable, variable.name)
        solution.variable[variable.name] = {"Value": number}
    results.solution.insert(solution)
    results._smap = symbols
