"""A model's conditions and equations as one square system, with a row for each unknown."""

import math
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.expr import identify_variables
from pyomo.mpec import Complementarity

_MOST_NAMED = 5


class Row(NamedTuple):
    """`value` is zero, or points inward from a bound that the unknown is on. An equation's is always zero."""

    name: str
    value: Any
    unknown: Any = None  # an equation has at most a wish for a partner
    lower: Any = None
    upper: Any = None
    is_equation: bool = False
    start: Any = None  # of an unknown that the model does not have


def rows_of(model: Any) -> list[Row]:
    _refuse_other_components(model)
    conditions = list(model.component_data_objects(Complementarity, active=True))
    equations = [_equation(one) for one in model.component_data_objects(pyo.Constraint, active=True)]
    rows, variables = _paired(conditions, equations)
    if len(rows) > len(variables):  # as in GAMS, a fixed variable's condition may be left out
        rows, variables = _paired([one for one in conditions if not _has_fixed_variable(one)], equations)
    for variable in variables:
        if not variable.is_continuous():
            raise ValueError(f"{variable.name} is an integer variable, and a complementarity problem has none")
    if not rows:
        raise ValueError("the model has no active Complementarity condition and no equation")
    pairs = [row for row in rows if not row.is_equation]
    taken = ComponentSet(row.unknown for row in pairs)
    return pairs + _matched([row for row in rows if row.is_equation], [one for one in variables if one not in taken])


def _refuse_other_components(model: Any) -> None:
    if not model.is_constructed():
        raise ValueError("the model is abstract: call create_instance first")
    for objective in model.component_data_objects(pyo.Objective, active=True):
        if not pyo.is_fixed(objective.expr):
            raise ValueError(f"{objective.name} is an objective: state its conditions of optimality, or deactivate it")
    for kind in model.collect_ctypes(active=True):
        if kind.__name__ in ("Disjunction", "LogicalConstraint", "SOSConstraint"):
            name = next(model.component_objects(kind, active=True)).name
            raise ValueError(f"{name} is a {kind.__name__}, and a complementarity problem has none")


def _equation(constraint: Any) -> Row:
    if not constraint.equality:
        raise ValueError(f"{constraint.name} is an inequality without a partner: state it in a Complementarity")
    return Row(constraint.name, constraint.body - constraint.upper, is_equation=True)


def _sides(condition: Any) -> list[tuple]:
    """Each is (constant, expression) for an equation, and else (lower, expression, upper)."""
    return [condition._canonical_expression(side) for side in condition._args]


def _is_variable(expression: Any) -> bool:
    return getattr(expression, "is_variable_type", bool)()


def _has_fixed_variable(condition: Any) -> bool:
    """Whether one of its sides bounds nothing but a fixed variable."""
    for side in condition._args:
        parts = [part for part in (side.args if _is_relation(side) else [side]) if pyo.is_potentially_variable(part)]
        if len(parts) == 1 and _is_variable(parts[0]) and parts[0].fixed:
            return True
    return False


def _is_relation(side: Any) -> bool:
    return getattr(side, "is_expression_type", lambda _: False)(pyo.expr.ExpressionType.RELATIONAL)


def _paired(conditions: list[Any], equations: list[Row]) -> tuple[list[Row], ComponentSet]:
    """All rows, and all unknowns in them."""
    taken = ComponentSet()
    rows = list(equations)
    for condition in conditions:
        new = _rows_of_condition(condition, taken)
        taken.update(row.unknown for row in new if not row.is_equation)
        rows += new
    rows = [row for row in rows if not (row.is_equation and _always_holds(row))]
    variables = ComponentSet(taken)
    for row in rows:
        variables.update(identify_variables(row.value, include_fixed=False))
    return rows, variables


def _always_holds(equation: Row) -> bool:
    return pyo.is_fixed(equation.value) and pyo.value(equation.value) == 0


def _rows_of_condition(condition: Any, taken: ComponentSet) -> list[Row]:
    name = condition.name
    sides = _sides(condition)
    for own, other in sides, sides[::-1]:
        if len(own) == 2:
            return [Row(name, own[1] - own[0], other[1] if _is_variable(other[1]) else None, is_equation=True)]
    if sum(side[end] is not None for side in sides for end in (0, 2)) != 2:
        raise ValueError(f"{name} must have exactly two finite bounds")

    def suits(side: tuple) -> bool:
        """Whether the side's variable can stand for it, which needs no tighter bounds of its own."""
        low, body, high = side
        if not _is_variable(body) or body.fixed or body in taken:
            return False
        is_low_idle = body.lb is None or (low is not None and body.lb <= pyo.value(low))
        return is_low_idle and (body.ub is None or (high is not None and body.ub >= pyo.value(high)))

    def rank(side: tuple) -> tuple[int, bool]:
        return (side[0] is not None) + (side[2] is not None), suits(side)

    own, (low, body, high) = sorted(sides, key=rank, reverse=True)
    value = body - low if low is not None else high - body if high is not None else body
    value = -value if own[0] is None else value
    if suits(own):
        return [Row(name, value, own[1], own[0], own[2])]
    slack = pyo.Var()  # it belongs to no block, so the model stays as it is
    slack.construct()
    return [Row(name, value, slack, own[0], own[2], start=own[1]), Row(name, own[1] - slack, is_equation=True)]


def _matched(equations: list[Row], variables: list[Any]) -> list[Row]:
    """Each equation with an unknown. A wish comes first, then an unknown that occurs in it, and then any."""
    from scipy import sparse
    from scipy.sparse.csgraph import maximum_bipartite_matching

    places = ComponentMap((variable, place) for place, variable in enumerate(variables))
    links = sparse.lil_matrix((len(equations), len(variables)))
    for number, row in enumerate(equations):
        wished = [row.unknown] if row.unknown is not None and row.unknown in places else []
        for variable in wished or identify_variables(row.value, include_fixed=False):
            if variable in places:
                links[number, places[variable]] = 1
    partners = maximum_bipartite_matching(links.tocsr(), "column") if variables else np.full(len(equations), -1)
    spare = np.setdiff1d(np.arange(len(variables)), partners)
    if len(equations) != len(variables):
        names = [equations[i].name for i in np.flatnonzero(partners < 0)] + [variables[i].name for i in spare]
        raise ValueError(
            f"the model is not square: beside its complementary pairs it has {len(equations)} equations for "
            f"{len(variables)} variables. Without a partner: {', '.join(names[:_MOST_NAMED])}"
        )
    partners[partners < 0] = spare
    return [_with_unknown(row, variables[place]) for row, place in zip(equations, partners, strict=True)]


def _with_unknown(equation: Row, variable: Any) -> Row:
    return equation._replace(unknown=variable, lower=variable.lower, upper=variable.upper)


def bound_of(bound: Any, sign: int) -> Any:
    return sign * math.inf if bound is None else bound
