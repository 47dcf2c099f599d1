"""A request with every choice made, and the networks that follow from it."""

import copy
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from hjb_lightning.formats.snapshot import Snapshot
from hjb_lightning.learning import recipe
from hjb_lightning.learning.mismatches import refuse_mismatches, refuse_oversize
from hjb_lightning.learning.pilot import framed
from hjb_lightning.learning.recipe import ActorRecipe, CriticRecipe
from hjb_lightning.learning.setup import blueprint_of, features_for, fresh_networks
from hjb_lightning.networks.bundle import Networks
from hjb_lightning.networks.features import Features
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.framing import first_space
from hjb_lightning.problem.ignored import warn_of_ignored
from hjb_lightning.problem.inspection import examine, survey
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.window import Window, sample_walls
from hjb_lightning.sets.domain import outward_normals
from hjb_lightning.sets.extent import typical_controls
from hjb_lightning.training import warm
from hjb_lightning.training.batches import seeded
from hjb_lightning.training.request import Request


@dataclass
class Plan:
    request: Request  # with nothing left open
    critic: CriticRecipe
    actor: ActorRecipe
    equation: Equation  # on the CPU
    probed: Scales
    scales: Scales  # those in use, which are raw units unless the request normalises
    seed: int
    max_steps: int
    open_ended: bool  # it ends once it gains no more, and max_steps is only a limit
    source: Snapshot | None = None  # the solution that it starts from

    def networks(self, checkpoint: dict[str, Any] | None = None) -> Networks:
        """Fresh ones, or ones that are shaped to take a checkpoint's weights."""
        blueprint, equation = blueprint_of(self.critic, self.actor), self.equation
        generator = seeded(self.seed)
        if self.source and not checkpoint:
            networks = copy.deepcopy(self.source.networks).requires_grad_(True)
            networks.control.controls = equation.stated_controls
            return networks.to(equation.dtype)
        if not checkpoint:
            return fresh_networks(blueprint, equation, self.probed, self.scales, generator)
        features = Features.shaped_for(checkpoint["solution"]["weights"]).double()
        networks = Networks(blueprint, features, self.scales, equation.stated_controls, generator)
        return networks.to(equation.dtype)

    def fingerprint(self, control_size: Tensor) -> Tensor:
        """The problem's coefficients at fixed points, which show a change in its code or data."""
        equation, generator = self.equation, seeded(0)
        if isinstance(domain := equation.space, Window):  # as it is before any pilot
            domain = first_space(self.request.problem, domain.coordinates)
        x = domain.sample(8, generator).to(equation.dtype)
        u = typical_controls(equation.controls, 8, equation.dtype, generator, control_size)
        plain = equation.statement.only_exits
        boundary = sample_walls(domain, 8 if plain else 256, generator).to(equation.dtype)
        walls = equation.boundary_cost(boundary) if len(boundary) else x.new_zeros(1)
        if len(boundary) and not plain:
            normals = outward_normals(equation.domain, boundary, domain.frame()[1].to(x))
            direction, cost = equation.push(boundary, normals)
            walls = walls + cost + direction.sum(-1) * equation.sides(boundary).reflects
        parts = (
            x,
            equation.drift(x, u),
            equation.diffusion(x, u),
            # A fixed discount is among the settings.
            equation.running_cost(x, u)
            + (equation.stopping_cost(x) if equation.statement.stopping else 0.0)
            + (equation.switching(x, u).sum(-1) if equation.extras.regimes else 0.0)
            + (equation.fixed_discount is None) * equation.discount(x, u),
            walls,
        )
        return torch.stack([part.double().abs().mean() for part in parts])


def make_plan(
    request: Request, checkpoint: dict[str, Any] | None = None, fallback_seed: int = 0
) -> Plan:
    """Check and probe the problem. What is open follows from the checkpoint, then the recipe."""
    open_ended = checkpoint.get("open_ended", False) if checkpoint else request.max_steps is None
    if checkpoint:
        request = request.adopting(checkpoint["settings"])
    source = None if checkpoint else warm.source_of(request)
    problem, normalize = request.problem, request.normalize is not False
    if checkpoint:
        equation, probed = examine(
            problem, request.dtype, checkpoint["solution"]["scales"].get("reach")
        )
    elif source:
        equation, probed = examine(problem, request.dtype, source.networks.scales.reach)
        warm.require_same_frame(source, request, equation)
    else:
        equation, probed = framed(problem, request.dtype)
    warn_of_ignored(problem)
    scales = probed if normalize else probed.unit()
    if checkpoint:  # a later release may measure them otherwise
        scales = Scales(**checkpoint["solution"]["scales"])
        probed = scales if normalize else probed
    # A tolerance may call for all that the highest effort has, and stops the run if it does not.
    effort = request.effort or ("precise" if request.tolerance else "default")
    plain = normalize and request.learn in (None, "both")
    least_squares = recipe.takes_least_squares(
        request.critic, request.actor, equation.space.dim, plain
    )
    if least_squares and not plain:
        raise ValueError("The least-squares parts need learn=both and normalize=true.")
    if source:
        request, scales = (
            warm.with_its_networks(request, source, least_squares),
            source.networks.scales,
        )
        probed = scales if normalize else probed
    elif least_squares and not checkpoint:
        scales = probed = survey(equation, probed)
    features = features_for(equation, probed, scales, least_squares)
    critic, actor = recipe.choose(
        request.critic, request.actor, equation, probed, features, effort, least_squares
    )
    refuse_mismatches(critic, actor, probed, equation)
    if least_squares:
        equation = equation.to(torch.float64)
    refuse_oversize(critic, actor, probed, equation.dtype.itemsize)
    seed = fallback_seed if request.seed is None else request.seed
    max_steps = request.max_steps or recipe.default_iterations(critic, equation, probed, effort)
    complete = Request(
        problem,
        _filled(request.critic, critic),
        _filled(request.actor, actor),
        seed,
        effort,
        request.learn or "both",
        normalize,
        str(equation.problem_dtype).removeprefix("torch."),
        max_steps,
        request.tolerance,
    )
    return Plan(
        complete,
        critic,
        actor,
        equation,
        probed,
        scales,
        seed,
        max_steps,
        open_ended and least_squares,
        source,
    )


def _filled(learner: Any, chosen: CriticRecipe | ActorRecipe) -> Any:
    parts = vars(chosen) | vars(chosen.scheme)
    return replace(learner, **{field.name: parts[field.name] for field in fields(learner)})
