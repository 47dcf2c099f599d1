"""Policy iteration on particles, which follow the policy from the region to the point of rest."""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from hjb_lightning.networks.deep import DeepNetwork
from hjb_lightning.networks.wide_policy import WideRegression
from hjb_lightning.problem.window import Window
from hjb_lightning.simulate.batches import Batch, Trajectories, seeded
from hjb_lightning.simulate.rollout import Paths, rollout
from hjb_lightning.simulate.scheme import Draw
from hjb_lightning.simulate.step_rules import ScaledStep
from hjb_lightning.solvers.divergence import require_sound
from hjb_lightning.solvers.least_squares.best_response import BestResponse, Targets
from hjb_lightning.solvers.least_squares.parts import GaussNewton
from hjb_lightning.solvers.least_squares.regression import RegressionSteps
from hjb_lightning.solvers.particles.rows import (
    Rows,
    equation_rows,
    heights,
    importance,
    path_costs,
    robust,
    value_rows,
)
from hjb_lightning.solvers.particles.steps import DampedSteps
from hjb_lightning.solvers.particles.tuning import TUNING
from hjb_lightning.solvers.solver import Assignment, Progress, RecordingSolver, Steps, blend

STREAM = 40  # of random numbers, beside that of the batches


class Particles(RecordingSolver):
    """No window bounds the rows, so no condition at an edge is needed.

    Args:
        batches: The dataset, whose seed and rank give the random numbers.
        warm: Whether the networks have learned already.
    """

    def __init__(self, assignment: Assignment, batches: Trajectories, warm: bool = False) -> None:
        super().__init__(assignment)
        value, control = self.networks.value, self.networks.control
        assert isinstance(value.network, DeepNetwork) and isinstance(self.equation.space, Window)
        assert isinstance(control.network, WideRegression)
        assert isinstance(self.critic.optimizer, GaussNewton)
        self.network, self.window, self.seed = value.network, self.equation.space, batches.seed
        self.goal, self.points = self.critic.optimizer.goal, self.scales.center[None]
        self.length = 1.0  # of this iteration's steps, as a share of the full ones
        pace = TUNING.last_rate if warm else TUNING.first_rate
        self.critic_steps = DampedSteps(self.network, particles=None, pace=pace, finished=False)
        self.actor_steps = RegressionSteps(control.network, self.reader)
        self.optimizers = [self.critic_steps, self.actor_steps]

    @property
    def weights(self) -> int:
        return sum(one.numel() for one in self.network.parameters())

    def _uniform(self, count: int, generator: Generator) -> Tensor:
        return torch.rand(count, generator=generator).to(self.points)

    def _starts(self, count: int, generator: Generator) -> Tensor:
        """Points of the region. With a horizon some start late, where V changes with the time."""
        x = self.window.sample_region(TUNING.pool, generator).to(self.points)
        dearest = heights(self.networks.value, x).argsort(descending=True)
        shares, dear = (
            self._uniform(count, generator),
            self._uniform(count, generator) < TUNING.dear,
        )
        ranks = (TUNING.pool**shares - 1).where(dear, TUNING.pool * shares)  # log-uniform, or even
        x = x[dearest[ranks.long().clamp(max=TUNING.pool - 1)]]
        if not (horizon := self.equation.extras.horizon):
            return x
        late = self._uniform(count, generator) < TUNING.late
        left = -self._uniform(count, generator).log() / (TUNING.fadings[0] * self.scales.decay)
        return self.equation.at_time(x, late * (horizon - left).relu())

    def _follow(self, x: Tensor, generator: Generator) -> Paths:
        scheme = replace(self.critic.scheme, steps=TUNING.steps, step_rule=ScaledStep(TUNING.step))
        draw = scheme.draw_from(x, self.scales.noise_dim, generator).to(x.dtype, x.device)
        return rollout(self.equation, self.scales, self.policy, scheme, draw)

    @torch.no_grad()
    def paths(self, batch: Batch) -> Paths:
        return self._follow(self._starts(64, generator := seeded(self.seed)), generator)

    def _advance(self, generator: Generator) -> tuple[Paths, Tensor]:
        """Move the particles on, and renew some. The mask is false where a path has run off."""
        count = round(TUNING.particles * self.critic.scheme.paths)
        x = self._starts(count, generator)
        if (all_ranks := self._record["particles"]) is not None:
            own = all_ranks.to(x).chunk(self.ranks.count)[self.ranks.own]
            x = own.where((self._uniform(count, generator) > TUNING.renewed)[:, None], x)
        paths = self._follow(x, generator)
        going = ~paths.exited & (self.window.beyond(paths.end) < TUNING.strays)
        self._record["particles"] = self.ranks.stack(
            paths.end.where(going[:, None], self._starts(count, generator))
        )
        return paths, paths.running & (self.window.beyond(paths.x) < TUNING.strays)

    def _points(self, rows: int, visited: Tensor, generator: Generator) -> Tensor:
        """In the region, between it and the rest, and on and beside the paths."""
        states, rest = self.equation.states, self.scales.rest
        wanted, drawn_in = round(TUNING.from_region * rows), round(TUNING.drawn_in * rows)
        picked = torch.randint(len(visited), (rows - wanted - drawn_in,), generator=generator)
        x = torch.cat([self._starts(wanted + drawn_in, generator), visited[picked.to(rest.device)]])
        offsets, length = x[:, :states] - rest, self.scales.length[:states]
        offsets[wanted : wanted + drawn_in] *= self._uniform(drawn_in, generator)[:, None]
        shakes = torch.randn(offsets.shape, generator=generator).to(x) / states**0.5
        shakes = shakes * (offsets / length).norm(dim=-1, keepdim=True) * length
        x[:, :states] = rest + offsets + TUNING.jitter * shakes
        return x[torch.randperm(rows, generator=generator).to(x.device)]

    def _weighted(self, rows: Rows, x: Tensor, usual: Tensor) -> Rows:
        """By V's height at their points x, against outliers, and less near a horizon."""
        rows = robust(rows.weighted(importance(self.networks.value, x, usual)), self.network)
        if not (horizon := self.equation.extras.horizon):
            return rows
        near = (-(horizon - x[:, -1]) * self.scales.decay).exp()
        return rows.weighted(1 + (TUNING.late_weight - 1) * near)

    def _rows(self, generator: Generator) -> list[Rows]:
        """The equation at fresh points, the paths' costs, and any terminal cost."""
        equation, scales, value = self.equation, self.scales, self.networks.value
        total, pace = self.critic.scheme.paths, self._record["pace"] * scales.rate
        count = round(TUNING.from_costs * total)
        paths, sound = self._advance(generator)
        x = self.points = self._points(total - count, paths.x[sound], generator)
        # A point late on its path has little of it left to sum over.
        early = (sound & (2 * paths.slot < math.prod(paths.shape))).nonzero()[:, 0]
        picked = early[torch.randint(len(early), (count,), generator=generator).to(x.device)]
        costs, on_paths = path_costs(equation, value, paths, sound, pace)[picked], paths.x[picked]
        found = [
            (equation_rows(equation, scales, value, x, self.policy(x), pace), x),
            (value_rows(value, on_paths, costs), on_paths),
        ]
        if horizon := equation.extras.horizon:
            ends = equation.at_time(x[: round(TUNING.at_horizon * len(x))], horizon)
            found.append((value_rows(value, ends, equation.terminal_cost(ends)), ends))
        usual = heights(value, x).quantile(TUNING.bulk).clamp(min=1e-6)
        return [self._weighted(rows, points, usual) for rows, points in found]

    @torch.no_grad()
    def update_critic(self, batch: Batch, steps: Steps, progress: Progress) -> dict[str, Tensor]:
        record, generator = (
            self._record,
            seeded(self.seed, self.ranks.own, progress.iteration, STREAM),
        )
        if record["particles"] is None:  # the first policy is the best response to the first V
            self._improve(batch.actor.starts, self.actor_steps, 1.0)
        rows = self._rows(generator)
        inside, along, *at_horizon = (part.errors(self.network).square().sum() for part in rows)
        squares = torch.stack([inside + along, sum(at_horizon, 0 * inside)])
        losses = self.ranks.mean(squares) / self.critic.scheme.paths
        require_sound(self.reader, "critic", losses)
        (self.loss,) = self.reader.now(losses.sum())
        left = progress.iterations - progress.iteration
        self.length = 2 / max(2, min(TUNING.ending, progress.iterations // 4) + 2 - left)
        record.update(
            finished=self.loss < self.goal**2 and not self.first,
            pace=max(record["pace"] * TUNING.slowing, TUNING.last_rate),
        )
        if not self.finished:
            steps.step(rows=rows, ranks=self.ranks, length=self.length)
        blend(self.averaged.critic_parameters(), self.networks.critic_parameters(), 1.0)
        return {"td": losses[0], "boundary": losses[1]}

    @torch.no_grad()
    def update_actor(self, batch: Batch, steps: Steps, progress: Progress) -> dict[str, Tensor]:
        loss = self._improve(self.points, steps, self.length)
        blend(self.averaged.control.parameters(), self.networks.control.parameters(), 1.0)
        return {"actor": loss}

    def _improve(self, x: Tensor, steps: Steps, length: float) -> Tensor:
        targets = self._targets(x[: 64 if self.actor_steps.resting else len(x)])
        require_sound(self.reader, "actor", loss := targets.loss(self.ranks))
        steps.step(rows=targets, ranks=self.ranks, length=length, loss=loss, critic_loss=self.loss)
        self.reader.now()
        return loss

    def _targets(self, x: Tensor) -> Targets:
        loss, value, control = self.actor.loss, self.networks.value, self.networks.control
        assert isinstance(loss, BestResponse)
        draw = Draw(x, x[:0], x[:0])
        return loss(self.equation, self.scales, value, control, self.actor.scheme, draw)  # type: ignore[arg-type]
