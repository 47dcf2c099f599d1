"""A run that goes on from the solution of the same or a similar problem."""

import os
from dataclasses import replace
from typing import Any

import torch

from hjb_lightning.formats.sets import ARGUMENTS
from hjb_lightning.formats.snapshot import Snapshot
from hjb_lightning.networks.architectures import Timed
from hjb_lightning.networks.bundle import Networks
from hjb_lightning.problem import Problem
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.outline import Outline
from hjb_lightning.problem.policies import by_action
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.statement import statement_of
from hjb_lightning.sets import Choices
from hjb_lightning.sets.domain import corners
from hjb_lightning.solution import Solution, load
from hjb_lightning.solution.loops import require_match
from hjb_lightning.solvers.first_policy import Rule
from hjb_lightning.training.request import Request


def start_of(request: Request, resuming: bool) -> tuple[Snapshot | None, Rule | None]:
    """The solution to go on from, or the first policy. The solution of a policy stands for it."""
    given, fixed = request.start_from, statement_of(request.problem).policy
    if callable(given):
        if fixed or request.problem.controls is None or statement_of(request.problem).disturbances:
            raise ValueError(
                "start_from takes a policy only where there is a control to improve, and no "
                "policy= and no disturbances. Leave it out."
            )
        return None, given
    if given is None or resuming:
        return None, None
    source = _source_of(request, given)
    if source.outline.own_policy and source.action and not fixed:
        return None, by_action(source.action, source.outline.extras)
    return source, None


def _source_of(request: Request, source: object) -> Snapshot:
    if not isinstance(source, Solution | str | os.PathLike):
        raise TypeError(
            f"start_from must be a solution, a file or a run id, or a policy, not {source!r}."
        )
    snapshot = (source if isinstance(source, Solution) else load(source)).snapshot
    try:
        require_match(snapshot, request.problem)
    except ValueError as error:
        cause = str(error).removesuffix(" Pass the problem that it solved.")
        raise ValueError(f"start_from does not fit. {cause} Leave it out.") from None
    return snapshot


def with_its_networks(request: Request, source: Snapshot, least_squares: bool) -> Request:
    blueprint = source.networks.blueprint
    if least_squares != blueprint.least_squares:
        raise ValueError(
            "start_from was solved with the other recipe, least squares or gradient steps. Give "
            "the same method as then, or leave it out."
        )
    for_critic: dict[str, Any] = {
        "network": blueprint.critic,
        "gradient_network": blueprint.gradient_network,
    }
    return replace(
        request,
        critic=replace(request.critic, **for_critic),
        actor=replace(request.actor, network=blueprint.actor, head=blueprint.head),
    )


def reach_for(source: Snapshot, problem: Problem) -> torch.Tensor:
    """The old window, stretched so that an end at a wall moves with it."""
    reach = source.networks.scales.reach.clone()
    old, new, states = corners(source.domain), corners(problem.domain), problem.domain.dim
    if len(reach) and not torch.equal(old, new):
        ends, plain = reach[[0, -1], :states], source.outline.coordinates.side[:states] == 0
        moved = new.where(ends == old, ends.clamp(*new))
        shares = (reach[:, :states] - ends[0]) / (ends[1] - ends[0])
        reach[:, :states] = moved[0].lerp(moved[1], shares).where(plain, reach[:, :states])
    return reach


def scales_for(source: Snapshot, probed: Scales, problem: Problem) -> Scales:
    """The new problem's own, but for those of the inputs, so that each unit keeps its place.

    If a bound has moved, V is stretched with the domain: beyond the old one it means nothing.
    """
    old = source.networks.scales
    if not isinstance(source.networks.blueprint.critic, Timed):  # the actor's weights go on
        probed = replace(probed, control_link=old.control_link)
    # Networks that were trained without these inputs, as by version 3, go on without them.
    without = {name: getattr(old, name) for name in ("survival", "levels", "spans")}
    probed = replace(probed, **{name: rows for name, rows in without.items() if not len(rows)})
    if (probed.summed and not old.summed) or len(probed.members) != len(old.members):
        # The weights were fitted to V over its old size.
        names = "growth", "terms", "summed", "members", "ridges", "value_offset", "value_scale"
        probed = replace(probed, **{name: getattr(old, name) for name in names})
    is_raw = old.value_scale == 1 and bool((old.length == 1).all())  # as with normalize=False
    if not is_raw and not torch.allclose(corners(source.domain), corners(problem.domain)):
        return probed
    center = probed.center if len(probed.rest) else old.center  # V moves with a point of rest
    return replace(probed.unit() if is_raw else probed, center=center, length=old.length)


def fits(networks: Networks, source: Snapshot) -> bool:
    def shapes(some: Networks) -> dict[str, torch.Size]:
        return {name: part.shape for name, part in _weights(some).items()}

    return shapes(networks) == shapes(source.networks)


def with_weights(networks: Networks, source: Snapshot) -> Networks:
    """Units, bounds, kinks and sources remain those that were found for the new problem."""
    networks.load_state_dict(networks.state_dict() | _weights(source.networks))
    return networks


def _weights(networks: Networks) -> dict[str, torch.Tensor]:
    """Of the layers, without the scaling and the inputs around them."""
    stored = networks.state_dict().items()
    layers = ".network.", "stopping.", "deciding."
    return {name: part for name, part in stored if any(layer in name for layer in layers)}


def require_same_frame(source: Snapshot, request: Request, equation: Equation) -> None:
    """The networks' inputs and outputs were built for these walls, coordinates and controls."""
    ours, theirs = Outline.of(request.problem, equation.space), source.outline
    old, new = corners(source.domain), corners(request.problem.domain)
    same = {
        "domain": torch.equal(old.isfinite(), new.isfinite())
        and torch.equal(
            ours.coordinates.wall * ours.coordinates.side,
            theirs.coordinates.wall * ours.coordinates.side,
        )
        and torch.equal(source.domain.periods(), request.problem.domain.periods()),
        "region": (ours.wanted.isclose(theirs.wanted) | (ours.wanted == new) & (old != new)).all(),
        "geometric axes": ours.coordinates.matches(theirs.coordinates),
        "policy=": ours.own_policy == theirs.own_policy,
        "kind of control set": type(source.networks.control.controls) is type(equation.controls)
        or type(equation.controls) not in ARGUMENTS,
        "Choices": not isinstance(equation.controls, Choices)
        or repr(equation.stated_controls) == repr(source.networks.control.controls),
    }
    for name, agrees in same.items():
        if not agrees:
            raise ValueError(f"start_from does not fit: it differs in its {name}. Leave it out.")
