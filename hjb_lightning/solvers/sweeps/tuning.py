"""The constants of the sweeps. They are no settings: the scoreboard chooses them.

The "tolerance" is that of one step in time, relative to V's spread. Effort sets it.
"""

from dataclasses import dataclass


@dataclass(slots=True)
class Tuning:
    # The sweeps, and the actor after each.
    roughness: float = 30.0  # tolerances, for a sweep that only finds where paths go
    lost: float = 5e-3  # of V's spread: from rows so far off, that sweep holds V as it is
    actor_steps: int = 24  # the most after the last sweep, and a quarter after a rough one
    actor_batches: int = 2  # in a step, since the points must cover all times
    good_actor: float = 1e-4  # the misfit from which V's basis corrects the actor
    rough_actor: float = 3e-2  # the same after a rough sweep
    actor_share: float = 0.4  # of the units: up to so many, more are added for what it misses
    actor_nodes: int = 6  # at which they are chosen

    # The points.
    cloud_paths: int = 512
    cloud_step: float = 0.05  # as in `ScaledStep`
    scattered_share: float = 0.15  # lie anywhere in the window, so that V stays tame there
    least_shake: float = 0.2  # of the cloud's size: how far points stray from the paths
    shake: float = 1.2  # the most that a few stray beyond that
    far: float = 3.0  # spreads of V from its median, beyond which errors count in proportion
    most_shrunk: float = 1e-3  # of V's largest size: the least that errors are relative to
    sponge: float = 0.6  # of the way from an edge to the usual points: there the drift fades
    wall_weight: float = 3.0  # of all the walls' rows, against all those inside

    # The basis.
    start_share: float = 0.4  # of the units left, the most for V on a date; steps need the others
    start_tolerance: float = 3.0  # tolerances that V on a date may be off
    step_tolerance: float = 100.0  # tolerances that the steps' rows may add up to over the horizon
    least_share: float = 0.02  # of that, for however short a step
    batch: int = 12  # units at a time in one state, and three times as many in more
    worth: float = 1.05  # the least fall of the squared errors for which units are added
    again: float = 1.15  # after a smaller fall, no more are tried until the errors have grown
    again_turned: float = 1.5  # the same for units that turn, which take longer
    chance: float = 8.0  # the best candidate explains about this many rows' worth of pure noise
    narrowest: int = 4  # points that a unit spans in one state
    narrowest_share: float = 1 / 40  # in more states, of all points, or it would fit single ones
    powers: tuple[int, ...] = (-1, 1, 2)  # of a state that is solved in its logarithm
    polish: int = 20  # steps of L-BFGS on new units
    leash: float = 1e-3  # the price of their moves, against the logarithm of the squared errors
    large_pool: int = 12  # pieces, beside more of which no units turn

    # Ridges, for each row. Without them, modes that no point sees grow from step to step.
    polynomial_size: float = 10.0  # the prior scale of their coefficients
    smoothness: float = 2.0  # a unit's prior scale is its width to this power
    start_ridge: float = 1e-13
    side_ridge: float = 1e-10  # for the contact set and the actor's correction, which have jumps
    least_ridge: float = 1e-15
    line_ridge: float = 1e-13  # over the whole horizon, in one state
    cloud_ridge: float = 1e-9  # and in more, where points leave wide gaps

    # The steps in time.
    first_step: float = 1e-3  # of the horizon
    shortest_step: float = 2e-5
    youth: float = 0.4  # errors soon after a kink wear off: the tolerance grows as 1/age to this
    noise: float = 0.05  # a step need be no more exact than this share of its rows' errors
    # Among many states the points are sparse, and each step lets their gaps feed errors back.
    sparse_noise: float = 0.15  # so there the share is of the errors that a usual step would have
    usual_step: float = 0.02  # of the horizon, and at most half the time since the last date
    usual_steps: int = 800  # beyond so many the tolerance rises fast, so that every sweep ends
    steps_per_date: int = 20  # more for each date

    # The obstacle.
    splittings: int = 8  # of Ikonen and Toivanen, in each step
    most_push: float = 1.5  # times the multiplier's bound, which differences give only roughly

    # Interventions.
    gap_weight: float = 0.3  # of a gap's row, against a step's. More bends V where moves land
    active_sets: int = 4  # the most that a step tries
    unsettled: float = 1.5e-3  # it tries another if this share of the points changes sides
    acting_share: float = 0.02  # of a step's error where one acts, since no later step inherits it
    moves_order: int = 3  # the highest of a step
    moves_step: float = 0.45  # of the horizon, times that root of the tolerance: the least step
    moves_youth: float = 0.25  # or this share of the time since the last date, if that is less
    moves_ridge: float = 1e-12  # the least, since a row that changes sides is noise to the basis


TUNING = Tuning()
