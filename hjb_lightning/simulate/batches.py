"""The stream of random batches."""

from collections.abc import Callable, Iterator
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
        draw = scheme.draw(self.domain, self.scales.noise_dim, generator)
        return draw._replace(starts=gathered(self.domain, self.scales, draw.starts, generator))

    def __iter__(self) -> Iterator[Batch]:
        return map(self.batch, count(self.first_iteration()))


def seeded(*keys: int) -> torch.Generator:
    """A generator whose stream is unrelated to that of any other keys."""
    return torch.Generator().manual_seed(int(np.random.SeedSequence(keys).generate_state(1)[0]))
