"""Problems in open space whose paths run in to a point of rest."""

import numpy as np
import onnxruntime
import pretend
import pytest
import scipy.linalg
import torch
from helpers import at_step, error, generator, interrupt, quick_solve, same_weights
from torch.func import functional_call, jacrev

import hjb_lightning as hjb
from benchmarks import registry
from benchmarks.entry import Truth
from benchmarks.problems import nonlinear
from benchmarks.problems.nonlinear import around_zero, plain_regulator
from benchmarks.problems.writing import written
from examples.cart_pole import CartPole
from examples.closed_loop import costs_if_held, linearised
from hjb_lightning import parts
from hjb_lightning.problem.inspection import examine
from hjb_lightning.problem.rest import point_of_rest, riccati
from hjb_lightning.solvers.pilot import framed

A = torch.tensor([[0.5, 1, 0], [0, 0, 1], [-1, 0.3, 0.2]], dtype=torch.float64)
B = torch.tensor([[0.0], [0.5], [1]], dtype=torch.float64)
X = around_zero(1, 1, 1).sample(200, generator())
SHORT = {"effort": "quick", "iterations": 4}


def plant(a=A, center=0.0, **terms):
    def cost(x, u):
        return (x - center).square().sum(-1) + u[:, 0] ** 2

    def drift(x, u):
        return (x - center) @ a.T.to(x) + u @ B.T.to(x)

    region = hjb.Box([center - 1] * 3, [center + 1] * 3)
    return written(hjb.Reals(3), hjb.Reals(1), **{"b": drift, "f": cost, "region": region} | terms)


def form_of(a=A, discount=0.0):
    shifted = a - discount / 2 * torch.eye(3)
    return torch.tensor(scipy.linalg.solve_continuous_are(shifted, B, np.eye(3), 1))


def bent(**terms):
    return plant(b=lambda x, u: x.sin() @ A.T.to(x) + u @ B.T.to(x), **terms)


def over_a_horizon():
    return bent(horizon=12.0, terminal=lambda x: x.square().sum(-1))


def test_the_riccati_equation_against_scipy():
    torch.testing.assert_close(riccati(A, B @ B.T, torch.eye(3).double()), form_of())


def test_a_point_of_rest_away_from_the_origin():
    rest = point_of_rest(*examine(plant(center=40.0, discount=0.3), torch.float64))
    assert rest.x == pytest.approx([40.0] * 3)
    assert error(rest.form, form_of(discount=0.3)) < 1e-6


@pytest.mark.parametrize("timed", [False, True])
def test_a_deep_networks_derivatives_against_autodiff(timed):
    network = parts.Deep([5, 4]).build_value(3, timed)
    network.start_as(A + A.T, B[:, 0], generator())
    torch.manual_seed(0)
    for weight in network.parameters():
        weight.data += 0.3 * torch.randn_like(weight)
    inputs, weights = torch.randn(6, 2, 4 + timed).double(), torch.randn(6, 2).double()
    flat, ways = inputs.flatten(0, 1), torch.randn(12, 2, 3 + timed).double()
    ways[:, :, 3:] = 0

    def rows(named):
        return (functional_call(network, named, flat).view(6, 2) * weights).sum(-1)

    by_weights = jacrev(rows)(dict(network.named_parameters())).values()
    expected = torch.cat([part.flatten(1) for part in by_weights], dim=1)
    torch.testing.assert_close(network.jacobian(inputs, weights), expected.float())

    def one(point):
        return network(point[None])[0, 0]

    sweep, second = network.sweep(flat), torch.vmap(jacrev(jacrev(one)))(flat)[:, :-1, :-1]
    torch.testing.assert_close(sweep.gradient[:, :-1], torch.vmap(jacrev(one))(flat)[:, :-1])
    torch.testing.assert_close(
        network.curvatures(sweep, ways, ways), (ways @ second * ways).sum(-1)
    )


@pytest.mark.parametrize(("discount", "noise"), [(0.0, 0.0), (0.2, 0.05)])
def test_a_linear_plant_is_exact(discount, noise):
    solution = quick_solve(plant(discount=discount, sigma=noise), effort="quick")
    form = form_of(discount=discount)
    level = noise**2 * form.trace() / discount if discount else 0
    assert error(solution.value(X), (X @ form * X).sum(-1) + level) < 1e-4
    assert error(solution.control(X), -X @ form @ B) < 1e-4


def test_a_stiff_plants_paths_take_long_steps_and_cost_v():
    stiff = A - torch.diag(torch.tensor([1e4, 0, 0]))
    solution, start = quick_solve(plant(stiff), effort="quick"), X.new_tensor([0.0, 0.8, -0.3])
    paths = solution.simulate(start, paths=1)
    assert paths.costs[0] == pytest.approx(float(start @ form_of(stiff) @ start), rel=0.05)


def test_a_nonlinear_regulator_with_a_closed_form():
    entry = registry.find("plain_regulator")
    solution = quick_solve(problem := entry.problem())
    assert entry.is_right(*entry.errors(solution, Truth(*entry.truth(problem))))
    assert solution.check().ok


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The point .* lies outside the region")
@pytest.mark.parametrize(
    ("make", "region", "share"),
    [
        (CartPole, CartPole.REGION, 1),
        (nonlinear.quadrotor, nonlinear.TILTED, 0.95),
        (nonlinear.stalling_aircraft, nonlinear.STALLING, 0.98),
    ],
)
def test_a_plant_is_held_wherever_lqr_holds_it_and_at_less_cost(make, region, share):
    solution, starts = quick_solve(problem := make()), region.sample(100, generator())
    policies = solution.control, linearised(problem)[1]
    learned, by_lqr = (costs_if_held(problem, policy, starts) for policy in policies)
    assert (held := by_lqr.isfinite()).sum() > 80
    assert learned[held].sum() < share * by_lqr[held].sum()


def test_with_a_horizon_the_rest_stays_the_best_place():
    solution = quick_solve(over_a_horizon(), **SHORT)
    times = torch.linspace(0, 12, 25).double()
    slopes = solution.gradient(torch.zeros(25, 3).double(), t=times)
    assert slopes.norm(dim=-1).max() < 0.02 * solution.gradient(X, t=12.0).norm(dim=-1).mean()


def noisy(a=A):
    return plant(a, sigma=1.0, discount=0.2)


def test_an_unstable_plant_in_a_window_begins_with_lqr():
    _, scales = framed(noisy(), None)
    assert not len(scales.rest)
    assert error(scales.first_law[:3], -form_of(discount=0.2) @ B) < 1e-3
    assert not len(framed(noisy(A - 2 * torch.eye(3)), None)[1].first_law)


@pytest.mark.parametrize(("growth", "on_paths"), [(0.0, False), (1.0, True)])
def test_two_states_are_a_regulator_only_if_unstable(growth, on_paths):
    terms = {"b": lambda x, u: growth * x + u, "f": lambda x, u: (x**2 + u**2).sum(-1)}
    terms |= {"sigma": 0.05, "discount": 0.2, "region": around_zero(1, 1)}
    _, scales = framed(written(hjb.Reals(2), hjb.Reals(2), **terms), None)
    assert bool(len(scales.rest)) == on_paths


def test_a_run_that_began_with_lqr_resumes_with_it():
    whole, settings = quick_solve(noisy(), **SHORT), SHORT | {"default_root_dir": "runs"}
    with pytest.raises(KeyboardInterrupt):
        quick_solve(noisy(), callbacks=[at_step(1, interrupt)], **settings)
    resumed = quick_solve(noisy(), ckpt_path="last", **settings)
    assert same_weights(*(one.snapshot.networks.state_dict() for one in (whole, resumed)))


@pytest.mark.slow
def test_a_noisy_pendulum_held_upright():
    def drift(x, u):
        return torch.stack([x[:, 1], 9.81 * x[:, 0].sin() - 0.1 * x[:, 1] + u[:, 0]], -1)

    def cost(x, u):
        return x[:, 0] ** 2 + 0.1 * x[:, 1] ** 2 + 0.1 * u[:, 0] ** 2

    terms = {"b": drift, "sigma": [0, 0.5], "f": cost, "discount": 0.2}
    problem = written(hjb.Reals(2), hjb.Reals(1), region=around_zero(1, 2), **terms)
    solution, form = quick_solve(problem), linearised(problem)[0]
    assert solution.check().ok
    # The paths stay where the sine is nearly straight.
    assert solution.value([0.0, 0.0]) == pytest.approx(0.5**2 * form[1, 1] / 0.2, rel=0.01)


def test_the_check_finds_a_level_that_is_off():
    solution = quick_solve(plant(), effort="quick")
    network = solution.snapshot.networks.value.network
    network.rates[-1], network.level.data[0] = 1, 0.1  # without a discount, no level is read
    assert not solution.check().ok


def test_a_far_well_is_no_regulator():
    def cost(x, u):
        well = (x - x.new_tensor([10, 0, 0])).square().sum(-1) - 10
        return x.square().sum(-1).minimum(well) + u.square().sum(-1)

    terms = {"b": lambda x, u: u, "sigma": 0.05, "discount": 0.05, "region": around_zero(1, 1, 1)}
    _, scales = framed(written(hjb.Reals(3), hjb.Reals(3), f=cost, **terms), None)
    assert not len(scales.rest) and scales.reach[-1, 0] > 10


@pytest.mark.parametrize(
    "terms",
    [
        {"sigma": 0.1},
        {"f": lambda x, u: 1 + x.square().sum(-1) + u[:, 0] ** 2},
        {"b": lambda x, u: x + u * x.new_tensor([1, 0, 0])},
    ],
    ids=["noise", "a cost at rest", "no control holds it"],
)
def test_a_cost_that_never_ends_is_refused(terms):
    with pytest.raises(ValueError, match="Give a discount above 0"):
        quick_solve(plant(**terms))


@pytest.mark.parametrize(
    ("make", "settings", "message"),
    [
        (plant, {"method": "gradient"}, "only the point of rest"),
        (plant, {"critic": parts.Critic(network=parts.Wide())}, "only the point of rest"),
        (plant, {"critic": parts.Critic(network=parts.Deep([9999] * 3))}, "GB"),
        (hjb.benchmarks.LQR, {"critic": parts.Critic(network=parts.Deep())}, "None was found"),
    ],
)
def test_parts_that_do_not_fit_are_refused(make, settings, message):
    with pytest.raises(ValueError, match=message):
        quick_solve(make(), **settings)


def test_the_cost_of_ones_own_policy():
    gain = 2 * B.T @ form_of()
    loop, paid = A - B @ gain, torch.eye(3) + gain.T @ gain
    form = torch.tensor(scipy.linalg.solve_continuous_lyapunov(loop.T, -paid))
    solution = quick_solve(plant(), policy=lambda x: -x @ gain.T.to(x), effort="quick")
    assert error(solution.value(X), (X @ form * X).sum(-1)) < 1e-3


def test_a_warm_start_takes_a_changed_plant():
    first = quick_solve(plant(), effort="quick")
    second = quick_solve(plant(1.2 * A), start_from=first, effort="quick")
    assert error(second.value(X), (X @ form_of(1.2 * A) * X).sum(-1)) < 2e-3


@pytest.mark.parametrize("make", [plain_regulator, over_a_horizon])
def test_a_resumed_run_gives_the_same(make):
    whole, settings = quick_solve(make(), **SHORT), SHORT | {"default_root_dir": "runs"}
    assert isinstance(whole.snapshot.networks.blueprint.critic, parts.Deep)
    with pytest.raises(KeyboardInterrupt):
        quick_solve(make(), callbacks=[at_step(2, interrupt)], **settings)
    resumed = quick_solve(make(), ckpt_path="last", **settings)
    assert same_weights(*(one.snapshot.networks.state_dict() for one in (whole, resumed)))


@pytest.mark.parametrize("make", [plain_regulator, over_a_horizon])
def test_a_device_gives_the_same(make):
    settings = SHORT | {"iterations": 2}  # each of the first ones magnifies the rounding
    here = quick_solve(make(), **settings)
    with pretend.accelerator() as (_, on_device):
        there = quick_solve(make(), **settings, **on_device)
    x, at = X[:, : make().domain.dim], {"t": 0.0} if make is over_a_horizon else {}
    assert error(there.value(x, **at), here.value(x, **at)) < 1e-3


@pytest.mark.slow
def test_a_file_and_both_graphs_give_the_same():
    solution = quick_solve(over_a_horizon(), **SHORT)
    solution.save("held.hjb")
    loaded, table = hjb.load("held.hjb"), np.column_stack([X, np.full(len(X), 11.0)])
    loaded.export("held.onnx")
    loaded.export("held.pt2")
    graph = onnxruntime.InferenceSession("held.onnx").run(None, {"x": table})
    program = torch.export.load("held.pt2").module()(torch.tensor(table))
    for number, name in enumerate(("value", "control", "gradient")):
        expected = getattr(solution, name)(X, t=11.0)
        for found in getattr(loaded, name)(X, t=11.0), graph[number], program[number]:
            np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-8)
