import pytest
from helpers import close

from torchvip import problems


@pytest.mark.parametrize(
    ("name", "squared_norm"),
    [("rosenbrock", 24.2), ("freudenstein-roth", 400.5), ("helical-valley", 2500), ("powell-singular", 215)],
)
def test_the_start_has_the_published_sum_of_squares_and_the_solution_none(name, squared_norm):
    p = problems.get(name)
    close(p.F(p.x0).square().sum(), squared_norm)
    close(p.F(p.solution), 0 * p.x0)
