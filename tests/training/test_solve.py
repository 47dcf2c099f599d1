import math
from pathlib import Path

import pytest
import torch
from helpers import BY_GRADIENTS, Bowl, error, generator, quick_solve, same_weights

import hjb_lightning as hjb
from hjb_lightning import parts
from hjb_lightning.benchmarks import LQR, Eikonal, VariableDiffusionLQR
from hjb_lightning.problem.inspection import examine
from hjb_lightning.simulate.batches import Trajectories
from hjb_lightning.simulate.scheme import Scheme


def errors(solution, problem, value="exact_value", control="exact_control"):
    x = problem.domain.sample(2000, generator())
    return error(solution.value(x), getattr(problem, value)(x)), error(
        solution.control(x), getattr(problem, control)(x)
    )


@pytest.mark.slow
def test_a_short_fit_by_gradients_beats_the_paper():
    value, control = errors(quick_solve(LQR(5), iterations=500, **BY_GRADIENTS), LQR(5))
    assert value < 1e-3 and control < 4e-3
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    "units",
    [
        {},
        {"length": (1e6, 1e4), "time": 3e7, "cost": 1e6, "control": 1e3},
        {"length": (1e-3, 1e-1), "time": 1e-3, "cost": 1e-6, "control": 1e-4, "shift": 1e3},
    ],
    ids=["plain", "large", "small and far"],
)
@pytest.mark.parametrize("recipe", [{"effort": "quick"}, BY_GRADIENTS | {"iterations": 400}])
@pytest.mark.slow
def test_units_do_not_matter(units, recipe):
    problem = Bowl(**units)
    solution = quick_solve(problem, **recipe)
    value, control = errors(solution, problem, "true_value", "true_control")
    assert value < 1e-3 and control < 1e-2


def test_training_never_sees_the_exact_solution():
    class Withheld(LQR):
        exact_value = exact_control = property()  # reading either raises AttributeError

    weights = [
        quick_solve(kind(3), iterations=25).snapshot.networks.state_dict()
        for kind in (LQR, Withheld)
    ]
    assert same_weights(*weights)
    assert not same_weights(
        weights[0], quick_solve(LQR(3), iterations=25, seed=1).snapshot.networks.state_dict()
    )


def test_a_batch_depends_on_seed_rank_and_iteration_alone():
    def starts(seed, rank, iteration):
        stream = Trajectories(
            hjb.Ball(2), examine(LQR(2))[1], Scheme(), Scheme(), 4, seed, rank, lambda: iteration
        )
        return next(iter(stream)).critic.starts

    assert torch.equal(starts(1, 2, 3), starts(1, 2, 3))
    assert not any(
        torch.equal(starts(1, 2, 3), starts(*other))
        for other in [(0, 2, 3), (1, 0, 3), (1, 2, 0), (1, 3, 2)]
    )


class Strict(hjb.Problem):
    """Log utility and √x noise. It fails on any call outside its sets."""

    def __init__(self):
        super().__init__(
            hjb.Box([0.0, 0.0], [1.0, 2.0]), hjb.Box([0.0, -1.0], [math.inf, 1.0]), 0.1, True
        )

    def _require(self, x, u):
        assert self.domain.contains(x).all() and self.controls.contains(u).all()

    def drift(self, x, u):
        self._require(x, u)
        return 0.5 - u

    def diffusion(self, x, u):
        self._require(x, u)
        return x.sqrt()

    def running_cost(self, x, u):
        self._require(x, u)
        return u[:, 0].log() - u[:, 1] ** 2

    def boundary_cost(self, x):
        assert ((x == self.domain.low) | (x == self.domain.high)).any(-1).all()
        return x.sum(-1)


@pytest.mark.parametrize("recipe", [{"iterations": 40}, BY_GRADIENTS | {"iterations": 100}])
def test_the_problem_is_only_called_inside_its_sets(recipe):
    solution = quick_solve(Strict(), **recipe, check=True)
    u = solution.control(100 * torch.randn(500, 2, generator=generator()))
    assert Strict().controls.contains(u).all() and (u[:, 0] > 0).all()
    assert math.isfinite(solution.report.value_error)


class Inflow(hjb.Problem):
    """No noise, and a drift away from x = 0. No path ends there, so g is irrelevant there."""

    def __init__(self):
        super().__init__(hjb.Box([0.0], [1.0]), hjb.Box([1.0], [2.0]))

    def drift(self, x, u):
        return u

    def diffusion(self, x, u):
        return 0.0

    def running_cost(self, x, u):
        return torch.ones_like(x[:, 0])

    def boundary_cost(self, x):
        return 0 * x[:, 0]


@pytest.mark.parametrize("recipe", [{}, BY_GRADIENTS | {"iterations": 400}])
@pytest.mark.slow
def test_an_unreachable_boundary_is_ignored_and_a_linear_cost_saturates(recipe):
    solution, x = quick_solve(Inflow(), **recipe), torch.linspace(0, 1, 50)[:, None]
    assert error(solution.value(x), (1 - x[:, 0]) / 2) < 1e-2
    assert (solution.control(x) == 2).all()


def paper_parts():
    return {
        "paths": 128,
        "steps": 20,
        "starts": parts.Uniform(),
        "step_rule": parts.AdaptiveStep(0.2),
        "exit_rule": parts.LastInside(),
        "increments": parts.Normal(),
        "network": parts.Residual([32, 32]),
        "optimizer": parts.Adam([1e-2, 1e-3], [200]),
    }


@pytest.mark.slow
def test_the_papers_critic_learns_v_and_g_from_the_exact_control():
    critic = parts.Critic(loss=parts.VRLSTD(), gradient_network=True, **paper_parts())
    solution = quick_solve(
        LQR(3),
        iterations=300,
        learn="critic",
        normalize=False,
        critic=critic,
        actor=parts.Actor(loss=parts.PathGradient()),
    )
    x = LQR(3).domain.sample(1000, generator())
    assert error(solution.value(x), LQR(3).exact_value(x)) < 0.1
    assert error(solution.gradient(x), 2 * LQR(3).k * x) < 0.1


@pytest.mark.slow
def test_the_control_variate_lets_the_papers_actor_learn_a_control_of_the_noise():
    problem, found = VariableDiffusionLQR(3), []
    critic = parts.Critic(loss=parts.VRLSTD(), gradient_network=True, **paper_parts())
    for loss in parts.PathGradient(), parts.VRPathGradient():
        actor = parts.Actor(loss=loss, **paper_parts())
        solution = quick_solve(problem, iterations=300, normalize=False, critic=critic, actor=actor)
        found.append(errors(solution, problem)[1])
    assert found[1] < 0.7 * found[0]


@pytest.mark.parametrize("network", [parts.Residual([5]), parts.Gated([5])])
def test_g_with_a_shape_of_its_own_is_saved_and_resumed(network):
    critic = parts.Critic(loss=parts.VRLSTD(), gradient_network=network, **paper_parts())
    actor = parts.Actor(loss=parts.PathGradient(), **paper_parts())
    whole = quick_solve(LQR(3), iterations=2, critic=critic, actor=actor, enable_checkpointing=True)
    whole.save("own.hjb")
    loaded, x = hjb.load("own.hjb"), LQR(3).domain.sample(10, generator())
    assert loaded.snapshot.networks.blueprint.gradient_network == network
    assert all(32 not in weight.shape for weight in loaded.snapshot.networks.gradient.parameters())
    assert torch.equal(loaded.gradient(x), whole.gradient(x))
    resumed = quick_solve(LQR(3), ckpt_path="last", enable_checkpointing=True)
    assert resumed.snapshot.networks.blueprint == loaded.snapshot.networks.blueprint


def learned_from_the_exact_value(head):
    actor = parts.Actor(loss=parts.PathGradient(), head=head, **paper_parts())
    return quick_solve(
        Eikonal(3), iterations=250, learn="actor", normalize=False, actor=actor, precision="64-true"
    )


@pytest.mark.slow
def test_the_papers_actor_learns_u_and_its_head_beats_the_penalty():
    by_head, by_penalty = map(learned_from_the_exact_value, (parts.UnitBall(), parts.Penalty(0.07)))
    assert errors(by_head, Eikonal(3))[1] < 0.15
    assert errors(by_head, Eikonal(3))[1] < errors(by_penalty, Eikonal(3))[1]
    # The penalty finds the direction, but holds the length near 1 only on average.
    x = Eikonal(3).domain.sample(1000, generator())
    raw = by_penalty.snapshot.networks.control(x)
    assert error(raw / raw.norm(dim=-1, keepdim=True), Eikonal(3).exact_control(x)) < 0.15
    assert raw.norm(dim=-1).median().item() == pytest.approx(1, abs=0.15)
