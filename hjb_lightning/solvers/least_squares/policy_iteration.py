"""Howard's policy iteration, with one least-squares step for each evaluation and improvement."""

import math
from dataclasses import asdict
from functools import partial
from typing import Any

import torch
from torch import Tensor

from hjb_lightning.networks.beyond import Extended
from hjb_lightning.networks.wide import WideNetwork
from hjb_lightning.networks.wide_policy import WideRegression
from hjb_lightning.problem.enrichments import gathered
from hjb_lightning.problem.window import is_unbounded
from hjb_lightning.simulate.batches import Batch, Trajectories, seeded
from hjb_lightning.simulate.rollout import Paths, rollout
from hjb_lightning.simulate.scheme import Draw
from hjb_lightning.solvers.divergence import require_sound
from hjb_lightning.solvers.first_policy import evaluations
from hjb_lightning.solvers.least_squares.contact import fit_contact_set
from hjb_lightning.solvers.least_squares.continuation import Continuation
from hjb_lightning.solvers.least_squares.enrichment import place_units
from hjb_lightning.solvers.least_squares.evaluation import PolicyEvaluation
from hjb_lightning.solvers.least_squares.levenberg_marquardt import LevenbergMarquardt
from hjb_lightning.solvers.least_squares.offers import fitted_decisions
from hjb_lightning.solvers.least_squares.parts import GaussNewton
from hjb_lightning.solvers.least_squares.refinement import Refinement
from hjb_lightning.solvers.least_squares.regression import RegressionSteps
from hjb_lightning.solvers.least_squares.system import ResidualSystem
from hjb_lightning.solvers.least_squares.tuning import TUNING
from hjb_lightning.solvers.least_squares.weights import by_remoteness
from hjb_lightning.solvers.solver import Assignment, Progress, Solver, Steps, blend
from hjb_lightning.support.waits import sent

# Of random numbers, beside that of the batches.
ENRICHING_STREAM, WIDENING_STREAM, SWARM_STREAM = 10, 20, 30


class PolicyIteration(Solver):
    """The ranks' rows make one system, which each of them solves alike.

    Args:
        batches: The dataset, for more points than one batch has.
        seed: Of the candidate units, alike on all ranks.
        trained_to: For a warm start, the size that the weights' rows had on their own problem.
    """

    def __init__(
        self,
        assignment: Assignment,
        batches: Trajectories,
        seed: int,
        trained_to: float | None = None,
    ) -> None:
        super().__init__(assignment)
        critic, value, control = self.critic, self.networks.value, self.networks.control
        assert isinstance(critic.optimizer, GaussNewton) and isinstance(value.network, WideNetwork)
        assert isinstance(control.network, WideRegression)
        self.settings, self.network = critic.optimizer, value.network
        self.batches, self.seed, self.swarm = batches, seed, assignment.swarm
        self.evaluation = PolicyEvaluation(
            self.equation, self.scales, self.networks, critic.loss.boundary_weight, bool(self.swarm)
        )
        self.critic_steps = LevenbergMarquardt(
            self.network, self.settings.goal, self.reader, bool(self.swarm)
        )
        self.actor_steps = RegressionSteps(control.network, self.reader)
        self.optimizers = [self.critic_steps, self.actor_steps]
        self.continuation, self.refinement = Continuation(), self._first_refinement(trained_to)
        self.network.share = self.refinement.share
        if trained_to is not None:
            self.continuation = Continuation.for_trained_weights()
            self.critic_steps.param_groups[0]["damping"] = min(1e-4, max(trained_to**2, 1e-12))
        self.critic_steps.register_state_dict_post_hook(self._save)
        self.critic_steps.register_load_state_dict_pre_hook(self._restore)

    def _save(self, optimizer: object, state: dict[str, Any]) -> None:
        state.update(continuation=asdict(self.continuation), refinement=asdict(self.refinement))

    def _restore(self, optimizer: object, state: dict[str, Any]) -> None:
        self.continuation = Continuation(**state["continuation"])
        self.refinement = Refinement(**state["refinement"])
        self.network.share = self.refinement.share

    @property
    def _is_endless(self) -> bool:
        """Whether neither exits all around nor a horizon end the paths."""
        return not (self.equation.enclosed or self.equation.extras.horizon)

    @property
    def _goal(self) -> float:
        """A residual adds up for as long as paths live, so a slight discount calls for less."""
        if not (self._is_endless and (discount := self.equation.fixed_discount)):
            return self.settings.goal
        return self.settings.goal * min(1.0, TUNING.long_life * abs(discount) / self.scales.rate)

    @property
    def _misfit(self) -> float:
        """What the last step left of its rows, if they are on the paths and so all matter."""
        return self.critic_steps.param_groups[0]["misfit"] if self.swarm else 0.0

    @property
    def _allowed_work(self) -> float:
        paths, space = self.critic.scheme.paths, self.equation.space
        rows = paths + self.critic.loss.boundary_points(paths, space.dim) * space.has_walls
        return TUNING.allowed_steps * rows**2 * max(1, space.dim / 32) ** 2

    def _first_refinement(self, trained_to: float | None) -> Refinement:
        network, equation, goal = self.network, self.equation, self.settings.goal
        paths, space = self.critic.scheme.paths, equation.space
        rows = paths + self.critic.loss.boundary_points(paths, space.dim) * space.has_walls
        # A loaded network goes on with all the units that it has used.
        units = max(TUNING.first_units, int(network.hidden_output.count_nonzero()))
        found = Refinement(min(1.0, units / len(network.hidden)), 2 * len(network.quadratic) > rows)
        family = network.modulated if equation.extras.parameters else None
        many = self._is_endless and equation.states > TUNING.many_states
        if family or many or self.scales.continuous == 1:
            found.tolerated = TUNING.tolerated_goals * goal
        found.thrifty = self.scales.continuous > 1  # in one state, going on costs little
        found.content = TUNING.content_goals * goal * bool(self.swarm)
        # A threshold is off by the root of V's error, so it needs sharp units even near the goal.
        found.must_enrich = bool(equation.interventions)
        # With several states a random unit seldom points the right way. A kink shows the way.
        found.learned_first = TUNING.learned_first * (equation.states > 2 and not network.ridges)
        if trained_to is not None:
            found.enough, found.lean, found.before_growing = trained_to, False, math.inf
            found.most_share = found.share if network.placed else 1.0
        elif family and len(family.weights) > rows:
            found.enough = TUNING.ample_goals * goal
        return found

    @property
    def finished(self) -> bool:
        return self.refinement.finished

    @property
    def weights(self) -> int:
        """How many a step of the critic moves."""
        return self.critic_steps.moving_weights(self.refinement.lean)

    def draw(self, iteration: int, stream: int = 1) -> Batch:
        return self.batches.batch(iteration, stream).to(self.equation.dtype, self.equation.device)

    def _on_paths(self, batch: Batch, iteration: int, stream: int = 1) -> Batch:
        """With the swarm's points as its starts, if there is a swarm."""
        if not (swarm := self.swarm):
            return batch
        generator = seeded(self.seed, self.ranks.own, iteration, SWARM_STREAM, stream)

        def moved(draw: Draw) -> Draw:
            x = swarm.sample(len(draw.starts), self.equation.states, generator)
            if len(self.scales.spots):
                x = sent(gathered(swarm.window, self.batches.scales, x.cpu(), generator), x)
            return draw._replace(starts=x)

        return Batch(moved(batch.critic), batch.boundary, moved(batch.actor))

    def _another(self, iteration: int, stream: int) -> Batch:
        return self._on_paths(self.draw(iteration, stream), iteration, stream)

    def select(self, batch: Batch, progress: Progress) -> Batch:
        """A few rows for each weight, so the points grow with the network."""
        super().select(batch, progress)
        astray = self.actor_steps.latest_loss > TUNING.astray
        self.evaluation.astray = astray if self.equation.controlled and not self.first else None
        if self.swarm:
            generator = seeded(self.seed, progress.iteration, SWARM_STREAM)
            killing = self.continuation.rate or 0.0
            given = self.equation, self.scales, self.networks, self.policy
            self.swarm.advance(*given, killing, generator)
        batch = self._on_paths(batch, progress.iteration)
        drawn, network = len(batch.critic.starts) + len(batch.boundary), self.network
        wanted, least = TUNING.rows_per_weight * self.weights / drawn, TUNING.fewest_rows / drawn
        share, actor_share = self._shares(wanted, least)
        # Each sharp unit needs a few rows within its width, or it fits the gaps between them.
        # In many states, more rows also show V's directions sooner, and are cheap for few weights.
        searching = self.scales.states > TUNING.many_states and self.weights < drawn
        searching &= not self.continuation.is_transient
        if (network.placed or network.modulated or searching) and self.refinement.step_length:
            count = min(math.ceil(wanted), TUNING.most_batches)
            more = range(WIDENING_STREAM, WIDENING_STREAM + count - 1)
            batch = batch.joined([self._another(progress.iteration, stream) for stream in more])
            share = max(min(wanted / count, 1.0), least)
        columns, points = len(self.actor_steps.network.last), len(batch.actor.starts)
        self.actor_points = points if network.modulated else max(actor_share * points, 2 * columns)
        boundary = batch.boundary[: max(16, round(share * len(batch.boundary)))]
        return Batch(batch.critic.thinned(share), boundary, batch.actor)

    def _shares(self, wanted: float, least: float) -> tuple[float, float]:
        """Of one batch, for the critic and for the actor."""
        refinement, truncated = self.refinement, len(self.scales.reach) > 0
        if truncated and self.scales.states == 1:
            return 1.0, 1.0  # the units in a window's tails would otherwise have no rows
        # Until the critic has its last units, speed matters more than the batch's noise.
        share = max(min(wanted, refinement.share**0.25) * (refinement.step_length > 0), least)
        if (
            truncated
            and self._is_endless
            and self.continuation.is_transient
            and not refinement.lean
        ):
            # With too few rows for the quadratic form, it could turn concave and find a wrong root.
            return max(share, min(wanted, 1.0)), share
        return share, share

    @torch.no_grad()
    def paths(self, batch: Batch) -> Paths:
        """The rows are at their starts. Their one step serves to find points of the boundary."""
        policy = self.policy
        if not self.equation.controlled:
            policy = self.networks.control.idle
        elif is_unbounded(window := self.equation.domain) and not (self.swarm or self.first):
            # Past the edges V is rough, and a policy that followed it there would head out.
            policy = Extended(self.networks, window.edges).control
        scheme = self.critic.scheme
        return rollout(self.equation, self.scales, policy, scheme, batch.critic, to_any_wall=True)

    @torch.no_grad()
    def update_critic(self, batch: Batch, steps: Steps, progress: Progress) -> dict[str, Tensor]:
        paths, iteration, ranks = self.paths(batch), progress.iteration, self.ranks
        self.continuation.choose_step(
            iteration, self.equation, self.scales, self.networks.value, paths, ranks, self._misfit
        )
        rows = self.evaluation(paths, batch.boundary, iteration, self.continuation)
        rows = rows._replace(magnitude=ranks.mean(rows.magnitude))
        td, boundary = self._losses(rows)
        # A run that is resumed from its last checkpoint has nothing left to do.
        self.length = 0.0 if self.finished and progress.open_ended else self.refinement.step_length
        if self.length:
            steps.step(
                rows=rows,
                ranks=ranks,
                length=self.length,
                lean=self.refinement.lean,
                transient=self.continuation.is_transient,
                viscous=self.continuation.viscosity > 0,
            )
            blend(self.averaged.critic_parameters(), self.networks.critic_parameters(), 1.0)
        self.reader.now()  # the step has done so, if there was one
        if self.length and (contact := self.networks.contact_set) and self.averaged.contact_set:
            fit_contact_set(contact, rows, ranks, self.length)
            self.averaged.contact_set.last.copy_(contact.last)
        if self.length and self.equation.interventions:
            self._fit_decisions(rows)
        self._refine(progress, len(rows.errors) * self.weights)
        return {"td": td, "boundary": boundary}

    def _fit_decisions(self, rows: ResidualSystem) -> None:
        rule, value = self.networks.deciding, self.networks.value
        assert rule and self.averaged.deciding and rows.verdicts
        features = value.features
        # Until the run ends, the rule only has to show roughly where paths go.
        every = 1 if self.refinement.final_steps else len(rows.verdicts.x) // TUNING.rough_rule + 1
        given = self.equation, self.scales, value, rows.verdicts.thinned(every)
        found = fitted_decisions(
            *given, lambda x: rule.basis(features(features.entries(x))), features.size, self.ranks
        )
        rule.last[: len(found)].lerp_(found, self.length)
        self.averaged.deciding.last.copy_(rule.last)

    def _losses(self, rows: ResidualSystem) -> Tensor:
        """The mean square's parts from inside and from the boundary, relative to V's size."""
        inside, outside, _ = rows.errors.square().tensor_split([rows.inside, rows.edges])
        losses = self.ranks.mean(torch.stack([inside.sum(), outside.sum()]) / len(rows.errors))
        require_sound(self.reader, "critic", losses)
        relative = losses / rows.magnitude**2
        self.reader.later(partial(setattr, self, "loss"), relative.sum())
        return relative

    def _refine(self, progress: Progress, work: int) -> None:
        """Choose the next iteration's equation and network."""
        iteration, iterations, open_ended = progress
        # Exits all around pick the root, as do rows on the paths, with no help from noise.
        hurried = bool(self.swarm) or self.equation.enclosed or 2 * iteration > iterations
        self.continuation.lower_viscosity(self.loss, 1 if hurried else TUNING.viscosity_patience)
        self.continuation.stiffen(self.loss)
        if self.first:  # the loss says nothing of the best policy, which may need pseudo-time
            last = iteration + 1 == evaluations(iterations)
            # A full Newton step from a poor policy's rough V could land on a false root.
            least = self.scales.rate if last else math.ulp(0.0)
            self.continuation.rate = max(self.continuation.rate or 0.0, least)
            return
        ending = iterations - iteration <= min(TUNING.averaging_steps, iterations // 5)
        if self.continuation.is_transient and not ending:  # the loss is that of a short horizon
            if not self.swarm:
                return
            self.refinement.keep_up(self._misfit, self.loss)
        goal = 0.0 if self.continuation.is_transient else self._goal
        if self.refinement.is_spent(self.loss, goal, work, self._allowed_work):
            ending |= open_ended
        self.refinement.observe(
            self.loss,
            self._goal,
            self.settings.patience,
            ending,
            self.continuation.is_waiting,
            partial(self.enrich, iteration),
        )
        before, self.network.share = self.network.learning, self.refinement.share
        if self.network.learning > before:
            self.network.aim(before)

    def enrich(self, iteration: int) -> int:
        """Place spare units, chosen on batches that no step sees. Returns how many."""
        network = self.network
        # In many dimensions they triple a step's time, and crowd out units that are on their way.
        # Along a kink, V is a function of a few inputs, which they resolve best.
        early = self.refinement.lean and not (network.placed or network.ridges)
        if network.standing == len(network.fixed) or (early and self.loss < TUNING.lost**2):
            return 0
        batches = (
            self._another(iteration, ENRICHING_STREAM + n) for n in range(TUNING.most_batches)
        )
        systems = [
            self.evaluation(self.paths(batch), batch.boundary, iteration, self.continuation)
            for batch in batches
        ]
        damping, generator = (
            self.critic_steps.param_groups[0]["damping"],
            seeded(self.seed, iteration),
        )
        worth = TUNING.worth if self.equation.enclosed else TUNING.small_worth
        placed = place_units(network, systems, damping, self.ranks, generator, worth)
        if network.placed > len(network.fixed) / 4:
            self.refinement.most_share = TUNING.share_beside_placed
        self.averaged.value.network.load_state_dict(network.state_dict())
        return placed

    @torch.no_grad()
    def update_actor(self, batch: Batch, steps: Steps, progress: Progress) -> dict[str, Tensor]:
        value, control = self.networks.value, self.networks.control
        if not self.equation.controlled:
            steps.step(rows=None, ranks=self.ranks, length=0.0, loss=value.scale * 0, critic_loss=0)
            return {"actor": value.scale * 0}
        points = TUNING.resting_points if self.actor_steps.resting else self.actor_points
        draw = batch.actor.thinned(points / len(batch.actor.starts))
        targets = self.actor.loss(
            self.equation, self.scales, value, control, self.actor.scheme, draw
        )
        if is_unbounded(window := self.equation.domain) and not self.swarm:
            targets = targets.scaled(by_remoteness(window, draw.starts)[:, None] ** 2)
        loss = targets.loss(self.ranks)
        require_sound(self.reader, "actor", loss)
        steps.step(
            rows=targets, ranks=self.ranks, length=self.length, loss=loss, critic_loss=self.loss
        )
        blend(self.averaged.control.parameters(), control.parameters(), 1.0)
        return {"actor": loss}
