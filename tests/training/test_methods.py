"""`method=` chooses the solver."""

import pytest
import torch
from helpers import Bowl, error, generator, last_checkpoint, quick_solve, same_weights
from lightning.pytorch.callbacks import LambdaCallback

import hjb_lightning as hjb
from hjb_lightning import parts
from hjb_lightning.benchmarks import LQR, Eikonal, VanDerPol
from hjb_lightning.cli import main
from hjb_lightning.cli.program import Program

FEW = {"critic": parts.Critic(paths=8, steps=2), "actor": parts.Actor(paths=8, steps=2)}


def planned(problem, **settings):
    module = hjb.ActorCritic(problem, **settings)
    module.prepare()
    return module


@pytest.mark.parametrize(
    ("name", "problem"),
    [("lqr_5d", LQR(5)), ("eikonal_10d", Eikonal(10)), ("van_der_pol_20d", VanDerPol(20))],
)
def test_the_papers_method_has_the_settings_of_its_configs(name, problem):
    ours, theirs = planned(problem, method="paper"), Program([f"--config=paper/{name}"])
    theirs.model.prepare()
    assert ours.plan.request.settings() == theirs.model.plan.request.settings()
    assert ours.plan.max_steps == theirs.config.trainer.max_steps


def test_normalised_the_papers_method_is_the_same_in_any_units():
    small = {"paths": 32, "steps": 4, "network": parts.Residual([8])}
    learners = {"critic": parts.Critic(**small), "actor": parts.Actor(**small)}
    settings = {"method": "paper", "normalize": True, "iterations": 30, "precision": "64-true"}
    plain, other = (
        quick_solve(problem, **settings, **learners)
        for problem in (Bowl(), Bowl(length=(300.0, 300.0), time=50.0, cost=1e3))
    )
    x = Bowl().domain.sample(50, generator())
    assert error(other.value(300 * x) / 1e3, plain.value(x)) < 1e-6


def test_only_gradient_steps_that_were_not_asked_for_are_announced(caplog):
    few = parts.Critic(paths=99)
    for method, optimizer in ("least_squares", parts.GaussNewton), ("gradient", parts.Soap):
        critic = planned(LQR(2), method=method, critic=few).plan.critic
        assert isinstance(critic.optimizer, optimizer) and critic.scheme.paths == 99
    assert not caplog.text
    assert isinstance(planned(LQR(2), critic=few).plan.critic.optimizer, parts.Soap)
    assert "Taking gradient steps, since critic.paths is set" in caplog.text


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"method": "least-squares"}, "least_squares"),
        ({"method": "paper", "actor": parts.Actor(network=parts.Wide())}, "actor.network is a"),
        ({"method": "least_squares", "normalize": False}, "normalize=true"),
        ({"method": "least_squares", "critic": parts.Critic(loss=parts.LSTD())}, "work together"),
    ],
)
def test_a_method_that_does_not_fit_is_refused(settings, words):
    with pytest.raises(ValueError, match=words):
        quick_solve(LQR(2), **settings)


def test_a_checkpoint_keeps_its_method():
    flags = "--model.method=gradient", "--trainer.max_steps=2", "--trainer.logger=false"
    assert main(["fit", "--config=lqr_5d", *flags]) == 0
    assert last_checkpoint()["settings"]["critic.optimizer"] == "Soap"
    assert not quick_solve(LQR(5), ckpt_path="last").snapshot.networks.blueprint.cancels
    with pytest.raises(ValueError, match="method is paper here and gradient in the checkpoint"):
        quick_solve(LQR(5), ckpt_path="last", method="paper")


@pytest.mark.parametrize("method", ["least_squares", "paper"])
def test_the_module_owns_the_three_networks(method):
    module, x = planned(LQR(2), method=method, **FEW), torch.tensor([[0.3, -0.2]])
    assert list(dict(module.named_children())) == ["value", "gradient", "control", "averaged"]
    for weight in module.value.parameters():
        weight.data += 0.1 * torch.randn(weight.shape, generator=generator())
    x, tied = x.to(module.dtype).requires_grad_(), method == "least_squares"
    (slope,) = torch.autograd.grad(module.value(x).sum(), x)
    assert torch.allclose(module.gradient(x), slope) == tied
    assert (not list(module.gradient.parameters())) == tied

    earlier = {
        name if name.startswith("averaged.") else f"networks.{name}": part
        for name, part in module.state_dict().items()
    }
    (other := planned(LQR(2), method=method, **FEW)).load_state_dict(earlier)
    assert same_weights(other.state_dict(), module.state_dict())


def test_the_critics_paths_carry_no_gradient_to_the_actor():
    seen = []

    def look(trainer, module, batch, index):
        paths = module.solver.paths(batch)
        seen.append((torch.is_grad_enabled(), paths.x.requires_grad, paths.u.requires_grad))

    callbacks = [LambdaCallback(on_train_batch_start=look)]
    quick_solve(hjb.benchmarks.LQR(2), method="gradient", iterations=1, callbacks=callbacks)
    assert seen == [(True, False, False)]
