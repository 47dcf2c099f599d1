"""The default recipe: every setting follows from the dimension, the scales and the effort."""

from dataclasses import fields
from typing import Any, Literal

from hjb_lightning.networks.architectures import Deep, Timed, Wide
from hjb_lightning.networks.features import Features
from hjb_lightning.networks.wide import FULL_QUADRATIC_UP_TO
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.walls import Confine, Exit
from hjb_lightning.problem.window import is_unbounded
from hjb_lightning.simulate.increments import Signs
from hjb_lightning.simulate.scheme import Scheme
from hjb_lightning.simulate.starts import Mixed
from hjb_lightning.simulate.step_rules import ScaledStep
from hjb_lightning.simulate.wall_rules import FairWalk
from hjb_lightning.solvers.gradient.critic_losses import ItoTD
from hjb_lightning.solvers.gradient.paper import paper_iterations, paper_parts
from hjb_lightning.solvers.gradient.recipe import gradient_iterations, gradient_parts
from hjb_lightning.solvers.least_squares.best_response import BestResponse
from hjb_lightning.solvers.least_squares.parts import GaussNewton, PointResidual, Regression
from hjb_lightning.solvers.least_squares.recipe import (
    REGULATORS,
    least_squares_parts,
    most_iterations,
)
from hjb_lightning.solvers.roles import ActorRecipe, CriticRecipe
from hjb_lightning.solvers.settings import Actor, Critic, Learner

Effort = Literal["quick", "default", "precise"]
Method = Literal["least_squares", "gradient", "paper"]
EFFORTS = {
    "quick": 0.25,
    "default": 1.0,
    "precise": 4.0,
}  # for gradient steps, as shares of the iterations
DENSE = 2500  # entries of σ, from which they take most of an iteration's time
MOST_SWEEPS = 4
MOST_SWEPT_PARAMETERS = 2
MOST_SWEPT = 32  # states
TAMING = 20  # iterations: about as many as pseudo-transient continuation takes
# The critic's loss, network and optimiser, then the actor's.
LEAST_SQUARES = PointResidual, Wide | Timed | Deep, GaussNewton, BestResponse, Wide, Regression


def method_for(
    asked: Method | None, critic: Critic, actor: Actor, dim: int, plain: bool
) -> tuple[Method, str | None]:
    """The method, and the reason if gradient steps were not asked for by name.

    `plain` is whether both networks learn, in the problem's scales.
    """
    named = {
        f"{role}.{name}": part
        for role, learner in (("critic", critic), ("actor", actor))
        for name, part in vars(learner).items()
        if part is not None
    }
    needs = [name for name, part in named.items() if isinstance(part, LEAST_SQUARES)]
    if needs and asked not in (None, "least_squares"):
        raise ValueError(
            f"{needs[0]} is a least-squares part, and method is {asked}. Leave one of them out."
        )
    if asked == "least_squares" or needs:
        if not plain:
            raise ValueError("The least-squares parts need learn=both and normalize=true.")
        return "least_squares", None
    reasons = [
        *(f"{name} is set" for name in named),
        *["learn or normalize is set"] * (not plain),
        *[f"there are over {FULL_QUADRATIC_UP_TO} dimensions"] * (dim > FULL_QUADRATIC_UP_TO),
    ]
    if asked or not reasons:
        return asked or "least_squares", None
    return "gradient", reasons[0]


def marches(equation: Equation, critic: Critic, pooled: bool) -> bool:
    """Whether least squares go by sweeps in time. `pooled` is whether the payoff has pieces."""
    if critic.network is not None:
        return isinstance(critic.network, Timed)
    if not equation.extras.horizon or equation.statement.dates:
        return bool(equation.statement.dates)
    # Between walls, and with many parameters or states, units that learn their place do better.
    if count := len(equation.extras.parameters):
        return equation.states == 1 and count <= MOST_SWEPT_PARAMETERS
    few = equation.states <= MOST_SWEPT or (pooled and not equation.controlled)
    roams = is_unbounded(equation.space) and few
    lattice = len(equation.statement.whole) == equation.states and few
    return equation.states == 1 or roams or lattice


def default_iterations(
    critic: CriticRecipe, equation: Equation, scales: Scales, effort: Effort, method: Method
) -> int:
    if isinstance(critic.network, Timed):
        return MOST_SWEEPS
    if isinstance(critic.network, Deep):
        return REGULATORS[effort].iterations
    if isinstance(critic.network, Wide):
        most = most_iterations(critic.network, len(scales.center), effort)
        if not scales.timed:
            return most + TAMING * (len(scales.reach) > 0)
        at_center = (
            part[None].to(equation.dtype) for part in (scales.center, scales.control_center)
        )
        return most // 2 if equation.diffusion(*at_center).numel() > DENSE else most
    return (paper_iterations if method == "paper" else gradient_iterations)(scales, EFFORTS[effort])


def threads(critic: CriticRecipe, scales: Scales) -> int | None:
    """One thread for small batches: more gain nothing, and stall when the cores are shared."""
    if isinstance(critic.optimizer, GaussNewton):
        return None
    copies = scales.noise_dim if isinstance(critic.loss, ItoTD) else 1
    return 1 if critic.scheme.paths * copies * sum(critic.network.widths) < 400_000 else None


def wall_layer(equation: Equation, scales: Scales, least_squares: bool) -> float:
    """The thickness that the networks' wall inputs stretch.

    In many dimensions every point is near a wall, and a thin layer would add noise to them all.
    Least squares lose nothing by a thin one, and the best policy may well make V's thinner than
    probing finds. At a reflecting wall V has hardly any layer.
    """
    thin = least_squares and (equation.has_side(Exit) or equation.has(Confine))
    return min(1.0, max(0.0 if thin else 0.7 * scales.layer, 0.01 * len(scales.center)))


def choose(
    critic: Critic,
    actor: Actor,
    equation: Equation,
    scales: Scales,
    features: Features,
    effort: Effort,
    method: Method,
    iterations: int | None = None,
    normalize: bool = True,
) -> tuple[CriticRecipe, ActorRecipe]:
    """Fill in what the user left open."""
    if method == "least_squares":
        marching = marches(equation, critic, scales.pooled)
        for_critic, for_actor = least_squares_parts(
            scales, effort, features.size, equation, marching
        )
    elif method == "paper":
        iterations = iterations or paper_iterations(scales, EFFORTS[effort])
        given = scales, equation.stated_controls, iterations, normalize, critic
        for_critic, for_actor = paper_parts(*given)
    else:
        thinnest_layer = min([wall_layer(equation, scales, False), *features.layer.tolist()])
        for_critic, for_actor = gradient_parts(scales, thinnest_layer)
    shared = {
        "starts": Mixed(),
        "step_rule": ScaledStep(),
        "exit_rule": FairWalk(),
        "increments": Signs(),
        "compiled": False,
    }
    return CriticRecipe(**_merge(shared | for_critic, critic)), ActorRecipe(
        **_merge(shared | for_actor, actor)
    )


def _merge(defaults: dict[str, Any], given: Learner) -> dict[str, Any]:
    parts = defaults | {name: part for name, part in vars(given).items() if part is not None}
    scheme = Scheme(**{field.name: parts.pop(field.name) for field in fields(Scheme)})
    return parts | {"scheme": scheme}
