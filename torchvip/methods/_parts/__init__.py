"""What methods are built from: the base class, steps, step rules, inertia, averages and secants."""

from ._averages import Average, average_step, new_average, trial_residual
from ._base import Method, State, has_prox_form, has_stages, informed, report_of, uses_fixed_point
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
from ._structure import Feedback, PrimalDual, Recession, Report, Structure
from ._vi import VI, Counts, descend, forward_backward, natural_residual, prox
from ._wrappers import resolved, wrapped

__all__ = ["Average", "average_step", "new_average", "trial_residual", "Method", "State", "has_prox_form", "has_stages", "informed", "report_of", "uses_fixed_point", "choice", "number", "schedule", "BoundedInertial", "bounded_inertia", "extrapolated", "toward", "Ratio", "Schedule", "at", "fading", "slowly_summable", "summable", "Secants", "extrapolate", "forget", "no_secants", "LineSearching", "SelfAdaptive", "Stepped", "armijo", "backtrack", "capped", "cocoercive_rule", "feasible_start", "first_step", "local_step", "move_if_defined", "shrinkage", "stiffness", "Trial", "contraction", "contraction_length", "extragradient", "forward", "half_space", "subgradient", "tseng", "Feedback", "PrimalDual", "Recession", "Report", "Structure", "VI", "Counts", "descend", "forward_backward", "natural_residual", "prox", "resolved", "wrapped"]
