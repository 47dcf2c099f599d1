"""A request with every choice made, and the networks that follow from it."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from lightning.pytorch.utilities import rank_zero_only
from torch import Tensor

from hjb_lightning.formats.snapshot import Snapshot
from hjb_lightning.networks.architectures import Deep, Timed
from hjb_lightning.networks.bundle import Networks
from hjb_lightning.networks.features import Features
from hjb_lightning.networks.value import KnownValue
from hjb_lightning.problem.coordinates import Coordinates
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.ignored import warn_of_ignored
from hjb_lightning.problem.inspection import examine, survey
from hjb_lightning.problem.placement import placed_methods
from hjb_lightning.problem.rest import point_of_rest
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.window import is_unbounded
from hjb_lightning.simulate.batches import Trajectories, seeded
from hjb_lightning.simulate.starts import Mixed
from hjb_lightning.simulate.swarm import Swarm
from hjb_lightning.solvers import recipe
from hjb_lightning.solvers.first_policy import Rule
from hjb_lightning.solvers.gradient.descent import GradientDescent
from hjb_lightning.solvers.least_squares.parts import GaussNewton
from hjb_lightning.solvers.least_squares.policy_iteration import PolicyIteration
from hjb_lightning.solvers.mismatches import refuse_mismatches, refuse_oversize
from hjb_lightning.solvers.particles.solver import Particles
from hjb_lightning.solvers.particles.start import about_rest
from hjb_lightning.solvers.pilot import framed
from hjb_lightning.solvers.roles import ActorRecipe, CriticRecipe
from hjb_lightning.solvers.setup import blueprint_of, features_for, for_sweeps, fresh_networks
from hjb_lightning.solvers.solver import Assignment, Solver
from hjb_lightning.solvers.sweeps.solver import Sweeps
from hjb_lightning.support.warning import warn
from hjb_lightning.training import warm
from hjb_lightning.training.request import Request
from hjb_lightning.verify.transversality import require_finite_cost

# A line, and no warning: programs that turn warnings into errors must keep working.
_notify = rank_zero_only(logging.getLogger(__name__).warning)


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
    first: Rule | None = None  # or the policy

    def networks(self, checkpoint: dict[str, Any] | None = None) -> Networks:
        """Fresh ones, or ones that are shaped to take a checkpoint's weights."""
        blueprint, equation = blueprint_of(self.critic, self.actor), self.equation
        generator = seeded(self.seed)
        if not checkpoint:
            networks = fresh_networks(blueprint, equation, self.probed, self.scales, generator)
            return warm.with_weights(networks, self.source) if self.source else networks
        features = Features.shaped_for(checkpoint["solution"]["weights"]).double()
        networks = Networks(blueprint, features, self.scales, equation.stated_controls, generator)
        return networks.to(equation.dtype)

    def swarm(self) -> Swarm | None:
        """A fresh one, if the rows are to follow the paths."""
        space = self.equation.space
        return Swarm(space) if self.scales.on_paths and is_unbounded(space) else None

    def solver(self, assignment: Assignment, batches: Trajectories) -> Solver:
        equation, learn = assignment.equation, self.request.learn

        def exact(name: str, sign: float = 1.0) -> Callable[[Tensor], Tensor]:
            given = placed_methods(self.request.problem, [name], equation.dtype, equation.device)
            return lambda x: sign * given[name](equation.coordinates.outward(x))

        def exact_policy() -> Callable[[Tensor], Tensor]:
            stated = exact("exact_control")
            return lambda x: equation.coordinates.inward_control(x, stated(x))

        if isinstance(self.critic.network, Timed):
            return Sweeps(assignment, batches)
        if isinstance(self.critic.network, Deep):
            return Particles(assignment, batches, warm=bool(self.source))
        if isinstance(self.critic.optimizer, GaussNewton):
            trained_to = self.source.loss if self.source else None
            return PolicyIteration(assignment, batches, self.seed, trained_to)
        return GradientDescent(
            assignment,
            KnownValue(exact("exact_value", equation.sign)) if learn == "actor" else None,
            exact_policy() if learn == "critic" else None,
        )


def make_plan(
    request: Request, checkpoint: dict[str, Any] | None = None, fallback_seed: int = 0
) -> Plan:
    """Check and probe the problem. What is open follows from the checkpoint, then the recipe."""
    source, first = warm.start_of(request, resuming=bool(checkpoint))
    plan = _plan(request, checkpoint, fallback_seed, source, first)
    if isinstance(plan.critic.network, Timed):  # a sweep starts anew, so only the window is reused
        plan = replace(plan, source=None)
    elif source and not warm.fits(replace(plan, source=None).networks(), source):
        warn(
            "start_from is not used: this problem needs networks of another shape, as for a new "
            "kink, narrow source or jump of the best control. The fit starts from the beginning."
        )
        plan = _plan(request, None, fallback_seed, None)
    warn_of_ignored(request.problem)
    return plan


def _plan(
    request: Request,
    checkpoint: dict[str, Any] | None,
    fallback_seed: int,
    source: Snapshot | None,
    first: Rule | None = None,
) -> Plan:
    open_ended = checkpoint.get("open_ended", False) if checkpoint else request.max_steps is None
    if checkpoint:
        request = request.adopting(checkpoint["settings"])
    problem = request.problem
    normalize = request.method != "paper" if request.normalize is None else request.normalize
    if first and not _by_least_squares(request):
        raise ValueError("start_from takes a policy only with the default method and parts.")
    if checkpoint:
        reach = checkpoint["solution"]["scales"].get("reach")
        equation, probed = examine(problem, request.dtype, reach, coordinates_of(checkpoint))
    elif source:
        reach = warm.reach_for(source, problem)
        equation, probed = examine(problem, request.dtype, reach, source.outline.coordinates)
        warm.require_same_frame(source, request, equation)
        probed = replace(probed, on_paths=source.networks.scales.on_paths)
        if len(source.networks.scales.rest) and (rest := point_of_rest(equation, probed)):
            probed = about_rest(equation, probed, rest)
    else:
        equation, probed = framed(
            problem, request.dtype, _asks_for_deep(request), _may_follow(request), first
        )
    if not checkpoint:
        require_finite_cost(equation, probed)
    scales = probed if normalize else probed.unit()
    if checkpoint:  # a later release may measure them otherwise
        scales = Scales(**checkpoint["solution"]["scales"])
        probed = scales if normalize else probed
    # A tolerance may call for all that the highest effort has, and stops the run if it does not.
    effort = request.effort or ("precise" if request.tolerance else "default")
    plain = normalize and request.learn in (None, "both")
    method, reason = recipe.method_for(
        request.method, request.critic, request.actor, equation.space.dim, plain
    )
    if reason and not checkpoint:
        _notify(
            f"Taking gradient steps, since {reason}. Set method to choose, and to hide this line."
        )
    least_squares = method == "least_squares"
    if least_squares and not checkpoint:
        scales = probed = survey(equation, probed)
    if source:
        request = warm.with_its_networks(request, source, least_squares)
        scales = warm.scales_for(source, probed, problem)
        probed = scales if least_squares else probed
    if least_squares and scales.timed and not len(scales.rest) and not checkpoint:
        scales = probed = for_sweeps(equation, scales, request.critic)
    features = features_for(equation, probed, scales, least_squares)
    critic, actor = recipe.choose(
        request.critic,
        request.actor,
        equation,
        probed,
        features,
        effort,
        method,
        request.max_steps,
        normalize,
    )
    refuse_mismatches(critic, actor, probed, equation)
    if least_squares:
        equation = equation.to(torch.float64)
    refuse_oversize(critic, actor, probed, equation.dtype.itemsize)
    seed = fallback_seed if request.seed is None else request.seed
    max_steps = request.max_steps or recipe.default_iterations(
        critic, equation, probed, effort, method
    )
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
        method=method,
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
        first,
    )


def coordinates_of(checkpoint: dict[str, Any]) -> Coordinates | None:
    """The first formats had none but the user's."""
    outline = checkpoint.get("solution", {}).get("outline")
    return Coordinates(**outline["coordinates"]) if outline else None


def _asks_for_deep(request: Request) -> bool | None:
    """None if that is open."""
    if request.critic.network is not None:
        return isinstance(request.critic.network, Deep)
    return None if _by_least_squares(request) else False


def _may_follow(request: Request) -> bool:
    """Whether the points are left to the solver, and it can take them from the paths."""
    chosen = any(one.starts not in (None, Mixed()) for one in (request.critic, request.actor))
    return _by_least_squares(request) and not chosen


def _by_least_squares(request: Request) -> bool:
    plain = request.normalize is not False and request.learn in (None, "both")
    method, _ = recipe.method_for(request.method, request.critic, request.actor, 0, plain)
    return method == "least_squares"


def _filled(learner: Any, chosen: CriticRecipe | ActorRecipe) -> Any:
    parts = vars(chosen) | vars(chosen.scheme)
    return replace(learner, **{field.name: parts[field.name] for field in fields(learner)})
