"""The LightningModule: Algorithm 1 of the paper."""

import copy
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import torch
from lightning.pytorch import Callback, LightningModule
from torch import Tensor

from hjb_lightning.formats import archive
from hjb_lightning.formats.snapshot import Snapshot
from hjb_lightning.networks.bundle import Networks
from hjb_lightning.networks.policy import ControlNetwork
from hjb_lightning.networks.value import (
    GradientNetwork,
    TiedGradient,
    ValueNetwork,
)
from hjb_lightning.problem import Problem
from hjb_lightning.problem.confinement import holding_of
from hjb_lightning.problem.constraints.intervention import outcome_of
from hjb_lightning.problem.outline import Outline
from hjb_lightning.problem.placement import kept_action
from hjb_lightning.problem.policies import following
from hjb_lightning.sets import Domain
from hjb_lightning.simulate.batches import Batch, Trajectories
from hjb_lightning.simulate.step_rules import relative_step
from hjb_lightning.simulate.swarm import Swarm
from hjb_lightning.solution import Solution
from hjb_lightning.solvers.divergence import BrokenLossError, diagnosis
from hjb_lightning.solvers.ranks import Ranks
from hjb_lightning.solvers.recipe import Effort, Method
from hjb_lightning.solvers.settings import Actor, Critic
from hjb_lightning.solvers.solver import Assignment, Progress, Solver, Steps
from hjb_lightning.training import cadence, resuming
from hjb_lightning.training.callbacks.curves import Curves
from hjb_lightning.training.callbacks.errors import Errors, FixedPoints, Points
from hjb_lightning.training.callbacks.pictures import Pictures
from hjb_lightning.training.callbacks.tolerance import Tolerance
from hjb_lightning.training.fingerprint import fingerprint
from hjb_lightning.training.plan import Plan, make_plan
from hjb_lightning.training.precision import precision_for, refuse_apple_gpu, whole_products
from hjb_lightning.training.request import Learn, Request


class CurrentSolution(Solution):
    def __call__(self) -> Solution:
        """Callbacks written for earlier releases call `module.solution()`."""
        return self


class ActorCritic(LightningModule):
    """Learns a problem's value V, its gradient G and its control u.

    They are its children `value`, `gradient` and `control`. It brings its own batches.
    What is left at None follows from the checkpoint that is loaded, if there is one, and else from
    probing the problem.

    Args:
        problem: The control problem.
        effort: How far to go: quick, default or precise.
        critic: How V is learned.
        actor: How u is learned.
        learn: A diagnostic. "critic" uses the problem's exact_control, and "actor" its exact_value.
        normalize: Scale the networks' inputs and outputs to the problem. The paper does not.
        seed: By default the one given to Lightning's `seed_everything`, or else 0.
        tolerance: Stop once the check puts V's relative error under this.
        policy: A function of x. V is then the cost of following it.
        start_from: The solution of this or a similar problem, or its file or run id. Or a policy.
        method: least_squares, which is the default; gradient; or paper, for the paper's settings.
    """

    plan: Plan
    solver: Solver
    value: ValueNetwork
    gradient: GradientNetwork | TiedGradient
    control: ControlNetwork
    swarm: Swarm | None  # the particles, where the rows follow the paths
    networks: Networks  # the same three, as the solver and the solution take them

    def __init__(
        self,
        problem: Problem,
        effort: Effort | None = None,
        critic: Critic = Critic(),  # noqa: B008 (never changed, and the parser shows its fields)
        actor: Actor = Actor(),  # noqa: B008
        learn: Learn | None = None,
        normalize: bool | None = None,
        seed: int | None = None,
        tolerance: float | None = None,
        policy: Callable[..., Any] | None = None,
        start_from: Any = None,
        method: Method | None = None,
    ) -> None:
        super().__init__()
        problem = problem if policy is None else following(problem, policy)
        self.automatic_optimization = False
        # Held apart, so that a problem that is a torch module does not join the weights.
        self.request = Request(
            problem,
            critic,
            actor,
            seed,
            effort,
            learn,
            normalize,
            tolerance=tolerance,
            start_from=start_from,
            method=method,
        )
        self.errors, self.curves = Errors(), Curves()
        self._unfinished = False  # as after `max_time`, when more training may well help
        self.open_ended = False  # whether the run may end before max_steps, once it gains no more

    @property
    def problem(self) -> Problem:
        return self.request.problem

    @property
    def solution(self) -> CurrentSolution:
        """A copy of the averaged networks as they are now."""
        if not hasattr(self, "plan"):
            raise ValueError("This module has no solution yet. Fit it, or load a checkpoint.")
        problem, scheme = self.problem, self.plan.critic.scheme
        step = relative_step(scheme.step_rule, self.plan.probed, scheme.steps)
        learned, region = self.plan.request.learn or "both", self.equation.statement.region
        reach = self.swarm.reach() if self.swarm else None
        return CurrentSolution(
            Snapshot(
                self.averaged,
                problem.domain,
                problem.maximize,
                step,
                self.equation.problem_dtype,
                Outline.of(problem, self.plan.equation.space, learned, reach),
                kept_action(problem, self.equation.problem_dtype, learned),
                self.solver.loss**0.5 if hasattr(self, "solver") else 0.0,
                region if isinstance(region, Domain) else None,
                outcome_of(self.plan.equation),
                self.curves.stalled() and not self._unfinished,
                holding_of(self.plan.equation, self.plan.probed),
            ),
            problem,
        )

    @whole_products()
    def training_step(self, batch: Batch) -> dict[str, Tensor]:
        """One iteration: evaluate the policy, then improve it."""
        solver, learn, (critic, actor) = self.solver, self.plan.request.learn, self._optimizers()
        progress = Progress(self.global_step, self.trainer.max_steps, self.open_ended)
        batch = solver.select(batch, progress)
        losses: dict[str, Tensor] = {}
        with self._finishing(batch):
            if learn != "actor":
                losses |= solver.update_critic(batch, critic, progress)
            if learn != "critic":
                losses |= solver.update_actor(batch, actor, progress)
        named = {f"train/{name}_loss": loss for name, loss in losses.items()}
        self.log_dict(named, logger=False, batch_size=1)  # it is `Curves` that tells the loggers
        return losses

    def _optimizers(self) -> tuple[Steps, Steps]:
        """Lightning counts each step of its wrappers, and an iteration must count once."""
        critic, actor = self.optimizers()  # type: ignore[attr-defined]
        return (critic if self.plan.request.learn == "critic" else critic.optimizer), actor

    @contextmanager
    def _finishing(self, batch: Batch) -> Iterator[None]:
        """Around an iteration: end the run if it is done, and explain a loss that broke."""
        solver, trainer = self.solver, self.trainer
        try:
            yield
            done = (solver.finished and self.open_ended) or self.global_step == trainer.max_steps
            trainer.should_stop |= done  # so Lightning validates once more
            self._unfinished = not done
            if trainer.should_stop or cadence.validation_follows(trainer):
                solver.reader.now()
        except BrokenLossError as broken:
            paths, own = solver.paths(batch), solver.suspects(broken.args[0])
            raise diagnosis(self.equation, paths, broken, self.global_step + 1, own) from None

    def validation_step(self, batch: Points) -> dict[str, float]:
        return self.errors.scores

    def prepare(self, plan: Plan | None = None, checkpoint: dict[str, Any] | None = None) -> None:
        """Build the networks. By default the plan is that of this module's own request."""
        # Lightning's seed_everything leaves its seed there.
        seed = int(os.environ.get("PL_GLOBAL_SEED", 0))
        self.plan = plan or make_plan(self.request, checkpoint, seed)
        self.equation, self.scales = self.plan.equation, self.plan.scales
        # Only the networks themselves are children, or each weight would be stored twice.
        vars(self)["networks"] = self.plan.networks(checkpoint)
        for name, network in self.networks.named_children():
            self.add_module(name, network)
        self.swarm = self.plan.swarm()
        self.to(self.equation.dtype)
        # Training uses the latest weights. Validation and the solution use their running average.
        self.averaged = copy.deepcopy(self.networks).requires_grad_(False)

    def configure_callbacks(self) -> list[Callback]:
        # Now, since callbacks read it before `setup` to learn that validation is not by epochs.
        self.trainer.check_val_every_n_epoch = None
        return [self.errors, self.curves, Pictures(self.curves), Tolerance()]

    def setup(self, stage: str) -> None:
        refuse_apple_gpu(self.trainer.strategy.root_device)
        # 32-true is also what a Trainer says when it was told nothing, so the problem decides.
        if precision_for(self.trainer.precision) == "float64":
            self.request = replace(self.request, precision="float64")
        if not hasattr(self, "plan"):
            self.prepare()
        elif self.request.dtype not in (None, self.equation.problem_dtype):  # loaded, then fitted
            request = replace(self.plan.request, precision=self.request.precision)
            self.equation = self.equation.to(torch.float64, problem_dtype=torch.float64)
            self.plan = replace(self.plan, request=request, equation=self.equation)
            self.to(torch.float64)

    def on_fit_start(self) -> None:
        if self.trainer.max_steps == -1:
            self.open_ended = self.plan.open_ended
        cadence.pace(self.trainer, self.plan.max_steps)
        measured = {f"scales.{name}": text for name, text in self.plan.probed.as_text().items()}
        for logger in self.loggers:
            logger.log_hyperparams(self.settings() | measured)

    def on_validation_start(self) -> None:
        if self.trainer.state.fn != "fit":
            self._follow_device()

    def _follow_device(self) -> None:
        self.equation = self.equation.to(self.equation.dtype, self.device)
        self.scales = self.plan.scales.to(self.equation.dtype, self.device)
        self.control.controls = self.averaged.control.controls = self.equation.controls

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        self._follow_device()
        plan, ranks = self.plan, Ranks(self.trainer.world_size, self.global_rank)
        given = self.equation, self.scales, self.networks, self.averaged
        assignment = Assignment(*given, plan.critic, plan.actor, ranks, self.swarm, plan.first)
        self.solver = plan.solver(assignment, self.train_dataloader())
        return self.solver.optimizers

    def train_dataloader(self) -> Trajectories:
        critic = self.plan.critic
        return Trajectories(
            self.plan.equation.space,
            self.plan.scales,
            critic.scheme,
            self.plan.actor.scheme,
            critic.loss.boundary_points(critic.scheme.paths, self.equation.space.dim),
            self.plan.seed,
            self.global_rank,
            lambda: self.global_step,
        )

    def val_dataloader(self) -> FixedPoints:
        return self.errors.load(self.plan.equation.space, self.trainer)

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        return batch.to(self.equation.dtype, device)

    def settings(self) -> dict[str, str]:
        """All that decides the weights, as text."""
        steps = self.trainer.max_steps if self.trainer.max_steps > 0 else self.plan.max_steps
        ranks = self.trainer.world_size
        return self.plan.request.settings() | {"max_steps": str(steps), "ranks": str(ranks)}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(
            archive.stamp("checkpoint"),
            solution=self.solution.snapshot.to_data(),
            settings=self.settings(),
            open_ended=self.open_ended,
            fingerprint=fingerprint(self.plan),
        )

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        archive.upgraded(checkpoint, "The file", "checkpoint")
        if conflicts := resuming.differences(self.request.settings(), checkpoint):
            raise resuming.refusal("this checkpoint", conflicts)
        self.prepare(checkpoint=checkpoint)
        if conflicts := resuming.changed_coefficients(self.plan, checkpoint):
            raise resuming.refusal("this checkpoint", conflicts)

    @classmethod
    def load_from_checkpoint(cls, *args: Any, **kwargs: Any) -> Self:
        """Lightning's, which here needs `problem=`. No class that the file names is imported."""
        return super().load_from_checkpoint(*args, **kwargs, _instantiator=None)

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        if not hasattr(self, "plan"):  # as when ddp_spawn hands the weights back
            self.prepare()
        # Up to version 3, the networks were children of one child.
        state_dict = {name.removeprefix("networks."): part for name, part in state_dict.items()}
        return super().load_state_dict(state_dict, *args, **kwargs)
