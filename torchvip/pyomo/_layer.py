"""A model as a torch module."""

import functools
from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo
import torch
from torch import Tensor

from .._core import as_data, cast, warn
from ._system import System, parts_of

_MOST_ITEMS = 3  # whose failures are told


class Layer(torch.nn.Module):
    """Solves a Pyomo model for given values of some parameters, in batches and with gradients in them.

    The model is read once, with its other parameters, its fixed variables and its start as they are now. It is never
    changed. The solve is in float64, and the answers have the dtype of the arguments. An item that fails warns, and
    names the conditions at fault.

    Args:
        model: `Complementarity` conditions and equations, as `SolverFactory("torchvip")` takes them.
        parameters: Mutable `Param`s. A call takes a tensor for each: a number for a scalar one, or else a vector in the
            order of its index. Any of them may have a batch axis in front.
        variables: `Var`s. A call returns a tuple with a tensor for each, in the same form.
        tol: As in `torchvip.solve`.
        max_iter: Likewise.
        time_limit: Likewise.

    >>> from pyomo.mpec import Complementarity, complements
    >>> m = pyo.ConcreteModel()
    >>> m.cost, m.output = pyo.Param(initialize=1, mutable=True), pyo.Var()
    >>> m.profit = Complementarity(expr=complements(m.output >= 0, m.cost >= 4 - m.output))
    >>> Layer(m, parameters=[m.cost], variables=[m.output])(torch.tensor([1.0, 5.0]))
    (tensor([3., 0.]),)
    """

    def __init__(
        self,
        model: Any,
        *,
        parameters: Sequence[Any],
        variables: Sequence[Any],
        tol: float | None = None,
        max_iter: int = 100_000,
        time_limit: float | None = None,
    ) -> None:
        super().__init__()
        for one in parameters:
            if getattr(one, "ctype", None) is not pyo.Param or not one.parent_component().mutable:
                raise ValueError(f"{getattr(one, 'name', one)} must be a Param with mutable=True")
        for one in variables:
            if getattr(one, "ctype", None) is not pyo.Var:
                raise ValueError(f"{getattr(one, 'name', one)} must be a Var")
        self._options = {"tol": tol, "max_iter": max_iter, "time_limit": time_limit}
        self._inputs = [(one.name, _shape_of(one)) for one in parameters]
        self._system = System(model, [part for one in parameters for part in parts_of(one)])
        self._shapes = [_shape_of(one) for one in variables]

        # A variable that is fixed, or in no condition, keeps its value. Those follow the unknowns.
        places = {id(variable): place for place, variable in enumerate(self._system.variables)}
        others = [part for one in variables for part in parts_of(one) if id(part) not in places]
        places |= {id(variable): place for place, variable in enumerate(others, len(places))}
        self._others = [torch.nan if variable.value is None else variable.value for variable in others]
        self._places = [[places[id(part)] for part in parts_of(one)] for one in variables]

    def forward(self, *values: Any) -> tuple[Tensor, ...]:
        if len(values) != len(self._inputs):
            raise TypeError(f"the layer takes one tensor for each of {', '.join(name for name, _ in self._inputs)}")
        given = [value for value in values if isinstance(value, Tensor) and value.is_floating_point()]
        like = torch.empty(0, dtype=torch.float64, device=given[0].device if given else None)
        dtype = functools.reduce(torch.promote_types, [value.dtype for value in given] or [like.dtype])
        flat = [cast(_flat(value, *form), like) for value, form in zip(values, self._inputs, strict=True)]
        batches = {part.shape[:-1] for part in flat} - {()}
        if len(batches) > 1:
            raise ValueError(f"the arguments' batches differ in size: {sorted(size for (size,) in batches)}")
        items = batches.pop() if batches else ()
        parameters = torch.cat([like.expand(*items, 0), *(part.expand(*items, -1) for part in flat)], -1)

        result, complaints = self._system.solved(parameters, **self._options)
        if complaints:
            more = f" So did {len(complaints) - _MOST_ITEMS} more." if len(complaints) > _MOST_ITEMS else ""
            warn(f"the model was not solved: {' '.join(complaints[:_MOST_ITEMS])}{more}", stacklevel=2)
        x = torch.cat([result.x, like.new_tensor(self._others).expand(*items, -1)], -1).to(dtype)
        return tuple(
            x[..., own].reshape((*items, *shape)) for own, shape in zip(self._places, self._shapes, strict=True)
        )


def _shape_of(component: Any) -> tuple[int, ...]:
    return (len(parts_of(component)),) if component.is_indexed() else ()


def _flat(value: Any, name: str, shape: tuple[int, ...]) -> Tensor:
    tensor = as_data(value, name)
    if shape not in (tensor.shape, tensor.shape[1:]):
        raise ValueError(
            f"{name} needs shape {shape}, with or without a batch axis in front, not {tuple(tensor.shape)}"
        )
    return tensor if shape else tensor[..., None]
