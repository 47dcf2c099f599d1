"""The exchangeable parts of the algorithm, for `critic=` and `actor=`. See docs/settings.md."""

from hjb_lightning.method.actor import HamiltonianDescent, PathGradient
from hjb_lightning.method.architectures import Gated, Residual
from hjb_lightning.method.critic import LSTD, VRLSTD, ItoTD
from hjb_lightning.method.exits import FairWalk, LastInside, RootCrossing, SegmentCrossing
from hjb_lightning.method.increments import Bounded, Normal, Signs
from hjb_lightning.method.optimizers import Adam, Soap
from hjb_lightning.method.policy import Penalty, Projection, UnitBall
from hjb_lightning.method.starts import Mixed, Uniform
from hjb_lightning.method.steps import AdaptiveStep, NaiveStep, ScaledStep
from hjb_lightning.settings import Actor, Critic

__all__ = [
    "LSTD",
    "VRLSTD",
    "Actor",
    "Adam",
    "AdaptiveStep",
    "Bounded",
    "Critic",
    "FairWalk",
    "Gated",
    "HamiltonianDescent",
    "ItoTD",
    "LastInside",
    "Mixed",
    "NaiveStep",
    "Normal",
    "PathGradient",
    "Penalty",
    "Projection",
    "Residual",
    "RootCrossing",
    "ScaledStep",
    "SegmentCrossing",
    "Signs",
    "Soap",
    "Uniform",
    "UnitBall",
]
