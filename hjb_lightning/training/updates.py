"""One update of the critic and one of the actor, by gradients or by least squares."""

import math
from abc import ABC, abstractmethod
from functools import partial
from typing import Any

import torch
from torch import Tensor

from hjb_lightning.learning.actor_losses import VRPathGradient
from hjb_lightning.learning.actor_step import RegressionSteps
from hjb_lightning.learning.critic_step import LevenbergMarquardt
from hjb_lightning.learning.inertia import next_inertia
from hjb_lightning.learning.pace import LOST, SETTLING
from hjb_lightning.learning.placing import SMALL_WORTH, WORTH, place_units
from hjb_lightning.learning.point_residual import Rows
from hjb_lightning.learning.ranks import Ranks
from hjb_lightning.learning.stopping_step import fit_stopping
from hjb_lightning.networks.value import PairedValue, Value
from hjb_lightning.paths.rollout import Paths, rollout
from hjb_lightning.paths.scheme import Draw
from hjb_lightning.support.waits import Reader
from hjb_lightning.training.batches import Batch, seeded
from hjb_lightning.training.divergence import is_sound, require_sound

CRITIC, ACTOR = 0, 1
FEWEST_ROWS = 600  # fewer save no time, and miss thin layers
PATIENCE = 30  # iterations with the same added noise
MOST_BATCHES = 3  # in one step. Placing takes as many, or the best candidate would fit noise
PLACING_STREAM, WIDENING_STREAM = 10, 20  # of random numbers
SHARE_BESIDE_PLACED = 0.25  # of the learning units: beside many placed ones, more only cost time
# Polynomials in parameters, or a term for each of many states, leave an error that learning units
# seldom lower.
TOLERATED_GOALS, MANY_STATES = 500, 8
AMPLE_GOALS = 60  # where those polynomials have so many weights that a step takes seconds
RESTING_POINTS = 64  # enough to notice that an exact actor no longer is
ROWS_PER_WEIGHT = 2.5  # enough for a step to hold on other points too


class Updates(ABC):
    """Each update returns its losses, as means over all ranks."""

    optimizers: list[Any]
    reader: Reader

    def __init__(self, module: Any) -> None:
        self.module, self.plan = module, module.plan

    @property
    def finished(self) -> bool:
        """Whether more iterations would gain nothing."""
        return False

    def thinned(self, batch: Batch) -> Batch:
        """The part of the batch that this iteration uses."""
        return batch

    @abstractmethod
    def critic(self, paths: Paths, boundary: Tensor, value: Value) -> dict[str, Tensor]: ...

    @abstractmethod
    def actor(self, draw: Draw, value: Value) -> dict[str, Tensor]: ...

    def _is_last(self, index: int) -> bool:
        return index == ACTOR or self.plan.request.learn == "critic"

    def _step(self, index: int, share: float, **arguments: Any) -> None:
        """Take the optimiser's step, and give the new weights this share in the average."""
        module, optimizer = self.module, self.module.optimizers()[index]
        # Lightning counts each step of its wrapper, and an iteration must count once.
        (optimizer if self._is_last(index) else optimizer.optimizer).step(**arguments)
        averaged = module.averaged
        averages = averaged.control.parameters() if index else averaged.critic_parameters()
        for average, parameter in zip(averages, optimizer.param_groups[0]["params"], strict=True):
            average.lerp_(parameter.detach(), share)


class GradientUpdates(Updates):
    def __init__(self, module: Any) -> None:
        super().__init__(module)
        self.optimizers = [
            self.plan.critic.optimizer.build(module.networks.critic_parameters()),
            self.plan.actor.optimizer.build(module.networks.control.parameters()),
        ]
        self.reader = Reader()

    def critic(self, paths: Paths, boundary: Tensor, value: Value) -> dict[str, Tensor]:
        module, loss = self.module, self.plan.critic.loss
        gradient = module.networks.value_gradient
        td, mismatch = loss(module.equation, module.scales, value, gradient, paths, boundary)
        return self._descend(CRITIC, td + loss.boundary_weight * mismatch, td=td, boundary=mismatch)

    def actor(self, draw: Draw, value: Value) -> dict[str, Tensor]:
        module, actor = self.module, self.plan.actor
        if isinstance(actor.loss, VRPathGradient) and self.plan.request.learn != "actor":
            # At the paths' ends too: V's own slope is several times further off than G.
            value = PairedValue(value, module.networks.value_gradient)
        cost = actor.loss(
            module.equation, module.scales, value, module.networks.control, actor.scheme, draw
        )
        return self._descend(ACTOR, cost, actor=cost)

    def _descend(self, index: int, loss: Tensor, **reported: Tensor) -> dict[str, Tensor]:
        """One optimiser step on the mean gradient of all ranks."""
        trainer, (group,) = self.module.trainer, self.optimizers[index].param_groups
        gradients = torch.autograd.grad(loss, group["params"], materialize_grads=True)
        # Reduced by hand: DDP's own hooks expect every weight in every backward pass.
        flat = torch.cat(
            [torch.stack(list(reported.values())).detach(), *(part.flatten() for part in gradients)]
        )
        flat = trainer.strategy.reduce(flat, reduce_op="mean")
        require_sound(self.reader, ("critic", "actor")[index], flat)
        if self._is_last(index):
            self.reader.now()
        else:  # it is reported with the actor's, and must not break the optimiser before that
            flat = torch.where(is_sound(flat), flat, 0.0)
        means, *pieces = flat.split([len(reported), *(part.numel() for part in gradients)])
        for parameter, piece in zip(group["params"], pieces, strict=True):
            parameter.grad = piece.view_as(parameter)
        schedule = (self.plan.critic, self.plan.actor)[index].optimizer
        group["lr"] = schedule.rate_at(trainer.global_step, trainer.max_steps)
        self._step(index, schedule.share_at(trainer.global_step))
        return dict(zip(reported, means, strict=True))


class LeastSquaresUpdates(Updates):
    """The ranks' rows make one system, which each of them solves alike."""

    def __init__(self, module: Any) -> None:
        super().__init__(module)
        networks, critic = module.networks, self.plan.critic
        rows = critic.scheme.paths
        space = module.equation.space
        rows += critic.loss.boundary_points(critic.scheme.paths, space.dim) * space.has_walls
        self.steps = LevenbergMarquardt(networks.value.network, rows, critic.optimizer.goal)
        if source := self.plan.source:
            self.steps.go_on_from(source.loss)
        extras = module.equation.extras
        family = networks.value.network.modulated if extras.parameters else None
        self.roaming = not (module.equation.enclosed or extras.horizon)
        if family or (self.roaming and module.equation.states > MANY_STATES):
            self.steps.pace.tolerated = TOLERATED_GOALS * critic.optimizer.goal
        if family and len(family.weights) > rows and not source:
            self.steps.pace.enough = AMPLE_GOALS * critic.optimizer.goal
        self.reader, self.critic_loss = self.steps.reader, 0.0
        self.optimizers = [self.steps, RegressionSteps(networks.control.network, self.reader)]
        # Where no exits hold V in place, its rough shape must be found first.
        self.gradual = not module.equation.enclosed
        self.ranks = Ranks(module.trainer.world_size, module.global_rank)

    @property
    def finished(self) -> bool:
        return self.steps.pace.finished

    def thinned(self, batch: Batch) -> Batch:
        drawn, pace = len(batch.critic.starts) + len(batch.boundary), self.steps.pace
        wanted, least = ROWS_PER_WEIGHT * self.steps.weights / drawn, FEWEST_ROWS / drawn
        # Until the critic has its last units, speed matters more than the batch's noise.
        share = actor_share = max(min(wanted, pace.share**0.25) * (pace.length > 0), least)
        if self.roaming and len(self.plan.scales.reach) and pace.inertia != 0 and not pace.sparing:
            # With too few rows for the quadratic form, it could turn concave and find a wrong root.
            share = max(share, min(wanted, 1.0))
        if len(self.plan.scales.reach) and self.plan.scales.states == 1:
            share = actor_share = 1.0  # or a window's tails would have fewer points than rungs
        if (self.steps.network.placed or self.steps.network.modulated) and pace.length:
            # Placed units are sharp, and would fit the gaps between few points.
            count = min(math.ceil(wanted), MOST_BATCHES)
            more = range(WIDENING_STREAM, WIDENING_STREAM + count - 1)
            batch = batch.joined([self._drawn(self.module.global_step, stream) for stream in more])
            share = max(min(wanted / count, 1.0), least)
        columns = len(self.module.networks.control.network.last)
        actor_points = max(actor_share * len(batch.actor.starts), 2 * columns)
        self.actor_points = (
            len(batch.actor.starts) if self.steps.network.modulated else actor_points
        )
        return Batch(
            batch.critic.thinned(share),
            batch.boundary[: max(16, round(share * len(batch.boundary)))],
            batch.actor,
        )

    @torch.no_grad()
    def critic(self, paths: Paths, boundary: Tensor, value: Value) -> dict[str, Tensor]:
        module, pace, iteration = self.module, self.steps.pace, self.module.global_step
        pace.inertia = next_inertia(
            pace.inertia,
            iteration,
            module.equation,
            module.scales,
            module.networks.value,
            paths,
            self.ranks,
        )
        rows = self._rows(paths, boundary, iteration)
        inside, outside, _ = rows.errors.square().tensor_split([rows.inside, rows.edges])
        losses = self.ranks.mean(torch.stack([inside.sum(), outside.sum()]) / len(rows.errors))
        size = self.ranks.mean(rows.magnitude)
        relative, settings = losses / size**2, self.plan.critic.optimizer
        require_sound(self.reader, "critic", losses)
        self.reader.later(partial(setattr, self, "critic_loss"), relative.sum())
        self.length = pace.length
        if pace.finished and module.open_ended:  # resumed from its last checkpoint
            self.length = 0.0
        if self.length:
            self._step(CRITIC, 1.0, rows=rows._replace(magnitude=size), ranks=self.ranks)
        self.reader.now()  # the step has done so, if there was one
        if (rule := module.networks.stopping) and self.length:
            fit_stopping(rule, rows, self.ranks, self.length)
            module.averaged.stopping.last.copy_(rule.last)
        steps = module.trainer.max_steps
        ending = steps - iteration <= min(SETTLING, steps // 5)
        if self.gradual:
            pace.sharpen(self.critic_loss, 1 if 2 * iteration > steps else PATIENCE)
        pace.observe(
            self.critic_loss,
            settings.goal,
            settings.patience,
            ending,
            partial(self._place, iteration),
        )
        self.steps.follow_pace()
        return {"td": relative[0], "boundary": relative[1]}

    def _drawn(self, iteration: int, stream: int) -> Batch:
        batch = self.module.train_dataloader().batch(iteration, stream)
        return self.module.transfer_batch_to_device(batch, self.module.device, 0)

    def _rows(self, paths: Paths, boundary: Tensor, iteration: int) -> Rows:
        module, networks = self.module, self.module.networks
        return self.plan.critic.loss(
            module.equation,
            module.scales,
            networks.value,
            networks.control,
            paths,
            boundary,
            iteration,
            max(self.steps.pace.halvings, 0 if self.gradual else iteration),
            self.steps.pace.inertia,
        )

    def _place(self, iteration: int) -> int:
        """Spare units, chosen on batches that no step sees."""
        module, network = self.module, self.steps.network
        if network.standing == len(network.fixed):
            return 0
        # In many dimensions they triple a step's time, and crowd out units that are on their way.
        # Along a ridge, V is a function of a few inputs, which they resolve best.
        spared = self.steps.pace.sparing and not (network.placed or network.ridges)
        if spared and self.critic_loss < LOST**2:
            return 0
        scheme, policy, batches = self.plan.critic.scheme, module.followed_policy(), []
        for number in range(MOST_BATCHES):
            batch = self._drawn(iteration, PLACING_STREAM + number)
            paths = rollout(
                module.equation, module.scales, policy, scheme, batch.critic, to_any_wall=True
            )
            batches.append(self._rows(paths, batch.boundary, iteration))
        damping, generator = (
            self.steps.param_groups[0]["damping"],
            seeded(self.plan.seed, iteration),
        )
        worth = SMALL_WORTH if self.gradual else WORTH
        placed = place_units(network, batches, damping, self.ranks, generator, worth)
        if network.placed > len(network.fixed) / 4:
            self.steps.pace.most_share = SHARE_BESIDE_PLACED
        module.averaged.value.network.load_state_dict(network.state_dict())
        return placed

    @torch.no_grad()
    def actor(self, draw: Draw, value: Value) -> dict[str, Tensor]:
        module, actor = self.module, self.plan.actor
        points = RESTING_POINTS if self.optimizers[ACTOR].resting else self.actor_points
        draw = draw.thinned(points / len(draw.starts))
        rows = actor.loss(
            module.equation, module.scales, value, module.networks.control, actor.scheme, draw
        )
        loss = rows.loss(self.ranks)
        require_sound(self.reader, "actor", loss)
        self._step(
            ACTOR,
            1.0,
            rows=rows,
            ranks=self.ranks,
            length=self.length,
            loss=loss,
            critic_loss=self.critic_loss,
        )
        return {"actor": loss}
