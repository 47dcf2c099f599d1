import numpy as np
import pytest
import torch
from helpers import (
    generator,
    paper_scheme,
    paths_of,
    prepared,
)

from hjb_lightning import parts
from hjb_lightning.benchmarks import LQR, Ridges, VariableDiffusionLQR
from hjb_lightning.networks.value import KnownValue, PairedValue
from hjb_lightning.simulate.scheme import Scheme
from hjb_lightning.solvers.residual import exit_mismatch, hjb_residual


def order(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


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


def test_the_actors_control_variate_keeps_the_mean_gradient_and_cuts_its_noise():
    problem, scheme = VariableDiffusionLQR(3), paper_scheme(20, 0.01, 4000)
    value = PairedValue(KnownValue(problem.exact_value), lambda x: 2 * problem.k * x)
    gains = torch.full((scheme.paths, 1), 2.0, dtype=torch.float64, requires_grad=True)
    starts = problem.domain.sample(scheme.paths, generator()) / 4  # so that no path exits
    equation, paths = paths_of(problem, lambda x: gains * problem.exact_control(x), scheme, starts)
    plain, reduced = (
        torch.autograd.grad(loss.costs(equation, value, paths).sum(), gains, retain_graph=True)[0]
        for loss in (parts.PathGradient(), parts.VRPathGradient())
    )
    assert abs(plain.mean() - reduced.mean()) < 3 * plain.std() / scheme.paths**0.5 < plain.mean()
    assert reduced.std() < plain.std() / 2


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
        return module.plan.actor.loss(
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


def test_adams_rates_drop_at_the_milestones():
    rates = [parts.Adam().rate_at(iteration, 40000) for iteration in (0, 19999, 20000, 30000)]
    assert rates == [1e-3, 1e-3, 1e-4, 1e-5]
