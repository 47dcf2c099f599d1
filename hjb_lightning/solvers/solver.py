"""What the Lightning module asks of a solver, and what it hands to one."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from hjb_lightning.networks.bundle import Networks
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.recursion import around
from hjb_lightning.problem.scales import Scales
from hjb_lightning.simulate.batches import Batch
from hjb_lightning.simulate.rollout import Paths
from hjb_lightning.simulate.stepper import Policy
from hjb_lightning.simulate.swarm import Swarm
from hjb_lightning.solvers.divergence import Suspects
from hjb_lightning.solvers.first_policy import Rule, as_policy, evaluations, linear_policy
from hjb_lightning.solvers.ranks import Ranks
from hjb_lightning.solvers.roles import ActorRecipe, CriticRecipe
from hjb_lightning.support.waits import Reader


class Progress(NamedTuple):
    iteration: int  # counted from 0
    iterations: int  # the most that the run takes
    open_ended: bool  # whether it ends sooner once it gains no more


class Steps(Protocol):
    """One of the solver's own optimisers, perhaps in a wrapper that counts its steps."""

    def step(self, *args: Any, **kwargs: Any) -> Any: ...


@dataclass
class Assignment:
    """All on the device that trains."""

    equation: Equation
    scales: Scales
    networks: Networks
    averaged: Networks  # the running average of their weights, which is the solution
    critic: CriticRecipe
    actor: ActorRecipe
    ranks: Ranks
    swarm: Swarm | None = None  # if the rows follow the paths
    first: Rule | None = None  # the user's policy to begin with


class Solver(ABC):
    """An iteration is `select`, `update_critic` and `update_actor`.

    Each update returns its losses by name, as means over all ranks. A loss that is not finite
    raises a `BrokenLossError`, at the latest when `reader` next reads.
    """

    optimizers: list[Any]  # the critic's and the actor's, whose states are all that resuming needs
    loss = 0.0  # the mean square of the critic's last rows, if it has any

    def __init__(self, assignment: Assignment) -> None:
        self.equation = around(assignment.equation, assignment.networks.value)
        self.scales = assignment.scales
        self.networks, self.averaged = assignment.networks, assignment.averaged
        self.critic, self.actor, self.ranks = assignment.critic, assignment.actor, assignment.ranks
        self.reader = Reader()
        self.first = assignment.first and as_policy(self.equation, assignment.first)
        if not self.first and len(self.scales.first_law):
            self.first = linear_policy(self.equation, self.scales.first_law)

    @property
    def policy(self) -> Policy:
        """The one whose cost the critic is fitted to."""
        return self.first or self.networks.control

    @property
    def finished(self) -> bool:
        """Whether more iterations would gain nothing."""
        return False

    def select(self, batch: Batch, progress: Progress) -> Batch:
        """The points that this iteration uses."""
        if progress.iteration >= evaluations(progress.iterations):
            self.first = None
        return batch

    def suspects(self, learner: str) -> Suspects:
        """What in this method may have made that learner's loss diverge."""
        return []

    @abstractmethod
    def paths(self, batch: Batch) -> Paths:
        """The critic's, under the present policy."""

    @abstractmethod
    def update_critic(self, batch: Batch, steps: Steps, progress: Progress) -> dict[str, Tensor]:
        """Policy evaluation: move V toward the cost of the present policy."""

    @abstractmethod
    def update_actor(self, batch: Batch, steps: Steps, progress: Progress) -> dict[str, Tensor]:
        """Policy improvement: move u toward the best response to V."""


class RecordingSolver(Solver):
    """One whose own state is in the group of the critic's optimiser, which checkpoints hold."""

    @property
    def _record(self) -> dict[str, Any]:
        return self.optimizers[0].param_groups[0]

    @property
    def finished(self) -> bool:
        return self._record["finished"]


def blend(averages: Iterable[Tensor], latest: Iterable[Tensor], share: float) -> None:
    """Give the latest weights this share in their running average."""
    for average, weight in zip(averages, latest, strict=True):
        average.lerp_(weight.detach(), share)
