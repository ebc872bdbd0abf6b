"""From Pyomo's expressions to the nodes of a graph. Whatever is constant is worked out at once."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pyomo.core.expr as expr
from pyomo.common.numeric_types import native_types
from pyomo.environ import value

from ._graph import FUNCTIONS, Graph, Node


class Term(NamedTuple):
    """weight * node, or the weight alone."""

    weight: float
    node: int | None = None


class Reader(expr.StreamBasedExpressionVisitor):
    """`unknowns` and `parameters` give the places of Pyomo's components by their ids. All others are constants."""

    def __init__(self, unknowns: Mapping[int, int], parameters: Mapping[int, int]) -> None:
        super().__init__()
        self._unknowns = unknowns
        self._parameters = parameters
        self._nodes: list[Node] = []
        self._outputs: list[int] = []
        self._seen: dict[int, Term] = {}  # in this row
        self._name = ""

    def add_row(self, expression: Any, name: str) -> None:
        self._seen = {}
        self._name = name
        self._outputs.append(self._node_of(self._sum([self.walk_expression(expression)])))

    def graph(self) -> Graph:
        return Graph(self._nodes, self._outputs)

    def initializeWalker(self, expression: Any) -> tuple[bool, Term | None]:
        return self.beforeChild(None, expression, 0)

    def beforeChild(self, parent: Any, child: Any, place: int) -> tuple[bool, Term | None]:
        """Whether to descend, and otherwise the child's term."""
        if type(child) in native_types:
            return False, Term(float(child))
        key = id(child)
        if key not in self._seen:
            if child.is_expression_type():
                return True, None
            self._seen[key] = self._leaf(child)
        return False, self._seen[key]

    def exitNode(self, node: Any, terms: list[Term]) -> Term:
        if node.is_named_expression_type():
            self._seen[id(node)] = terms[0]
            return terms[0]
        if all(term.node is None for term in terms) and not isinstance(node, expr.ExternalFunctionExpression):
            return Term(float(node._apply_operation([term.weight for term in terms])))
        return self._operation(node, terms)

    def _leaf(self, component: Any) -> Term:
        if id(component) in self._unknowns:
            return self._added(Node("unknown", number=self._unknowns[id(component)], row=len(self._outputs)))
        if id(component) in self._parameters:
            return self._added(Node("parameter", number=self._parameters[id(component)]))
        number = value(component, exception=False)
        if number is None:
            raise ValueError(f"{self._name} uses {component.name}, which has no value")
        return Term(float(number))

    def _operation(self, node: Any, terms: list[Term]) -> Term:
        first, last = terms[0], terms[-1]
        if isinstance(node, expr.SumExpression):
            return self._sum(terms)
        if isinstance(node, expr.NegationExpression):
            return Term(-first.weight, first.node)
        if isinstance(node, expr.ProductExpression):
            if first.node is None or last.node is None:
                return Term(first.weight * last.weight, last.node if first.node is None else first.node)
            return self._applied("product", terms)
        if isinstance(node, expr.DivisionExpression):
            if last.node is None and last.weight:
                return Term(first.weight / last.weight, first.node)
            return self._applied("quotient", terms)
        if isinstance(node, expr.PowExpression):
            if last.node is None:  # autograd's slope in the exponent would be NaN for a negative base
                return self._added(Node("fixed power", (self._node_of(first),), last.weight))
            return self._applied("power", terms)
        if isinstance(node, expr.RangedExpression | expr.InequalityExpression):
            stricts = node.strict if isinstance(node.strict, tuple) else (node.strict,)
            tests = [self._applied("<" if strict else "<=", terms[i : i + 2]) for i, strict in enumerate(stricts)]
            return self._folded("product", tests)
        if isinstance(node, expr.EqualityExpression):
            return self._applied("==", terms)
        if isinstance(node, expr.Expr_ifExpression):
            return terms[1 if first.weight else 2] if first.node is None else self._applied("if", terms)
        name = node.getname()
        if isinstance(node, expr.UnaryFunctionExpression) and name in FUNCTIONS:
            return self._applied(name, terms)
        if isinstance(node, expr.numeric_expr.MaxExpression | expr.numeric_expr.MinExpression):
            return self._folded(name, terms)
        raise ValueError(f"{self._name} uses the function {name}, which torchvip cannot write in torch")

    def _sum(self, terms: Sequence[Term]) -> Term:
        live = [term for term in terms if term.node is not None and term.weight]
        constant = sum(term.weight for term in terms if term.node is None)
        nodes = tuple(term.node for term in live if term.node is not None)
        return self._added(Node("sum", nodes, constant, tuple(term.weight for term in live)))

    def _folded(self, kind: str, terms: Sequence[Term]) -> Term:
        return functools.reduce(lambda a, b: self._applied(kind, (a, b)), terms)

    def _applied(self, kind: str, terms: Sequence[Term]) -> Term:
        return self._added(Node(kind, tuple(map(self._node_of, terms))))

    def _node_of(self, term: Term) -> int:
        node = term.node if term.weight == 1 else None
        return self._node_of(self._sum([term])) if node is None else node

    def _added(self, node: Node) -> Term:
        self._nodes.append(node)
        return Term(1.0, len(self._nodes) - 1)
