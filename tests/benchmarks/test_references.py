"""The fixed entries' quoted and derived answers, each recomputed in another way."""

import math

import numpy as np
import pytest
import scipy.integrate
import torch
from helpers import generator

import hjb_lightning as hjb
from benchmarks import registry
from benchmarks.entry import Truth
from benchmarks.problems import horizons, nonlinear
from benchmarks.references.chains import on_a_line
from benchmarks.references.marching import march
from examples.closed_loop import costs_if_held, linearised


def truth_of(name):
    entry = registry.find(name)
    return Truth(*entry.truth(entry.problem()))


def test_marching_is_of_second_order():
    def error(count):
        x = np.linspace(0, math.pi, count + 1)
        found = march(x, 0.0, 2.0, 0.5, np.sin(x), 1.0, count)
        return abs(found - math.exp(-1.5) * np.sin(x)).max()

    assert math.log2(error(50) / error(100)) == pytest.approx(2, abs=0.1)


def on_dates(t, step):
    return abs(4 * t - round(4 * t)) < 2 * step


@pytest.mark.parametrize(
    ("name", "rate", "noise", "strike", "allowed"),
    [
        ("american_put", 0.03, 0.15, 100, lambda t, step: True),
        ("negative_rate", -0.012, 0.2, 40, lambda t, step: True),
        ("week_of_exercise", 0.08, 0.2, 100, lambda t, step: 0.48 - step / 2 < t < 0.5 + step / 2),
        ("bermudan_put", 0.05, 0.2, 100, on_dates),
    ],
)
def test_the_quoted_price_of_a_put(name, rate, noise, strike, allowed):
    x, steps = np.linspace(-1.5, 1.5, 3001), 4000
    payoff = strike * (1 - np.exp(x)).clip(0)

    def floor(t):
        return payoff if allowed(t, 1 / steps) else None

    found = march(x, rate - noise**2 / 2, noise**2, rate, payoff, 1.0, steps, floor=floor)
    truth = truth_of(name)
    prices = np.interp((truth.x[:, 0] / strike).log(), x, found)
    assert prices == pytest.approx(truth.value.numpy(), rel=5e-5)


def test_the_quoted_price_of_the_barrier():
    x = np.linspace(0, 120, 2401)
    payoff = (x - 100).clip(0)  # at the barrier too: one exercises just short of it
    found = march(x, 0.03 * x, 0.04 * x**2, 0.05, payoff, 1.0, 2000, floor=lambda t: payoff)
    assert found[2000] == pytest.approx(truth_of("american_barrier").value.item(), rel=5e-5)


def test_the_quoted_price_of_the_asian_call():
    """By Večeř's equation in one state, whose noise is σ(z - q(t)) for the shares q held."""
    z, steps = np.linspace(-3, 1.5, 901), 60_000
    value, gap = z.clip(0), z[1] - z[0]

    def held(t):
        return (1 - math.exp(-0.05 * (1 - t))) / 0.05

    for t in (np.arange(steps)[::-1] + 0.5) / steps:
        spread = np.minimum(0.125 * (z[1:-1] - held(t)) ** 2 / steps / gap**2, 0.5)
        value[1:-1] += spread * np.diff(value, 2)
    found = 2 * np.interp(held(0) - math.exp(-0.05), z, value)
    assert found == pytest.approx(truth_of("asian_call").value.item(), rel=2e-4)


@pytest.mark.parametrize("name", ["american_put", "heston_american", "heston_touching"])
def test_quantlib_nears_the_quoted_prices(name, monkeypatch):
    monkeypatch.setattr("benchmarks.races.quantlib.ENOUGH_SECONDS", 0.0)
    monkeypatch.setattr("benchmarks.races.quantlib.FIRST_SIZE", 300 if "put" in name else 60)
    (lap,) = registry.find(name).rival.race(None, truth_of(name), 0)
    assert lap.value < 3e-3


@pytest.mark.parametrize("name", ["mixture", "wells_4d"])
def test_cole_and_hopfs_value_by_sampling(name):
    """e^(-V) is the mean of e^(-g) over uncontrolled paths. For the mixture they are tilted."""
    problem, truth, random = registry.find(name).problem(), truth_of(name), generator()
    if name == "mixture":
        centers = 0.8 * horizons.MEANS
        x = centers.repeat(20_000, 1) + 0.2**0.5 * torch.randn(80_000, 10, generator=random)
        drawn = (-(x[:, None] - centers).square().sum(-1) / 0.4).logsumexp(-1) - math.log(
            4 * 0.2**5
        )
        weights = -x.square().sum(-1) / 2 - drawn - problem.terminal_cost(x)
        assert -weights.exp().mean().log() == pytest.approx(truth.value.item(), rel=1e-4)
        return
    x = torch.full((100_000, 1), -1.0)
    for _ in range(400):
        x += problem.drift(x, 0) / 400 + torch.randn(x.shape, generator=random) / 20
    found = -4 * (-problem.terminal_cost(x)).exp().mean().log()
    assert found == pytest.approx(truth.value.item(), rel=2e-2)


def test_the_headlands_value_falls_at_unit_speed():
    x, value, *_ = truth_of("headland")
    problem = nonlinear.headland()
    _, far, *_ = nonlinear.of_headland(problem, torch.tensor([[-2.0, 0.0], [0.0, 1.5]]).double())
    assert far.tolist() == pytest.approx([3**0.5 + math.pi / 6 + 2, 2])
    (slope,) = torch.autograd.grad(nonlinear.of_headland(problem, x.requires_grad_())[1].sum(), x)
    assert slope.norm(dim=-1).numpy() == pytest.approx(1) and value.min() >= 0


@pytest.mark.parametrize("name", ["plain_regulator", "growing_firm"])
def test_following_the_answer_costs_its_value(name):
    problem, truth = registry.find(name).problem(), truth_of(name)

    def flow(t, y):
        x = torch.tensor(y[None, :-1])
        u = truth.control[:1] if problem.discount else -nonlinear.gain_of(x) * x[:, 1:]
        paid = math.exp(-problem.discount * t) * problem.running_cost(x, u)
        return [*problem.drift(x, u)[0], paid.item()]

    end = 600 if problem.discount else 30
    path = scipy.integrate.solve_ivp(flow, (0, end), [*truth.x[0], 0], rtol=1e-8, atol=1e-10)
    assert path.y[-1, -1] == pytest.approx(truth.value[0].item(), rel=1e-5)


@pytest.mark.slow
def test_an_open_loop_path_is_cheaper_than_lqrs_where_the_nearest_branch_is_not():
    problem = nonlinear.Burgers()
    start = nonlinear.points_of(nonlinear.around_zero(*[2] * 10), nonlinear.STARTS)[8:9]
    by_lqr = costs_if_held(problem, linearised(problem)[1], start)
    assert 0.9 * by_lqr < problem.reference(start).value < by_lqr


@pytest.mark.slow
@pytest.mark.parametrize("kind", [nonlinear.Attitude, nonlinear.Burgers])
def test_an_open_loop_costate_is_the_values_slope(kind):
    problem = kind()
    start = 0.4 * torch.arange(1.0, problem.domain.dim + 1).double().sin()
    step = 0.01 * torch.arange(problem.domain.dim).double().cos()
    truth = problem.reference(torch.stack([start, start + step]))
    assert truth.value.diff().item() == pytest.approx(
        (truth.gradient.mean(0) @ step).item(), rel=1e-3
    )


def order_cost(x, z):
    return 1 + z[:, 0] / 2


@pytest.mark.parametrize(
    ("name", "grid", "terms"),
    [
        (
            "dividends",
            np.linspace(0, 2, 1025),
            {"b": 0.25, "sigma": 0.4, "discount": 0.05, "maximize": True, "exits": [0]}
            | {"interventions": hjb.Push([-1.0], 1.0)},
        ),
        (
            "refinancing",
            np.linspace(-0.2, 0.2, 4097),
            {"sigma": 0.0109, "f": lambda x: -250_000 * x[:, 0], "discount": 0.197}
            | {"interventions": hjb.Impulse(hjb.Box([0], [1]), [0.0], 4500.0)},
        ),
        (
            "reordering",
            np.linspace(-3, 5, 1025),
            {"b": -1.0, "sigma": 0.5, "f": lambda x: x[:, 0] ** 2, "discount": 0.2}
            | {"interventions": hjb.Impulse(hjb.Box([0], [9]), lambda x, z: x + z, order_cost)},
        ),
    ],
)
def test_the_chain_agrees_with_a_closed_form(name, grid, terms):
    x, value, *_ = (entry := registry.find(name)).truth(entry.problem())
    found = on_a_line(grid, torch.zeros(1, 1, dtype=torch.float64), terms)[0][0]
    assert np.interp(x[:, 0], grid, found) == pytest.approx(value.numpy(), rel=1e-4, abs=1e-4)


def test_marching_with_moves_gives_the_published_value_of_an_exchange_rate():
    truth = truth_of("exchange_rate")
    assert truth.value[truth.x.abs().argmin()] == pytest.approx(0.6132, abs=5e-5)
