"""What each of two ranks runs for test_distributed.py: solves on a DTensor, beside the same solves in one process."""

import json
import os
import sys

import torch
import torch.distributed as dist
from helpers import quietly
from torch.distributed.tensor import Shard, distribute_tensor, init_device_mesh

import torchvip as vip

METHODS = ["auto", "irpm", "halpern-irpm", "double-inertial-tsem", "inertial-tseng", "fixed-point-tseng"]
METHODS += ["double-inertial-pc", "accelerated"]


def outcomes():
    torch.manual_seed(0)
    mesh = init_device_mesh("cpu", (2,))
    # Seven rows do not divide evenly.
    scale, target, upper = 1 + torch.rand(3, 7, 2, dtype=torch.float64)

    def sharded(tensor):
        return distribute_tensor(tensor, mesh, [Shard(0)])

    def solved(place, kind, **options):
        a, b = place(scale), place(target)
        C = vip.sets.Box(0, place(upper - 1)) if kind == "box" else vip.sets.Ball(place(upper - 1), 0.5)
        return quietly(vip.solve, lambda x: a * x - b + 0.1 * x.sum() / x.numel(), C, place(0 * scale), **options)

    for kind in ("box", "ball"):
        for method in METHODS:
            options = {} if method == "auto" else {"method": method, "tol": 0, "max_iter": 5}
            whole, parts = (solved(place, kind, **options) for place in (torch.clone, sharded))
            yield {
                "case": f"{method} on a {kind}",
                "error": float((parts.x.full_tensor() - whole.x).norm()),
                "residuals": [parts.residual, whole.residual],
                "converged": parts.converged,
                "local": parts.x.to_local().numel(),
            }


if __name__ == "__main__":
    dist.init_process_group("gloo")
    json.dump(list(outcomes()), sys.stdout)
    dist.destroy_process_group()
    sys.stdout.flush()
    os._exit(0)  # the mesh keeps gloo's threads alive, and now and then they abort an ordinary exit
