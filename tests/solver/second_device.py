"""Solves each case on the simulated device and on the CPU, and prints the largest difference and the reads as JSON.

`test_second_device.py` runs this file by itself.
"""

import json

import torch
from scipy import sparse
from simulated_device import DEVICE, HAS_FLOAT64, Constructors, Operations, reads

import torchvip as vip
from torchvip import imaging, operators, sets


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
    cases = batch, polyhedron_with_listed_sides, sparse_matrix, separable, ball, penalty, intersection
    print(json.dumps({case.__name__: report(case) for case in (*cases, picture_with_a_mask_on_the_host, mixing)}))
