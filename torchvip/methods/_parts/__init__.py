"""What methods are built from: the base class, steps, step rules, inertia, averages and secants."""

from ._averages import Average, average_step, new_average, trial_residual
from ._base import Method, State, finished, resolved, uses_fixed_point
from ._fields import choice, number, schedule
from ._inertia import BoundedInertial, bounded_inertia, extrapolated, toward
from ._schedules import Ratio, Schedule, at, fading, slowly_summable, summable
from ._secants import Secants, extrapolate, forget, no_secants
from ._step_rules import (
    LineSearching,
    SelfAdaptive,
    Stepped,
    armijo,
    backtrack,
    capped,
    cocoercive_rule,
    feasible_start,
    first_step,
    local_step,
    move_if_defined,
    shrinkage,
    stiffness,
)
from ._steps import Trial, contraction, contraction_length, extragradient, forward, half_space, subgradient, tseng
from ._structure import Evidence, Structure
from ._vi import VI, descend, natural_residual

__all__ = [
    "VI",
    "Average",
    "BoundedInertial",
    "Evidence",
    "LineSearching",
    "Method",
    "Ratio",
    "Schedule",
    "Secants",
    "SelfAdaptive",
    "State",
    "Stepped",
    "Structure",
    "Trial",
    "armijo",
    "at",
    "average_step",
    "backtrack",
    "bounded_inertia",
    "capped",
    "choice",
    "cocoercive_rule",
    "contraction",
    "contraction_length",
    "descend",
    "extragradient",
    "extrapolate",
    "extrapolated",
    "fading",
    "feasible_start",
    "finished",
    "first_step",
    "forget",
    "forward",
    "half_space",
    "local_step",
    "move_if_defined",
    "natural_residual",
    "new_average",
    "no_secants",
    "number",
    "resolved",
    "schedule",
    "shrinkage",
    "slowly_summable",
    "stiffness",
    "subgradient",
    "summable",
    "toward",
    "trial_residual",
    "tseng",
    "uses_fixed_point",
]
