"""Settings that are refused before training."""

import os
from itertools import pairwise

from hjb_lightning.networks.architectures import Deep, Gated, Timed, Wide
from hjb_lightning.networks.policy import Projection, UnitBall
from hjb_lightning.networks.wide import FULL_QUADRATIC_UP_TO
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.rest import ends_only_at_rest
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.walls import Confine
from hjb_lightning.sets import Choices
from hjb_lightning.solvers.gradient.actor_losses import HamiltonianDescent
from hjb_lightning.solvers.gradient.critic_losses import VRLSTD, ItoTD
from hjb_lightning.solvers.recipe import LEAST_SQUARES
from hjb_lightning.solvers.roles import ActorRecipe, CriticRecipe


def refuse_mismatches(
    critic: CriticRecipe, actor: ActorRecipe, scales: Scales, equation: Equation
) -> None:
    """Some parts train without complaint and solve the wrong problem when combined."""
    chosen = (
        critic.loss,
        critic.network,
        critic.optimizer,
        actor.loss,
        actor.network,
        actor.optimizer,
    )
    whole = all(map(isinstance, chosen, LEAST_SQUARES)) and isinstance(actor.head, Projection)
    if any(isinstance(part, LEAST_SQUARES) for part in chosen) and not whole:
        raise ValueError(
            "The least-squares parts only work together: PointResidual, Wide and GaussNewton "
            "for the critic, and BestResponse, Wide, Regression and the Projection head for "
            "the actor. Leave the other parts out, or all of these."
        )
    stated = [
        *["Confine"] * equation.has(Confine),
        *(one.name for one in (equation.obstacle, *equation.statement.clauses) if one),
        *["events"] * bool(equation.statement.events),
        *["recursive"] * bool(equation.recursive),
        *["disturbances"] * bool(equation.statement.opposing),
        *["Choices"] * isinstance(equation.controls, Choices),
    ]
    if stated and not whole and (dim := equation.space.dim) > FULL_QUADRATIC_UP_TO:
        raise ValueError(
            f"{stated[0]} is solved in up to {FULL_QUADRATIC_UP_TO} dimensions, and this problem "
            f"has {dim}, counting t, each parameter and the regime. Use fewer."
        )
    if stated and not whole:
        raise ValueError(
            f"{stated[0]} needs the default least-squares parts. Leave method and other parts out."
        )
    timed = isinstance(critic.network, Timed)
    if timed and not scales.timed:
        raise ValueError("Timed is for problems with a horizon. Leave critic.network out.")
    if equation.statement.dates and not timed:
        raise ValueError(
            "Events and dates for stopping need the critic's network Timed. Leave critic.network "
            "and start_from out."
        )
    _refuse_for_regulators(critic, scales, equation)
    descends = isinstance(actor.loss, HamiltonianDescent)
    needs_hessian = isinstance(critic.loss, ItoTD) or (descends and scales.controlled_diffusion)
    if needs_hessian and not isinstance(critic.network, Gated):
        raise ValueError(
            "ItoTD and HamiltonianDescent use V's second derivatives, which a ReLU network lacks. "
            "Set critic.network to Gated, or critic.loss to VRLSTD and actor.loss to PathGradient."
        )
    if critic.gradient_network and not isinstance(critic.loss, VRLSTD):
        raise ValueError(
            "Only VRLSTD trains G. Set critic.gradient_network to false, or critic.loss to VRLSTD."
        )
    if isinstance(critic.gradient_network, Wide | Timed | Deep):
        raise ValueError(
            "G takes gradient steps. Set critic.gradient_network to Gated or Residual."
        )
    if (critic.scheme.compiled or actor.scheme.compiled) and (
        whole or not equation.statement.only_exits
    ):
        raise ValueError("compiled is for gradient steps, with walls that all exit. Leave it out.")
    if descends and not isinstance(actor.head, Projection):
        raise ValueError(
            "HamiltonianDescent needs the Projection head. Set actor.loss to PathGradient."
        )
    controls = equation.controls
    if isinstance(actor.head, UnitBall) and not UnitBall.fits(controls):
        raise ValueError(
            f"The UnitBall head does not fit {controls!r}. Set actor.head to Projection."
        )


def _refuse_for_regulators(critic: CriticRecipe, scales: Scales, equation: Equation) -> None:
    if isinstance(critic.network, Deep):
        if not len(scales.rest):
            raise ValueError(
                "Deep is for a regulator: a diffusion in all of space, with a point of rest that "
                "a control can hold. None was found. Leave critic.network out."
            )
    elif ends_only_at_rest(equation):
        raise ValueError(
            "With no discount, horizon or exit, only the point of rest fixes V, which needs the "
            "critic's network Deep. Leave method, start_from and the parts out, or give a discount."
        )


def refuse_oversize(
    critic: CriticRecipe, actor: ActorRecipe, scales: Scales, item_size: int
) -> None:
    """Stop before a batch or a network that cannot fit takes the machine down."""
    if not hasattr(os, "sysconf"):
        return
    limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    dim = len(scales.center)
    learners: dict[str, CriticRecipe | ActorRecipe] = {"critic": critic, "actor": actor}
    for name, learner in learners.items():
        widths = learner.network.widths
        copies = 4 * scales.noise_dim if isinstance(learner.loss, ItoTD) else 1
        batch = learner.scheme.paths * learner.scheme.steps * (copies * sum(widths) + 10 * dim)
        weights = 10 * sum(width * (width + dim) for width in widths)
        if isinstance(learner.network, Wide):  # a few copies of the Jacobian, in float64
            columns = (
                widths[0] * (dim + 2)
                + min(dim, 128) ** 2 // 2
                + 4 * learner.network.rungs
                + 6 * dim
            )
            batch = 8 * learner.scheme.paths * learner.scheme.steps * columns
        if isinstance(learner.network, Timed):  # the same, for each regime's coefficients
            batch = 8 * learner.scheme.paths * (widths[0] + min(dim**2 // 2, 1300)) * scales.sheets
        if isinstance(learner.network, Deep):  # the Jacobian, and its Gram matrix
            columns = dim * (widths[0] + widths[-1] + dim)
            columns += sum(a * b for a, b in pairwise(widths))
            batch = 2 * (learner.scheme.paths + columns) * columns
        if (needed := item_size * (batch + weights)) > limit:
            raise ValueError(
                f"The {name} needs at least {needed / 1e9:,.0f} GB, and this machine's limit is "
                f"{limit / 1e9:.0f} GB. Lower {name}.paths, {name}.steps or its network's widths."
            )
