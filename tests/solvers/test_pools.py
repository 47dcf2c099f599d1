"""Horizons in many states: payoffs of several pieces, and units that turn."""

import math

import numpy as np
import pretend
import pytest
import torch
from graphs import assert_a_file_and_both_graphs_agree
from helpers import at_step, error, generator, interrupt, quick_solve, same_weights

import hjb_lightning as hjb
from benchmarks import registry
from benchmarks.entry import Truth
from benchmarks.problems.writing import written
from hjb_lightning.networks.pool import Pool
from hjb_lightning.problem.inspection import examine
from hjb_lightning.solvers.recipe import marches
from hjb_lightning.solvers.settings import Critic
from hjb_lightning.solvers.setup import for_sweeps
from hjb_lightning.solvers.sweeps.pieces import find_pieces
from hjb_lightning.solvers.sweeps.tuning import TUNING

GOALS = torch.tensor([[1.0, 0.5, 0, -0.5], [-1, 0, 1, 0], [0, -1, -0.5, 0.5]])


def test_a_pools_derivatives():
    pool, random = Pool(6, 3).double(), generator()
    z, slopes, offsets, ways = (
        torch.randn(shape, generator=random).double() for shape in ((50, 3), (6, 3), 6, (50, 2, 3))
    )
    pool.spread_over(4 * slopes, offsets, z)

    def at_one(point):
        return pool(point[None])[0]

    hessians = torch.vmap(torch.func.hessian(at_one))(z)
    torch.testing.assert_close(pool.gradient(z), torch.vmap(torch.func.jacrev(at_one))(z))
    torch.testing.assert_close(pool.curvatures(z, None), hessians.diagonal(0, 2, 3).mT)
    along = torch.einsum("bmi,bkij,bmj->bmk", ways, hessians, ways)
    torch.testing.assert_close(pool.curvatures(z, ways), along)


def paying(payoff, dim=4):
    return written(hjb.Reals(dim), sigma=0.5, terminal=payoff, horizon=1.0, region=hjb.Ball(dim))


def found_for(payoff, dim=4):
    """For points x, the best of the pieces that were found. It is None if none were."""
    with torch.no_grad():
        equation, scales = examine(paying(payoff, dim), torch.float64)
    pieces = find_pieces(equation, scales)
    x = equation.space.sample_core(500, generator())
    scores = (x - scales.center) / scales.length @ pieces[:, :-1].T + pieces[:, -1]
    return x[:, :dim], scores.logsumexp(-1) if len(pieces) else None


def distances(x):
    return (x[:, None] - GOALS.to(x)).square().sum(-1)


@pytest.mark.parametrize(
    ("payoff", "best"),
    [
        (lambda x: x.amax(-1).tanh(), lambda x: x.amax(-1)),
        (lambda x: x.amin(-1).exp(), lambda x: -x.amin(-1)),
        (lambda x: distances(x).amin(-1), lambda x: x.square().sum(-1) - distances(x).amin(-1)),
    ],
    ids=["a function of the largest", "of the least", "the nearest of three goals"],
)
def test_the_pieces_of_a_payoff_are_found(payoff, best):
    """Up to a linear term, which the basis holds anyway."""
    x, found = found_for(payoff)
    known = torch.cat([found[:, None], x, torch.ones_like(x[:, :1])], dim=1)
    wanted = best(x)[:, None]
    assert (known @ torch.linalg.lstsq(known, wanted).solution - wanted).std() < 0.05 * wanted.std()


@pytest.mark.parametrize(
    "payoff",
    [
        lambda x: 0 * x[:, 0],
        lambda x: x.sum(-1) ** 2,
        lambda x: (5 * x).sin().sum(-1),
        lambda x: x[:, 0].relu(),
        lambda x: (1 - x.mean(-1).exp()).relu(),
    ],
    ids=["constant", "quadratic", "waves", "of one state", "of one direction"],
)
def test_other_payoffs_have_none(payoff):
    assert found_for(payoff)[1] is None


def test_a_payoff_that_is_a_network_is_left_as_it_was():
    layer = torch.nn.Linear(4, 3).double()
    layer.weight.data, layer.bias.data = 2 * GOALS.double(), torch.zeros(3).double()
    assert found_for(lambda x: layer(x).amax(-1))[1] is not None
    assert layer.weight.grad is None


def test_a_torus_gets_no_pool():
    torus, bump = hjb.Box([-3] * 3, [3] * 3, periodic=[0, 1, 2]), hjb.Event(0.5, cost=1.0)
    terms = {"terminal": lambda x: (math.pi * x / 3).cos().amax(-1), "events": bump}
    equation, scales = examine(written(torus, sigma=0.5, horizon=1.0, **terms), torch.float64)
    assert not len(find_pieces(equation, scales))


@pytest.mark.slow
def test_products_of_states_in_the_running_cost_count_beside_a_pool():
    """They add their own value, which is known, to that of the payoff."""

    def value(cost):
        terms = {"terminal": lambda x: x.amax(-1), "f": cost, "region": hjb.Ball(14)}
        problem = written(hjb.Reals(14), sigma=0.5, horizon=1.0, **terms)
        return quick_solve(problem, effort="quick").value(x, t=0)

    def products(x):
        return (x[:, 1:] * x[:, :-1]).sum(-1)

    x = hjb.Ball(14).sample(200, generator())
    assert error(value(products) - value(lambda x: 0 * x[:, 0]), products(x)) < 0.1


@torch.no_grad()
def test_only_a_payoff_of_pieces_is_swept_in_forty_states():
    def is_swept(payoff):
        equation, scales = examine(paying(payoff, 40), torch.float64)
        return marches(equation, Critic(), len(for_sweeps(equation, scales, Critic()).pieces) > 0)

    assert is_swept(lambda x: x.amax(-1))
    assert not is_swept(lambda x: x.square().sum(-1).log1p())


@pytest.mark.slow
def test_the_largest_of_three_normals():
    """Its mean is 3 / (2√π) standard deviations."""
    solution = quick_solve(paying(lambda x: x.amax(-1), 3))
    assert solution.value([0.0] * 3, t=0) == pytest.approx(0.75 / math.sqrt(math.pi), rel=1e-3)


def test_units_that_turn_find_the_directions_of_a_payoff(monkeypatch):
    ways = torch.randn(4, 8, generator=generator()).double()
    x = hjb.Ball(8).sample(500, generator(1))

    def payoff(x):
        return (x @ ways.T.to(x)).tanh().sum(-1)

    def miss():
        critic = hjb.parts.Critic(paths=2048, network=hjb.parts.Timed([60]))
        return error(quick_solve(paying(payoff, 8), critic=critic).value(x, t=1), payoff(x))

    turned = miss()
    monkeypatch.setattr(TUNING, "polish", 0)
    assert turned < miss() / 3


def test_twins_among_the_pieces_are_merged():
    with torch.no_grad():
        equation, scales = examine(paying(lambda x: distances(x).amin(-1)), torch.float64)
    assert len(find_pieces(equation, scales)) == len(GOALS)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mixture", "wells_10d", "bermudan_5d", "best_of_12"])
def test_known_answers(name):
    entry = registry.find(name)
    solution = quick_solve(problem := entry.problem())
    assert entry.is_right(*entry.errors(solution, Truth(*entry.truth(problem))))
    if name == "best_of_12":  # and the check sees a payoff that is 1% off
        assert solution.check().ok
        other = entry.problem()
        other.terminal_cost = lambda x: 1.01 * problem.terminal_cost(x)
        assert not solution.check(other).ok


def steered():
    terms = {"b": lambda x, u: u, "f": lambda x, u: u.square().sum(-1), "sigma": 0.5}
    terms |= {"terminal": lambda x: x.amax(-1), "horizon": 0.3, "region": hjb.Ball(3)}
    return written(hjb.Reals(3), hjb.Reals(3), **terms)


SMALL = {
    "effort": "quick",
    "precision": "64-true",
    "critic": hjb.parts.Critic(paths=1024, network=hjb.parts.Timed([40])),
}
POINTS = np.array([[0.2, 0.9, 0.0], [0.7, -0.1, 0.3], [-0.5, 0.5, 0.5]])
EXTRAS = {"t": np.array([0.0, 0.1, 0.17])}


@pytest.fixture(scope="module")
def solved():
    solution = quick_solve(steered(), **SMALL)
    assert solution.snapshot.networks.value.features.pool
    return solution


@pytest.mark.slow
def test_a_file_and_both_graphs_give_the_same(solved):
    assert_a_file_and_both_graphs_agree(solved, POINTS, EXTRAS, ("value", "control", "gradient"))


@pytest.mark.slow
def test_a_resumed_run_a_warm_start_and_a_device_give_the_same(solved):
    first, settings = solved, SMALL | {"default_root_dir": "runs"}
    with pytest.raises(KeyboardInterrupt):
        quick_solve(steered(), callbacks=[at_step(1, interrupt)], **settings)
    resumed = quick_solve(steered(), ckpt_path="last", **settings)
    assert same_weights(*(one.snapshot.networks.state_dict() for one in (first, resumed)))
    with pretend.accelerator() as (_, on_device):
        there = quick_solve(steered(), **SMALL, **on_device)
    for other in there, quick_solve(steered(), start_from=first, **SMALL):
        np.testing.assert_allclose(
            other.value(POINTS, **EXTRAS), first.value(POINTS, **EXTRAS), atol=2e-2
        )
