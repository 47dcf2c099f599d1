"""The LightningModule: Algorithm 1 of the paper."""

import copy
from collections.abc import Callable
from typing import Literal, get_args

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from hjb_lightning import arguments, recipe
from hjb_lightning.data import Batch, Trajectories, seeded
from hjb_lightning.equation import Equation, moved
from hjb_lightning.inspection import examine
from hjb_lightning.method.controls import typical_controls
from hjb_lightning.method.features import Features
from hjb_lightning.method.networks import Blueprint, Networks
from hjb_lightning.method.rollout import Policy, rollout
from hjb_lightning.method.steps import relative_step
from hjb_lightning.method.value import KnownValue, Value
from hjb_lightning.problem import Problem
from hjb_lightning.result import Result
from hjb_lightning.settings import Actor, Critic, describe
from hjb_lightning.solution import Solution

Learn = Literal["both", "critic", "actor"]
LARGEST_LOSS = 1e20  # in units of V's scale, squared


class DivergedError(FloatingPointError):
    """Training met a NaN, or a loss beyond any meaning."""


class ActorCritic(LightningModule):
    """Learns a problem's value V, its gradient G and its control u.

    Args:
        problem: The control problem.
        effort: How long to train: a quarter of the default, or four times as long.
        critic: How V is learned. What is left at null follows from probing the problem.
        actor: How u is learned.
        learn: A diagnostic. "critic" uses the problem's exact_control, and "actor" its exact_value.
        normalize: Scale the networks' inputs and outputs to the problem. The paper does not.
    """

    def __init__(
        self,
        problem: Problem,
        effort: recipe.Effort = "default",
        critic: Critic = Critic(),  # noqa: B008 (never changed, and the parser shows its fields)
        actor: Actor = Actor(),  # noqa: B008
        learn: Learn = "both",
        normalize: bool = True,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.effort = arguments.choice("effort", effort, get_args(recipe.Effort))
        self.learn = arguments.choice("learn", learn, get_args(Learn))
        needed = {"critic": "exact_control", "actor": "exact_value"}.get(learn)
        if needed and not hasattr(problem, needed):
            raise ValueError(f"learn={learn!r} needs the problem to define {needed}.")
        if not isinstance(critic, Critic) or not isinstance(actor, Actor):
            raise TypeError(
                "critic must be an hjb.parts.Critic(…), and actor an hjb.parts.Actor(…)."
            )
        # In a tuple, so that a problem that is a torch module does not join the weights.
        self._given = problem, critic, actor
        self.normalize = normalize

    @property
    def problem(self) -> Problem:
        return self._given[0]

    def prepare(self, seed: int, dtype: torch.dtype | None) -> None:
        """Check and probe the problem, complete the settings and build the networks."""
        problem, critic, actor = self._given
        self.seed = arguments.count("seed", seed, least=0)
        self.equation, self.probed = examine(problem, dtype)
        self.scales = self.probed if self.normalize else self.probed.unit()
        layer = recipe.wall_layer(self.probed)
        features = Features.of(problem.domain, self.scales.center, self.scales.length, layer)
        thinnest = min([layer, *features.layer.tolist()])
        self.critic, self.actor = recipe.choose(critic, actor, self.probed, thinnest)
        recipe.refuse_mismatches(self.critic, self.actor, self.probed, problem.controls)
        recipe.refuse_oversize(self.critic, self.actor, self.probed, self.equation.dtype.itemsize)
        blueprint = Blueprint(
            self.critic.network, self.actor.network, self.actor.head, self.critic.gradient_network
        )
        if not blueprint.reads_walls:
            features = Features.of(problem.domain, self.scales.center, self.scales.length, None)
        self.networks = Networks(
            blueprint, features, self.scales, problem.controls, seeded(self.seed)
        )
        self.to(self.equation.dtype)
        # Training uses the latest weights. Validation and the solution use their running average.
        self.averaged = copy.deepcopy(self.networks).requires_grad_(False)

    def on_fit_start(self) -> None:
        self.equation = Equation(self.problem, self.equation.dtype, self.device)
        self.scales = self.scales.to(self.equation.dtype, self.device)
        self.networks.control.controls = self.averaged.control.controls = self.equation.controls

    def train_dataloader(self) -> Trajectories:
        boundary_points = self.critic.scheme.paths if self.critic.loss.samples_boundary else 0
        return Trajectories(
            self.problem.domain,
            self.scales.noise_dim,
            self.critic.scheme,
            self.actor.scheme,
            boundary_points,
            self.seed,
            self.global_rank,
            lambda: self.global_step,
        )

    def transfer_batch_to_device(
        self, batch: Batch, device: torch.device, dataloader_idx: int
    ) -> Batch:
        dtype = self.equation.dtype
        return Batch(
            batch.critic.to(dtype, device),
            batch.boundary.to(device, dtype),
            batch.actor.to(dtype, device),
        )

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        return [
            self.critic.optimizer.build(self.networks.critic_parameters()),
            self.actor.optimizer.build(self.networks.control.parameters()),
        ]

    def training_step(self, batch: Batch) -> dict[str, Tensor]:
        equation, scales, critic, actor = self.equation, self.scales, self.critic, self.actor
        value, policy = self.value_function(), self.policy()
        losses: dict[str, Tensor] = {}
        if self.learn != "actor":
            with torch.no_grad():
                paths = rollout(equation, scales, policy, critic.scheme, batch.critic)
            td, boundary = critic.loss(
                equation, scales, value, self.networks.value_gradient, paths, batch.boundary
            )
            losses |= self._descend(
                0, td + critic.loss.boundary_weight * boundary, td=td, boundary=boundary
            )
        if self.learn != "critic":
            cost = actor.loss(
                equation, scales, value, self.networks.control, actor.scheme, batch.actor
            )
            losses |= self._descend(1, cost, actor=cost)
        return losses

    def _descend(self, index: int, loss: Tensor, **reported: Tensor) -> dict[str, Tensor]:
        """One optimiser step on the mean gradient of all ranks. Returns the mean of `reported`."""
        optimizer = self.optimizers()[index]  # type: ignore[index]
        (group,) = optimizer.param_groups
        gradients = torch.autograd.grad(loss, group["params"], materialize_grads=True)
        # Reduced by hand: DDP's own hooks expect every weight in every backward pass.
        flat = torch.cat(
            [torch.stack(list(reported.values())).detach(), *(part.flatten() for part in gradients)]
        )
        flat = self.trainer.strategy.reduce(flat, reduce_op="mean")
        if not flat.abs().max() < LARGEST_LOSS:
            raise DivergedError(self._diagnose(("critic", "actor")[index], flat))
        means, *pieces = flat.split([len(reported), *(part.numel() for part in gradients)])
        for parameter, piece in zip(group["params"], pieces, strict=True):
            parameter.grad = piece.view_as(parameter)
        schedule, iteration = (self.critic, self.actor)[index].optimizer, self.global_step
        group["lr"] = schedule.rate_at(iteration, self.trainer.max_steps)
        # Lightning counts each step of its wrapper, and an iteration must count once.
        is_last = index == 1 or self.learn == "critic"
        (optimizer if is_last else optimizer.optimizer).step()
        averages = (
            self.averaged.control.parameters() if index else self.averaged.critic_parameters()
        )
        for average, parameter in zip(averages, group["params"], strict=True):
            average.lerp_(parameter.detach(), schedule.share_at(iteration))
        return dict(zip(reported, means, strict=True))

    @torch.no_grad()
    def _diagnose(self, learner: str, numbers: Tensor) -> str:
        """Look for the cause on this iteration's batch."""
        equation, batch = self.equation, self.train_dataloader().batch(self.global_step)
        paths = rollout(
            equation,
            self.scales,
            self.policy(),
            self.critic.scheme,
            batch.critic.to(equation.dtype, self.device),
        )
        sound = paths.x.isfinite().all(-1) & paths.u.isfinite().all(-1)
        x, u = paths.x[sound], paths.u[sound]
        cause = (
            f"the {learner}'s learning rate is too high, or the cost has no minimum over the "
            "controls. Lower the rate, or bound the control set"
        )
        for name in ("running_cost", "diffusion", "drift") if len(x) else ():
            if (
                broken := ~getattr(equation, name)(x, u).isfinite().reshape(len(x), -1).all(-1)
            ).any():
                cause = (
                    f"{name} is not finite at x = {x[broken][0, :6].tolist()}, u = "
                    f"{u[broken][0, :6].tolist()}. Make it finite there, or shrink the control set"
                )
        symptom = "has diverged" if numbers.isfinite().all() else "is NaN or infinite"
        return (
            f"The {learner}'s loss or gradient {symptom} at iteration {self.global_step + 1}. "
            f"Likely cause: {cause}."
        )

    def value_function(self) -> Value:
        """V as a cost to be minimised."""
        if self.learn == "actor":
            exact = self._exact("exact_value")
            return KnownValue(lambda x: self.equation.sign * exact(x))
        return self.networks.value

    def policy(self) -> Policy:
        return self._exact("exact_control") if self.learn == "critic" else self.networks.control

    def _exact(self, name: str) -> Callable[[Tensor], Tensor]:
        return getattr(moved(self.problem, self.equation.dtype, self.device), name)

    def solution(self) -> Solution:
        """A copy of the averaged networks as they are now."""
        problem, scheme = self.problem, self.critic.scheme
        step = relative_step(scheme.step_rule, self.probed, scheme.steps)
        return Solution(
            Result(self.averaged, problem.domain, problem.maximize, step, self.equation.dtype),
            problem,
        )

    def settings(self) -> dict[str, str]:
        """All that decides the weights, but for the trainer's options."""
        problem = self.problem
        plain = {
            f"problem.{name}": str(item)
            for name, item in vars(problem).items()
            if isinstance(item, bool | int | float | str)
        }
        return (
            {"problem": type(problem).__name__}
            | plain
            | describe("problem.domain", problem.domain)
            | describe("problem.controls", problem.controls)
            | {
                "seed": str(self.seed),
                "effort": self.effort,
                "learn": self.learn,
                "normalize": str(self.normalize),
            }
            | {"precision": str(self.equation.dtype).removeprefix("torch.")}
            | describe("critic", self.critic)
            | describe("actor", self.actor)
        )

    def fingerprint(self) -> Tensor:
        """The problem's coefficients at fixed points, which show a change in its code or data."""
        equation = Equation(self.problem, self.equation.dtype)
        generator = seeded(0)
        x = self.problem.domain.sample(8, generator).to(equation.dtype)
        u = typical_controls(
            equation.controls, 8, equation.dtype, generator, self.probed.control_size
        )
        boundary = self.problem.domain.sample_boundary(8, generator).to(equation.dtype)
        parts = (
            x,
            equation.drift(x, u),
            equation.diffusion(x, u),
            equation.running_cost(x, u),
            equation.boundary_cost(boundary),
        )
        return torch.stack([part.double().abs().mean() for part in parts])
