"""The default recipe: every setting follows from the dimension, the scales and the effort."""

import os
from dataclasses import dataclass, fields
from typing import Any, Literal

from hjb_lightning.learning.actor_losses import ActorLoss, HamiltonianDescent
from hjb_lightning.learning.critic_losses import VRLSTD, CriticLoss, ItoTD
from hjb_lightning.learning.optimizers import Optimizer, Soap
from hjb_lightning.learning.settings import Actor, Critic, Learner
from hjb_lightning.networks.architectures import Architecture, Gated
from hjb_lightning.networks.policy import Head, Projection, UnitBall
from hjb_lightning.paths.increments import Signs
from hjb_lightning.paths.scheme import Scheme
from hjb_lightning.paths.starts import Mixed
from hjb_lightning.paths.step_rules import ScaledStep
from hjb_lightning.paths.wall_rules import FairWalk
from hjb_lightning.problem.scales import Scales
from hjb_lightning.sets import Ball, ControlSet

Effort = Literal["quick", "default", "precise"]
EFFORTS = {"quick": 0.25, "default": 1.0, "precise": 4.0}


@dataclass
class CriticRecipe:
    loss: CriticLoss
    scheme: Scheme
    network: Architecture
    optimizer: Optimizer
    gradient_network: bool


@dataclass
class ActorRecipe:
    loss: ActorLoss
    scheme: Scheme
    network: Architecture
    optimizer: Optimizer
    head: Head


def default_iterations(scales: Scales, effort: Effort) -> int:
    # In few dimensions iterations are cheap, and the solutions have sharper features.
    dim = len(scales.center)
    iterations = 3600 if dim <= 3 else 2500 if dim <= 12 else 2000 if dim <= 30 else 3000
    return round(EFFORTS[effort] * iterations)


def threads(critic: CriticRecipe, scales: Scales) -> int | None:
    """One thread for small batches: more gain nothing, and stall when the cores are shared."""
    copies = scales.noise_dim if isinstance(critic.loss, ItoTD) else 1
    return 1 if critic.scheme.paths * copies * sum(critic.network.widths) < 400_000 else None


def wall_layer(scales: Scales) -> float:
    """The thickness that the networks' wall inputs stretch.

    In many dimensions every point is near a wall, and a thin layer would add noise to them all.
    """
    return min(1.0, max(0.7 * scales.layer, 0.01 * len(scales.center)))


def choose(
    critic: Critic, actor: Actor, scales: Scales, thinnest_layer: float
) -> tuple[CriticRecipe, ActorRecipe]:
    """Fill in what the user left open."""
    dim = len(scales.center)
    # The residual at a point pins down V's derivatives. In a thin layer it would drown the rest.
    residual_weight = min(20.0, max(1.0, 20 * (thinnest_layer / 0.2) ** 2))
    decay = 2.0
    if dim <= 3:  # layers, corners and obstacles want depth, and long paths to carry them inward
        paths, steps, rate = 80, 6, 0.02
        value = policy = Gated([32, 32, 32], gain=3.0)
    elif dim <= 30:
        smooth = residual_weight == 20
        paths, steps, rate = (160, 2, 0.04) if smooth else (112, 4, 0.03)
        if smooth and dim <= 16:  # the shape is found early, and the rest of the run removes jitter
            decay = 3.5
        # A quadratic form takes d plain products. With few to spare, some seeds never find it.
        value = Gated([64, 48] if dim <= 16 else [4 * dim, 32])
        policy = Gated([64, 48], gain=1.0 if smooth else 2.0)
    else:  # most paths exit at once, and a quadratic form alone takes d products
        paths, steps, rate = 256, 2, 0.03
        value, policy = Gated([min(2 * dim, 160), 16]), Gated([64])
    shared = {
        "starts": Mixed(),
        "step_rule": ScaledStep(),
        "exit_rule": FairWalk(),
        "increments": Signs(),
    }
    for_critic = {
        "paths": paths,
        "steps": steps,
        "network": value,
        "optimizer": Soap(rate, decay=decay),
        "loss": ItoTD(residual_weight=float(f"{residual_weight:.2g}")),
        "gradient_network": False,
    }
    # The actor starts slowly, since it would otherwise chase a V that means nothing yet.
    for_actor = {
        "paths": 256,
        "steps": 1,
        "network": policy,
        "optimizer": Soap(warm_up=150),
        "loss": HamiltonianDescent(),
        "head": Projection(),
    }
    return CriticRecipe(**_merge(shared | for_critic, critic)), ActorRecipe(
        **_merge(shared | for_actor, actor)
    )


def _merge(defaults: dict[str, Any], given: Learner) -> dict[str, Any]:
    parts = defaults | {name: part for name, part in vars(given).items() if part is not None}
    scheme = Scheme(**{field.name: parts.pop(field.name) for field in fields(Scheme)})
    return parts | {"scheme": scheme}


def refuse_mismatches(
    critic: CriticRecipe, actor: ActorRecipe, scales: Scales, controls: ControlSet
) -> None:
    """Some parts train without complaint and solve the wrong problem when combined."""
    descends = isinstance(actor.loss, HamiltonianDescent)
    needs_hessian = isinstance(critic.loss, ItoTD) or (descends and scales.controlled_diffusion)
    if needs_hessian and not isinstance(critic.network, Gated):
        raise ValueError(
            "ItoTD and HamiltonianDescent use V's second derivatives, which a ReLU network lacks. "
            "Set critic.network to Gated, or critic.loss to VRLSTD and actor.loss to PathGradient."
        )
    if critic.gradient_network and not isinstance(critic.loss, VRLSTD):
        raise ValueError(
            "Only VRLSTD trains G. Set critic.gradient_network to false, or critic.loss to VRLSTD."
        )
    if descends and not isinstance(actor.head, Projection):
        raise ValueError(
            "HamiltonianDescent needs the Projection head. Set actor.loss to PathGradient."
        )
    is_unit_ball = isinstance(controls, Ball) and controls.radius == 1 and not controls.center.any()
    if isinstance(actor.head, UnitBall) and not is_unit_ball:
        raise ValueError(
            f"The UnitBall head does not fit {controls!r}. Set actor.head to Projection."
        )


def refuse_oversize(
    critic: CriticRecipe, actor: ActorRecipe, scales: Scales, item_size: int
) -> None:
    """Stop before a batch or a network that cannot fit takes the machine down."""
    if not hasattr(os, "sysconf"):
        return
    limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    dim = len(scales.center)
    learners: dict[str, CriticRecipe | ActorRecipe] = {"critic": critic, "actor": actor}
    for name, learner in learners.items():
        widths = learner.network.widths
        copies = 4 * scales.noise_dim if isinstance(learner.loss, ItoTD) else 1
        batch = learner.scheme.paths * learner.scheme.steps * (copies * sum(widths) + 10 * dim)
        weights = 10 * sum(width * (width + dim) for width in widths)
        if (needed := item_size * (batch + weights)) > limit:
            raise ValueError(
                f"The {name} needs at least {needed / 1e9:,.0f} GB, and this machine's limit is "
                f"{limit / 1e9:.0f} GB. Lower {name}.paths, {name}.steps or its network's widths."
            )
