import pytest
import torch
from helpers import generator, variant

import hjb_lightning as hjb
from hjb_lightning.problem.inspection import examine
from hjb_lightning.problem.reach import reachable


def reaches(problem, boundary):
    equation, scales = examine(problem, torch.float64)
    return reachable(equation, scales, torch.zeros_like, boundary).tolist()


@pytest.mark.parametrize(
    ("drift", "diffusion", "ends"),
    [
        (lambda x: 5 + 0 * x, lambda x: 0.3, [True, True]),
        (lambda x: 1 + 0 * x, lambda x: 0.0, [False, True]),
        (lambda x: 0.6 - x, lambda x: x.sqrt(), [False, True]),
        (lambda x: 0.4 - x, lambda x: x.sqrt(), [True, True]),
        (lambda x: -0.1 * x, lambda x: 0.3 * x, [False, True]),
    ],
    ids=["noise", "no noise", "Feller holds", "Feller fails", "geometric"],
)
def test_which_ends_of_an_interval_a_path_can_reach(drift, diffusion, ends):
    problem = variant(
        hjb.Box([0], [1]),
        hjb.Reals(1),
        drift=lambda self, x, u: drift(x),
        diffusion=lambda self, x, u: diffusion(x),
    )
    assert reaches(problem, torch.tensor([[0.0], [1.0]], dtype=torch.float64)) == ends


def test_a_wind_reaches_the_lee_side_of_the_domain_and_the_weather_side_of_an_obstacle():
    problem = variant(
        hjb.Ellipsoid([3, 2]) - hjb.Ball(2),
        drift=lambda self, x, u: x.new_tensor([1.0, 0.0]).expand_as(x),
        diffusion=lambda self, x, u: 0.0,
    )
    x = problem.domain.sample_boundary(200, generator())
    x = x[x[:, 0].abs() > 0.1]
    assert reaches(problem, x) == ((x[:, 0] > 0) == (x.norm(dim=-1) > 1.5)).tolist()
