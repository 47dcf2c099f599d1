"""The default settings. Each size follows from a budget of weights, whatever the dimension."""

import math
from typing import Any, NamedTuple

from hjb_lightning.networks.architectures import Deep, Timed, Wide
from hjb_lightning.networks.modulation import degree_for
from hjb_lightning.networks.policy import Projection
from hjb_lightning.networks.units import ladders
from hjb_lightning.networks.wide import FULL_QUADRATIC_UP_TO
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales
from hjb_lightning.solvers.least_squares.best_response import BestResponse
from hjb_lightning.solvers.least_squares.parts import GaussNewton, PointResidual, Regression


class Level(NamedTuple):
    units: int  # the most that learn their place
    rows: int  # the most in a step, whose cost grows with their square
    spares: int  # the most units that are placed; beyond 64 dimensions, as many for each 64
    goal: float
    patience: int
    iterations: int  # the most; a run usually ends sooner
    work: int  # the most iterations times weights, which a step's cost follows


LEVELS = {
    "quick": Level(32, 800, 400, 1e-4, 8, 100, 200_000),
    "default": Level(128, 1600, 800, 4e-6, 15, 200, 700_000),
    "precise": Level(192, 2800, 2000, 1e-7, 25, 400, 1_100_000),
}


class Sweep(NamedTuple):
    units: int  # the most; one state needs a third
    points: int  # one state needs a quarter
    tolerance: float  # of one step in time


SWEEPS = {
    "quick": Sweep(300, 2048, 3e-5),
    "default": Sweep(600, 4096, 4e-6),
    "precise": Sweep(1200, 8192, 3e-7),
}


class Regulator(NamedTuple):
    widths: list[int]
    rows: int
    iterations: int


REGULATORS = {
    "quick": Regulator([16, 16], 800, 40),
    "default": Regulator([22, 22, 22], 1600, 100),
    "precise": Regulator([32, 32, 32], 4000, 200),
}


def most_iterations(network: Wide, dim: int, effort: str) -> int:
    weights = network.widths[0] * (dim + 3) + min(dim, FULL_QUADRATIC_UP_TO) ** 2 // 2 + 6 * dim
    level = LEVELS[effort]
    # However large the system, the units must have time to double, and the run to settle.
    return max(min(level.iterations, level.work // weights), 50)


def least_squares_parts(
    scales: Scales, effort: str, inputs: int, equation: Equation, marching: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    dim, level = len(scales.center), LEVELS[effort]
    # The units may take twice as many weights as a step has rows, but a few dozen directions must
    # be within reach in any dimension.
    units, rungs = min(level.units, max(2 * level.rows // inputs, level.units // 4)), 64
    if (
        scales.continuous == 1
    ):  # a finer ladder can stand for any V, and leaves the units little to do
        units, rungs = units // 4, 128
    # The actor's units have a system of their own, of half the size.
    # A control often bends along one coordinate, so each gets a ladder of three levels at least.
    actor_units = max(4, min(level.units // 2, level.rows // 2 // (inputs + dim)))
    actor = Wide([actor_units], max(rungs, 8 * dim))
    columns = (
        inputs + 2 * dim + actor.widths[0] + len(ladders(dim, inputs, actor.rungs)) * scales.sheets
    )
    if scales.extras:  # see `WideRegression.modulate`; its products need many points
        states = equation.states
        columns += (
            3
            * states
            * (math.comb(scales.extras + degree_for(states, scales.extras), scales.extras) - 1)
            * (states > 1)
        )
    # On a line the points are stratified, so that half as many leave no wider gaps.
    rows = level.rows // (2 if dim == 1 else 1)
    spares = level.spares * max(1, dim / 64)
    if 1 < scales.continuous <= 4 and not (
        equation.enclosed or equation.extras.horizon
    ):  # paths live long, and V has ridges where routes tie
        spares *= 2
    for_critic = {
        "paths": round(rows / (1 + equation.space.has_walls * (1 - 1 / dim) ** 2)),
        "steps": 1,
        "network": Wide([units], rungs, round(spares)),
        "optimizer": GaussNewton(level.goal, level.patience),
        "loss": PointResidual(),
        "gradient_network": False,
    }
    if len(scales.rest):
        regulator = REGULATORS[effort]
        for_critic |= {"paths": regulator.rows, "network": Deep(regulator.widths)}
    elif marching:
        sweep = SWEEPS[effort]
        units = sweep.units // (3 if scales.continuous == 2 else 1) // max(1, scales.sheets // 2)
        if scales.pooled and not equation.controlled:
            units //= 3  # beside a pool more gain little, unless a control needs V's slope
        for_critic |= {
            "paths": sweep.points // (4 if scales.continuous == 2 and scales.sheets < 3 else 1),
            "network": Timed([units]),
            "optimizer": GaussNewton(sweep.tolerance, level.patience),
        }
    for_actor = {
        "paths": max(level.rows // 2, 2 * columns),
        "steps": 1,
        "network": actor,
        "optimizer": Regression(),
        "loss": BestResponse(),
        "head": Projection(),
    }
    return for_critic, for_actor
