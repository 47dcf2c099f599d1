"""Problems with a horizon, by sweeps: their steps in time, their dates and their Greeks."""

import math

import numpy as np
import pretend
import pytest
import torch
from graphs import assert_a_file_and_both_graphs_agree
from helpers import at_step, error, interrupt, quick_solve, same_weights

import hjb_lightning as hjb
from benchmarks import registry
from benchmarks.entry import Truth
from benchmarks.problems import options
from benchmarks.problems.writing import INTERVAL, LINE, column, written
from hjb_lightning.solvers.sweeps.steps import Node, Steps

X = column(-1, 1, 9)


def test_a_steps_error_falls_with_the_power_of_its_order():
    """For ∂ₜV = V, from exact nodes that are unevenly spaced. The estimate follows the error."""

    def errors(order, h):
        times = (h * torch.tensor([1.0, 2.2, 3.0, 4.1, 5.0, 6.3]).double()).tolist()
        exact = [torch.tensor([math.exp(t)], dtype=torch.float64) for t in times]
        steps = Steps([Node(t, 1, v, v) for t, v in zip(times, exact, strict=True)], h, order)
        length, past = steps.formula(0.0)
        found = past / (1 + length)
        return (found - 1).abs().item(), steps.error(Node(0, 1, found, found), order, torch.norm)

    for order in range(1, 6):
        (coarse, _), (fine, estimate) = errors(order, 0.04), errors(order, 0.02)
        assert math.log2(coarse / fine) == pytest.approx(order + 1, abs=0.25)
        assert 0.9 < estimate / fine < 1.6


def noise_and_a_square(**arguments):
    """Without more, V = x² + (2 - t) / 4."""
    terms = {"sigma": 0.5, "terminal": lambda x: x[:, 0] ** 2, "horizon": 2.0, "region": INTERVAL}
    return written(LINE, **terms | arguments)


def test_the_nodes_grow_far_more_slowly_than_the_horizon_once_v_is_steady():
    def nodes(horizon):
        terms = {"b": lambda x: -x, "f": lambda x: x[:, 0] ** 2, "discount": 1.0}
        solution = quick_solve(noise_and_a_square(horizon=horizon, **terms), effort="quick")
        assert error(solution.value(X, t=0), X[:, 0] ** 2 / 3 + 1 / 12) < 1e-4
        return len(solution.snapshot.networks.value.network.times)

    assert nodes(100.0) < 1.5 * nodes(10.0)


@pytest.fixture(scope="module")
def eventful():
    events = [
        hjb.Event([0, 1], to=lambda x: x / 2, cost=lambda x, t: t * x[:, 0]),
        hjb.Event(1, to=lambda x: x + 0.2),
        hjb.Event(2, cost=3.0),
    ]
    return quick_solve(noise_and_a_square(events=events), effort="quick")


def of_eventful(x, t):
    if t > 1:
        return x**2 + (2 - t) / 4 + 3
    x = x / 2 if t == 0 else x
    return x + (x / 2 + 0.2) ** 2 + 3.25 + (1 - t) / 16


@pytest.mark.parametrize("t", [0, 1e-4, 0.4, 1, 1.0001, 1.7, 2])
def test_events_happen_in_order_and_a_query_is_just_before_them(eventful, t):
    assert error(eventful.value(X, t=t), of_eventful(X[:, 0], t)) < 1e-5


def test_paths_and_the_check_meet_the_events(eventful):
    costs = eventful.simulate([0.5], t=0, paths=2000).costs
    assert costs.mean() == pytest.approx(of_eventful(0.5, 0), abs=4 * costs.std() / 2000**0.5)
    assert eventful.check().ok
    assert not eventful.check(noise_and_a_square(events=hjb.Event(2, cost=3.0))).ok


def test_an_events_cost_is_a_reward_to_one_who_maximises():
    coupons = hjb.Event([0.5, 1, 1.5, 2], cost=1.0)
    bond = noise_and_a_square(events=coupons, maximize=True, discount=0.1, terminal=10)
    price = 10 * math.exp(-0.2) + sum(math.exp(-0.05 * k) for k in range(1, 5))
    assert quick_solve(bond, effort="quick").value([0.0], t=0) == pytest.approx(price, rel=1e-4)


def test_one_stops_on_the_dates_only():
    terms = {"terminal": lambda x: x[:, 0], "stop": 0, "stopping": [0, 1]}
    solution = quick_solve(noise_and_a_square(**terms), effort="quick")
    ratio = X[:, 0] / (0.5 * 0.5**0.5)
    bell = (-(ratio**2) / 2).exp() / math.sqrt(2 * math.pi)
    before = X[:, 0] * torch.special.ndtr(-ratio) - 0.5 * 0.5**0.5 * bell
    assert error(solution.value(X, t=0.5), before) < 1e-3
    assert error(solution.value(X, t=1.01), X[:, 0]) < 1e-4
    stops = [solution.stops([[-0.5], [0.5]], t=t).tolist() for t in (0, 0.99, 1, 1.01, 2)]
    assert stops == [[False, False]] * 2 + [[False, True]] + [[False, False]] * 2
    run = solution.simulate([0.0], t=0.5, paths=200)
    assert run.exit_times[run.stopped] == pytest.approx(1, abs=1e-5)
    assert run.stopped.mean() == pytest.approx(0.5, abs=0.15)


def test_a_calls_greeks_at_any_time():
    solution, x = quick_solve(options.european_call()), column(90, 110, 3)
    assert solution.hessian(x, t=0).flatten().numpy() == pytest.approx(
        [0.026971755, 0.025609261, 0.015975259], rel=3e-3
    )
    for t in 0, 0.37, 0.8:
        root = 0.15 * (1 - t) ** 0.5
        upper = ((x[:, 0] / 100).log() + 0.03 * (1 - t)) / root + root / 2
        bell = (-(upper**2) / 2).exp() / math.sqrt(2 * math.pi)
        interest = 3 * math.exp(-0.03 * (1 - t)) * torch.special.ndtr(upper - root)
        theta = -x[:, 0] * bell * root / (2 - 2 * t) - interest
        assert error(solution.derivative("t", x, t=t), theta) < 3e-3
        assert error(solution.gradient(x, t=t)[:, 0], torch.special.ndtr(upper)) < 3e-4
    with pytest.raises(ValueError, match="only by t"):
        solution.derivative("price", x, t=0)


@pytest.mark.parametrize(
    "name",
    [
        "weekly_regimes",
        "stirred",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("schooling", "batch_reactor")),
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("shifts", "seasons", "week_of_exercise", "minutes_of_exercise")
        ),
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("american_barrier", "wells_4d")),
    ],
)
def test_known_answers(name):
    entry = registry.find(name)
    solution = quick_solve(problem := entry.problem())
    assert entry.is_right(*entry.errors(solution, Truth(*entry.truth(problem))))


def test_a_lattice_gets_a_unit_for_each_state_and_the_check_names_one():
    entry = registry.find("limit_orders")
    solution = quick_solve(problem := entry.problem())
    assert max(entry.errors(solution, Truth(*entry.truth(problem)))) < 1e-4
    assert solution.check().value_point[0] in range(11)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [11, 15])
def test_a_control_of_the_noise_beside_kinks(seed):
    solution = quick_solve(registry.find("uncertain_volatility").problem(), seed=seed)
    assert solution.value([100.0], t=0) == pytest.approx(11.2046, rel=1e-3)


def steered_with_dates():
    """It takes two sweeps, and needs units, a contact set and the actor's correction."""
    terms = {
        "b": lambda x, u, regime: u * (1 + regime[:, None]) - x.sin(),
        "sigma": 0.5,
        "f": lambda x, u: u.square().sum(-1),
        "terminal": lambda x: x.square().sum(-1),
        "stop": lambda x: 0.7 + 0.2 * x[:, 0],
        "events": hjb.Event(0.1, to=lambda x: 0.9 * x, cost=0.1),
    }
    plane, region = hjb.Reals(2), hjb.Box([-1, -1], [1, 1])
    return written(plane, plane, horizon=0.2, region=region, regimes=[[-1, 1], [2, -2]], **terms)


SMALL = {
    "effort": "quick",
    "precision": "64-true",
    "critic": hjb.parts.Critic(paths=256, network=hjb.parts.Timed([24])),
}
POINTS = np.array([[0.2, 0.9], [0.7, -0.1], [-1.0, 1.0]])
EXTRAS = {"t": np.array([0.0, 0.1, 0.17]), "regime": np.array([1, 0, 1])}


@pytest.fixture(scope="module")
def steered():
    return quick_solve(steered_with_dates(), **SMALL)


@pytest.mark.slow
def test_a_file_and_both_graphs_give_the_same(steered):
    assert_a_file_and_both_graphs_agree(
        steered, POINTS, EXTRAS, ("value", "control", "gradient", "stops")
    )


@pytest.mark.slow
def test_a_resumed_run_and_a_device_give_the_same(steered):
    settings = SMALL | {"default_root_dir": "runs"}
    with pytest.raises(KeyboardInterrupt):
        quick_solve(steered_with_dates(), callbacks=[at_step(1, interrupt)], **settings)
    resumed = quick_solve(steered_with_dates(), ckpt_path="last", **settings)
    assert same_weights(*(one.snapshot.networks.state_dict() for one in (steered, resumed)))
    with pretend.accelerator() as (_, on_device):
        there = quick_solve(steered_with_dates(), **SMALL, **on_device)
    np.testing.assert_allclose(
        there.value(POINTS, **EXTRAS), steered.value(POINTS, **EXTRAS), rtol=1e-3
    )


def test_dates_are_refused_where_they_would_be_ignored():
    problem = noise_and_a_square(events=hjb.Event(1, cost=1))
    with pytest.raises(ValueError, match="events needs the default"):
        quick_solve(problem, method="gradient")
    with pytest.raises(ValueError, match="network Timed"):
        quick_solve(problem, critic=hjb.parts.Critic(network=hjb.parts.Wide()))


@pytest.mark.parametrize(
    ("events", "remedy"), [((), "Choose Wide"), (hjb.Event(1, cost=1), "Raise the effort")]
)
def test_a_sweep_that_diverges_names_a_remedy_that_the_problem_allows(events, remedy):
    problem = noise_and_a_square(discount=-60.0, events=events)
    with pytest.raises(FloatingPointError, match=f"steps in time are unstable.* {remedy}"):
        quick_solve(problem, **SMALL)
