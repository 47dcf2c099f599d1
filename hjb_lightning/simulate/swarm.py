"""Particles that follow the policy from the region, so that the rows stand where paths go.

V's error at a point is the residual, summed along the controlled paths from it. With several
states those fill a thin part of any box, and elsewhere in it the equation may have wrong roots.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor, nn

from hjb_lightning.networks.beyond import Extended
from hjb_lightning.networks.bundle import Networks
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.window import Window, is_unbounded
from hjb_lightning.sets.draws import uniform
from hjb_lightning.simulate.increments import Normal
from hjb_lightning.simulate.leaps import decider
from hjb_lightning.simulate.rollout import Paths, rollout
from hjb_lightning.simulate.scheme import Scheme
from hjb_lightning.simulate.starts import loosened
from hjb_lightning.simulate.stepper import Policy
from hjb_lightning.simulate.visits import reach_around
from hjb_lightning.support.waits import sent


@dataclass(slots=True)
class Tuning:
    """The constants of the swarm."""

    particles: int = 512
    steps: int = 4  # of each particle in an iteration
    remembered: int = 3  # iterations, whose visits the points are drawn from
    longest_life: float = 50.0  # iterations. The mean lives are spread from 1 to this
    patience: float = 2.0  # a particle lives so many times longer than the discount would let it
    loudest: float = 1.5  # times the noise, so that V is right where paths rarely go
    jitter: float = 0.2  # of the distance between two visits, so that V is right beside the paths
    tails: float = 6.0  # points move outward by a uniform share to this power
    strays: float = 3.0  # widths of the window, beyond which a particle starts again
    from_region: float = 0.2  # the share of points there, since paths soon leave its corners


TUNING = Tuning()


def suits_swarm(equation: Equation) -> bool:
    """Whether it does better than the points of a window.

    Those can fill two dimensions. They also hold V in the long tails that paths have beside a wall
    or a stopping region, where particles are too rare. And the particles must outnumber the
    quadratic form's weights.
    """
    space, states = equation.space, equation.states
    ends = equation.extras.horizon or equation.obstacle or space.has_walls
    return is_unbounded(space) and not ends and states > 2 and states**2 < TUNING.particles


class Swarm(nn.Module):
    """Its state is in buffers, so checkpoints hold it. All ranks move it alike."""

    x: Tensor  # the particles, (particles, d)
    visited: Tensor  # their latest points, (particles · steps · remembered, d)

    def __init__(self, window: Window) -> None:
        super().__init__()
        self.window, generator = window, Generator().manual_seed(0)
        count = TUNING.particles * TUNING.steps * TUNING.remembered
        self.register_buffer("visited", self._starts(count, generator))
        self.register_buffer("x", self.visited[: TUNING.particles].clone())

    def _starts(self, count: int, generator: Generator) -> Tensor:
        return loosened(self.window, self.window.sample_region(count, generator), generator)

    def _open_axes(self) -> Tensor:
        return sent(self.window.opened, self.x)

    @torch.no_grad()
    def advance(
        self,
        equation: Equation,
        scales: Scales,
        networks: Networks,
        policy: Policy,
        killing: float,
        generator: Generator,
    ) -> None:
        """A few steps under the policy. Then some particles start again from the region.

        `killing` is 1/Δτ: a step in pseudo-time looks no further ahead than Δτ.
        """
        paths, count = self._paths(equation, scales, networks, policy, generator), len(self.x)
        starts = sent(self._starts(count, generator), self.x)
        lives = TUNING.longest_life ** torch.linspace(0, 1, count).to(starts)
        fading = (paths.end_discount * (-killing * paths.end_time).exp()) ** (1 / TUNING.patience)
        going = sent(uniform(count, generator=generator), starts) < (1 - 1 / lives) * fading
        going &= ~paths.exited & (self.window.beyond(paths.end) < TUNING.strays)
        self.x = paths.end.where(going[:, None], starts)
        # A path that has ended leaves its places to its successor.
        kept = paths.running & (self.window.beyond(paths.x) < TUNING.strays)
        seen = starts.repeat(TUNING.steps, 1)
        seen[paths.slot] = paths.x.where(kept[:, None], seen[paths.slot])
        self.visited = torch.cat([self.visited[len(seen) :], seen])

    def _paths(
        self,
        equation: Equation,
        scales: Scales,
        networks: Networks,
        policy: Policy,
        generator: Generator,
    ) -> Paths:
        x, count = self.x, len(self.x)
        # Steps grow with the swarm, or it would take ages to spread far beyond the region.
        spread = (x - x.median(0).values).abs().quantile(0.7, dim=0) * (x.shape[1] + 2) ** 0.5
        length = scales.length.maximum(spread * self._open_axes())
        scheme = Scheme(count, TUNING.steps, increments=Normal())
        draw = scheme.draw_from(x, scales.noise_dim, generator)
        shares = uniform(count, 1, generator=Generator().manual_seed(0))  # each keeps its own
        loudness = 1 + (TUNING.loudest - 1) * shares**2
        draw = draw._replace(increments=draw.increments * loudness).to(x.dtype, x.device)
        decide = decider(equation, Extended(networks, self.window.edges))
        slower = (scales.length / length).mean().item() ** 2
        wide = replace(scales, length=length, rate=scales.rate * slower)
        return rollout(equation, wide, policy, scheme, draw, decide=decide)

    def sample(self, count: int, states: int, generator: Generator) -> Tensor:
        """Points of the region, and on, beside and beyond the latest paths."""
        rows = torch.randint(len(self.visited), (3, count), generator=generator)
        x, one, other = self.visited[rows.to(self.visited.device, non_blocking=True)]
        shares = TUNING.jitter * sent(torch.randn(count, 1, generator=generator), x)
        outward = sent(uniform(count, 1, generator=generator), x) ** TUNING.tails
        outward = outward * (x - self.visited.mean(0)) * self._open_axes()
        moves = (shares * (one - other) + outward)[:, :states]
        moved = self.window.wrapped(x + nn.functional.pad(moves, (0, x.shape[1] - states)))
        x = moved.where(self.window.contains(moved)[:, None], x)
        starts = sent(self._starts(math.ceil(TUNING.from_region * count), generator), x)
        return torch.cat([starts, x[len(starts) :]])

    def reach(self) -> Tensor:
        """The table of a window that holds the latest paths."""
        x = self.visited.to("cpu", torch.float64)
        return reach_around(self.window, x, torch.ones_like(x[:, 0]))
