"""Pyomo's models, against closed forms and against Pyomo's own arithmetic."""

import math

import pyomo.environ as pyo
import pytest
import torch
from helpers import close, tensor
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.mpec import Complementarity, complements

import torchvip as vip
from torchvip.pyomo import Layer
from torchvip.pyomo._expressions import Reader


def model(**starts):
    m = pyo.ConcreteModel()
    for name, start in starts.items():
        m.add_component(name, pyo.Var(initialize=start))
    return m


def solved(m, **options):
    results = pyo.SolverFactory("torchvip").solve(m, **options)
    assert pyo.check_optimal_termination(results), results.solver.message
    return results


EXPRESSIONS = [
    lambda x, y: 3 - x * y / (2 + x) - (-y) ** 2 + x**y + 2**x,
    lambda x, y: pyo.exp(x) * pyo.log(y) + pyo.log10(y) * pyo.sqrt(y) + abs(x - y),
    lambda x, y: pyo.sin(x) + pyo.cos(y) * pyo.tan(x) + pyo.asin(x) * pyo.acos(x) + pyo.atan(y),
    lambda x, y: sum(k * x for k in range(4)) * (x + y) / 7,
]


@pytest.mark.parametrize("make", EXPRESSIONS)
def test_values_and_slopes_are_pyomos(make):
    m = model(x=0.3, y=1.7)
    expression = make(m.x, m.y)
    reader = Reader({id(m.x): 0, id(m.y): 1}, {})
    reader.add_row(expression, "row")
    point, none = tensor([0.3, 1.7]), tensor([])
    close(reader.graph().values(point, none), [pyo.value(expression)], 1e-13)
    _, columns, values, _ = reader.graph().jacobian(point, none)
    close(values[columns.argsort()], differentiate(expression, wrt_list=[m.x, m.y]))


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        (lambda x: (x >= 1, x >= 0), 1),
        (lambda x: (x - 2 >= 0, x >= 0), 2),
        (lambda x: (x <= 1, x <= 3), 1),
        (lambda x: (x <= 5, x**3 <= 8), 2),
        (lambda x: (pyo.inequality(0, x, 1), x - 3), 1),
        (lambda x: (x + 3, pyo.inequality(0, x, 1)), 0),
        (lambda x: (pyo.inequality(0, 2 * x, 1), x - 3), 0.5),
        (lambda x: (2 * x >= 1, pyo.exp(x) >= 3), math.log(3)),
        (lambda x: (x**3 + 2 * x == 3, x), 1),
        (lambda x: (pyo.Expr_if(x >= 1, 2 * x, x + 1) == 6, x), 3),
    ],
)
def test_each_form_of_a_condition(condition, expected):
    m = model(x=0.2)
    m.pair = Complementarity(expr=complements(*condition(m.x)))
    solved(m)
    assert m.x.value == pytest.approx(expected, abs=1e-9)


def test_a_bound_does_not_take_up_an_equation():
    m = model(x=0.0, y=0.0)
    m.x.setlb(0)
    m.root = pyo.Constraint(expr=(m.x + 1) * (2 - m.x) * (m.x + 0.1) + 10 * m.x * (2 - m.x) == 0)
    m.pair = Complementarity(expr=complements(m.y >= 0, m.y >= m.x))
    m.x.value = 1.5
    solved(m)
    assert (m.x.value, m.y.value) == pytest.approx((2, 2))
    m.x.setub(1)
    results = pyo.SolverFactory("torchvip").solve(m, options={"max_iter": 300})
    assert not pyo.check_optimal_termination(results) and "at root" in results.solver.message


def test_the_condition_of_a_fixed_price_is_left_out():
    m = model(p=1.0, q=1.0)
    m.first = Complementarity(expr=complements(m.p >= 0, 2 * m.p >= m.q))
    m.second = Complementarity(expr=complements(m.q >= 0, m.q >= 2 * m.p))
    m.p.fix(3)
    solved(m)
    assert m.q.value == pytest.approx(6)


def test_a_solution_may_be_loaded_later():
    m = model(x=0.0)
    m.root = pyo.Constraint(expr=m.x == 4)
    results = solved(m, load_solutions=False)
    assert m.x.value == 0
    m.solutions.load_from(results)
    assert m.x.value == pytest.approx(4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda m: pyo.Objective(expr=m.x), "culprit is an objective"),
        (lambda m: pyo.Constraint(expr=m.x <= 1), "culprit is an inequality"),
        (lambda m: pyo.Constraint(expr=m.x == 2), "not square.*(culprit|root)"),
        (lambda m: pyo.Constraint(expr=m.outside(m.y) == 2), "culprit uses the function"),
        (lambda m: Complementarity(expr=complements(m.y >= 0, m.x)), "culprit must have exactly two"),
    ],
)
def test_a_refusal_names_the_component(make, message):
    m = model(x=0.0, y=0.0)
    m.outside = pyo.ExternalFunction(math.erf)
    m.root = pyo.Constraint(expr=m.x == 1)
    m.culprit = make(m)
    with pytest.raises(ValueError, match=message):
        solved(m)


@pytest.fixture
def layer():
    m = model(x=1.0, idle=7.0)
    m.cap = pyo.Param(initialize=1, mutable=True)
    m.goal = pyo.Param(["a", "b"], initialize=1, mutable=True)
    m.pair = Complementarity(expr=complements(m.x <= m.cap, m.x**3 <= m.goal["a"] * m.goal["b"]))
    return Layer(m, parameters=[m.cap, m.goal], variables=[m.x, m.idle])


def test_a_layer_has_batches_and_gradients_in_bounds_and_rows(layer):
    cap, goal = tensor([1, 5]).requires_grad_(), tensor([2, 4]).requires_grad_()
    x, idle = layer(cap, goal)
    close(torch.stack([x, idle]).detach(), [[1, 2], [7, 7]])
    close(torch.cat(torch.autograd.grad(x.sum(), [cap, goal])), [1, 0, 4 / 12, 2 / 12])
    assert layer(torch.tensor(5.0), [2, 4])[0].dtype == torch.float32


def test_a_layer_names_what_is_wrong(layer):
    with pytest.raises(ValueError, match=r"goal needs shape \(2,\)"):
        layer(1, tensor([1, 2, 3]))
    with pytest.warns(vip.ConvergenceWarning, match="item 1 ended nonfinite.*at pair"):
        layer(1, tensor([[1, 2], [1, math.nan]]))
