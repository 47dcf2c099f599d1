"""The random vectors ξ, of mean 0 and covariance I, that stand for Brownian increments."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Generator, Tensor


class Increments(ABC):
    @abstractmethod
    def sample(self, shape: tuple[int, ...], generator: Generator) -> Tensor:
        """Independent entries, in float32."""


@dataclass
class Normal(Increments):
    """Standard normal entries."""

    def sample(self, shape: tuple[int, ...], generator: Generator) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float32)


@dataclass
class Bounded(Increments):
    """±√3 with probability 1/6 each, else 0."""

    def sample(self, shape: tuple[int, ...], generator: Generator) -> Tensor:
        die = torch.randint(6, shape, generator=generator)
        return math.sqrt(3) * ((die == 0).float() - (die == 1).float())


@dataclass
class Signs(Increments):
    """±1 with probability 1/2 each."""

    def sample(self, shape: tuple[int, ...], generator: Generator) -> Tensor:
        return 2 * torch.randint(2, shape, generator=generator, dtype=torch.float32) - 1
