import pytest
import torch
from helpers import close, tensor

import torchvip as vip
from torchvip import sets
from torchvip.operators import Nash


def cournot(unit_costs):
    return Nash([lambda q, i=i: q[..., i] * (unit_costs[..., i] - 10 + q.sum(-1)) for i in range(3)], [1, 1, 1])


def test_a_batch_of_cournot_markets_has_the_closed_form_and_its_derivative():
    costs = tensor([[1, 2, 3], [2, 2, 2]]).requires_grad_()
    x = vip.solve(cournot(costs), sets.Orthant(), torch.zeros(2, 3).double(), batched=True).x
    close(x.detach(), [[3, 2, 1], [2, 2, 2]])
    close(torch.autograd.grad(x[0, 0], costs)[0], [[-0.75, 0.25, 0.25], [0, 0, 0]])


def test_players_who_share_a_constraint_share_its_multiplier():
    result = vip.solve(cournot(tensor([1, 2, 3])), sets.Orthant() & sets.HalfSpace([1, 1, 1], 4.5), tensor([0, 0, 0]))
    close(result.x, [2.5, 1.5, 0.5])
    close(result.multipliers.ub, [2])


def test_it_works_under_inference_mode():
    with torch.inference_mode():
        close(vip.solve(cournot(tensor([1, 2, 3])), sets.Orthant(), tensor([0, 0, 0])).x, [3, 2, 1])


@pytest.mark.parametrize(
    ("costs", "sizes", "error", "message"),
    [
        (torch.sum, [2], TypeError, "list of functions"),
        ([torch.sum], [1, 1], ValueError, "1 costs but 2 sizes"),
        ([torch.sum] * 2, [2, 1], ValueError, "add up to 3"),
        ([torch.sum, torch.square], [1, 1], ValueError, r"costs\[1\] must return one number"),
        ([torch.sum, lambda x: 1.0], [1, 1], TypeError, r"costs\[1\] must return a tensor"),
    ],
)
def test_bad_arguments_are_refused(costs, sizes, error, message):
    with pytest.raises(error, match=message):
        vip.solve(Nash(costs, sizes), sets.Orthant(), torch.zeros(2))
