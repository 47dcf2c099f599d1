"""What the searches before training find."""

import math

import pytest
import torch
from helpers import error, generator, quick_solve, variant
from kinds import stated

import hjb_lightning as hjb
from benchmarks import registry
from benchmarks.problems.writing import written
from hjb_lightning.problem.enrichments.jumps import ends_of_exits
from hjb_lightning.problem.inspection import examine, survey
from hjb_lightning.solvers.setup import features_for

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


def stopped(payoff, dim=4):
    terms = {"b": lambda x: -x, "sigma": 1.0, "discount": 0.5, "region": hjb.Ball(dim)}
    return written(hjb.Reals(dim), stop=payoff, **terms)


def first_input(problem, x):
    """V's first input beyond the states, at points x."""
    equation, scales = examine(problem)  # in float32, where differences are rough
    scales = survey(equation, scales)
    found = features_for(equation, scales, scales, True)(x)[:, x.shape[1] + 1 :]
    return found[:, 0] if found.shape[1] else None


@pytest.mark.parametrize(
    "number",
    [
        lambda x: x[:, 0] - 2 * x[:, 1] + x[:, 3],
        lambda x: (x.cumsum(-1) - 0.5).norm(dim=-1),
        lambda x: (x[:, :2] - x[:, 2:]).norm(dim=-1),
    ],
    ids=["index", "slanted distance", "distance between two points"],
)
def test_the_one_number_that_a_payoff_reads_becomes_an_input(number):
    x = torch.randn(20, 4, generator=generator(), dtype=torch.float64)
    found = first_input(stopped(lambda x: (number(x) / 3).sigmoid()), x)
    steps = found[number(x).argsort()].diff()
    assert (steps > 0).all() or (steps < 0).all()


@pytest.mark.parametrize(
    "payoff",
    [lambda x: x[:, 0] * x[:, 1], lambda x: x[:, 0] + x[:, 1] ** 2, lambda x: x.sin().sum(-1)],
    ids=["saddle", "trough", "sum"],
)
def test_other_payoffs_give_none(payoff):
    assert first_input(stopped(payoff), torch.zeros(1, 4, dtype=torch.float64)) is None


def test_an_input_for_corners_is_the_mean_time_to_leave_a_cube():
    equation, scales = examine(written(hjb.Box([-1] * 3, [1] * 3), sigma=1.0, f=1), torch.float64)
    scales, x = survey(equation, scales), hjb.Box([-1] * 3, [1] * 3).sample(50, generator())
    features = features_for(equation, scales, scales, True)
    odd = torch.arange(1, 120, 2, dtype=torch.float64)
    modes = (torch.pi / 2 * odd * x[:, :, None]).cos() * (-1) ** (odd // 2) / odd
    decays = odd[:, None, None] ** 2 + odd[:, None] ** 2 + odd**2
    series = torch.einsum("bi,bj,bk,ijk->b", *modes.unbind(1), 1 / decays)
    found = features.survival(features.scaled(x))[:, 0]
    assert error(found / found.mean(), series / series.mean()) < 1e-3


@pytest.mark.parametrize(
    "terms",
    [
        {"g": lambda x: x.square().sum(-1)},
        {"boundary": hjb.Reflect(lambda x: x[:, 0].abs() == 1)},
        {"sigma": [1.0, 1.0, 0.0]},
    ],
    ids=["g bends", "two faces reflect", "no noise across two"],
)
def test_corners_need_three_states_with_level_noisy_exits(terms):
    problem = written(hjb.Box([-1] * 3, [1] * 3), **{"sigma": 1.0, "f": 1} | terms)
    assert not len(surveyed(problem).survival)


def test_a_window_with_no_wall_in_view_has_no_ends_of_exits():
    equation, scales = examine(registry.find("faster_offshore").problem())
    assert not equation.space.has_walls
    assert not len(ends_of_exits(equation, scales.length))
