"""What makes a fit fast, and lets it reach many dimensions. Work is counted, never timed."""

import pytest
import torch
from helpers import BY_GRADIENTS, error, generator, quick_solve, same_weights
from lightning.pytorch.callbacks import LambdaCallback
from torch.utils.flop_counter import FlopCounterMode

import hjb_lightning as hjb
from hjb_lightning import parts
from hjb_lightning.benchmarks import LQR, Eikonal, Ridges, SteepRim
from hjb_lightning.networks import gated
from hjb_lightning.solvers.gradient import optimizers
from hjb_lightning.training.module import ActorCritic

SMALL = {"paths": 16, "steps": 2, "network": parts.Gated([8, 4])}


def control_error(solution, problem):
    x = problem.domain.sample(2000, generator())
    return error(solution.control(x), problem.exact_control(x))


def test_work_and_weights_grow_no_faster_than_the_dimension(monkeypatch):
    # The same limits, reached in fewer dimensions.
    monkeypatch.setattr(gated, "LARGEST_SKIP", gated.LARGEST_SKIP // 100)
    monkeypatch.setattr(optimizers, "LARGEST_BASIS", optimizers.LARGEST_BASIS // 10)

    def cost(dim):
        counter = FlopCounterMode(display=False)
        counting = LambdaCallback(
            on_train_batch_start=lambda trainer, *_: (
                trainer.global_step == 1 and counter.__enter__()
            ),
            on_train_batch_end=lambda trainer, *_: (
                trainer.global_step == 2 and counter.__exit__(None, None, None)
            ),
        )
        solution = quick_solve(
            LQR(dim),
            iterations=3,
            critic=parts.Critic(**SMALL),
            actor=parts.Actor(**SMALL),
            callbacks=[counting],
        )
        weights = sum(weight.numel() for weight in solution.snapshot.networks.parameters())
        return counter.get_total_flops(), weights

    for smaller, larger in zip(cost(60), cost(120), strict=True):
        assert smaller < larger <= 2 * smaller


@pytest.mark.parametrize("dim", [16, 20, 30])
def test_the_default_critic_has_twice_the_products_that_a_quadratic_form_takes(dim):
    module = ActorCritic(LQR(dim), **BY_GRADIENTS)
    module.prepare()
    (network,) = (part for part in module.networks.value.modules() if hasattr(part, "opening"))
    assert (network.opening > 0).sum() >= 2 * dim


def test_a_solution_in_hundreds_of_dimensions_is_saved_whole():
    solution = quick_solve(
        LQR(300), iterations=3, critic=parts.Critic(**SMALL), actor=parts.Actor(**SMALL)
    )
    solution.save("large.hjb")
    x = LQR(300).domain.sample(5, generator())
    assert torch.equal(hjb.load("large.hjb").control(x), solution.control(x))


@pytest.mark.slow
def test_halfway_the_average_beats_the_latest_weights():
    problem, found = LQR(5), {}
    x = problem.domain.sample(2000, generator()).float()

    def compare(trainer, module, *_):
        if trainer.global_step == 300:
            found["latest"] = error(module.networks.value(x), problem.exact_value(x))
            found["solution"] = error(module.solution.value(x), problem.exact_value(x))
            trainer.should_stop = True

    quick_solve(
        problem,
        **BY_GRADIENTS,
        iterations=800,
        callbacks=[LambdaCallback(on_train_batch_end=compare)],
    )
    assert found["solution"] < found["latest"] / 2


def test_the_papers_optimiser_keeps_its_latest_weights():
    latest = {}
    solution = quick_solve(
        LQR(2),
        iterations=20,
        precision="64-true",
        critic=parts.Critic(optimizer=parts.Adam()),
        actor=parts.Actor(optimizer=parts.Adam()),
        callbacks=[
            LambdaCallback(
                on_train_end=lambda _, module: latest.update(module.networks.state_dict())
            )
        ],
    )
    assert same_weights(solution.snapshot.networks.state_dict(), latest)


@pytest.mark.slow
def test_a_narrow_actor_follows_a_value_that_steepens():
    problem = SteepRim(20)
    x = problem.domain.sample(2000, generator())
    exact = problem.exact_control(x)
    linear = error(x @ torch.linalg.lstsq(x, exact).solution, exact)
    actor = parts.Actor(network=parts.Gated([8]), optimizer=parts.Soap())
    solution = quick_solve(problem, learn="actor", iterations=600, actor=actor)
    assert control_error(solution, problem) < linear / 10


@pytest.mark.slow
def test_a_control_on_the_rim_of_a_ball_finds_its_direction():
    solution = quick_solve(Eikonal(5), learn="actor", iterations=1200)
    assert control_error(solution, Eikonal(5)) < 1e-3


@pytest.mark.parametrize(("effort", "iterations"), [("quick", 625), ("precise", 10_000)])
def test_the_effort_sets_the_iterations(effort, iterations):
    planned = []

    def stop(trainer, *_):
        planned.append(trainer.max_steps)
        trainer.should_stop = True

    quick_solve(
        Ridges(5),
        **BY_GRADIENTS,
        effort=effort,
        callbacks=[LambdaCallback(on_train_batch_start=stop)],
    )
    assert planned == [iterations]
