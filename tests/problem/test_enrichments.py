"""What the searches before training find."""

import math

import pytest
import torch
from helpers import generator, quick_solve, variant
from kinds import stated

import hjb_lightning as hjb
from hjb_lightning.problem.inspection import examine, survey

SQUARE = hjb.Box([-1, -1], [1, 1])


def surveyed(problem):
    return survey(*examine(problem, torch.float64))


def with_source(dim, width, **options):
    def cost(self, x, u):
        return 1 + 1e4 * torch.exp(-(x - 0.3).square().sum(-1) / 2 / width**2) + u.square().sum(-1)

    problem = variant(hjb.Ball(dim), hjb.Reals(dim), running_cost=cost)
    return type(problem)(problem.domain, problem.controls, 1.0, **options)


@pytest.mark.parametrize(("dim", "width"), [(1, 1e-4), (2, 2e-3), (3, 2e-2)])
def test_a_narrow_source_is_found(dim, width):
    (spot,) = surveyed(with_source(dim, width)).spots
    assert (spot[:-1] - 0.3).abs().max() < width / 2 and width / 2 < spot[-1] < 2 * width


def test_look_at_finds_what_no_scan_can():
    assert not len(surveyed(with_source(5, 1e-2)).spots)
    (spot,) = surveyed(with_source(5, 1e-2, look_at=[[0.302] * 5])).spots
    assert (spot[:-1] - 0.3).abs().max() < 2e-3
    with pytest.raises(ValueError, match="look_at must list points"):
        with_source(2, 1e-2, look_at=[[3.0, 0.0]])


def test_a_smooth_problem_has_none_of_them():
    scales = surveyed(variant(SQUARE, boundary_cost=lambda self, x: (30 * x[:, 0]).tanh()))
    assert len(scales.spots) == len(scales.cuts) == len(scales.control_cells) == 0


def test_only_corners_that_jut_into_the_domain_count():
    (spot,) = surveyed(variant(SQUARE - hjb.Box([0.5, 0.25], [2, 2]))).spots
    assert spot[:2].tolist() == [0.5, 0.25]


@pytest.mark.parametrize(
    ("domain", "cost", "feet"),
    [
        (SQUARE, lambda x: x[:, 1] == 1, [[-1, 1], [1, 1]]),
        (hjb.Ball(2), lambda x: x[:, 0] + (x[:, 1] > 0.6), [[-0.8, 0.6], [0.8, 0.6]]),
        (
            SQUARE - hjb.Ball(2, 0.3),
            lambda x: (x.norm(dim=-1) < 0.5) & (x[:, 1] > 0),
            [[-0.3, 0], [0.3, 0]],
        ),
    ],
    ids=["a face", "an arc", "half an obstacle"],
)
def test_a_cut_leads_out_from_each_jump_of_g(domain, cost, feet):
    cuts = surveyed(variant(domain, boundary_cost=lambda self, x: cost(x))).cuts
    assert torch.allclose(cuts[cuts[:, 0, 0].argsort(), 0], torch.tensor(feet).double(), atol=1e-5)
    along = cuts[:, 0].lerp(cuts[:, 1], torch.rand(50, 1, 1, generator=generator()).double())
    assert not domain.contains(along.flatten(0, 1)).any()


def point_source(dim, width, **arguments):
    """Of mass 1, at the center of a ball. With any extras, they change nothing at t = 0."""

    def cost(self, x):
        return (-x.square().sum(-1) / 2 / width**2).exp() / (2 * math.pi * width**2) ** (dim / 2)

    ends = {name: lambda self, x: 0 for name in ("boundary_cost", "terminal_cost")}
    return stated(hjb.Ball(dim), methods=ends | {"running_cost": cost}, **arguments)


EXTRAS = [
    ({"horizon": 8.0}, {"t": 0}),
    ({"parameters": {"q": (1, 2)}}, {"q": 1.5}),
    ({"regimes": [[-1, 1], [1, -1]]}, {"regime": 1}),
]


@pytest.mark.parametrize("arguments", [arguments for arguments, _ in EXTRAS])
def test_look_at_holds_beside_time_parameters_and_regimes(arguments):
    (spot,) = surveyed(point_source(4, 1e-2, look_at=[[2e-3] * 4], **arguments)).spots
    assert spot[:4].abs().max() < 1e-3 and 5e-3 < spot[-1] < 2e-2


@pytest.mark.filterwarnings("ignore:.* is ignored")
@pytest.mark.parametrize(("arguments", "at"), EXTRAS)
@pytest.mark.slow
def test_a_narrow_source_gives_greens_function(arguments, at):
    solution = quick_solve(point_source(1, 1e-3, look_at=[[0]], **arguments), effort="quick")
    assert solution.value([0.5], **at) == pytest.approx(0.5, rel=1e-2)


@pytest.mark.slow
def test_a_narrow_source_in_the_plane_with_a_horizon():
    solution = quick_solve(point_source(2, 3e-3, horizon=3.0), effort="quick")
    assert solution.value([0.5, 0], t=0) == pytest.approx(math.log(2) / math.pi, rel=1e-2)
