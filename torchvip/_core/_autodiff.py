"""Derivatives of users' functions, in any autograd mode."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ._transforms import are_transforms_active, is_forward_mode_on
from ._types import Map

_MOST_COPIES = 16


def value_and_gradient(f: Map, x: Tensor) -> tuple[Tensor, Tensor]:
    """f(x) and the gradient of its sum, in any autograd mode. Both carry a graph only if one is being recorded."""
    if (
        torch.compiler.is_compiling()
        or torch.is_inference_mode_enabled()
        or are_transforms_active()
        or is_forward_mode_on()
    ):

        def summed(point: Tensor) -> tuple[Tensor, Tensor]:
            value = f(point)
            return value.sum(), value

        gradient, value = torch.func.grad(summed, has_aux=True)(x)
        return value, gradient
    recording = torch.is_grad_enabled() and (x.requires_grad or f(x).requires_grad)
    with torch.enable_grad():
        point = x if recording and x.requires_grad else x.detach().requires_grad_()
        value = f(point)
        if not (isinstance(value, Tensor) and value.requires_grad):
            raise TypeError("cannot differentiate the function: write it with torch operations on its argument")
        (gradient,) = torch.autograd.grad(value.sum(), point, create_graph=recording, materialize_grads=True)
    return (value if recording else value.detach()), gradient


class SparseCopies:
    """Has autograd save each sparse matrix by columns. Its backward pass would otherwise sort it at every product."""

    def __init__(self) -> None:
        self.copies: dict[tuple, tuple[Tensor, Tensor]] = {}

    def saving(self) -> contextlib.AbstractContextManager:
        return torch.autograd.graph.saved_tensors_hooks(self._packed, lambda tensor: tensor)

    def _packed(self, tensor: Tensor) -> Tensor:
        if tensor.layout != torch.sparse_csr or tensor.ndim != 2 or tensor.requires_grad:
            return tensor.detach()
        if (key := (tensor.values().data_ptr(), tensor.col_indices().data_ptr())) not in self.copies:
            if len(self.copies) == _MOST_COPIES:  # F makes its matrices anew at each call
                self.copies.clear()
            self.copies[key] = tensor, tensor.to_sparse_csc()  # holding the original keeps its address its own
        return self.copies[key][1]


class Linearised:
    """Products with the Jacobian of `image` in `leaf`, from the graph between them."""

    def __init__(self, image: Tensor, leaf: Tensor, column_sums: Tensor, saving: Callable[[], Any]) -> None:
        self._saving = saving
        self.image, self.leaf, self.column_sums = image, leaf, column_sums
        self._pullback: tuple[Tensor, Tensor] | None = None

    @classmethod
    def at(cls, function: Map, x: Tensor, copies: SparseCopies | None = None) -> "Linearised | None":
        """None if autograd cannot see how the function depends on x."""
        if torch.is_inference_mode_enabled():
            return None
        saving = copies.saving if copies else contextlib.nullcontext
        try:
            with torch.enable_grad(), saving():
                image = function(leaf := x.detach().requires_grad_())
            if not image.requires_grad:
                return None
            with torch.enable_grad():
                (slope,) = torch.autograd.grad(image.sum(), leaf, retain_graph=True, allow_unused=True)
        except (RuntimeError, TypeError):  # it turns x into a NumPy array, or its result has no graph
            return None
        return None if slope is None else cls(image, leaf, slope, saving)

    def transposed_times(self, u: Tensor) -> Tensor:
        return _pulled_back(self.image, self.leaf, u)

    def times(self, v: Tensor) -> Tensor:
        """The transposed product is linear, so its own derivative is the plain one."""
        if self._pullback is None:
            seed = torch.zeros_like(self.image, requires_grad=True)
            with self._saving():
                self._pullback = _pulled_back(self.image, self.leaf, seed, create_graph=True), seed
        return _pulled_back(*self._pullback, v)

    def rows(self, seeds: Tensor) -> Tensor:
        """The transposed product with each of a stack of vectors."""

        def row(seed: Tensor) -> Tensor:
            return torch.autograd.grad(self.image, self.leaf, seed, retain_graph=True, materialize_grads=True)[0]

        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # torch complains where it has to loop
                return torch.func.vmap(row)(seeds)
        except RuntimeError:  # some operation has no rule for vmap
            return torch.stack([self.transposed_times(seed) for seed in seeds])


def _pulled_back(image: Tensor, leaf: Tensor, seed: Tensor, create_graph: bool = False) -> Tensor:
    with torch.enable_grad():  # a seed given as `grad_outputs` makes torch import SymPy, which takes a second
        total = torch.dot(image.reshape(-1), seed.reshape(-1))
    return torch.autograd.grad(total, leaf, retain_graph=True, create_graph=create_graph, materialize_grads=True)[0]
