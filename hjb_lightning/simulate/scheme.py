"""How a batch of paths is drawn and discretised."""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from hjb_lightning.sets import Domain
from hjb_lightning.simulate.increments import Increments, Signs
from hjb_lightning.simulate.starts import Mixed, Starts, off_the_boundary
from hjb_lightning.simulate.step_rules import ScaledStep, StepRule
from hjb_lightning.simulate.wall_rules import ExitRule, FairWalk
from hjb_lightning.support import arguments


class Draw(NamedTuple):
    """All the randomness of a batch of paths."""

    starts: Tensor  # (paths, d)
    increments: Tensor  # (steps, paths, d_w)
    coins: Tensor  # (steps, paths), uniform on [0, 1)

    def to(self, dtype: torch.dtype, device: torch.device) -> "Draw":
        return Draw(*(part.to(device, dtype) for part in self))

    def thinned(self, share: float) -> "Draw":
        """This share of the paths, evenly spaced, since starts of one kind stand together."""
        if share >= 1:
            return self
        count = max(1, round(share * len(self.starts)))
        kept = torch.arange(count, device=self.starts.device) * len(self.starts) // count
        return Draw(self.starts[kept], self.increments[:, kept], self.coins[:, kept])


@dataclass
class Scheme:
    """A batch of discretised paths. `settings.Learner` describes the fields."""

    paths: int = 256
    steps: int = 4
    starts: Starts = field(default_factory=Mixed)
    step_rule: StepRule = field(default_factory=ScaledStep)
    exit_rule: ExitRule = field(default_factory=FairWalk)
    increments: Increments = field(default_factory=Signs)
    compiled: bool = False

    def __post_init__(self) -> None:
        self.paths = arguments.count("paths", self.paths)
        self.steps = arguments.count("steps", self.steps)

    def draw(self, domain: Domain, noise_dim: int, generator: Generator) -> Draw:
        starts = off_the_boundary(domain, self.starts.sample(domain, self.paths, generator))
        return self.draw_from(starts, noise_dim, generator)

    def draw_from(self, starts: Tensor, noise_dim: int, generator: Generator) -> Draw:
        shape = (self.steps, len(starts))
        increments = self.increments.sample((*shape, noise_dim), generator)
        return Draw(starts, increments, torch.rand(shape, generator=generator, dtype=torch.float32))
