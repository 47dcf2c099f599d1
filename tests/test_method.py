import numpy as np
import pytest
import torch
from helpers import Bowl, generator

import hjb_lightning as hjb
from hjb_lightning import parts
from hjb_lightning.benchmarks import LQR, Eikonal, Ridges, VariableDiffusionLQR
from hjb_lightning.equation import Equation
from hjb_lightning.inspection import examine
from hjb_lightning.method.critic import exit_mismatch, hjb_residual
from hjb_lightning.method.rollout import rollout
from hjb_lightning.method.scheme import Scheme
from hjb_lightning.method.value import KnownValue, Value
from hjb_lightning.module import ActorCritic


class Wander(hjb.Problem):
    """Brownian motion in the unit disc, whose mean exit time is (1 - |x|²) / 2."""

    def __init__(self, domain=None, noise=None):
        super().__init__(domain or hjb.Ball(2), hjb.Reals(1))
        self.noise = noise

    def drift(self, x, u):
        return 0 * x

    def diffusion(self, x, u):
        return 1.0 if self.noise is None else self.noise.expand(len(x), -1, -1)

    def running_cost(self, x, u):
        return 1 + u[:, 0] ** 2

    def boundary_cost(self, x):
        return 0 * x[:, 0]


def paths_of(problem, policy, scheme, starts=None):
    equation, scales = examine(problem, torch.float64)
    starts = problem.domain.sample(scheme.paths, generator()) if starts is None else starts
    draw = scheme.draw_from(starts, scales.noise_dim, generator(1)).to(torch.float64, "cpu")
    return equation, rollout(equation, scales, policy, scheme, draw)


def paper_scheme(steps, horizon, paths=2000, rule=parts.NaiveStep, exit_rule=None):
    return Scheme(
        paths,
        steps,
        parts.Uniform(),
        rule(horizon),
        exit_rule or parts.LastInside(),
        parts.Normal(),
    )


def order(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


def prepared(problem, **settings):
    module = ActorCritic(problem, **settings)
    module.prepare(0, torch.float64)
    torch.manual_seed(0)
    for weight in module.parameters():
        weight.data += 0.1 * torch.randn_like(weight)
    return module


def test_the_adaptive_step_follows_the_papers_formula():
    equation, scales = examine(LQR(5), torch.float64)
    basic, width = 0.2 / 50, (2 * 3 * 5 * 0.2 / 50) ** 0.5
    distances = torch.tensor([0.9, 1.001 * width, 0.5 * width, 0.1, 1e-4], dtype=torch.float64)
    x = (1 - distances)[:, None] * torch.eye(5)[0]
    steps = parts.AdaptiveStep(0.2)(equation, scales, x, None, None, 50)
    assert steps.tolist() == pytest.approx([basic, basic, basic / 4, 0.01 / 30, basic / 1e4])


def test_vr_lstd_loses_its_variance_with_the_step_and_lstd_does_not():
    problem, counts = LQR(5), [10, 40, 160]
    value, spreads = KnownValue(problem.exact_value), {parts.VRLSTD: [], parts.LSTD: []}
    for count in counts:
        equation, paths = paths_of(problem, problem.exact_control, paper_scheme(count, 0.02))
        for loss, found in spreads.items():
            found.append(
                loss().errors(equation, value, value.gradient, paths).square().mean().sqrt().item()
            )
    assert order(1 / np.array(counts), spreads[parts.VRLSTD]) == pytest.approx(0.5, abs=0.07)
    assert order(1 / np.array(counts), spreads[parts.LSTD]) == pytest.approx(0.0, abs=0.07)


@pytest.mark.parametrize("size", [0.01, 1.0])
def test_the_ito_error_vanishes_for_the_exact_solution_at_any_step(size):
    problem = Ridges(4)
    equation, paths = paths_of(
        problem, problem.exact_control, Scheme(200, 5, step_rule=parts.ScaledStep(size))
    )
    for shift in (0.0, 1.0):
        value = KnownValue(lambda x, shift=shift: problem.exact_value(x) + shift)
        residual = hjb_residual(equation, value, paths.x, paths.u, paths.drift, paths.diffusion)
        errors = parts.ItoTD().errors(
            equation, paths, residual, exit_mismatch(equation, value, paths)
        )
        if shift:  # a path that exits sees the whole of a constant error
            assert errors[:200][paths.exited].numpy() == pytest.approx(-1, abs=0.02)
        else:
            assert errors.abs().max() < 1e-10


@pytest.mark.parametrize(
    ("exit_rule", "shift"),
    [
        (parts.LastInside(), 0.58),
        (parts.SegmentCrossing(), 0.58),
        (parts.RootCrossing(), 0.58),
        (parts.FairWalk(), 0.0),
    ],
)
@pytest.mark.parametrize("step", [0.01, 0.0025])
def test_exit_rules_against_the_mean_exit_time(exit_rule, shift, step):
    """Looking only at whole steps moves the boundary out by 0.58 √Δt, which adds as much time."""
    scheme = paper_scheme(round(6 / step), 6.0, 10_000, exit_rule=exit_rule)
    _, paths = paths_of(Wander(), lambda x: x[:, :1], scheme, torch.zeros(10_000, 2))
    times = paths.end_time
    noise = 3 * times.std().item() / len(times) ** 0.5
    assert paths.exited.all() and noise + step < 0.58 * step**0.5 / 2
    assert times.mean().item() == pytest.approx(0.5 + shift * step**0.5, abs=noise + step)
    if not isinstance(exit_rule, parts.LastInside):
        assert (paths.end.norm(dim=-1) - 1).abs().max() < 1e-5


def test_the_crossing_rules_solve_their_equations():
    x, push, kick = torch.tensor([[[0.5]], [[1.0]], [[0.5]]], dtype=torch.float64)
    line = parts.SegmentCrossing()(hjb.Ball(1), x, push, kick, x[:, 0])
    root = parts.RootCrossing()(hjb.Ball(1), x, push, kick, x[:, 0])
    assert line.time_share.item() == pytest.approx(1 / 3)
    assert (root.time_share.item(), root.noise_share.item()) == pytest.approx((0.25, 0.5), abs=1e-5)


@pytest.mark.parametrize("rule", [parts.NaiveStep, parts.AdaptiveStep])
def test_the_actors_gradient_matches_finite_differences(rule):
    actor = parts.Actor(loss=parts.PathGradient(), network=parts.Gated([8, 8]))
    module, scheme = (
        prepared(VariableDiffusionLQR(3), actor=actor),
        paper_scheme(10, 0.05, 64, rule),
    )
    draw = scheme.draw(module.problem.domain, 3, generator()).to(torch.float64, "cpu")
    policy = module.networks.control

    def loss():
        return module.actor.loss(
            module.equation, module.scales, module.networks.value, policy, scheme, draw
        )

    for weight, gradient in zip(
        policy.parameters(), torch.autograd.grad(loss(), list(policy.parameters())), strict=True
    ):
        direction = torch.randn_like(weight)
        weight.data += 1e-7 * direction
        above = loss().item()
        weight.data -= 2e-7 * direction
        slope = (above - loss().item()) / 2e-7
        weight.data += 1e-7 * direction
        assert slope == pytest.approx((gradient * direction).sum().item(), rel=1e-4)


@pytest.mark.parametrize("widths", [[8], [8, 6], [8, 6, 4]])
@pytest.mark.parametrize("matrix", [False, True])
@pytest.mark.parametrize(
    "domain",
    [
        hjb.Ellipsoid([1, 2, 3]),
        hjb.Box([0, 0, 0], [1, 2, 9]) - hjb.Ball(3, 0.5),
        hjb.Box([0] * 9, [1] * 9),
    ],
    ids=["one wall", "seven", "none"],
)
def test_closed_form_derivatives_match_autodiff(domain, matrix, widths):
    value = prepared(
        Wander(domain), critic=parts.Critic(network=parts.Gated(widths))
    ).networks.value
    x = domain.sample(20, generator())
    diffusion = torch.randn(*x.shape, *[2] * matrix, dtype=torch.float64)
    expected = Value.derivatives(value, x, diffusion)
    for closed, automatic in zip(value.derivatives(x, diffusion), expected, strict=True):
        assert torch.allclose(closed, automatic)
    assert torch.allclose(value.gradient(x), expected.gradient)


def test_the_papers_network_and_head():
    learner = {"network": parts.Residual([7, 6])}
    module = prepared(
        Eikonal(3),
        normalize=False,
        critic=parts.Critic(loss=parts.VRLSTD(), **learner),
        actor=parts.Actor(loss=parts.PathGradient(), head=parts.UnitBall(), **learner),
    )
    x = h = module.problem.domain.sample(20, generator())
    network = module.networks.control.network
    for layer, (weight, bias) in enumerate(zip(network.weights, network.biases, strict=True)):
        h = (h + h.relu() if layer else h) @ weight.T + bias
    expected = h[:, 1:] / (1e-15 + h[:, :1].relu() + h[:, 1:].norm(dim=-1, keepdim=True))
    assert torch.allclose(module.networks.control(x), expected)
    value = module.networks.value
    assert torch.allclose(value.gradient(x), Value.gradient(value, x))


def test_the_penalty_head_charges_for_leaving_the_ball():
    module = prepared(
        Eikonal(3),
        normalize=False,
        actor=parts.Actor(loss=parts.PathGradient(), head=parts.Penalty(2.0)),
    )
    policy, x = module.networks.control, module.problem.domain.sample(50, generator())
    expected = 2 * (policy(x).norm(dim=-1) - 1).relu().mean()
    assert expected > 0 and torch.isclose(policy.head.penalty(policy, x), expected)


def test_adams_rates_drop_at_the_milestones():
    rates = [parts.Adam().rate_at(iteration, 40000) for iteration in (0, 19999, 20000, 30000)]
    assert rates == [1e-3, 1e-3, 1e-4, 1e-5]


@pytest.mark.parametrize(
    "exit_rule",
    [parts.FairWalk(), parts.LastInside(), parts.SegmentCrossing(), parts.RootCrossing()],
)
@pytest.mark.parametrize(
    "problem", [Bowl(), Wander(hjb.Ellipsoid([1, 2]) - hjb.Ball(2, 0.2), torch.ones(2, 3))]
)
def test_a_rollout_never_reads_a_value_back_from_an_accelerator(problem, exit_rule):
    """The meta device holds no data, so any synchronisation, or any tensor left behind, raises."""
    module = prepared(problem).to("meta")
    equation, scales = (
        Equation(problem, torch.float64, "meta"),
        module.scales.to(torch.float64, "meta"),
    )
    scheme = Scheme(16, 3, exit_rule=exit_rule)
    draw = scheme.draw(problem.domain, scales.noise_dim, generator()).to(torch.float64, "meta")
    paths = rollout(equation, scales, module.networks.control, scheme, draw)
    residual = hjb_residual(
        equation, module.networks.value, paths.x, paths.u, paths.drift, paths.diffusion
    )
    errors = parts.ItoTD().errors(equation, paths, residual, paths.end_time)
    actor = parts.HamiltonianDescent()(
        equation, scales, module.networks.value, module.networks.control, scheme, draw
    )
    assert errors.is_meta and errors.shape == (48,) and actor.is_meta


def test_idling_stopped_paths_equals_dropping_them(monkeypatch):
    problem, scheme = LQR(3), Scheme(100, 6)
    equation, dropped = paths_of(problem, problem.exact_control, scheme)
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    _, idled = paths_of(problem, problem.exact_control, scheme)
    assert len(dropped.x) == idled.running.sum() < len(idled.x)
    assert torch.allclose(dropped.end, idled.end) and torch.equal(dropped.exited, idled.exited)
    assert torch.allclose(dropped.running_cost(equation), idled.running_cost(equation))


def test_rounding_never_puts_a_path_outside_a_ball():
    class Grazing(parts.Uniform):
        def sample(self, domain, count, generator):
            return domain.sample_boundary(count, generator) * (
                1 - torch.logspace(-9, -3, count).double()[:, None]
            )

    problem, scheme = Wander(), Scheme(20_000, 20, Grazing(), parts.ScaledStep(1e-11))
    equation, scales = examine(problem, torch.float32)
    draw = scheme.draw(problem.domain, 2, generator()).to(torch.float32, "cpu")
    paths = rollout(equation, scales.to(torch.float32, "cpu"), lambda x: x[:, :1], scheme, draw)
    assert paths.exited.any() and (1 - paths.x.square().sum(-1) > 0).all()
