"""Where paths from the region spend their time."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from hjb_lightning.paths.rollout import Policy, rollout
from hjb_lightning.paths.scheme import Scheme
from hjb_lightning.paths.starts import loosened
from hjb_lightning.paths.step_rules import ScaledStep
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.window import Window

PATHS, LEGS, LEG, STEP = 128, 24, 25, 0.05  # thirty times the time to cross the window
LOST = 2.0  # widths beyond the window, where the policy means nothing
KEPT = 5  # of the steps, every so many


class Visits(NamedTuple):
    x: Tensor
    u: Tensor
    time: Tensor  # discounted


def visits(
    equation: Equation, scales: Scales, policy: Policy, window: Window, generator: Generator
) -> Visits:
    x = loosened(window, window.sample_region(PATHS, generator), generator)
    discount, found = x.new_ones(PATHS), []
    for _ in range(LEGS):
        scheme = Scheme(len(x), LEG, step_rule=ScaledStep(STEP))
        draw = scheme.draw_from(x, scales.noise_dim, generator).to(x.dtype, x.device)
        leg = rollout(equation, scales, policy, scheme, draw)
        path, step = leg.slot % len(x), leg.slot // len(x)
        kept = (step % KEPT == 0) & (window.beyond(leg.x) < LOST)
        found.append(
            Visits(
                leg.x[kept],
                leg.u[kept],
                (KEPT * discount[path] * leg.discount * leg.duration)[kept],
            )
        )
        discount, near = discount * leg.end_discount, window.beyond(leg.end) < LOST
        going = ~leg.exited & near & (discount > 1e-8)
        x, discount = leg.end[going], discount[going]
        if not len(x):
            break
    return Visits(*map(torch.cat, zip(*found, strict=True)))
