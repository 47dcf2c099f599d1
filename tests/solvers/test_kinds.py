"""The right values of problems beyond exits, one of each kind, and the check's verdict on them."""

import math

import kinds
import more_references as references
import numpy as np
import pytest
import torch
from basket import Basket
from execution import Execution
from growth import Growth
from helpers import error, generator, paper_scheme, paths_of, quick_solve
from household import Household
from lightning.pytorch.callbacks import LambdaCallback

import hjb_lightning as hjb
from benchmarks.problems.endless import Investor, Queues, Regulator
from benchmarks.problems.staged import UncertainVolatility
from hjb_lightning import parts
from hjb_lightning.problem.inspection import examine
from hjb_lightning.simulate import closed_loop
from hjb_lightning.simulate.reflection import reflected
from hjb_lightning.simulate.wall_rules import Move


@pytest.mark.parametrize(
    ("make", "extras"),
    [
        (kinds.pushed, {}),
        (kinds.annulus, {}),
        (kinds.oblique, {}),
        (kinds.ring, {}),
        (kinds.ruin, {}),
        (kinds.heat, {"t": 0.3, "noise": 0.6}),
        (kinds.repair, {"regime": 1}),
        (kinds.abandon, {}),
        (kinds.gears, {}),
        (kinds.speed_limit, {}),
    ],
    ids=lambda item: getattr(item, "__name__", ""),
)
def test_closed_forms_and_the_cost_of_their_paths(make, extras):
    problem, value = make()
    solution = quick_solve(problem, effort="quick")
    x = (hjb.Box([0], [3]) if make is kinds.ruin else problem.domain).sample(200, generator())
    assert error(solution.value(x, **extras), value(x, **extras)) < 1e-3
    costs = solution.simulate(x[0], paths=300, max_steps=200, **extras).costs
    margin = 4 * costs.std() / 300**0.5 + 5e-3 * value(x, **extras).abs().mean().item()
    assert costs.mean() == pytest.approx(value(x[:1], **extras).item(), abs=margin)


@pytest.mark.parametrize(
    ("problem", "reference"),
    [
        (Regulator(3), Regulator.reference),
        (Investor(4.0), Investor.reference),
        (Growth(), references.growth),
        (Household(), references.household),
        (Execution(), references.riccati_in_time),
    ],
    ids=lambda item: getattr(item, "__name__", ""),
)
@pytest.mark.slow
def test_references(problem, reference):
    solution, (x, value, control, extras) = (
        quick_solve(
            problem, **{"iterations": 55} if isinstance(problem, Execution) else {"effort": "quick"}
        ),
        reference(problem),
    )
    assert error(solution.value(x, **extras), value) < 2e-3
    assert error(solution.control(x, **extras), control) < 1e-2


@pytest.mark.slow
def test_a_queue_in_the_long_run_and_a_wrong_average():
    solution = quick_solve(Queues(1, "smooth"), effort="quick")
    assert solution.average_cost == pytest.approx(0.8017553, rel=1e-4)
    assert solution.value([0.0]) == pytest.approx(0, abs=1e-9) and solution.check().ok
    z = solution.stationary(count=500)
    assert (2 * z + (solution.control(z) - 1) ** 2).mean() == pytest.approx(0.8017553, rel=0.15)
    solution.snapshot.networks.value.network.average *= 1.05
    report = solution.check()
    assert not report.ok and report.average_error == pytest.approx(0.05, rel=0.1)


def test_the_check_sees_a_wrong_cost_of_pushing():
    solution = quick_solve(kinds.pushed()[0], effort="quick")
    free = kinds.stated(discount=1.0, boundary=hjb.Reflect(), methods=vars(type(kinds.pushed()[0])))
    assert solution.check().ok and solution.check(free).value_cause == "push"
    assert not solution.check(free).ok


@pytest.mark.slow
def test_a_puts_bounds_hold_its_price(monkeypatch):
    solution = quick_solve(Basket(1), effort="quick", iterations=30)
    assert solution.value([100.0], t=0) == pytest.approx(6.0904, rel=5e-3)
    assert solution.stops([[75.0], [100.0], [120.0]], t=0.2).tolist() == [True, False, False]
    low, high = solution.check().bounds
    assert 5.95 < low < 6.0904 < high < 6.25
    monkeypatch.setattr(closed_loop, "USUAL_ENTRIES", 0.2)  # as in 100 dimensions
    thrifty = solution.check().bounds
    assert thrifty != (low, high) and 5.95 < thrifty[0] < 6.0904 < thrifty[1] < 6.25


@pytest.mark.slow
def test_a_large_unstable_regulator_heads_straight_for_the_stable_root():
    problem = Regulator(30, draw=1)
    x, _, control, _ = problem.reference()
    assert error(quick_solve(problem, iterations=12, seed=33).control(x), control) < 1e-2


def test_an_infinite_cost_is_called_that():
    problem = kinds.stated(kinds.HALF_LINE, discount=0.1, region=[1.0], methods=GROWING)
    with pytest.raises(ValueError, match="infinite"):
        quick_solve(problem)


GROWING = {"drift": lambda self, x: 0.2 * x, "diffusion": lambda self, x: 0.1 * x}


def test_any_angle_is_as_good_as_its_remainder():
    solution, x = quick_solve(kinds.ring()[0], iterations=3), np.array([[0.3], [2.0]])
    np.testing.assert_allclose(solution.gradient(x - 7 * math.pi), solution.gradient(x), rtol=1e-9)


@pytest.mark.slow
def test_the_papers_critic_learns_the_cost_of_pushing():
    (problem, value), x = kinds.pushed(), kinds.LINE.sample(100, generator())
    critic = parts.Critic(
        128,
        8,
        loss=parts.VRLSTD(boundary_weight=0.0),
        network=parts.Gated([16]),
    )
    assert error(quick_solve(problem, critic=critic, iterations=150).value(x), value(x)) < 3e-2


def test_v_can_be_differentiated_by_a_parameter():
    noise = torch.tensor(0.7, requires_grad=True)
    quick_solve(kinds.heat()[0], iterations=20).value([0.5], t=0.25, noise=noise).backward()
    assert noise.grad == pytest.approx(2 * 0.7 * 0.75, rel=1e-2)


def test_the_cost_of_ones_own_policy_is_stored_with_it():
    problem, _ = kinds.speed_limit()
    quick_solve(problem, effort="quick", policy=lambda x: 0.5 + x).save("own.hjb")
    loaded = hjb.load("own.hjb")
    assert loaded.value([0.0]) == pytest.approx(math.log(3), rel=1e-4)
    assert loaded.control([0.25]) == pytest.approx([0.75]) and loaded.check(problem).ok


@pytest.mark.slow
def test_a_warm_start_is_near_at_once():
    def run(problem, **settings):
        losses = []
        watch = LambdaCallback(
            on_train_batch_end=lambda _, module, out, *rest: losses.append(out["td"])
        )
        return quick_solve(problem, effort="quick", callbacks=[watch], **settings), losses

    first, cold = run(Household())
    first.save("first.hjb")
    second, warm = run(changed := Household(0.032), start_from="first.hjb")
    x, value, _, extras = references.household(changed)
    assert error(second.value(x, **extras), value) < 2e-4 < error(first.value(x, **extras), value)
    assert len(warm) < 0.7 * len(cold)
    with pytest.raises(ValueError, match="start_from does not fit"):
        quick_solve(Growth(), start_from=first)


@pytest.mark.slow
def test_samples_of_the_long_run_wait_for_a_slow_state():
    slow = {"drift": lambda self, x: -0.2 * x, "diffusion": lambda self, x: 0}
    problem = kinds.stated(
        discount=0.1, boundary=hjb.Confine(), regimes=[[-2, 2], [1, -1]], methods=slow
    )
    state, regime = quick_solve(problem, iterations=1).stationary().T
    assert state.mean() < 0.01 and regime.mean() == pytest.approx(2 / 3, abs=0.05)


@pytest.mark.slow
def test_a_policy_does_not_learn_to_run_off_the_window():
    solution = quick_solve(
        Queues(1, "slow"), seed=12
    )  # a seed whose first policy idles at the edge
    assert solution.average_cost == pytest.approx(1.5, rel=1e-4)


@pytest.mark.slow
def test_noise_that_switches_with_the_curvature():
    solution = quick_solve(UncertainVolatility(), effort="quick", iterations=30)
    assert solution.value([100.0], t=0) == pytest.approx(11.2046, rel=1e-2)
    assert solution.control([[90.0], [112.0]], t=0.5)[:, 0] == pytest.approx([0.2, 0.1], abs=0.01)


@pytest.mark.filterwarnings("ignore:Mine.stopping_cost is ignored")
@pytest.mark.parametrize("stopping", [False, True])
@pytest.mark.slow
def test_the_check_sees_a_jump_in_the_last_moments(stopping):
    methods = {
        "running_cost": lambda self, x: 0,
        "terminal_cost": lambda self, x: 1,
        "stopping_cost": lambda self, x: 3,
    }
    problem = kinds.stated(
        hjb.Reals(1), horizon=5.0, stopping=stopping, region=[0], methods=methods
    )
    critic = parts.Critic(network=parts.Wide(spares=8))  # whose units read t
    solution = quick_solve(problem, iterations=10, critic=critic)
    value = solution.snapshot.networks.value
    # One more unit lifts V by a tenth, but for the last ten-thousandth of the time.
    early, late = value.features(torch.tensor([[0, 5 - 1e-3], [0, 5.0]], dtype=torch.float64))
    unit, network = torch.zeros_like(early), value.network
    unit[2] = 20 / (early[1] - late[1]) * -(early[1] + late[1]) / 2
    unit[1] = 20 / (early[1] - late[1])
    network.fixed_output[network.standing] = 0.1 / value.scale
    network.place(unit[None], torch.ones(1))
    assert solution.value([0.0], t=[0, 5]) == pytest.approx([1.1, 1], abs=2e-3)
    assert solution.check().value_error == pytest.approx(0.1, rel=0.2)


def test_a_step_that_grazes_a_corner_is_turned_by_each_wall_in_turn():
    # In the corner itself, this gives the direction of the second axis's wall.
    walls = hjb.Reflect(direction=lambda x: torch.eye(2).to(x)[(x[:, 1] <= x[:, 0]).long()])
    quadrant = hjb.Box([0, 0], [math.inf] * 2)
    problem = kinds.stated(quadrant, discount=1, boundary=walls, region=[1, 1])
    equation, scales = examine(problem, torch.float64)
    x, end = torch.tensor([[[0.1, 0.1]], [[-0.3, -1e-5]]], dtype=torch.float64)
    move, _ = reflected(equation, scales, x, Move(end, *torch.ones(2, 1), torch.tensor([False])))
    assert torch.allclose(move.end, end.abs(), atol=1e-7)


def test_oblique_pushes_in_many_dimensions_balance_the_drift():
    # In a line of queues, server i idles for the share of time that its work lacks.
    routing = torch.eye(10) - 0.5 * torch.eye(11)[1:, :-1]
    walls = hjb.Reflect(direction=lambda x: routing[x.argmin(-1)].to(x))
    methods = {"drift": lambda self, x: -torch.ones(10) @ routing}
    orthant = hjb.Box([0] * 10, [math.inf] * 10)
    problem = kinds.stated(orthant, discount=1, boundary=walls, region=[0] * 10, methods=methods)
    starts, scheme = torch.full((200, 10), 0.5).double(), paper_scheme(200, 10.0)
    _, paths = paths_of(problem, lambda x: x[:, :1], scheme, starts)
    pushes = paths.pushes
    assert ((pushes.x == 0).sum(-1) == 1).all() and (paths.end >= 0).all()
    free = paths.shock.sum(0) + (paths.drift * paths.duration[:, None]).sum(0)
    pushed = (pushes.amount[:, None] * pushes.direction).sum(0)
    assert torch.allclose(starts.sum(0) + free + pushed, paths.end.sum(0))
    idling = pushes.amount.new_zeros(10).index_add(0, pushes.x.argmin(-1), pushes.amount) / 2000
    assert idling.numpy() == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_bounds_hold_the_mean_over_the_region_whatever_its_starts():
    problem, value = kinds.abandon()
    solution = quick_solve(problem, effort="quick")
    region = solution.snapshot.region or problem.domain
    mean = value(torch.linspace(*torch.cat(region.bounds()), 100_001).double()[:, None]).mean()
    for seed in 0, 1:
        low, high = solution.check(seed=seed).bounds
        assert low < mean < high < low + 0.02 * abs(mean)
