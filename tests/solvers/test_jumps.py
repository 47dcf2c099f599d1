"""Jumps: their laws, their walls, their paths, and problems with known answers."""

import math

import pytest
import torch
from helpers import error, generator, quick_solve
from kinds import HALF_LINE, stated
from torch import distributions as laws

import hjb_lightning as hjb
from benchmarks import registry
from benchmarks.entry import Truth
from hjb_lightning.networks.value import KnownValue
from hjb_lightning.problem.inspection import examine
from hjb_lightning.problem.terms.laws import Law
from hjb_lightning.solvers.residual import hjb_residual

POINTS = torch.rand(4000, 1, generator=generator(), dtype=torch.float64)
TWO_SIDED = laws.MixtureSameFamily(
    laws.Categorical(torch.tensor([0.3, 0.7])), laws.Normal(torch.tensor([-1.0, 1.0]), 0.3)
)
CORRELATED = laws.MultivariateNormal(torch.ones(2), torch.tensor([[1.0, 0.5], [0.5, 2.0]]))


def jumping(*jumps, domain=None, **arguments):
    """With no drift and no noise, at the cost x."""
    methods = {"diffusion": lambda self, x: 0} | arguments.pop("methods", {})
    return stated(domain or hjb.Box([0], [1]), jumps=list(jumps), methods=methods, **arguments)


def residual(problem, value, x):
    equation, _ = examine(problem, torch.float64)
    return hjb_residual(equation, KnownValue(value), x, 0 * x[:, :1])


@pytest.mark.parametrize(
    ("law", "function", "mean", "within"),
    [
        (laws.Normal(0.0, 1.0), torch.relu, (2 * math.pi) ** -0.5, 3e-4),
        (laws.Exponential(3.0), torch.exp, 1.5, 1e-4),
        (laws.Gamma(2.0, 4.0), torch.square, 0.375, 1e-3),
        (laws.Pareto(1.0, 2.5), torch.clone, 5 / 3, 1e-3),
        (laws.StudentT(4.0), torch.abs, 1.0, 2e-3),
        (TWO_SIDED, torch.clone, 0.4, 1e-2),
        (laws.Poisson(2.0), torch.square, 6.0, 3e-4),
        (laws.Poisson(400.0), torch.clone, 400.0, 1e-3),
        (laws.Bernoulli(torch.tensor(1e-7).double()), torch.clone, 1e-7, 1e-4),
        (laws.Categorical(torch.tensor([0.25, 0.75])), torch.clone, 0.75, 1e-6),
        (CORRELATED, lambda z: z.prod(-1), 1.5, 5e-3),
    ],
)
def test_the_rules_of_a_law_are_right_on_average(law, function, mean, within):
    nodes, chances = Law(law).at(POINTS, 0)
    assert (chances * function(nodes)).sum(-1).mean().item() == pytest.approx(mean, rel=within)


def test_a_law_leaves_the_global_random_numbers_alone():
    before = torch.get_rng_state()
    Law(laws.Gamma(2.0, 1.0)).at(POINTS, 0)
    assert torch.equal(before, torch.get_rng_state())


def test_two_draws_of_a_rule_are_independent():
    first, second = (Law(laws.Normal(0.0, 1.0)).at(POINTS, draw)[0][:, 12] for draw in (0, 1))
    assert torch.stack([first, second]).corrcoef()[0, 1].abs() < 0.05


def test_a_jump_through_an_exit_pays_where_it_lands():
    """For V = 0, the residual is x + 2 g(x + 1.5)."""
    jump, methods = hjb.Jump(2.0, lambda x: x + 1.5), {"boundary_cost": lambda self, x: x[:, 0]}
    found = residual(jumping(jump, methods=methods), lambda x: 0 * x.square()[:, 0], POINTS)
    assert torch.allclose(found, POINTS[:, 0] + 2 * (POINTS[:, 0] + 1.5))


def test_a_jump_through_a_reflecting_wall_is_pushed_back_at_its_cost():
    problem = jumping(hjb.Jump(1.0, lambda x: x - 1.5), boundary=hjb.Reflect(cost=3.0), discount=1)
    x, found = POINTS[:, 0], residual(problem, lambda x: x[:, 0] ** 2, POINTS)
    assert torch.allclose(found, x + 3 * (1.5 - x) - 2 * x**2)


def test_a_jump_through_a_confining_wall_does_not_happen():
    jump = hjb.Jump(1.0, lambda x: x + 0.5, cost=7.0)
    problem = jumping(jump, boundary=hjb.Confine(), discount=1)
    x, found = POINTS[:, 0], residual(problem, lambda x: 0 * x.square()[:, 0], POINTS)
    assert torch.allclose(found, x + 7 * (x < 0.5))


def test_a_cost_that_jumps_at_a_wall_is_integrated_closely():
    problem = registry.find("insurers_ruin").problem()
    found = residual(problem, lambda x: (-x[:, 0] / 3).exp() / 1.5, 3 * POINTS)
    assert found.square().mean().sqrt() < 1e-3  # the plain rules leave 1e-2


def test_a_parabola_is_read_exactly_beyond_the_window():
    jump, terms = hjb.Jump(1.0, lambda x: x + 40.5), {"discount": 1, "region": hjb.Box([0], [1])}
    problem = jumping(jump, domain=hjb.Reals(1), **terms)
    x, found = POINTS[:, 0], residual(problem, lambda x: x[:, 0] ** 2, POINTS)
    assert torch.allclose(found, x + (x + 40.5) ** 2 - 2 * x**2)


@pytest.mark.parametrize(
    ("jump", "words"),
    [
        (lambda: hjb.Jump(-1.0, [0.5]), r"jumps\[0\].rate is negative"),
        (lambda: hjb.Jump(lambda x: x[:, 0] - 0.5, [0.5]), r"jumps\[0\].rate is negative"),
        (lambda: hjb.Jump(1.0, lambda x, z: x * z), r"asks for z, and can have only x and u"),
        (lambda: hjb.Jump(1.0, lambda x, t: x), "Pass horizon=T"),
        (lambda: hjb.Jump(1.0, [0.5], size=0.3), "must be a law such as"),
        (lambda: hjb.Jump(1.0, lambda x, z: x * z, laws.Uniform(0, 1)), r"to returned shape"),
        (lambda: hjb.Jump(1.0, lambda x, z: z.log(), laws.Normal(0, 1)), r"NaN .* z = \[-"),
        (lambda: "often", "jumps must be an hjb.Jump"),
    ],
)
def test_a_faulty_jump_is_refused_by_name(jump, words):
    with pytest.raises((TypeError, ValueError), match=words):
        examine(jumping(jump(), discount=1.0, boundary=hjb.Reflect()))


def test_a_jump_out_of_the_domain_needs_a_boundary_cost():
    with pytest.raises(ValueError, match=r"jumps\[0\] leaves the domain from .* boundary_cost"):
        examine(jumping(hjb.Jump(1.0, lambda x: x + 1), domain=hjb.Box([0], [4]), discount=1.0))


@pytest.fixture(scope="module")
def queue():
    """Arrivals at the rate 1 and services at the rate 2, with room for five."""
    jumps = hjb.Jump(1.0, lambda x: x + 1, cost=0.5), hjb.Jump(2.0, lambda x: x - 1)
    problem = jumping(*jumps, domain=hjb.Box([0], [5]), boundary=hjb.Confine(), discount=0.5)
    lengths = torch.arange(6.0, dtype=torch.float64)
    rates = torch.ones(5).diag(1).double() + 2 * torch.ones(5).diag(-1)
    exact = torch.linalg.solve((0.5 + rates.sum(1)).diag() - rates, lengths + 0.5 * (lengths < 5))
    return quick_solve(problem, effort="quick"), lengths[:, None], exact


def test_a_state_of_whole_numbers_needs_no_dummy(queue, tmp_path):
    solution, x, exact = queue
    solution.save(tmp_path / "queue.hjb")
    assert error(hjb.load(tmp_path / "queue.hjb").value(x), exact) < 1e-4
    assert solution.check().verdict == "good"


def test_a_query_between_whole_numbers_warns(queue):
    with pytest.warns(UserWarning, match="outside the whole numbers"):
        assert queue[0].value([2.2]) == queue[0].value([2.0])


def test_paths_jump_by_whole_numbers_and_pay_for_it(queue):
    solution, _, exact = queue
    run = solution.simulate([5.0], paths=300, max_steps=2000)
    assert {*run.paths[0].flatten()} <= {0, 1, 2, 3, 4, 5}
    assert run.mean == pytest.approx(exact[5].item(), abs=3 * run.standard_error)
    assert run.standard_error < 0.12  # the jumps' own costs add 0.75


def test_the_long_run_law_of_whole_numbers_is_their_chances(queue):
    chances = 0.5 ** torch.arange(6.0, dtype=torch.float64)
    assert error(queue[0].density(queue[1]), chances / chances.sum()) < 2e-3


def test_a_jump_to_ruin_ends_a_path_and_pays_once():
    """A price defaults at the rate 0.5, and 0.4 is then recovered."""
    methods = {
        "diffusion": lambda self, x: 0.2 * x,
        "running_cost": lambda self, x: 0,
        "terminal_cost": lambda self, x: 1,
        "boundary_cost": lambda self, x: 0.4,
    }
    terms = {"horizon": 1.0, "region": [1.0], "jumps": hjb.Jump(0.5, [0.0]), "methods": methods}
    solution = quick_solve(stated(HALF_LINE, **terms), effort="quick")
    assert solution.value([1.0], t=0) == pytest.approx(0.4 + 0.6 * math.exp(-0.5), rel=1e-3)
    costs = solution.simulate([1.0], paths=400).costs
    assert {*costs.round(6)} == {0.4, 1.0}
    assert (costs == 1).mean() == pytest.approx(math.exp(-0.5), abs=0.07)
    assert solution.check().verdict == "good"


def test_a_control_of_where_a_jump_lands():
    """V = x² + 1 and u = x / 2 if a jump to x - u costs u², at the rate 1."""
    jump = hjb.Jump(1.0, lambda x, u: x - u, cost=lambda x, u: u[:, 0] ** 2)
    methods = {"drift": lambda self, x, u: 0, "running_cost": lambda self, x, u: 1.5 * x[:, 0] ** 2}
    terms = {"discount": 1.0, "region": hjb.Box([-1], [1]), "jumps": jump, "methods": methods}
    solution = quick_solve(stated(hjb.Reals(1), hjb.Reals(1), **terms), effort="quick")
    assert error(solution.value(POINTS), POINTS[:, 0] ** 2 + 1) < 1e-3
    assert error(solution.control(POINTS), POINTS / 2) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["merton_call", "market_making", "served_queue", "insurers_ruin"])
def test_a_problem_with_jumps_meets_its_target(name):
    entry = registry.find(name)
    solution = quick_solve(problem := entry.problem())
    assert entry.is_right(*entry.errors(solution, Truth(*entry.truth(problem))))
    assert solution.check().verdict == "good"


@pytest.mark.parametrize("surplus", [0.5, 1.0, 2.0, 3.0])
def test_the_rules_are_right_on_average_where_jumps_cross_an_exit(surplus):
    """A path meets dozens of claims, so a bias of 1e-4 in each would put V off by over 1e-3."""
    equation, _ = examine(registry.find("insurers_ruin").problem(), torch.float64)
    x, ruin = surplus + 1e-3 * POINTS, KnownValue(lambda x: (-x[:, 0] / 3).exp() / 1.5)
    assert hjb_residual(equation, ruin, x, 0 * x).mean().abs() < 8e-5
