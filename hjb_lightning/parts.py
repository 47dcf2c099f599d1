"""The exchangeable parts of the algorithm, for `critic=` and `actor=`. See docs/settings.md."""

from hjb_lightning.learning.actor_losses import HamiltonianDescent, PathGradient, VRPathGradient
from hjb_lightning.learning.best_response import BestResponse
from hjb_lightning.learning.critic_losses import LSTD, VRLSTD, ItoTD
from hjb_lightning.learning.optimizers import Adam, GaussNewton, Regression, Soap
from hjb_lightning.learning.point_residual import PointResidual
from hjb_lightning.learning.settings import Actor, Critic
from hjb_lightning.networks.architectures import Gated, Residual, Wide
from hjb_lightning.networks.policy import Penalty, Projection, UnitBall
from hjb_lightning.paths.increments import Bounded, Normal, Signs
from hjb_lightning.paths.starts import Mixed, Uniform
from hjb_lightning.paths.step_rules import AdaptiveStep, NaiveStep, ScaledStep
from hjb_lightning.paths.wall_rules import FairWalk, LastInside, RootCrossing, SegmentCrossing

__all__ = [
    "LSTD",
    "VRLSTD",
    "Actor",
    "Adam",
    "AdaptiveStep",
    "BestResponse",
    "Bounded",
    "Critic",
    "FairWalk",
    "Gated",
    "GaussNewton",
    "HamiltonianDescent",
    "ItoTD",
    "LastInside",
    "Mixed",
    "NaiveStep",
    "Normal",
    "PathGradient",
    "Penalty",
    "PointResidual",
    "Projection",
    "Regression",
    "Residual",
    "RootCrossing",
    "ScaledStep",
    "SegmentCrossing",
    "Signs",
    "Soap",
    "Uniform",
    "UnitBall",
    "VRPathGradient",
    "Wide",
]
