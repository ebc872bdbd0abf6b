"""Muon (Jordan et al., 2024): momentum whose singular values are all brought near one.

torch's own takes only matrices, and works in bfloat16, which most processors emulate slowly.
"""

import torch
from torch import Tensor

_MOMENTUM = 0.92
_DECAY = 0.02
_QUINTIC = (3.4445, -4.775, 2.0315)  # Jordan's Newton-Schulz iteration
_ROUNDS = 5


def orthogonalised(matrix: Tensor) -> Tensor:
    a, b, c = _QUINTIC
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(_ROUNDS):
        gram = matrix @ matrix.T
        matrix = torch.addmm(matrix, torch.addmm(gram, gram, gram, beta=b, alpha=c), matrix, beta=a)
    return matrix


class Muon(torch.optim.Optimizer):
    def __init__(self, weights: list, lr: float) -> None:
        super().__init__(weights, {"lr": lr})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        for weight in group["params"]:
            momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight.grad))
            ahead = weight.grad.lerp(momentum.lerp_(weight.grad, 1 - _MOMENTUM), _MOMENTUM)
            weight.mul_(1 - _DECAY * group["lr"])
            weight.sub_(orthogonalised(ahead.flatten(1)).view(weight.shape), alpha=group["lr"])
