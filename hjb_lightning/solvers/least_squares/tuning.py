"""The constants of policy iteration. They are no settings: the scoreboard chooses them.

A "size" is the root mean square of the critic's rows, in units of V's scale.
"""

from dataclasses import dataclass


@dataclass(slots=True)
class Tuning:
    # How many points an iteration takes.
    rows_per_weight: float = 2.5  # enough for a step to hold on other points too
    fewest_rows: int = 600  # fewer save no time, and miss thin layers
    most_batches: int = 3  # in a step. Enrichment takes as many, or it would fit one batch's noise
    rough_rule: int = 400  # the most that the rule for interventions is fitted to, before the end
    resting_points: int = 64  # enough to notice that an exact actor no longer is

    # The weights of the rows.
    inside_weight: float = 3.0  # a path takes a few local times to leave, and V's error adds up
    wall_rate: float = 3.0  # a wall's input spans its layer in about a third of its range
    huber_limit: float = 5.0  # times the ninth decile of the errors
    remoteness: float = 16.0  # how fast a row's weight falls beyond the bulk of the paths
    gap_weight: float = 5.0  # of ψ - V. With 1, V sinks under ψ beside the free boundary
    fine_gap_weight: float = 20.0  # in up to two states. In more, the boundary would get stuck
    contact_margin: float = 1e-4  # a point is in contact if ψ wins by more than this
    edge_margin: float = 0.5  # a row at a window's edge intervenes if its gap is under this
    wariness: float = 0.5  # crossing times of the residual, which an impulse adds to where it lands
    softness: float = 5.0  # of pushes, over the rows' size
    stiffening: float = 3.0  # the most that it falls in an iteration
    softness_fall: float = 0.9  # and what is left of it after one, at most
    sharpest: float = 10.0  # the most that a cheap push's row weighs beyond that
    unclear_margins: float = 10.0  # a push goes on while its gap is under so many such margins
    edge_gap: float = 0.07  # between the points of a row at a window's edge, in window widths
    edge_weight: float = 3.0  # with much less, a kink inside bends V until the policy heads out
    edge_share: float = 0.1  # the most that those rows weigh, against the others

    # Levenberg and Marquardt's step.
    attempts: int = 6  # each with five times the damping
    momentum: float = 0.5  # more piles up the noise of what the network cannot represent
    lean_momentum: float = 0.8  # a lean prior leaves less of that noise
    overfitted: float = 20  # a fresh batch's loss, over that which the last step left on its own
    setback: float = 100  # a loss that grows so much undoes the last step, and damps by its root
    noise_share: float = 1e-3  # the least damping, as a share of the loss, so noise moves little
    gram_floor: float = 2e-6  # the size under which the rounding of JᵀJ stops progress
    float32_ridge: float = 1e-4  # of JᵀJ's diagonal: a larger ridge hides float32's rounding
    prior_probes: int = 2  # random systems that show how far chance alone moves each weight
    prior_range: float = 100.0  # the factor by which evidence may change a prior scale

    # Vanishing viscosity.
    first_viscosity: float = 0.3  # the least variance on an axis, as a share of the typical
    fading: float = 0.25  # of the lengths: the depth within which it fades toward an unreached wall
    halvings: int = 12  # after so many it is dropped
    resolved: float = 0.1  # the size under which V has the right shape for the present viscosity
    viscosity_patience: int = 30  # the most iterations with the same viscosity

    # Pseudo-transient continuation. Each rate is 1/Δτ over that of crossing the domain.
    first_rate: float = 2.0
    highest_rate: float = 10.0
    last_rate: float = 0.01  # below this, Δτ is taken as infinite
    growth_margin: float = 2.5  # a quadratic cost grows twice as fast as the state
    slowest_fall: float = 0.92  # of 1/Δτ in an iteration, if the best policy lets the state grow
    tightening: float = 1.5  # the most that a misfit raises 1/Δτ in an iteration
    misfit: float = 1e-2  # if a step in pseudo-time leaves this size, the units double at once
    early_share: float = 0.25  # of the learning units: as far as they double by that rule

    # Refinement.
    first_units: int = 4  # so few leave a problem almost linear, and a quadratic V is found at once
    span: int = 5  # iterations whose losses are averaged; one batch's is too noisy to judge by
    slow_gain: float = 5.0  # a loss that falls by less in a span is held back by the network's size
    stalled_gain: float = 1.5  # a smaller fall is within the noise
    poor: float = 1e-3  # a run that stalls above this size has little to lose
    lost: float = 2e-2  # one that slows down above this has found no few directions that matter
    close: float = 25  # times the goal
    long_life: float = 75  # crossings of the domain. If paths live longer, the goal is lower
    content_goals: float = 50  # on the paths. V is then right to 1e-4, and a digit takes a minute
    allowed_steps: float = 40  # with a weight for each row: half a minute. More work must pay
    averaging_steps: int = 10  # last iterations, whose shrinking steps average out the noise
    catching_up: int = 8  # at the goal there is no noise, and only the actor needs more steps
    # Polynomials in parameters, a term for each of many states, or the ladder of a single one
    # leave an error that learning units seldom lower. It counts as close at so many times the goal.
    tolerated_goals: float = 500
    many_states: int = 8
    ample_goals: float = 60  # where those polynomials have so many weights that steps take seconds

    # Greedy enrichment.
    learned_first: float = 0.5  # the share of the learning units that may come before it
    shaped: float = 5e-3  # under this size they have found V's directions, which candidates copy
    candidates: int = 1536  # the least in all
    candidates_per_axis: int = 40
    steepest: float = 60.0  # slope, by the points' spread. Such a unit still spans dozens of rows
    first_placed: int = 256  # units at a time; later as many as there are already
    worth: float = 1.5  # the least fall of the loss for which units are placed
    small_worth: float = 1.2  # where paths live long, and V feels every residual
    chance: float = 8.0  # the best candidate explains about this many rows' worth of pure noise
    unit_output: float = 100.0  # the prior scale of the output of a unit of slope 1
    gentle_output: float = 1e5  # the same if it reads no wall; it falls faster with the slope
    share_beside_placed: float = 0.25  # of the learning units: more would only cost time

    # The truncated domain, or window.
    rough_fits: int = 9  # after each the window may grow fivefold
    rough_iterations: int = 8  # of each, after those in pseudo-time
    swarm_fits: int = 3  # rough ones, where the rows follow the paths
    swarm_iterations: int = 15  # of each
    scale_slack: float = 3.0  # the factor by which the swarm's spread may differ from the scales
    rising: float = 1.25  # the growth of costs in half of a long run that is more than chance
    window_slack: float = 0.25  # a fit is trusted so far beyond its window, in its widths
    outside: float = 0.1  # and for this share of the paths' time and cost

    # Policy improvement.
    newton_steps: int = 2  # each iteration starts from the actor's last answer, so they add up
    first_steps: int = 40  # the most from no answer: each gains only a factor e on an exponential
    scan_levels: int = 5  # on each axis of the control
    most_scanned: int = 4  # axes; with more, scans would cost more than all the rest
    nudge: float = 1e-3  # of a control's unit: small, and well above float32's rounding
    shortenings: tuple[float, ...] = (1.0, 0.25, 0.02)  # the line search's shares of a step
    close_score: float = 0.2  # a difference of two cells' scores, which spread by about 1
    conjugate_steps: int = 8
    astray: float = 1e-3  # an actor's loss beyond which the critic searches for u itself
    trailing: float = 30  # the actor's loss over the critic's: ∇V is some 5 times less exact than V


TUNING = Tuning()
