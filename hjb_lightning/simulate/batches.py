"""The stream of random batches."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import IterableDataset

from hjb_lightning.problem.enrichments import gathered
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.window import sample_walls
from hjb_lightning.sets import Domain
from hjb_lightning.simulate.scheme import Draw, Scheme

STRATUM = 8  # neighbours among random points, of which the middle one is kept


class Batch(NamedTuple):
    """The starts and Brownian increments of each learner's trajectories, and boundary samples."""

    critic: Draw
    boundary: Tensor
    actor: Draw

    def to(self, dtype: torch.dtype, device: torch.device) -> "Batch":
        def sent(part: Tensor) -> Tensor:
            return part.to(dtype).to(device, non_blocking=True)

        critic, actor = (Draw(*map(sent, draw)) for draw in (self.critic, self.actor))
        return Batch(critic, sent(self.boundary), actor)

    def joined(self, others: list["Batch"]) -> "Batch":
        """With the critic's points of the others too."""
        starts, increments, coins = zip(*(one.critic for one in (self, *others)), strict=True)
        critic = Draw(torch.cat(starts), torch.cat(increments, dim=1), torch.cat(coins, dim=1))
        return Batch(critic, torch.cat([one.boundary for one in (self, *others)]), self.actor)


class Trajectories(IterableDataset[Batch]):
    """Endless batches, each a pure function of (seed, rank, iteration)."""

    def __init__(
        self,
        domain: Domain,
        scales: Scales,
        critic: Scheme,
        actor: Scheme,
        boundary_points: int,
        seed: int,
        rank: int = 0,
        first_iteration: Callable[[], int] = int,
    ) -> None:
        self.domain, self.scales, self.critic, self.actor = domain, scales, critic, actor
        self.boundary_points, self.seed, self.rank = boundary_points, seed, rank
        self.first_iteration = first_iteration

    def batch(self, iteration: int, stream: int = 1) -> Batch:
        generator = seeded(self.seed, self.rank, iteration, stream)
        boundary = sample_walls(self.domain, self.boundary_points, generator)
        return Batch(
            self._draw(self.critic, generator), boundary, self._draw(self.actor, generator)
        )

    def _draw(self, scheme: Scheme, generator: torch.Generator) -> Draw:
        # For least squares on a line. Sharp units would fit the wide gaps that chance leaves.
        spare = STRATUM if self.scales.continuous == 1 and scheme.steps == 1 else 1
        noise_dim = self.scales.noise_dim
        draw = replace(scheme, paths=spare * scheme.paths).draw(self.domain, noise_dim, generator)
        x = gathered(self.domain, self.scales, draw.starts, generator)
        if spare == 1:
            return draw._replace(starts=x)
        in_order = x[np.lexsort(x.numpy().T)]  # by regime, and then by state
        return scheme.draw_from(in_order[spare // 2 :: spare], noise_dim, generator)

    def __iter__(self) -> Iterator[Batch]:
        return map(self.batch, count(self.first_iteration()))


def seeded(*keys: int) -> torch.Generator:
    """A generator whose stream is unrelated to that of any other keys."""
    return torch.Generator().manual_seed(int(np.random.SeedSequence(keys).generate_state(1)[0]))
