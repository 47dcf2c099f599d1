"""The exchangeable parts of the algorithm, for `critic=` and `actor=`. See docs/settings.md."""

from hjb_lightning.networks.architectures import Deep, Gated, Residual, Timed, Wide
from hjb_lightning.networks.policy import Penalty, Projection, UnitBall
from hjb_lightning.simulate.increments import Bounded, Normal, Signs
from hjb_lightning.simulate.starts import Mixed, Uniform
from hjb_lightning.simulate.step_rules import AdaptiveStep, NaiveStep, ScaledStep
from hjb_lightning.simulate.wall_rules import FairWalk, LastInside, RootCrossing, SegmentCrossing
from hjb_lightning.solvers.gradient.actor_losses import (
    HamiltonianDescent,
    PathGradient,
    VRPathGradient,
)
from hjb_lightning.solvers.gradient.critic_losses import LSTD, VRLSTD, ItoTD
from hjb_lightning.solvers.gradient.optimizers import Adam, Soap
from hjb_lightning.solvers.least_squares.best_response import BestResponse
from hjb_lightning.solvers.least_squares.parts import GaussNewton, PointResidual, Regression
from hjb_lightning.solvers.settings import Actor, Critic

__all__ = [
    "LSTD",
    "VRLSTD",
    "Actor",
    "Adam",
    "AdaptiveStep",
    "BestResponse",
    "Bounded",
    "Critic",
    "Deep",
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
    "Timed",
    "Uniform",
    "UnitBall",
    "VRPathGradient",
    "Wide",
]
