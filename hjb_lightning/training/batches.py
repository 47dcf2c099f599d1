"""The stream of random batches."""

from collections.abc import Callable, Iterator
from itertools import count
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import IterableDataset

from hjb_lightning.paths.scheme import Draw, Scheme
from hjb_lightning.sets import Domain


class Batch(NamedTuple):
    """All the randomness of one iteration."""

    critic: Draw
    boundary: Tensor
    actor: Draw


class Trajectories(IterableDataset[Batch]):
    """Endless batches, each a pure function of (seed, rank, iteration)."""

    def __init__(
        self,
        domain: Domain,
        noise_dim: int,
        critic: Scheme,
        actor: Scheme,
        boundary_points: int,
        seed: int,
        rank: int = 0,
        first_iteration: Callable[[], int] = int,
    ) -> None:
        self.domain, self.noise_dim, self.critic, self.actor = domain, noise_dim, critic, actor
        self.boundary_points, self.seed, self.rank = boundary_points, seed, rank
        self.first_iteration = first_iteration

    def batch(self, iteration: int) -> Batch:
        generator = seeded(self.seed, self.rank, iteration, 1)
        boundary = torch.empty(0, self.domain.dim, dtype=torch.float64)
        if self.boundary_points:
            boundary = self.domain.sample_boundary(self.boundary_points, generator)
        return Batch(
            self.critic.draw(self.domain, self.noise_dim, generator),
            boundary,
            self.actor.draw(self.domain, self.noise_dim, generator),
        )

    def __iter__(self) -> Iterator[Batch]:
        return map(self.batch, count(self.first_iteration()))


def seeded(*keys: int) -> torch.Generator:
    """A generator whose stream is unrelated to that of any other keys."""
    return torch.Generator().manual_seed(int(np.random.SeedSequence(keys).generate_state(1)[0]))
