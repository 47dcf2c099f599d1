"""Optimisers, each with its schedule of learning rates."""

from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, field

import torch
from torch import nn

from hjb_lightning.solvers.roles import Optimizer
from hjb_lightning.support import arguments

LARGEST_BASIS = 512  # a layer's longer side keeps its own axes, since an eigenbasis costs n³


@dataclass
class Adam(Optimizer):
    """Adam with piecewise constant rates, as in the paper.

    Args:
        rates: The learning rates, in order.
        milestones: The iterations at which the next rate takes over.
    """

    rates: list[float] = field(default_factory=lambda: [1e-3, 1e-4, 1e-5])
    milestones: list[int] = field(default_factory=lambda: [20000, 30000])

    def __post_init__(self) -> None:
        self.rates = [arguments.positive("each of rates", rate) for rate in self.rates]
        self.milestones = [
            arguments.count("each of milestones", at, least=0) for at in self.milestones
        ]
        if len(self.rates) != len(self.milestones) + 1 or self.milestones != sorted(
            self.milestones
        ):
            raise ValueError("milestones must rise, and rates must have one entry more than they.")

    def build(self, parameters: Iterable[nn.Parameter]) -> torch.optim.Optimizer:
        return torch.optim.Adam(parameters, lr=self.rates[0])

    def rate_at(self, iteration: int, iterations: int) -> float:
        return self.rates[bisect_right(self.milestones, iteration)]


@dataclass
class Soap(Optimizer):
    """Adam in the eigenbases of each layer's gradients, at a rate that decays to 0.

    The solution is a running average of the last 30 or so iterations' weights.

    Args:
        rate: The highest learning rate.
        warm_up: The iterations that it takes to get there, at most a quarter of the run.
        decay: The rate falls like this power of the share of the run that is left.
    """

    rate: float = 2e-2
    warm_up: int = 30
    decay: float = 2.0

    def __post_init__(self) -> None:
        arguments.positive("rate", self.rate)
        arguments.count("warm_up", self.warm_up)
        arguments.positive("decay", self.decay)

    def build(self, parameters: Iterable[nn.Parameter]) -> torch.optim.Optimizer:
        from pytorch_optimizer import SOAP  # slow to import, and only training needs it

        return SOAP(
            parameters,
            lr=self.rate,
            betas=(0.9, 0.95),
            eps=1e-12,
            weight_decay=0.0,
            precondition_frequency=20,
            max_precondition_dim=LARGEST_BASIS,
        )

    def rate_at(self, iteration: int, iterations: int) -> float:
        rising = (iteration + 1) / min(self.warm_up, iterations / 4)
        falling = (1 - iteration / iterations) ** self.decay / 0.64  # after a short plateau
        return self.rate * min(rising**2, 1, falling)

    def share_at(self, iteration: int) -> float:
        # At these rates most of the error is jitter. Early on, a long memory would lag behind.
        return max(1 / 30, 10 / (iteration + 10))
