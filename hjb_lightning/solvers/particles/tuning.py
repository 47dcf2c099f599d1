"""The constants of the regulators' solver."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """Shares are of 1, and rates are in units of the problem's own."""

    # Which problems it takes.
    quiet: float = 0.1  # the noise's long-run variance, as a share of the region's about the rest
    long_horizon: float = 3.0  # times the closed loop's slowest decay time
    # The points.
    particles: float = 0.08  # for each row
    steps: int = 24  # of each particle in an iteration
    step: float = 0.1  # as a share of the time to cross the region
    renewed: float = 0.25  # the share of the particles that start again in each iteration
    pool: int = 4096  # points of the region, from which the starts are picked
    dear: float = 0.4  # the share of starts picked for a high V, as in the region's corners
    late: float = 0.15  # with a horizon, the share of starts that are near it
    strays: float = 0.5  # widths of the window, beyond which a particle starts again
    from_region: float = 0.3  # the share of rows at points of the region
    drawn_in: float = 0.15  # and between the region and the point of rest
    jitter: float = 0.1  # of a point's distance from the rest, so that V is right beside paths
    from_costs: float = 0.25  # the share of rows that fit V to the costs of the paths
    at_horizon: float = 0.1  # further rows, for the terminal cost
    # With a horizon, the network reads exp(-rate·time left), at these multiples of the decay rate.
    fadings: tuple[float, float] = (1.5, 8.0)
    # The rows.
    gap: float = 2e-4  # of the lengths: between the points of a difference
    small_value: float = 0.003  # of V's usual height. Errors count against V's own, plus this
    least_rate: float = 0.3  # of the problem's. Slower places count as if they had it
    bulk: float = 0.8  # the quantile of V that is usual, and of the errors that Huber's limit is
    late_weight: float = 0.2  # of rows at the horizon, whose errors fade on the way back
    # Pseudo-time: one over its step, in units of the problem's rate.
    first_rate: float = 0.5
    slowing: float = 0.85  # in each iteration
    last_rate: float = 0.05
    # The steps.
    first_damping: float = 0.1
    least_damping: float = 1e-7  # a Gram matrix in float32 is no more exact
    memory: float = 0.5  # the weight of the last step's rows in the next
    tries: int = 5
    ending: int = 20  # the last iterations take ever shorter steps, which averages their noise


TUNING = Tuning()
