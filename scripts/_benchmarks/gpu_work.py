"""The rows of the GPU benchmark. All data are drawn on the CPU in float32, so every device gets the same problem."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchvip as vip
from _benchmarks.reporting import installed, releases
from torchvip import imaging, sets
from torchvip.operators import Affine

_ACCURATE = 1e-3  # the largest entry of the natural residual, for data of size one
_ROUGH = 1e-2  # of F's first norm: the anchored methods would take thousands of steps for more
_LEAST_GAIN = 1.0  # dB
_MOST_ROUNDS = 30
PAPERS = ("irpm", "double-inertial-tsem", "inertial-tseng", "fixed-point-tseng", "double-inertial-pc")
Layer = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]  # from M, q, A and b to x


class Work(NamedTuple):
    run: Callable[[], Any]
    is_right: Callable[[Any], bool]


class Task(NamedTuple):
    name: str
    solver: str
    make: Callable[[torch.device], Work]


def _normal(device: torch.device, *shape: int) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(sum(shape))).to(device)


def _monotone(device: torch.device, items: int, n: int, twist: float) -> tuple[Tensor, Tensor]:
    root = _normal(device, items, n, n) / n**0.5
    return root @ root.mT + twist * (root - root.mT) + torch.eye(n, device=device) / 10, _normal(device, items, n)


def _times(M: Tensor, x: Tensor) -> Tensor:
    return (M @ x[..., None])[..., 0]


def _is_solution(F: Callable[[Tensor], Tensor], C: sets.ConvexSet, x: Tensor) -> bool:
    return bool((x - C.project(x - F(x), batched=True)).abs().max() <= _ACCURATE)


def _by_torchvip(F: Any, C: sets.ConvexSet, like: Tensor) -> Tensor:
    return vip.solve(F, C, torch.zeros_like(like), batched=True).x


def _by_plain_loop(M: Tensor, q: Tensor) -> Tensor:
    """The primal-dual active-set method for x >= 0, M x + q >= 0, as one would write it in batched torch."""
    identity = torch.eye(q.shape[-1], device=q.device)
    is_free = q < 0
    for _ in range(_MOST_ROUNDS):
        x = torch.linalg.solve(torch.where(is_free[..., None], M, identity), -q * is_free)
        was_free, is_free = is_free, torch.where(is_free, x > 0, _times(M, x) + q < 0)
        if torch.equal(is_free, was_free):
            break
    return x


def _complementarity(items: int, n: int, is_plain: bool, device: torch.device) -> Work:
    M, q = _monotone(device, items, n, twist=0.1)
    run = (lambda: _by_plain_loop(M, q)) if is_plain else (lambda: _by_torchvip(Affine(M, q), sets.Orthant(), q))
    return Work(run, functools.partial(_is_solution, Affine(M, q), sets.Orthant()))


def _layer_of_torchvip(M: Tensor, q: Tensor, A: Tensor, b: Tensor) -> Tensor:
    return _by_torchvip(Affine(M, q), sets.Polyhedron(A_ub=A, b_ub=b), q)


def _plain_layer(M: Tensor, q: Tensor, A: Tensor, b: Tensor) -> Tensor:
    """The loop finds the multipliers, and autograd goes through its last round."""
    free, normals = torch.linalg.solve(M, -q), torch.linalg.solve(M, A.mT)
    return free - _times(normals, _by_plain_loop(A @ normals, b - _times(A, free)))


def _layer_of_qpth(M: Tensor, q: Tensor, A: Tensor, b: Tensor) -> Tensor:
    from qpth.qp import QPFunction

    return QPFunction(verbose=-1)(*(part.double() for part in (M, q, A, b, q[0, :0], q[0, :0]))).float()


@functools.cache
def _convex_layer(n: int, m: int) -> Any:
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    x = cp.Variable(n)
    root, q, A, b = parameters = [cp.Parameter(shape) for shape in ((n, n), (n,), (m, n), (m,))]
    return CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(root @ x) / 2 + q @ x), [A @ x <= b]), parameters, [x])


def _layer_of_moreau(M: Tensor, q: Tensor, A: Tensor, b: Tensor) -> Tensor:
    layer = _convex_layer(q.shape[-1], b.shape[-1])
    return layer(*(part.double() for part in (torch.linalg.cholesky(M).mT, q, A, b)))[0].float()


def _with_backward(layer: Callable[[Tensor], Tensor], q: Tensor) -> Tensor:
    leaf = q.clone().requires_grad_()
    x = layer(leaf)
    (gradient,) = torch.autograd.grad(x.square().sum(), leaf)
    return x.detach() + 0 * gradient  # a gradient that is not finite fails the check


def _programs(items: int, n: int, layer: Layer, device: torch.device) -> Work:
    M, q = _monotone(device, items, n, twist=0)
    A, b = _normal(device, items, n // 2, n) / n**0.5, _normal(device, items, n // 2).abs()
    is_right = functools.partial(_is_solution, Affine(M, q), sets.Polyhedron(A_ub=A, b_ub=b))
    return Work(lambda: _with_backward(lambda q: layer(M, q, A, b), q), is_right)


def _cones(items: int, device: torch.device) -> Work:
    M, q = _monotone(device, items, 30, twist=0.1)
    C = sets.Product([sets.SecondOrderCone()] * 10, [3] * 10)
    run = functools.partial(_with_backward, lambda q: _by_torchvip(Affine(M, q), C, q), q)
    return Work(run, functools.partial(_is_solution, Affine(M, q), C))


def _grid(side: int, method: str, device: torch.device) -> Work:
    """Diffusion with a drift and a cubic reaction, between two obstacles."""
    source = _normal(device, side, side)
    C = sets.Box(0, 1)

    def F(u: Tensor) -> Tensor:
        around = torch.nn.functional.pad(u, (1, 1, 1, 1))
        neighbours = around[2:, 1:-1] + around[:-2, 1:-1] + 1.3 * around[1:-1, 2:] + 0.7 * around[1:-1, :-2]
        return 5 * u + u**3 - neighbours - source

    tol = None if method == "auto" else _ROUGH * side
    bound = tol or _ACCURATE * side
    return Work(
        lambda: vip.solve(F, C, torch.zeros_like(source), method=method, tol=tol).x,
        lambda u: bool((u - C.project(u - F(u))).norm() <= bound),
    )


def _picture(height: int, width: int, device: torch.device) -> Work:
    from skimage import data

    tile = torch.from_numpy(data.astronaut()).permute(2, 0, 1) / 255
    sharp = tile.repeat(1, height // 512 + 1, width // 512 + 1)[:, :height, :width]
    kernel = imaging.kernels.gaussian(1.5)
    blurred = imaging.degrade(sharp, kernel, noise=0.01, generator=torch.Generator().manual_seed(0))
    return Work(
        lambda: imaging.deblur(blurred, kernel, device=device).image,
        lambda image: bool(imaging.psnr(image, sharp) > imaging.psnr(blurred, sharp) + _LEAST_GAIN),
    )


def peer_layers() -> dict[str, Layer]:
    peers = {("qpth",): _layer_of_qpth, ("cvxpylayers", "moreau"): _layer_of_moreau}
    return {releases(*names): layer for names, layer in peers.items() if all(map(installed, names))}


def tasks(is_small: bool, peers: dict[str, Layer]) -> Iterator[Task]:
    """The small ones warm a device up."""
    partial = functools.partial
    many, items, n, side = (64, 8, 300, 40) if is_small else (65_536, 1024, 4000, 1000)
    for solver in "torchvip", "a plain torch loop":
        yield Task(f"{many:,} problems of n = 30", solver, partial(_complementarity, many, 30, solver != "torchvip"))
    for solver, layer in ({"torchvip": _layer_of_torchvip, "a plain torch loop": _plain_layer} | peers).items():
        yield Task(f"A layer of {items:,} programs of n = 30", solver, partial(_programs, items, 30, layer))
    yield Task(f"A layer of {items:,} problems on ten cones", "torchvip", partial(_cones, items))
    yield Task(f"A dense problem of n = {n:,}", "torchvip", partial(_complementarity, 1, n, False))
    yield Task(f"{side**2:,} unknowns without a matrix", "torchvip", partial(_grid, side, "auto"))
    for method in PAPERS:
        yield Task("The same, to a hundredth", method, partial(_grid, side, method))
    for height, width in ((96, 96), (128, 128)) if is_small else ((1000, 1000), (3000, 4000)):
        yield Task(f"deblur, {height * width / 1e6:.2g} MP", "torchvip", partial(_picture, height, width))
