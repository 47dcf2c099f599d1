"""The paper's settings, from its Section 4."""

from typing import Any

from hjb_lightning.networks.architectures import Residual
from hjb_lightning.networks.policy import Projection, UnitBall
from hjb_lightning.problem.scales import Scales
from hjb_lightning.sets.controls import ControlSet
from hjb_lightning.simulate.increments import Normal
from hjb_lightning.simulate.starts import Uniform
from hjb_lightning.simulate.step_rules import AdaptiveStep
from hjb_lightning.simulate.wall_rules import LastInside
from hjb_lightning.solvers.gradient.actor_losses import PathGradient
from hjb_lightning.solvers.gradient.critic_losses import VRLSTD
from hjb_lightning.solvers.gradient.optimizers import Adam
from hjb_lightning.solvers.settings import Critic

HORIZON = 0.2  # T
CROSSINGS = 2.0  # about what that is on its 5d LQR, in times to cross the domain


def paper_iterations(scales: Scales, effort: float) -> int:
    return round(effort * (40_000 if len(scales.center) <= 10 else 50_000))


def paper_parts(
    scales: Scales, controls: ControlSet, iterations: int, normalize: bool, critic: Critic
) -> tuple[dict[str, Any], dict[str, Any]]:
    """In a run of another length, Adam's rates fall after the same shares of it."""
    dim = len(scales.center)
    paths, steps, layers = (1024, 50, 2) if dim <= 5 else (2048, 100, 3)
    shares = (1 / 2, 3 / 4) if dim <= 10 else (3 / 5, 4 / 5)
    shared = {
        "paths": paths,
        "steps": steps,
        "starts": Uniform(),
        "step_rule": AdaptiveStep(CROSSINGS / scales.rate if normalize else HORIZON),
        "exit_rule": LastInside(),
        "increments": Normal(),
        "network": Residual([200] * layers),
        "optimizer": Adam(milestones=[round(share * iterations) for share in shares]),
    }
    loss = critic.loss or VRLSTD()
    head = UnitBall() if UnitBall.fits(controls) else Projection()
    return (
        shared | {"loss": loss, "gradient_network": isinstance(loss, VRLSTD)},
        shared | {"loss": PathGradient(), "head": head},
    )
