"""The problems that come with the package: its benchmarks, and the examples of the manual."""

from functools import partial

import torch

from benchmarks.entry import Entry
from benchmarks.problems.writing import own_truth
from benchmarks.races import deepxde
from benchmarks.references.savings import savings
from examples import more_references, references
from examples.aiyagari import Saver
from examples.basket import Basket
from examples.chain import Chain
from examples.current import Current
from examples.execution import Execution
from examples.growth import Growth
from examples.household import Household
from examples.inventory import Inventory
from examples.merton import Merton
from examples.swing_up import SwingUp
from hjb_lightning.benchmarks import LQR, Eikonal, Ridges, SteepRim, VanDerPol, VariableDiffusionLQR

RACED = "lqr_5d", "lqr_20d", "ridges_5d", "ridges_20d"
# The name, the class and the dimensions of each family.
PAPER = [
    ("lqr", LQR, (5, 10, 20)),
    ("van_der_pol", VanDerPol, (4, 10, 20)),
    ("eikonal", Eikonal, (5, 10, 20)),
    ("lqr_variable_diffusion", VariableDiffusionLQR, (5, 10, 20)),
]
BALLS = [
    ("lqr", LQR, (50, 100)),
    ("ridges", Ridges, (5, 20, 50, 100)),
    ("steep_rim", SteepRim, (50, 100)),
]


def in_volume_and_radius(problem):
    """In many dimensions the volume is all at the rim, so half the points are uniform in radius."""
    x = own_truth(problem)[0]
    shares = torch.rand(len(x) // 2, 1, generator=torch.Generator().manual_seed(2))
    x[: len(shares)] *= shares
    return x, problem.exact_value(x), problem.exact_control(x)


def of_saver(problem):
    """The grid's nodes crowd toward the borrowing limit, as households do."""
    found = savings(problem.interest, problem.wage)
    x, value, control = (torch.tensor(part[1:-1:4]).flatten(0, 1) for part in found[:3])
    return x, value, control[:, None]


def entries(kind, families, truth):
    for family, make, dims in families:
        for dim in dims:
            rival = deepxde.RIVAL if (name := f"{family}_{dim}d") in RACED else None
            yield Entry(name, kind, partial(make, dim), truth, rival=rival)


ENTRIES = [
    *entries("paper", PAPER, own_truth),
    *entries("balls", BALLS, in_volume_and_radius),
    Entry("current", "examples", Current, references.finite_elements),
    Entry("merton", "examples", Merton, references.closed_form),
    Entry("chain", "examples", Chain, references.riccati),
    Entry("inventory", "examples", Inventory, references.finite_differences, jumps=True),
    Entry("swing_up", "examples", SwingUp, more_references.pendulum),
    Entry("capped_growth", "examples", Growth, more_references.growth),
    Entry("household", "examples", Household, more_references.household),
    Entry("saver", "examples", Saver, of_saver),
    Entry("execution", "examples", Execution, more_references.riccati_in_time),
    *(
        Entry(f"put_{dim}d", "examples", partial(Basket, dim), more_references.tree)
        for dim in (1, 5, 20, 100)
    ),
]
