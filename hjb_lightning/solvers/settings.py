"""What a user may set about the critic and the actor. None leaves the choice to the recipe."""

import dataclasses
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, get_args

from hjb_lightning.networks.architectures import Architecture
from hjb_lightning.networks.policy import Head
from hjb_lightning.simulate.increments import Increments
from hjb_lightning.simulate.starts import Starts
from hjb_lightning.simulate.step_rules import StepRule
from hjb_lightning.simulate.wall_rules import ExitRule
from hjb_lightning.solvers.roles import ActorLoss, CriticLoss, Optimizer
from hjb_lightning.support import arguments


@dataclass
class Learner:
    """
    Args:
        paths: The batch size K, on each rank.
        steps: The number of steps N on a path.
        starts: Where paths begin.
        step_rule: The size of a step.
        exit_rule: What happens at the boundary.
        increments: The law of the Brownian increments.
        network: The network's shape.
        optimizer: The optimiser and its learning rates.
        compiled: Compile the paths' steps with torch.compile, for long runs of gradient steps.
    """

    paths: int | None = None
    steps: int | None = None
    starts: Starts | None = None
    step_rule: StepRule | None = None
    exit_rule: ExitRule | None = None
    increments: Increments | None = None
    network: Architecture | None = None
    optimizer: Optimizer | None = None
    compiled: bool | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for field in fields(self):
            value, kinds = getattr(self, field.name), get_args(field.type)[:-1]
            name = f"{type(self).__name__.lower()}.{field.name}"
            if value is not None and kinds == (int,):
                setattr(self, field.name, arguments.count(name, value))
            elif value is not None and not isinstance(value, kinds):
                wanted = " or ".join(kind.__name__ for kind in kinds)
                raise TypeError(f"{name} must be an instance of {wanted}, not {value!r}.")


@dataclass
class Critic(Learner):
    """How V is learned.

    Args:
        loss: The temporal-difference loss.
        gradient_network: Give ∇V a network G of its own, for VRLSTD, in place of autodiff.
            True gives it the shape of V's.
    """

    loss: CriticLoss | None = None
    gradient_network: bool | Architecture | None = None


@dataclass
class Actor(Learner):
    """How u is learned.

    Args:
        loss: The policy's loss.
        head: How the network's output becomes a control.
    """

    loss: ActorLoss | None = None
    head: Head | None = None


def describe(name: str, item: Any) -> dict[str, str]:
    """A part and its arguments as flat text, for the run's parameters and the checkpoint."""
    if not is_dataclass(item) or isinstance(item, type):
        custom = type(item).__repr__ is object.__repr__  # its repr holds an address, which changes
        return {name: type(item).__name__ if custom else str(item)}
    entries = {name: type(item).__name__}
    for field in fields(item):
        entries |= describe(f"{name}.{field.name}", getattr(item, field.name))
    return entries
