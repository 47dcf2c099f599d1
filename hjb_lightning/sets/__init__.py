"""Domains, where the state lives, and control sets."""

from hjb_lightning.sets.ball import Ball
from hjb_lightning.sets.box import Box, Reals
from hjb_lightning.sets.controls import Choices, ControlSet, Simplex, VaryingBox
from hjb_lightning.sets.domain import Difference, Domain
from hjb_lightning.sets.ellipsoid import Ellipsoid
from hjb_lightning.sets.shell import Shell

__all__ = [
    "Ball",
    "Box",
    "Choices",
    "ControlSet",
    "Difference",
    "Domain",
    "Ellipsoid",
    "Reals",
    "Shell",
    "Simplex",
    "VaryingBox",
]
