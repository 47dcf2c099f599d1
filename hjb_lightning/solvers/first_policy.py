"""A first policy, whose cost the first iterations evaluate: the user's own rule, or LQR."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.inspection import check_action
from hjb_lightning.problem.placement import kept_action, moved
from hjb_lightning.problem.policies import following
from hjb_lightning.problem.window import sample_typical
from hjb_lightning.simulate.stepper import Policy

Rule = Callable[..., Any]  # of the user's x, and of any extras by name
EVALUATIONS = 10  # iterations, in which a step in pseudo-time can grow to the whole future


def evaluations(iterations: int) -> int:
    """How many of a run's iterations follow the first policy."""
    return min(EVALUATIONS, iterations // 2)


def linear_policy(equation: Equation, law: Tensor) -> Policy:
    """(x, 1)·law, within the control set. See `Rest.law`."""

    def policy(x: Tensor) -> Tensor:
        u = x[:, : len(law) - 1] @ law[:-1].to(x) + law[-1].to(x)
        return equation.controls.project(u) if equation.controlled else u

    return policy


def as_policy(equation: Equation, rule: Rule) -> Policy:
    """In the solver's coordinates. The rule is called on the CPU, where the user wrote it."""
    problem, dtype = following(equation.problem, rule), equation.problem_dtype
    x = sample_typical(equation.space, 131, torch.Generator().manual_seed(0))
    check_action(moved(problem, dtype, "cpu"), equation.coordinates.outward(x).to(dtype))
    action = kept_action(problem, dtype)
    assert action
    return equation.policy_for(action)
