"""Where paths from the region spend their time."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from hjb_lightning.networks.beyond import Extended
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.recursion import around
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.window import Window
from hjb_lightning.simulate.leaps import decider
from hjb_lightning.simulate.rollout import rollout
from hjb_lightning.simulate.scheme import Scheme
from hjb_lightning.simulate.starts import loosened
from hjb_lightning.simulate.step_rules import ScaledStep
from hjb_lightning.simulate.stepper import Policy

PATHS, LEGS, LEG, STEP = 128, 24, 25, 0.05  # thirty times the time to cross the window
LOST = 2.0  # widths beyond the window, where the policy means nothing
FAINT = 1e-8  # the discount factor at which a path is ended
JUMPED_FROM = 256  # points, whose every jump counts as a visit
KEPT = 5  # of the steps, every so many, unless a horizon keeps paths short


class Visits(NamedTuple):
    x: Tensor
    u: Tensor
    time: Tensor  # discounted
    discount: Tensor


def visits(
    equation: Equation,
    scales: Scales,
    learned: Extended | None,
    window: Window,
    generator: Generator,
    paths: int = PATHS,
    size: float = STEP,
    idle: int = 0,
    rule: Policy | None = None,
) -> Visits:
    """Under the learned policy or a `rule`, or else with a constant control and no interventions.

    So many of the last controls are `idle`: they stay at their center.
    """
    decide = learned and decider(equation, learned)
    equation = around(equation, learned) if learned else equation

    def policy(x: Tensor) -> Tensor:
        if learned and equation.controlled:
            u = learned.control(x)
            return u.where(torch.arange(u.shape[1]) < u.shape[1] - idle, scales.control_center)
        return scales.control_center.to(x).expand(len(x), -1)

    x = loosened(window, window.sample_region(paths, generator), generator)
    discount, found = x.new_ones(paths), []
    spreads: list[float] = []
    stride = 1 if window.horizon else KEPT
    for _ in range(LEGS):
        scheme = Scheme(len(x), LEG, step_rule=ScaledStep(size))
        draw = scheme.draw_from(x, scales.noise_dim, generator).to(x.dtype, x.device)
        leg = rollout(equation, scales, rule or policy, scheme, draw, decide=decide)
        path, step = leg.slot % len(x), leg.slot // len(x)
        kept = (step % stride == 0) & (window.beyond(leg.x) < LOST)
        here = discount[path] * leg.discount
        found.append(
            Visits(*(part[kept] for part in (leg.x, leg.u, stride * here * leg.duration, here)))
        )
        discount, near = discount * leg.end_discount, window.beyond(leg.end) < LOST
        going = ~leg.exited & near & (discount > FAINT)
        x, discount = leg.end[going], discount[going]
        spreads.append(((x - scales.center) / scales.length).square().mean().item())
        halfway = spreads[len(spreads) // 2 - 1]
        steady = len(spreads) >= 8 and math.isclose(spreads[-1], halfway, rel_tol=0.15)
        if not len(x) or (steady and going.all()):
            break
    seen = Visits(*map(torch.cat, zip(*found, strict=True)))
    return _with_landings(equation, seen, seen.time.sum().item() / paths)


def _with_landings(equation: Equation, seen: Visits, life: float) -> Visits:
    """V is read wherever a jump leads, though few paths may have made one."""
    every, found = len(seen.x) // JUMPED_FROM + 1, [seen]
    x, u, time, discount = (part[::every] for part in seen)
    for term in equation.terms:
        rates, points, _, ends = term.moves(equation, x)(u)
        shares = rates / rates.sum(-1, keepdim=True).clamp(min=1 / life)
        leaves = (points != x[:, None])[:, :, : equation.states].any(-1) & ~ends
        rows, ways = leaves.nonzero(as_tuple=True)
        spent = every * time[rows] * shares[rows, ways]
        found.append(Visits(points[rows, ways], u[rows], spent, discount[rows]))
    return Visits(*map(torch.cat, zip(*found, strict=True)))
