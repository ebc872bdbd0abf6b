"""Each cone's smoothed projection, against its own projection and against differences."""

import numpy as np
import pytest
import torch
from helpers import close, randn

from torchvip._conic._cones import Interval, PositiveSemidefinite, Projected, SecondOrder, Shrinkage

BOUNDS = torch.tensor([[0, 0], [0, np.inf], [-1, 0.5], [-np.inf, np.inf]], dtype=torch.float64).T[:, None, :, None]
CONES = {
    "interval": Interval(*BOUNDS),
    "shrinkage": Shrinkage(torch.tensor([0, 0.1, 1, 3], dtype=torch.float64)[None, :, None]),
    "ray": SecondOrder(1),
    "second-order": SecondOrder(4),
    "semidefinite": PositiveSemidefinite(9, 9),
}
every_cone = pytest.mark.parametrize("name", CONES)
STEP = torch.full((5, 4, 1), 0.7, dtype=torch.float64)


@every_cone
def test_without_smoothing_it_is_the_projection(name):
    cone, v = CONES[name], randn(5, 4, CONES[name].size)
    found = cone.smoothed(v, 0 * STEP, STEP)
    close(found.point, cone.project(v, STEP), 1e-14)
    close(found.point + found.normal, v, 1e-14)


@every_cone
@pytest.mark.parametrize("t", [0.0, 0.3])
def test_the_slopes_match_differences(name, t, h=1e-6):
    cone, t = CONES[name], t + 0 * STEP
    v, u = randn(2, 5, 4, cone.size)
    found = cone.smoothed(v, t, STEP)
    change = (cone.smoothed(v + h * u, t, STEP).point - cone.smoothed(v - h * u, t, STEP).point) / (2 * h)
    close(found.slope().times(u), change, 1e-7)
    close((found.slope_times or found.slope().times)(u), change, 1e-7)
    close(found.drift, (cone.smoothed(v, t + h, STEP).point - cone.smoothed(v, t - h, STEP).point) / (2 * h), 1e-7)


def test_a_smoothed_point_and_its_normal_lie_on_the_central_path():
    t = 0.3 + 0 * STEP
    s, normal, *_ = CONES["second-order"].smoothed(randn(5, 4, 4), t, STEP)
    close((s * normal).sum(-1), -0.09 * torch.ones(5, 4))
    close(s[..., :1] * normal[..., 1:] + normal[..., :1] * s[..., 1:], torch.zeros(5, 4, 3))
    A = randn(5, 4, 3, 3)
    S, N = (part.view(5, 4, 3, 3) for part in CONES["semidefinite"].smoothed((A + A.mT).flatten(2), t, STEP)[:2])
    close(S @ N, -0.09 * torch.eye(3).expand(5, 4, 3, 3))


@pytest.mark.parametrize("project", [torch.relu, lambda v: torch.from_numpy(v.numpy().clip(0))])
def test_a_projection_gets_its_slope_from_autograd_or_from_differences(project):
    v, u = randn(2, 5, 1, 6)
    found = Projected(6, 6, lambda v, _: project(v), v, is_set=True).smoothed(v, 0 * STEP[:, :1], STEP[:, :1])
    close(found.slope().times(u), u * (v > 0), 1e-6)
