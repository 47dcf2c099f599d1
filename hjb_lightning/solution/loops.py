"""Joining a solution's networks to their problem, for the check and for simulation."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from hjb_lightning.formats.snapshot import Snapshot
from hjb_lightning.networks.beyond import Extended
from hjb_lightning.problem import Problem
from hjb_lightning.problem.calling import count_regimes
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.inspection import examine
from hjb_lightning.problem.placement import kept_action
from hjb_lightning.problem.policies import by_action, following
from hjb_lightning.problem.recursion import around
from hjb_lightning.problem.schedule import merged
from hjb_lightning.problem.statement import statement_of
from hjb_lightning.problem.window import Window
from hjb_lightning.simulate.closed_loop import ClosedLoop
from hjb_lightning.simulate.step_rules import paced
from hjb_lightning.solvers.first_policy import as_policy


def closed_loop(
    snapshot: Snapshot, problem: Problem, dtype: torch.dtype | None = None
) -> ClosedLoop:
    require_match(snapshot, problem)
    outline = snapshot.outline
    if outline.own_policy and snapshot.action and not statement_of(problem).policy:
        problem = following(problem, by_action(snapshot.action, outline.extras))
    reach = snapshot.networks.scales.reach
    equation, scales = examine(problem, snapshot.dtype, reach, outline.coordinates)
    if not equation.coordinates.matches(outline.coordinates):
        raise ValueError(
            "The solution and the problem differ in whether paths can reach a wall, or in which "
            "controls are free, so they have other coordinates. Pass the problem that it solved, "
            "or give this problem's solution its control as a policy."
        )
    if len(outline.reach) and isinstance(window := equation.space, Window):
        equation = equation.on(window.reaching(outline.reach))
    equation = equation.to(dtype or snapshot.networks.blueprint.working_dtype(equation.dtype))
    networks = copy.deepcopy(snapshot.networks).to(equation.dtype)
    networks.control.controls = equation.controls
    known = [*scales.dates.tolist(), *snapshot.networks.scales.dates.tolist()]
    scales = replace(scales, dates=merged(known, outline.extras.horizon or 0.0))
    if len((stored := snapshot.networks.scales).rest):
        names = "rest", "stiff", "rate", "value_scale"
        scales = replace(scales, **{name: getattr(stored, name) for name in names})
    scales = scales.to(equation.dtype, equation.device)
    equation = around(equation, learned := Extended(networks, outline.edges))
    if outline.learned != "critic":
        scales = paced(equation, scales, learned.control)
    loop = ClosedLoop(equation, scales, networks, equation.space, snapshot.step)
    if outline.learned == "critic":
        if not hasattr(problem, "exact_control"):
            raise ValueError('A solution of learn="critic" needs its problem\'s exact_control.')
        action = kept_action(problem, snapshot.dtype, "critic")
        return replace(loop, rule=action and equation.policy_for(action))
    return loop


def under(loop: ClosedLoop, problem: Problem, policy: Callable[..., Any]) -> ClosedLoop:
    """The same loop, in the same coordinates and time steps, with the user's policy."""
    equation = loop.equation
    rule = as_policy(equation, policy)  # which also checks it
    if equation.controlled:
        return replace(loop, rule=rule)
    # Its coefficients call a policy themselves.
    given = equation.dtype, "cpu", equation.problem_dtype, equation.habits, equation.space
    other = Equation(following(problem, policy), *given)
    return replace(loop, equation=around(other, loop.value))


def require_match(snapshot: Snapshot, problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be an instance of a subclass of hjb.Problem, not {problem!r}."
        )
    found = snapshot.domain.dim, snapshot.outline.controls, snapshot.maximize
    if found != (
        given := (problem.domain.dim, getattr(problem.controls, "dim", 0), bool(problem.maximize))
    ):
        raise ValueError(
            f"The solution has (dimensions, controls, maximize) = {found}, and the problem "
            f"{given}. Pass the problem that it solved."
        )
    statement, scales = statement_of(problem), snapshot.networks.scales
    count_regimes(problem)
    for name, ours, theirs in (
        ("horizon, parameters or regimes", snapshot.outline.extras, statement.extras),
        ("the number of disturbances", snapshot.outline.disturbances, statement.opposing),
        ("average", scales.average, statement.average),
        ("stopping", scales.stopping, bool(statement.obstacle)),
        (
            "the sizes of interventions",
            scales.interventions.long().tolist(),
            [one.dim for one in statement.interventions],
        ),
    ):
        if ours != theirs:
            raise ValueError(
                f"The solution and the problem differ in {name}: {ours} and {theirs}. Pass the "
                "problem that it solved."
            )
