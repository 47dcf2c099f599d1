"""Algorithm 1 of the paper: one gradient step for the critic, then one for the actor."""

import torch
from torch import Tensor

from hjb_lightning.networks.value import PairedValue, Value
from hjb_lightning.simulate.batches import Batch
from hjb_lightning.simulate.rollout import Paths, rollout
from hjb_lightning.simulate.stepper import Policy
from hjb_lightning.solvers.divergence import Suspects, is_sound, require_sound
from hjb_lightning.solvers.gradient.actor_losses import VRPathGradient
from hjb_lightning.solvers.gradient.critic_losses import TemporalDifference
from hjb_lightning.solvers.solver import Assignment, Progress, Solver, Steps, blend

CRITIC, ACTOR = 0, 1


class GradientDescent(Solver):
    """A `known_value` or `known_policy` stands in for its network, which is then not trained."""

    def __init__(
        self,
        assignment: Assignment,
        known_value: Value | None = None,
        known_policy: Policy | None = None,
    ) -> None:
        super().__init__(assignment)
        self.known_value, self.known_policy = known_value, known_policy
        self.optimizers = [
            self.critic.optimizer.build(self.networks.critic_parameters()),
            self.actor.optimizer.build(self.networks.control.parameters()),
        ]

    def suspects(self, learner: str) -> Suspects:
        return [(f"the {learner}'s learning rate is too high", "lower the rate")]

    @torch.no_grad()
    def paths(self, batch: Batch) -> Paths:
        policy = self.known_policy or self.networks.control
        return rollout(self.equation, self.scales, policy, self.critic.scheme, batch.critic)

    def update_critic(self, batch: Batch, steps: Steps, progress: Progress) -> dict[str, Tensor]:
        loss, value, gradient = self.critic.loss, self.networks.value, self.networks.gradient
        assert isinstance(loss, TemporalDifference)
        td, mismatch = loss(
            self.equation, self.scales, value, gradient, self.paths(batch), batch.boundary
        )
        total = td + loss.boundary_weight * mismatch
        return self._descend(CRITIC, steps, progress, total, td=td, boundary=mismatch)

    def update_actor(self, batch: Batch, steps: Steps, progress: Progress) -> dict[str, Tensor]:
        actor, value = self.actor, self.known_value or self.networks.value
        if isinstance(actor.loss, VRPathGradient) and not self.known_value:
            # At the paths' ends too: V's own slope is several times further off than G.
            value = PairedValue(value, self.networks.gradient)
        cost = actor.loss(
            self.equation, self.scales, value, self.networks.control, actor.scheme, batch.actor
        )
        return self._descend(ACTOR, steps, progress, cost, actor=cost)

    def _descend(
        self, role: int, steps: Steps, progress: Progress, loss: Tensor, **reported: Tensor
    ) -> dict[str, Tensor]:
        """One optimiser step on the mean gradient of all ranks."""
        (group,) = self.optimizers[role].param_groups
        gradients = torch.autograd.grad(loss, group["params"], materialize_grads=True)
        # Reduced by hand: DDP's own hooks expect every weight in every backward pass.
        flat = torch.cat(
            [torch.stack(list(reported.values())).detach(), *(part.flatten() for part in gradients)]
        )
        flat = self.ranks.mean(flat)
        require_sound(self.reader, ("critic", "actor")[role], flat)
        if role == ACTOR or self.known_policy:
            self.reader.now()
        else:  # it is reported with the actor's, and must not break the optimiser before that
            flat = torch.where(is_sound(flat), flat, 0.0)
        means, *pieces = flat.split([len(reported), *(part.numel() for part in gradients)])
        for parameter, piece in zip(group["params"], pieces, strict=True):
            parameter.grad = piece.view_as(parameter)
        schedule = (self.critic.optimizer, self.actor.optimizer)[role]
        group["lr"] = schedule.rate_at(progress.iteration, progress.iterations)
        steps.step()
        averages = self.averaged.control.parameters() if role else self.averaged.critic_parameters()
        blend(averages, group["params"], schedule.share_at(progress.iteration))
        return dict(zip(reported, means, strict=True))
