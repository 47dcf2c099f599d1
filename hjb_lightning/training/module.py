"""The LightningModule: Algorithm 1 of the paper."""

import copy
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import torch
from lightning.pytorch import Callback, LightningModule
from lightning_utilities import apply_to_collection
from torch import Tensor

from hjb_lightning.formats import archive
from hjb_lightning.formats.snapshot import Snapshot
from hjb_lightning.learning.optimizers import GaussNewton
from hjb_lightning.learning.recipe import Effort
from hjb_lightning.learning.settings import Actor, Critic
from hjb_lightning.networks.beyond import Extended
from hjb_lightning.networks.value import KnownValue, Value
from hjb_lightning.paths.rollout import Paths, rollout
from hjb_lightning.paths.step_rules import relative_step
from hjb_lightning.paths.stepper import Policy
from hjb_lightning.problem import Problem
from hjb_lightning.problem.outline import Outline
from hjb_lightning.problem.placement import kept_action, placed_methods
from hjb_lightning.problem.policies import following
from hjb_lightning.problem.window import is_unbounded
from hjb_lightning.sets import Domain
from hjb_lightning.solution import Solution
from hjb_lightning.training import cadence, resuming
from hjb_lightning.training.batches import Batch, Trajectories
from hjb_lightning.training.callbacks.curves import Curves
from hjb_lightning.training.callbacks.pictures import Pictures
from hjb_lightning.training.callbacks.tolerance import Tolerance
from hjb_lightning.training.divergence import BrokenLossError, diagnosis
from hjb_lightning.training.fingerprint import fingerprint
from hjb_lightning.training.plan import Plan, make_plan
from hjb_lightning.training.precision import precision_for, refuse_apple_gpu, whole_products
from hjb_lightning.training.request import Learn, Request
from hjb_lightning.training.updates import GradientUpdates, LeastSquaresUpdates, Updates
from hjb_lightning.training.validation import FixedPoints, Points, validate


class CurrentSolution(Solution):
    def __call__(self) -> Solution:
        """Callbacks written for earlier releases call `module.solution()`."""
        return self


class ActorCritic(LightningModule):
    """Learns a problem's value V, its gradient G and its control u.

    It brings its own batches. What is left at None follows from the checkpoint that is loaded, if
    there is one, and else from probing the problem.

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
        start_from: The solution of this or a similar problem, or its file or run id.
    """

    plan: Plan
    updates: Updates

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
        )
        self.curves = Curves()
        self.open_ended = False  # whether the run may end before max_steps, once it gains no more
        self._scores: dict[str, float] | None = None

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
        return CurrentSolution(
            Snapshot(
                self.averaged,
                problem.domain,
                problem.maximize,
                step,
                self.equation.problem_dtype,
                Outline.of(problem, self.plan.equation.space, learned),
                kept_action(problem, self.equation.problem_dtype, learned),
                getattr(getattr(self, "updates", None), "critic_loss", 0.0) ** 0.5,
                region if isinstance(region, Domain) else None,
            ),
            problem,
        )

    @whole_products()
    def training_step(self, batch: Batch) -> dict[str, Tensor]:
        learn, updates = self.plan.request.learn, self.updates
        batch = updates.thinned(batch)
        losses: dict[str, Tensor] = {}
        try:
            if learn != "actor":
                losses |= updates.critic(self._paths(batch), batch.boundary, self._value())
            if learn != "critic":
                losses |= updates.actor(batch.actor, self._value())
            if cadence.validation_follows(self.trainer) or self._is_done():
                updates.reader.now()
        except BrokenLossError as broken:
            paths, has_rates = self._paths(batch), isinstance(updates, GradientUpdates)
            raise diagnosis(self.equation, paths, broken, self.global_step + 1, has_rates) from None
        self._show({f"train/{name}_loss": loss for name, loss in losses.items()})
        if self._is_done():
            self.trainer.should_stop = True  # so Lightning validates once more
        self._scores = None
        if cadence.validation_follows(self.trainer):
            # Already now, since callbacks of earlier releases read them when the batch ends.
            self._scores = self._validate(self.fixed_points.points)
            self.trainer.callback_metrics.update(
                {name: torch.tensor(score) for name, score in self._scores.items()}
            )
        return losses

    def _is_done(self) -> bool:
        gains_no_more = self.updates.finished and self.open_ended
        return gains_no_more or self.global_step == self.trainer.max_steps

    @whole_products()
    def _validate(self, points: Points) -> dict[str, float]:
        return validate(self.plan, self.equation, self.averaged, points)

    def validation_step(self, batch: Points) -> dict[str, float]:
        scores, self._scores = self._scores or self._validate(batch), None
        self._show(scores)
        return scores

    def _show(self, scores: Mapping[str, Tensor | float]) -> None:
        """To callbacks. In a fit, it is `Curves` that tells the loggers."""
        for name, score in scores.items():
            shown = name in ("val/value_error", "val/control_error", "val/residual")
            self.log(
                name,
                score,
                shown,
                logger=self.trainer.state.fn != "fit",
                batch_size=1,
                sync_dist=not self.training,
            )

    @torch.no_grad()
    def _paths(self, batch: Batch) -> Paths:
        # Least squares use a path only to find points of the boundary.
        scheme, brief = self.plan.critic.scheme, isinstance(self.updates, LeastSquaresUpdates)
        return rollout(
            self.equation, self.scales, self.followed_policy(), scheme, batch.critic, brief
        )

    def _value(self) -> Value:
        """V as a cost to be minimised."""
        if self.plan.request.learn == "actor":
            exact = self._exact("exact_value")
            return KnownValue(lambda x: self.equation.sign * exact(x))
        return self.networks.value

    def followed_policy(self) -> Policy:
        known = self.plan.request.learn == "critic"
        if known:
            return self._exact("exact_control")
        if is_unbounded(window := self.equation.domain) and self.networks.blueprint.cancels:
            # Past the edges V is rough, and a policy that followed it there would head out.
            return Extended(self.networks, window.edges).control
        return self.networks.control

    def _exact(self, name: str) -> Callable[[Tensor], Tensor]:
        exact = placed_methods(self.problem, [name], self.equation.dtype, self.device)[name]
        return lambda x: exact(self.equation.coordinates.outward(x))

    def prepare(self, plan: Plan | None = None, checkpoint: dict[str, Any] | None = None) -> None:
        """Build the networks. By default the plan is that of this module's own request."""
        # Lightning's seed_everything leaves its seed there.
        seed = int(os.environ.get("PL_GLOBAL_SEED", 0))
        self.plan = plan or make_plan(self.request, checkpoint, seed)
        self.equation, self.scales = self.plan.equation, self.plan.scales
        self.networks = self.plan.networks(checkpoint)
        self.to(self.equation.dtype)
        # Training uses the latest weights. Validation and the solution use their running average.
        self.averaged = copy.deepcopy(self.networks).requires_grad_(False)

    def configure_callbacks(self) -> list[Callback]:
        # Now, since callbacks read it before `setup` to learn that validation is not by epochs.
        self.trainer.check_val_every_n_epoch = None
        return [self.curves, Pictures(self.curves), Tolerance()]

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
        self._follow_device()
        measured = {f"scales.{name}": text for name, text in self.plan.probed.as_text().items()}
        for logger in self.loggers:
            logger.log_hyperparams(self.settings() | measured)

    def on_validation_start(self) -> None:
        if self.trainer.state.fn != "fit":
            self._follow_device()

    def _follow_device(self) -> None:
        self.equation = self.equation.to(self.equation.dtype, self.device)
        self.scales = self.plan.scales.to(self.equation.dtype, self.device)
        self.networks.control.controls = self.averaged.control.controls = self.equation.controls

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        least_squares = isinstance(self.plan.critic.optimizer, GaussNewton)
        self.updates = (LeastSquaresUpdates if least_squares else GradientUpdates)(self)
        return self.updates.optimizers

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
        self.fixed_points = FixedPoints(
            self.plan.equation.space, self.global_rank, self.trainer.world_size
        )
        return self.fixed_points

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        dtype = self.equation.dtype
        return apply_to_collection(
            batch, Tensor, lambda part: part.to(dtype).to(device, non_blocking=True)
        )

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
        return super().load_state_dict(state_dict, *args, **kwargs)
