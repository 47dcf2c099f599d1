"""What the user asked of a fit. Whatever is None is left to a checkpoint, or to the recipe."""

import ast
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, Literal, get_args

import torch

from hjb_lightning import parts
from hjb_lightning.formats.snapshot import DTYPES
from hjb_lightning.problem import Problem
from hjb_lightning.problem.statement import statement_of
from hjb_lightning.simulate.scheme import Scheme
from hjb_lightning.solvers.recipe import Effort, Method
from hjb_lightning.solvers.settings import Actor, Critic, describe
from hjb_lightning.support import arguments

Learn = Literal["both", "critic", "actor"]
PLAIN = "method", "seed", "effort", "learn", "normalize", "precision", "max_steps", "tolerance"


@dataclass(frozen=True)
class Request:
    problem: Problem
    critic: Critic
    actor: Actor
    seed: int | None = None
    effort: Effort | None = None
    learn: Learn | None = None
    normalize: bool | None = None
    precision: str | None = None  # a key of DTYPES
    max_steps: int | None = None
    tolerance: float | None = None
    start_from: Any = None  # a solution, its file or run id, or a policy
    method: Method | None = None

    def __post_init__(self) -> None:
        arguments.choice("effort", self.effort or "default", get_args(Effort))
        if self.method is not None:
            arguments.choice("method", self.method, get_args(Method))
        arguments.choice("learn", self.learn or "both", get_args(Learn))
        if self.seed is not None:
            object.__setattr__(self, "seed", arguments.count("seed", self.seed, least=0))
        if self.normalize is not None:
            object.__setattr__(self, "normalize", arguments.flag("normalize", self.normalize))
        if self.tolerance is not None:
            object.__setattr__(self, "tolerance", arguments.positive("tolerance", self.tolerance))
        needed = {"critic": "exact_control", "actor": "exact_value"}.get(str(self.learn))
        if needed and not hasattr(self.problem, needed):
            raise ValueError(f"learn={self.learn!r} needs the problem to define {needed}.")
        if not isinstance(self.critic, Critic) or not isinstance(self.actor, Actor):
            raise TypeError(
                "critic must be an hjb.parts.Critic(…), and actor an hjb.parts.Actor(…)."
            )

    @property
    def dtype(self) -> torch.dtype | None:
        return DTYPES[self.precision] if self.precision else None

    def settings(self) -> dict[str, str]:
        """All that is set, as flat text: the run's parameters, and the checkpoint's record."""
        problem = self.problem
        found = {"problem": type(problem).__name__} | {
            f"problem.{name}": str(item)
            for name, item in (
                vars(problem) | {"discount": problem.discount, "maximize": problem.maximize}
            ).items()
            if isinstance(item, bool | int | float | str)
        }
        found |= {
            f"statement.{name}": text for name, text in statement_of(problem).as_text().items()
        }
        named = [("problem.domain", problem.domain), ("problem.controls", problem.controls)]
        named += [(name, getattr(self, name)) for name in PLAIN]
        for role in ("critic", "actor"):
            named += [(_key(role, name), part) for name, part in vars(getattr(self, role)).items()]
        for name, item in named:
            found |= describe(name, item) if item is not None else {}
        return found

    def adopting(self, stored: dict[str, str]) -> "Request":
        """This request, with a checkpoint's settings for whatever it leaves open."""

        def open_ones(item: Any, keys: dict[str, str]) -> dict[str, Any]:
            return {
                name: _parsed(key, stored)
                for name, key in keys.items()
                if getattr(item, name) is None and key in stored
            }

        changes = open_ones(self, {name: name for name in PLAIN})
        for role in ("critic", "actor"):
            learner = getattr(self, role)
            keys = {name: _key(role, name) for name in vars(learner)}
            changes[role] = replace(learner, **open_ones(learner, keys))
        return replace(self, **changes)


def _key(role: str, name: str) -> str:
    in_scheme = any(field.name == name for field in fields(Scheme))
    return f"{role}.scheme.{name}" if in_scheme else f"{role}.{name}"


def _parsed(key: str, stored: dict[str, str]) -> Any:
    """The reverse of `describe`. It builds none but this package's own parts."""
    text = stored[key]
    if text in parts.__all__ and is_dataclass(kind := getattr(parts, text)):
        names = [field.name for field in fields(kind) if f"{key}.{field.name}" in stored]
        return kind(**{name: _parsed(f"{key}.{name}", stored) for name in names})  # type: ignore[operator]
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        if key in PLAIN:
            return text
        raise ValueError(
            f"The checkpoint's {key} is {text}, which is not one of hjb.parts. Give it again, as "
            "when the run began."
        ) from None
