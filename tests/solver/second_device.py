"""A second device with real values, which refuses to mix with the CPU and counts the reads from it.

Registering a device changes the whole process, so `test_second_device.py` runs this file by itself. It solves each
case on the device and on the CPU, and prints the largest difference and the reads as JSON.
"""

import json
import sys

import torch
from scipy import sparse
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

import torchvip as vip
from torchvip import imaging, operators, sets

_setup_privateuseone_for_python_backend("second")
DEVICE = torch.device("second", 0)
HAS_FLOAT64 = "--no-float64" not in sys.argv
aten = torch.ops.aten
reads = []


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        if host.dtype in (torch.float64, torch.complex128) and not HAS_FLOAT64:
            raise TypeError("this device has no float64")
        form = {"strides": host.stride(), "storage_offset": host.storage_offset(), "dtype": host.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, host.shape, device=DEVICE, **form)
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return run(op, args, kwargs or {})

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("a tensor on a device has no NumPy form")
        return self.detach().cpu().numpy()

    def tolist(self):
        return self.detach().cpu().tolist()


def run(op, args, kwargs):
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    is_from_device = any(isinstance(tensor, OnDevice) for tensor in tensors)
    target = kwargs.get("device") or (DEVICE if is_from_device else None)
    is_to_device = target is not None and target.type == DEVICE.type
    if not (is_from_device or is_to_device):
        return op(*args, **kwargs)
    may_mix = op in (aten._to_copy.default, aten.copy_.default)
    if not may_mix and any(tensor.ndim and not isinstance(tensor, OnDevice) for tensor in tensors):
        raise RuntimeError(f"{op} mixes the device with the CPU")
    if op is aten._local_scalar_dense.default or not is_to_device:
        reads.append(op)
    if "device" in kwargs:
        kwargs = kwargs | {"device": torch.device("cpu")}
    host_args, host_kwargs = tree_map(lambda leaf: leaf.host if isinstance(leaf, OnDevice) else leaf, (args, kwargs))
    result = op(*host_args, **host_kwargs)
    if args and result is host_args[0] and op._schema.is_mutable:
        return args[0]
    return tree_map(lambda leaf: OnDevice(leaf) if is_to_device and isinstance(leaf, torch.Tensor) else leaf, result)


class Operations(TorchDispatchMode):
    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        return run(op, args, kwargs or {})


class Constructors(TorchFunctionMode):
    """These copy to the device without passing through the dispatcher."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor:
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to(args[0].device)
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") is not None:
            return function(*args, **kwargs | {"device": None}).to(kwargs["device"])
        if function is torch.Tensor.__setitem__ and isinstance(args[0], OnDevice) and isinstance(args[2], int | float):
            return function(*args[:2], args[0].new_full((), args[2]))
        return function(*args, **kwargs)


def draw(device, *shape):
    generator = torch.Generator().manual_seed(sum(shape))
    return torch.randn(*shape, generator=generator, dtype=torch.float64 if HAS_FLOAT64 else torch.float32).to(device)


def monotone(device, *shape):
    root = draw(device, *shape, shape[-1])
    return (root @ root.mT + root - root.mT) / shape[-1] + 0.5 * torch.eye(shape[-1], device=device)


def batch(device):
    q = draw(device, 40, 12).requires_grad_()
    result = vip.solve(operators.Affine(monotone(device, 40, 12), q), sets.Orthant(), 0 * q, batched=True)
    return result.x, result.multipliers.lower, *torch.autograd.grad(result.x.sum(), q)


def polyhedron_with_listed_sides(device):
    M, q = monotone(device, 5), draw(device, 5)
    C = sets.Polyhedron(A_ub=draw(device, 3, 5), b_ub=[0.1, 0.2, 0.3], lower=[-1] * 5, upper=1 + q.abs())
    return (vip.solve(lambda x: M @ x + x**3 + q, C, 0 * q).x,)


def sparse_matrix(device):
    q = draw(device, 400)
    return (
        vip.solve(operators.Affine(sparse.diags([-1, 2.1, -1], [-1, 0, 1], (400, 400)), q), sets.Orthant(), 0 * q).x,
    )


def separable(device):
    q = draw(device, 5000)
    return (vip.solve(lambda x: x + x**3 - q, sets.Box(0, 1), 0 * q).x,)


def ball(device):
    M, q = monotone(device, 20), draw(device, 20)
    return (vip.solve(lambda x: M @ x + q, sets.Ball(), 0 * q).x,)


def penalty(device):
    M, q = monotone(device, 20), draw(device, 20)
    return (vip.solve(lambda x: M @ x + q, vip.penalties.L1(0.5), 0 * q, method="tseng", tol=1e-5).x,)


def intersection(device):
    q = draw(device, 4)
    return (vip.solve(lambda x: x + 3 * q, sets.Ball() & sets.Box(-0.6, 0.6), 0 * q).x,)


def picture_with_a_mask_on_the_host(device):
    picture = draw(device, 32, 32).sigmoid()
    mask = torch.arange(32 * 32).view(32, 32) % 7 > 0
    return (imaging.deblur(picture, imaging.kernels.box(3), noise=0.05, gamma=1, mask=mask, prior="quadratic").image,)


def mixing(device):
    return (draw(device, 2) + draw("cpu", 2),)


def report(case):
    expected = case("cpu")
    reads.clear()
    try:
        with Constructors(), Operations():
            found = case(DEVICE)
            count = len(reads)
            differences = [
                float((a.detach().cpu() - b.detach()).abs().max()) for a, b in zip(found, expected, strict=True)
            ]
    except RuntimeError as error:
        return {"error": str(error)}
    return {"difference": max(differences), "reads": count, "devices": sorted({part.device.type for part in found})}


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.autograd.set_multithreading_enabled(False)
    cases = batch, polyhedron_with_listed_sides, sparse_matrix, separable, ball, penalty, intersection
    print(json.dumps({case.__name__: report(case) for case in (*cases, picture_with_a_mask_on_the_host, mixing)}))
