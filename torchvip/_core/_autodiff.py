"""Derivatives of users' functions, in any autograd mode."""

import contextlib
import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from ._transforms import are_transforms_active, is_forward_mode_on
from ._types import Map

_CHUNK = 2**21  # entries of a Jacobian that one batched backward pass makes
_FEW_ENTRIES = 1024  # of all seeds: `is_grads_batched` starts faster than `vmap`, but takes many products one by one
_LONG_VECTOR = 2**15  # entries, from which a product costs more than its call, and a stack saves nothing
_MOST_COPIES = 16  # an F that saves more sparse matrices than this makes them anew at each call


@contextlib.contextmanager
def recording() -> Iterator[None]:
    """Autograd records, even inside `no_grad` or `inference_mode`."""
    if not torch.is_inference_mode_enabled():
        with torch.enable_grad():
            yield
        return
    with torch.inference_mode(False), torch.enable_grad():
        yield


def value_and_gradient(f: Map, x: Tensor) -> tuple[Tensor, Tensor]:
    """f(x) and the gradient of its sum, in any autograd mode. Both carry a graph only if one is being recorded."""
    if torch.compiler.is_compiling() or are_transforms_active() or is_forward_mode_on():
        return _by_transform(f, x)
    if torch.is_inference_mode_enabled():
        # Only `torch.func` can differentiate a function of inference tensors, and older releases give zeros inside.
        with torch.inference_mode(False), torch.no_grad():
            return _by_transform(f, x.clone())
    is_recorded = torch.is_grad_enabled() and (x.requires_grad or f(x).requires_grad)
    with torch.enable_grad():
        if not (is_recorded and x.requires_grad):
            x = x.detach().requires_grad_()
        value = f(x)
        if not (isinstance(value, Tensor) and value.requires_grad):
            raise TypeError("cannot differentiate the function: write it with torch operations on its argument")
        (gradient,) = torch.autograd.grad(value.sum(), x, create_graph=is_recorded, materialize_grads=True)
    if not is_recorded:
        value = value.detach()
    return value, gradient


def _by_transform(f: Map, x: Tensor) -> tuple[Tensor, Tensor]:
    def summed(point: Tensor) -> tuple[Tensor, Tensor]:
        value = f(point)
        return value.sum(), value

    gradient, value = torch.func.grad(summed, has_aux=True)(x)
    return value, gradient


class SparseCopies:
    """Has autograd save each sparse matrix by columns. Its backward pass would otherwise sort it at every product."""

    def __init__(self) -> None:
        self._copies: dict[tuple[int, int], tuple[Tensor, Tensor]] = {}

    def pack(self, tensor: Tensor) -> Tensor:
        if tensor.layout != torch.sparse_csr or tensor.ndim != 2 or tensor.requires_grad:
            return tensor.detach()
        key = tensor.values().data_ptr(), tensor.col_indices().data_ptr()
        if key not in self._copies:
            if len(self._copies) == _MOST_COPIES:
                self._copies.clear()
            self._copies[key] = tensor, tensor.to_sparse_csc()  # holding the original keeps its address unique
        return self._copies[key][1]


def _saving(copies: SparseCopies | None) -> contextlib.AbstractContextManager:
    if copies is None:
        return contextlib.nullcontext()
    return torch.autograd.graph.saved_tensors_hooks(copies.pack, lambda tensor: tensor)


class Linearised:
    """Products with the Jacobian of `image` in `leaf`, from the graph between them."""

    def __init__(self, image: Tensor, leaf: Tensor, column_sums: Tensor, copies: SparseCopies | None) -> None:
        self.image = image
        self.leaf = leaf
        self.column_sums = column_sums
        self.copies = copies

    @classmethod
    def at(cls, function: Map, x: Tensor, copies: SparseCopies | None = None) -> "Linearised | None":
        """None if autograd cannot see how the function depends on x."""
        try:
            with recording():
                leaf = x.detach().clone().requires_grad_()
                with _saving(copies):
                    image = function(leaf)
                if not image.requires_grad:
                    return None
                (column_sums,) = torch.autograd.grad(image.sum(), leaf, retain_graph=True, allow_unused=True)
        except (RuntimeError, TypeError):  # it turns x into a NumPy array, or saves an inference tensor
            return cls.at(function, x) if copies else None  # or it uses torch.func, which allows no hooks
        if column_sums is None:
            return None
        return cls(image, leaf, column_sums, copies)

    def transposed_times(self, u: Tensor) -> Tensor:
        """J' u."""
        return _vector_jacobian_product(self.image, self.leaf, u)

    def times(self, v: Tensor) -> Tensor:
        """J v. The map u -> J' u is linear, so its own vector-Jacobian product is this one."""
        transposed_product, u = self._transposed_graph
        return _vector_jacobian_product(transposed_product, u, v)

    @functools.cached_property
    def _transposed_graph(self) -> tuple[Tensor, Tensor]:
        with recording(), _saving(self.copies):
            u = torch.zeros_like(self.image, requires_grad=True)
            return _vector_jacobian_product(self.image, self.leaf, u, create_graph=True), u

    def matrix(self) -> Tensor:
        """J along the last axis, one for each item. An entry that is not finite counts as zero."""
        x = self.leaf
        n = x.shape[-1]
        identity = torch.eye(n, dtype=x.dtype, device=x.device)
        if x.ndim > 1:
            identity = identity[:, None].expand(n, *x.shape)
        chunk = max(_CHUNK // x.numel(), 1)
        rows = self.rows(identity) if chunk >= n else torch.cat([self.rows(seeds) for seeds in identity.split(chunk)])
        return rows.movedim(0, -2).nan_to_num(0, 0, 0)

    def rows(self, seeds: Tensor) -> Tensor:
        """J' u for each u of a stack."""
        return _stacked_products(self.image, self.leaf, seeds)

    def columns(self, seeds: Tensor) -> Tensor:
        """J v for each v of a stack."""
        return _stacked_products(*self._transposed_graph, seeds)


def _stacked_products(image: Tensor, leaf: Tensor, seeds: Tensor) -> Tensor:
    with contextlib.suppress(RuntimeError):  # some operation cannot be batched
        if seeds.numel() <= _FEW_ENTRIES:
            return torch.autograd.grad(image, leaf, seeds, retain_graph=True, is_grads_batched=True)[0]
        if len(seeds) > 1 and leaf.numel() < _LONG_VECTOR:
            return _mapped_products(image, leaf, seeds)
    return torch.stack([_vector_jacobian_product(image, leaf, seed) for seed in seeds])


def _mapped_products(image: Tensor, leaf: Tensor, seeds: Tensor) -> Tensor:
    with recording():
        seeded = image.view_as(image)
        total = seeded.sum()

    def product(seed: Tensor) -> Tensor:
        seeded.register_hook(lambda _: seed)  # in place of `grad_outputs`, which would import SymPy
        return torch.autograd.grad(total, leaf, retain_graph=True)[0]

    return torch.vmap(product)(seeds)


def _vector_jacobian_product(image: Tensor, leaf: Tensor, seed: Tensor, create_graph: bool = False) -> Tensor:
    with recording():
        if seed.is_inference():
            seed = seed.clone()
        # A seed given as `grad_outputs` makes torch import SymPy, which takes half a second.
        total = torch.dot(image.reshape(-1), seed.reshape(-1))
        return torch.autograd.grad(total, leaf, retain_graph=True, create_graph=create_graph, materialize_grads=True)[0]
