"""For a horizon: follow the policy forward, march V backward on those points, fit u, and repeat."""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from hjb_lightning.networks.timed import TimedNetwork
from hjb_lightning.networks.wide_policy import WideRegression
from hjb_lightning.problem.window import is_unbounded
from hjb_lightning.simulate.batches import Batch, Trajectories, seeded
from hjb_lightning.simulate.rollout import Paths, rollout
from hjb_lightning.simulate.scheme import Draw
from hjb_lightning.solvers.divergence import Suspects, require_sound
from hjb_lightning.solvers.least_squares.best_response import BestResponse, Targets
from hjb_lightning.solvers.least_squares.parts import GaussNewton
from hjb_lightning.solvers.least_squares.regression import RegressionSteps
from hjb_lightning.solvers.solver import Assignment, Progress, RecordingSolver, Steps, blend
from hjb_lightning.solvers.sweeps.collocation import Collocation
from hjb_lightning.solvers.sweeps.march import March
from hjb_lightning.solvers.sweeps.points import collocation_points, wall_points
from hjb_lightning.solvers.sweeps.tuning import TUNING

POINTS_STREAM, ACTOR_STREAM = 30, 31  # of random numbers, beside that of the batches


class Record(torch.optim.Optimizer):
    """What resuming needs of the sweeps so far. Lightning stores it, as an optimiser's state."""

    def __init__(self, network: TimedNetwork) -> None:
        super().__init__(network.parameters(), {"finished": False, "loss": 0.0})


class Sweeps(RecordingSolver):
    """An iteration is one sweep. Where the policy decides where paths go, a rough one comes first.

    Args:
        batches: The dataset, whose seed and rank give the points.
        rough: Make no other.
    """

    def __init__(self, assignment: Assignment, batches: Trajectories, rough: bool = False) -> None:
        super().__init__(assignment)
        value, control, equation = self.networks.value, self.networks.control, self.equation
        assert isinstance(value.network, TimedNetwork)
        assert isinstance(control.network, WideRegression)
        assert isinstance(self.critic.optimizer, GaussNewton)
        assignment = replace(assignment, equation=equation)
        self.assignment, self.batches, self.goal = assignment, batches, self.critic.optimizer.goal
        self.network, self.regression = value.network, control.network
        self.critic_steps = Record(self.network)
        self.actor_steps = RegressionSteps(self.regression, self.reader)
        self.optimizers = [self.critic_steps, self.actor_steps]
        self.scouts = equation.controlled and is_unbounded(equation.space) and equation.states > 1
        self.only_rough = rough
        self.march: March | None = None  # of this iteration, unless it has nothing to do

    @property
    def weights(self) -> int:
        """The most that a step solves for."""
        return (self.network.polynomials + 2 * self.critic.network.widths[0]) * self.scales.sheets

    def suspects(self, learner: str) -> Suspects:
        dated = bool(self.equation.statement.dates)
        remedy = "raise the effort" if dated else "choose Wide as the critic's network"
        return [("the steps in time are unstable where points are sparse", remedy)]

    @torch.no_grad()
    def paths(self, batch: Batch) -> Paths:
        policy, scheme = self.networks.control, self.critic.scheme
        return rollout(self.equation, self.scales, policy, scheme, batch.critic, to_any_wall=True)

    @torch.no_grad()
    def update_critic(self, batch: Batch, steps: Steps, progress: Progress) -> dict[str, Tensor]:
        self.march = None
        if not self.finished:
            scouting = self.scouts and progress.iteration == 0 and progress.iterations > 1
            self.march = self._march(progress.iteration, self.only_rough or scouting)
            self.march.run()
            self._record.update(finished=not (self.only_rough or scouting), loss=self.march.loss)
            self.averaged.value.load_state_dict(self.networks.value.state_dict())
        self.loss = self._record["loss"]
        return {
            "td": batch.boundary.new_tensor(self.loss),
            "boundary": batch.boundary.new_zeros(()),
        }

    def _march(self, iteration: int, rough: bool) -> March:
        equation, network, seed = self.equation, self.network, self.batches.seed
        units, tolerance, count = self.critic.network.widths[0], self.goal, self.critic.scheme.paths
        if rough:
            units, tolerance, count = units // 4, TUNING.roughness * tolerance, count // 4
        elif iteration and not len(network.units):  # V is quadratic, so few points decide it
            count //= 4
        count = 2 ** math.ceil(
            math.log2(max(count, 3 * network.polynomials * self.scales.sheets, 256))
        )
        followed = self.networks if iteration or not equation.controlled else None
        own = seeded(seed, self.ranks.own, iteration, POINTS_STREAM)
        inside = collocation_points(equation, self.scales, followed, count, own)
        walls = wall_points(equation, count, seeded(seed, iteration, POINTS_STREAM))
        given = inside.to(equation.device), walls.to(equation.device), self.ranks
        # Turns would fit noise beside a large pool, at the kinks that stopping makes, and in the
        # other regimes than the one that they were made for.
        noisy = len(self.scales.pieces) > TUNING.large_pool or equation.obstacle or network.flags
        turning = network.is_sparse and not noisy
        drawing = seeded(seed, iteration), turning, equation.coordinates.side
        points = Collocation(self.networks.value, *given, *drawing)
        return March(self.assignment, points, tolerance, units, rough)

    @torch.no_grad()
    def update_actor(self, batch: Batch, steps: Steps, progress: Progress) -> dict[str, Tensor]:
        """Regression steps on the sweep's points at random times, until they gain little."""
        own = seeded(self.batches.seed, self.ranks.own, progress.iteration, ACTOR_STREAM)
        march = self.march if self.equation.controlled else None
        most, history, done = TUNING.actor_steps // (1 if self.finished else 4), [], False
        while not done:
            targets = self._targets(self._draw(batch.actor, march, own))
            require_sound(self.reader, "actor", loss := targets.loss(self.ranks))
            history += self.reader.now(loss)
            stalled = len(history) > 8 and min(history[-4:]) > 0.8 * min(history[:-4])
            done = not march or stalled or len(history) >= most or history[-1] < self.goal**2
            # Lightning counts each step of its wrapper as an iteration.
            (steps if done else self.actor_steps).step(
                rows=targets,
                ranks=self.ranks,
                length=float(bool(march)),
                loss=loss,
                critic_loss=self.goal**2,
            )
        if march and history[-1] ** 0.5 > (
            TUNING.good_actor if self.finished else TUNING.rough_actor
        ):
            self._correct(batch.actor, march)
        blend(self.averaged.control.parameters(), self.networks.control.parameters(), 1.0)
        return {"actor": loss}

    def _draw(self, draw: Draw, march: March | None, generator: Generator) -> Draw:
        if not march:  # only the loss is wanted
            return draw.thinned(64 / len(draw.starts))
        count, points = TUNING.actor_batches * len(draw.starts), march.points
        x = points.x[
            torch.randint(points.inside, (count,), generator=generator).to(points.x.device)
        ]
        # Crowded toward both ends: V is steepest at the horizon, and most asked for at 0.
        shares = (1 - (math.pi * torch.rand(count, generator=generator).to(x)).cos()) / 2
        return draw._replace(starts=self.equation.at_time(x, shares * march.horizon))

    def _targets(self, draw: Draw) -> Targets:
        loss, value, control = self.actor.loss, self.networks.value, self.networks.control
        assert isinstance(loss, BestResponse)
        return loss(self.equation, self.scales, value, control, self.actor.scheme, draw)  # type: ignore[arg-type]

    def _correct(self, draw: Draw, march: March) -> None:
        """At each node, fit V's basis to what the actor misses, as where its gains vary in time.

        If that basis does better alone, as for a linear control, the actor's own layer is dropped.
        """
        points, last = march.points, self.regression.last
        tables: tuple[list[Tensor], list[Tensor]] = [], []
        misfits = last.new_zeros(2)
        try:
            if self.finished:
                self._enrich(draw, march)
            for index in range(len(march.nodes)):
                misses, basis = self._misses(draw, march, index)
                for way, wanted in enumerate((misses, misses + basis @ last)):
                    coefficients, left = points.fitted(wanted)
                    tables[way].append(coefficients.flatten(0, 1))
                    misfits[way] += (left.square().mean() + self.goal**2).log()
        finally:
            self.network.pinned = None
        alone = int(self.ranks.sum(misfits).argmin())
        self.network.corrections = torch.stack(tables[alone])
        last.mul_(1 - alone)
        self.averaged.value.load_state_dict(self.networks.value.state_dict())

    def _enrich(self, draw: Draw, march: March) -> None:
        """A simple V leaves few units, though u may need more. They are chosen at a few nodes."""
        points, most = march.points, TUNING.actor_share * march.most_units
        for index in range(len(march.nodes))[:: -len(march.nodes) // TUNING.actor_nodes]:
            if len(self.network.units) >= most:
                return
            errors, points.futile = points.fitted(self._misses(draw, march, index)[0])[1], 0.0
            worst = errors[self.ranks.sum(errors.square().sum(-1)).argmax()]
            system = points.interpolation(TUNING.side_ridge)
            if points.enriched(system, worst, None, TUNING.good_actor / points.spread, most):
                march.store()

    def _misses(self, draw: Draw, march: March, index: int) -> tuple[Tensor, Tensor]:
        """What the actor misses at the points at that node, to which V is pinned; and its basis."""
        node, *later = march.nodes[index : index + 2]
        t = node.time if later and later[0].order else march.after(node.time, node.time)
        march.points.pin(node.coefficients)
        targets = self._targets(draw._replace(starts=self.equation.at_time(march.points.x, t)))
        misses = targets.weighted(targets.miss).nan_to_num(0.0, 0.0, 0.0)
        limit = 10 * self.ranks.mean(misses.abs().quantile(0.95, dim=0))
        return misses.clamp(-limit, limit), targets.basis  # near a singularity a few are wild
