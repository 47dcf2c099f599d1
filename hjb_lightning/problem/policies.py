"""A problem whose control is the user's own rule. Its V is that rule's cost."""

import copy
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from hjb_lightning.problem.calling import Action
from hjb_lightning.problem.definition import Problem
from hjb_lightning.problem.extras import Extras
from hjb_lightning.problem.statement import STATEMENT, statement_of


def following(problem: Problem, policy: Callable[..., Any]) -> Problem:
    if not callable(policy):
        raise TypeError(f"policy must be a function of x that gives (batch, d_u), not {policy!r}.")
    if getattr(problem, "controls", None) is None:
        raise ValueError("policy needs a problem with controls. Leave it out.")
    if statement_of(problem).disturbances:
        raise ValueError(
            "policy cannot be combined with disturbances. For a rule's worst case, write it into "
            "the methods, and make the disturbances the controls."
        )
    twin = copy.copy(problem)
    vars(twin)[STATEMENT] = replace(statement_of(problem), policy=policy)
    return twin


def by_action(action: Action, extras: Extras) -> Callable[..., Tensor]:
    """A stored policy, as a user would have written it."""

    def policy(x: Tensor, **named: Tensor) -> Tensor:
        points = torch.column_stack([x, *(named[name].to(x) for name in extras.ranges)])
        return action(points, torch.zeros_like(x[:, :1]))

    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    listed = [inspect.Parameter(name, kind) for name in ("x", *extras.ranges)]
    policy.__signature__ = inspect.Signature(listed)  # type: ignore[attr-defined]
    return policy
