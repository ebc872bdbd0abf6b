"""Expressions as a graph, which is evaluated with one operation for all the nodes of one kind at one depth."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core import recording
from .._linalg import Entries

_NAMED = ("exp", "log", "log10", "sqrt", "abs", "ceil", "floor", "sin", "cos", "tan", "sinh", "cosh", "tanh")
FUNCTIONS: dict[str, Callable[..., Tensor]] = {
    **{name: getattr(torch, name) for name in (*_NAMED, "asin", "acos", "atan", "asinh", "acosh", "atanh")},
    "product": torch.mul,
    "quotient": torch.div,
    "power": torch.pow,
    "max": torch.maximum,
    "min": torch.minimum,
    "<": lambda a, b: (a < b).to(a.dtype),
    "<=": lambda a, b: (a <= b).to(a.dtype),
    "==": lambda a, b: (a == b).to(a.dtype),
    "if": lambda condition, then, otherwise: torch.where(condition != 0, then, otherwise),
}


class Node(NamedTuple):
    """`kind` is a key of `FUNCTIONS`, "unknown", "parameter", "sum" or "fixed power"."""

    kind: str
    arguments: tuple[int, ...] = ()  # earlier nodes
    number: float = 0.0  # a sum's constant, the fixed exponent, or the place of the unknown or parameter
    weights: tuple[float, ...] = ()  # of a sum
    row: int = 0  # an unknown has a node of its own in each row, so that one backward pass gives the whole Jacobian


class _Group(NamedTuple):
    kind: str
    arguments: np.ndarray  # (arity, nodes), or for sums the terms of all, end to end
    numbers: np.ndarray
    weights: np.ndarray
    owners: np.ndarray  # of a sum's terms


class Graph:
    def __init__(self, nodes: Sequence[Node], outputs: Sequence[int]) -> None:
        depths: list[int] = []
        alike: dict[tuple[int, str], list[int]] = defaultdict(list)
        for number, node in enumerate(nodes):
            is_leaf = node.kind in ("unknown", "parameter")
            depths.append(0 if is_leaf else 1 + max((depths[argument] for argument in node.arguments), default=0))
            alike[depths[-1], node.kind].append(number)
        unknowns, parameters = (alike.pop((0, kind), []) for kind in ("unknown", "parameter"))
        order = [*unknowns, *parameters, *(number for key in sorted(alike) for number in alike[key])]
        places = np.argsort(order)
        self.columns = np.array([nodes[number].number for number in unknowns], np.int64)
        self.rows = np.array([nodes[number].row for number in unknowns], np.int64)
        self._parameters = np.array([nodes[number].number for number in parameters], np.int64)
        self._groups = [_group([nodes[number] for number in alike[key]], places) for key in sorted(alike)]
        self._outputs = places[list(outputs)]

    def values(self, x: Tensor, parameters: Tensor) -> Tensor:
        """The outputs, for points and parameters with the same leading axes."""
        return self._from_leaves(_taken(x, self.columns), parameters)

    def jacobian(self, x: Tensor, parameters: Tensor) -> Entries:
        with recording():
            leaves = _taken(x.detach(), self.columns).clone().requires_grad_()
            values = self._from_leaves(leaves, parameters.detach().clone())
            (slopes,) = torch.autograd.grad(values.sum(), leaves)
        rows, columns = (torch.from_numpy(part).to(x.device) for part in (self.rows, self.columns))
        return Entries(rows, columns, slopes, (len(self._outputs), x.shape[-1]))

    def _from_leaves(self, unknowns: Tensor, parameters: Tensor) -> Tensor:
        known = torch.cat([unknowns, _taken(parameters, self._parameters)], -1)
        for group in self._groups:
            known = torch.cat([known, _evaluated(group, known)], -1)
        return _taken(known, self._outputs)


def _group(nodes: list[Node], places: np.ndarray) -> _Group:
    kind = nodes[0].kind
    arguments = places[np.array([argument for node in nodes for argument in node.arguments], np.int64)]
    return _Group(
        kind,
        arguments if kind == "sum" else arguments.reshape(len(nodes), -1).T.copy(),
        np.array([node.number for node in nodes], float),
        np.array([weight for node in nodes for weight in node.weights], float),
        np.repeat(np.arange(len(nodes)), [len(node.weights) for node in nodes]),
    )


def _taken(values: Tensor, places: np.ndarray) -> Tensor:
    return values.index_select(-1, torch.from_numpy(places).to(values.device))


def _evaluated(group: _Group, known: Tensor) -> Tensor:
    numbers, weights = (torch.from_numpy(part).to(known) for part in (group.numbers, group.weights))
    if group.kind == "sum":
        owners = torch.from_numpy(group.owners).to(known.device)
        return numbers.expand(*known.shape[:-1], -1).index_add(-1, owners, weights * _taken(known, group.arguments))
    arguments = [_taken(known, places) for places in group.arguments]
    return arguments[0] ** numbers if group.kind == "fixed power" else FUNCTIONS[group.kind](*arguments)
