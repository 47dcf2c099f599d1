import pytest
import torch
from helpers import (
    Wander,
    generator,
    prepared,
)

import hjb_lightning as hjb
from hjb_lightning import parts
from hjb_lightning.benchmarks import Eikonal
from hjb_lightning.networks.value import Value

BLOCKED = hjb.Box([0, 0], [1, 2]) - hjb.Box([0.2, 0.5], [0.5, 0.7])


@pytest.mark.parametrize(
    "network", [parts.Gated([8]), parts.Gated([8, 6]), parts.Gated([8, 6, 4]), parts.Wide([8], 8)]
)
@pytest.mark.parametrize("matrix", [False, True])
@pytest.mark.parametrize(
    "domain",
    [
        hjb.Ellipsoid([1, 2, 3]),
        hjb.Box([0, 0, 0], [1, 2, 9]) - hjb.Ball(3, 0.5),
        hjb.Box([0] * 9, [1] * 9),
        BLOCKED,
    ],
    ids=["one wall", "seven", "none", "faces"],
)
def test_closed_form_derivatives_match_autodiff(domain, matrix, network):
    value = prepared(Wander(domain), critic=parts.Critic(network=network)).networks.value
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


@pytest.mark.parametrize("matrix", [False, True])
@pytest.mark.parametrize(
    "domain", [hjb.Box([0, 0, 0], [1, 2, 9]) - hjb.Ball(3, 0.5), hjb.Box([0] * 9, [1] * 9), BLOCKED]
)
def test_the_jacobian_by_the_weights_matches_autodiff(domain, matrix):
    value = prepared(Wander(domain), critic=parts.Critic(network=parts.Wide([5], 8))).networks.value
    x, network = domain.sample(6, generator()), value.network
    drift, decay = torch.randn_like(x), torch.rand_like(x[:, 0])
    diffusion = torch.randn(*x.shape, *[2] * matrix, dtype=torch.float64)
    here = value.derivatives(x, diffusion)
    applied = here.curvatures.sum(-1) / 2 + (drift * here.gradient).sum(-1) - decay * here.value
    weights = list(network.parameters())
    expected = [
        torch.cat([part.flatten() for part in torch.autograd.grad(row, weights, retain_graph=True)])
        for row in applied / value.scale
    ]
    jacobian = network.jacobian(value.operator(x, drift, diffusion, decay, 0 * decay))
    assert torch.allclose(jacobian, torch.stack(expected))
    assert len(network.families()) == jacobian.shape[1]
