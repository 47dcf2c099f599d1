"""Solve static Hamilton-Jacobi-Bellman equations with a neural actor-critic method."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hjb_lightning.support.version import __version__ as __version__

if TYPE_CHECKING:
    from hjb_lightning.problem import Problem
    from hjb_lightning.problem.constraints.impulse import Impulse
    from hjb_lightning.problem.constraints.push import Push
    from hjb_lightning.problem.constraints.switch import Switch
    from hjb_lightning.problem.schedule import Event
    from hjb_lightning.problem.terms.jumps import Jump
    from hjb_lightning.problem.walls import Confine, Exit, Reflect
    from hjb_lightning.sets import (
        Ball,
        Box,
        Choices,
        ControlSet,
        Domain,
        Ellipsoid,
        Reals,
        Shell,
        Simplex,
        VaryingBox,
    )
    from hjb_lightning.solution import Solution, load
    from hjb_lightning.training.module import ActorCritic
    from hjb_lightning.training.solve import solve

__all__ = [
    "ActorCritic",
    "Ball",
    "Box",
    "Choices",
    "Confine",
    "ControlSet",
    "Domain",
    "Ellipsoid",
    "Event",
    "Exit",
    "Impulse",
    "Jump",
    "Problem",
    "Push",
    "Reals",
    "Reflect",
    "Shell",
    "Simplex",
    "Solution",
    "Switch",
    "VaryingBox",
    "load",
    "solve",
]

_HOMES = {
    "ActorCritic": "training.module",
    "Confine": "problem.walls",
    "Event": "problem.schedule",
    "Exit": "problem.walls",
    "Impulse": "problem.constraints.impulse",
    "Jump": "problem.terms.jumps",
    "Problem": "problem",
    "Push": "problem.constraints.push",
    "Reflect": "problem.walls",
    "Solution": "solution",
    "Switch": "problem.constraints.switch",
    "load": "solution",
    "solve": "training.solve",
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that --help is prompt and loading a solution skips Lightning.
    if name in ("benchmarks", "parts"):
        return import_module(f"{__name__}.{name}")
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES.get(name, 'sets')}"), name)


def __dir__() -> list[str]:
    return __all__
