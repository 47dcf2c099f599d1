"""A short fit outside any trainer, which only has to show where the best policy leads."""

from contextlib import suppress

from hjb_lightning.networks.architectures import Timed
from hjb_lightning.networks.bundle import Networks
from hjb_lightning.problem.enrichments import enriched
from hjb_lightning.problem.enrichments.kinks import Kinks
from hjb_lightning.problem.enrichments.levels import Levels
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales
from hjb_lightning.simulate.batches import Trajectories, seeded
from hjb_lightning.simulate.swarm import Swarm
from hjb_lightning.simulate.visits import stops_at_will
from hjb_lightning.solvers import recipe
from hjb_lightning.solvers.divergence import BrokenLossError
from hjb_lightning.solvers.first_policy import EVALUATIONS, Rule
from hjb_lightning.solvers.least_squares.policy_iteration import PolicyIteration
from hjb_lightning.solvers.least_squares.tuning import TUNING
from hjb_lightning.solvers.ranks import Ranks
from hjb_lightning.solvers.settings import Actor, Critic
from hjb_lightning.solvers.setup import blueprint_of, features_for, for_sweeps, fresh_networks
from hjb_lightning.solvers.solver import Assignment, Progress
from hjb_lightning.solvers.sweeps.solver import Sweeps


def rough_fit(
    equation: Equation,
    scales: Scales,
    seed: int,
    swarm: Swarm | None = None,
    first: Rule | None = None,
) -> tuple[Networks, bool]:
    """The first iterations of a quick run: those in pseudo-time, and a few more.

    Also whether they ended far from any solution, which a sweep never does.
    """
    space, scales = equation.space, enriched(equation, scales, [Kinks(), Levels()])
    learns = (
        swarm
        or equation.controlled
        or equation.interventions
        or stops_at_will(equation)
        or equation.recursive
        or equation.may_drift_off
    )
    scales = for_sweeps(equation, scales, Critic()) if learns else scales
    features = features_for(equation, scales, scales, True)
    # A step must have rows enough to decide the quadratic form, where any run can.
    effort: recipe.Effort = "default" if 16 < space.dim < 40 else "quick"
    critic, actor = recipe.choose(
        Critic(), Actor(), equation, scales, features, effort, "least_squares"
    )
    networks = fresh_networks(blueprint_of(critic, actor), equation, scales, scales, seeded(seed))
    if not learns:  # paths go where they go
        return networks, False
    walls = critic.loss.boundary_points(critic.scheme.paths, space.dim)
    batches = Trajectories(space, scales, critic.scheme, actor.scheme, walls, seed)
    assignment = Assignment(
        equation, scales, networks, networks, critic, actor, Ranks(), swarm, first
    )
    if isinstance(critic.network, Timed):
        # The border of a far reward's basin moves as a sharp front, which a rough sweep loses.
        rough = not len(scales.first_law)
        sweeps, batch = Sweeps(assignment, batches, rough), batches.batch(0)
        with suppress(BrokenLossError):
            sweeps.update_critic(batch, sweeps.critic_steps, only := Progress(0, 1, True))
            sweeps.update_actor(batch, sweeps.actor_steps, only)
        return networks, False
    solver, left = PolicyIteration(assignment, batches, seed), TUNING.rough_iterations
    most = recipe.default_iterations(critic, equation, scales, effort, "least_squares")
    with suppress(BrokenLossError):  # the paths will then show that the cost is infinite
        for iteration in range(
            TUNING.swarm_iterations + EVALUATIONS * bool(first) if swarm else most
        ):
            progress = Progress(iteration, most, open_ended=True)
            batch = solver.select(solver.draw(iteration), progress)
            solver.update_critic(batch, solver.critic_steps, progress)
            solver.update_actor(batch, solver.actor_steps, progress)
            left -= not solver.continuation.is_transient
            if not (swarm or left or solver.network.placed) and solver.loss > TUNING.lost**2:
                left = TUNING.rough_iterations * bool(solver.enrich(iteration))
            if not swarm and (not left or solver.refinement.reached_goal):
                break
        return networks, solver.loss > TUNING.lost**2
    return networks, True
