"""The kinds of part that a solver is made of, and a full choice of them for each learner."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from hjb_lightning.networks.architectures import Architecture
from hjb_lightning.networks.policy import Head
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales
from hjb_lightning.simulate.scheme import Draw, Scheme
from hjb_lightning.support import arguments


@dataclass
class CriticLoss(ABC):
    boundary_weight: float = 1.0

    def __post_init__(self) -> None:
        arguments.positive("boundary_weight", self.boundary_weight, or_zero=True)

    @abstractmethod
    def boundary_points(self, paths: int, dim: int) -> int:
        """How many points of the boundary go with a batch of paths."""


class ActorLoss(ABC):
    @abstractmethod
    def __call__(
        self,
        equation: Equation,
        scales: Scales,
        value: Any,
        policy: Any,
        scheme: Scheme,
        draw: Draw,
    ) -> Any:
        """What the actor's optimiser steps on: a number to differentiate, or targets to fit."""


class Optimizer(ABC):
    @abstractmethod
    def build(self, parameters: Iterable[nn.Parameter]) -> torch.optim.Optimizer:
        """The torch optimiser."""

    @abstractmethod
    def rate_at(self, iteration: int, iterations: int) -> float:
        """The learning rate for an iteration, counted from 0."""

    def share_at(self, iteration: int) -> float:
        """An iteration's share in the running average of the weights, which is the solution."""
        return 1.0


@dataclass
class CriticRecipe:
    loss: CriticLoss
    scheme: Scheme
    network: Architecture
    optimizer: Optimizer
    gradient_network: bool | Architecture


@dataclass
class ActorRecipe:
    loss: ActorLoss
    scheme: Scheme
    network: Architecture
    optimizer: Optimizer
    head: Head
