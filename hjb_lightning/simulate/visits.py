"""Where paths from the region spend their time, and the window that holds them."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from hjb_lightning.networks.beyond import Extended
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.recursion import around
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.window import INSET, KNOTS, Window, reach_of
from hjb_lightning.sets.domain import corners
from hjb_lightning.simulate.leaps import decider, in_strides
from hjb_lightning.simulate.rollout import rollout
from hjb_lightning.simulate.scheme import Scheme
from hjb_lightning.simulate.starts import loosened
from hjb_lightning.simulate.step_rules import ScaledStep, paced
from hjb_lightning.simulate.stepper import Policy

PATHS, LEGS, LEG, STEP = 128, 24, 25, 0.05  # thirty times the time to cross the window
PATIENCE = 3  # times as many legs, while a slow state remembers and the discount has not faded
FADED = 0.1  # the mean discount factor under which it has
MEMORY = 0.4  # a state remembers above this correlation with halfway. A random walk has 0.7
LOST = 2.0  # widths beyond the window, where the policy means nothing
FAINT = 1e-8  # the discount factor at which a path is ended
JUMPED_FROM = 256  # points, whose every jump counts as a visit
KEPT = 5  # of the steps, every so many, unless a horizon keeps paths short
RARE = 1e-3  # the share of the cost that may arise beyond the edges, before their margin
MARGIN = 1.5
ENDLESS_MARGIN = 1.9  # with no horizon, a policy has time to head for a faulty edge


class Visits(NamedTuple):
    x: Tensor
    u: Tensor
    time: Tensor  # discounted
    discount: Tensor
    leg: Tensor  # in which the path got there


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
    decide = decide and in_strides(equation, scales, decide)
    ends = partial(_stops, learned, window) if learned and stops_at_will(equation) else None
    equation = around(equation, learned) if learned else equation

    def policy(x: Tensor) -> Tensor:
        if learned and equation.controlled:
            u = learned.control(x)
            return u.where(torch.arange(u.shape[1]) < u.shape[1] - idle, scales.control_center)
        return scales.control_center.to(x).expand(len(x), -1)

    scales = paced(equation, scales, policy) if learned else scales
    x = loosened(window, window.sample_region(paths, generator), generator)
    discount, found = x.new_ones(paths), []
    spreads: list[float] = []
    ends_of_legs: list[Tensor] = []
    haste = _haste(equation, scales, window, x)
    stride = 1 if window.horizon else KEPT // haste
    for index in range(PATIENCE * LEGS):
        scheme = Scheme(len(x), LEG // haste, step_rule=ScaledStep(haste * size))
        draw = scheme.draw_from(x, scales.noise_dim, generator).to(x.dtype, x.device)
        leg = rollout(equation, scales, rule or policy, scheme, draw, ends=ends, decide=decide)
        path, step = leg.slot % len(x), leg.slot // len(x)
        kept = (step % stride == 0) & (window.beyond(leg.x) < LOST)
        here = discount[path] * leg.discount
        parts = leg.x, leg.u, stride * here * leg.duration, here, torch.full_like(path, index)
        found.append(Visits(*(part[kept] for part in parts)))
        discount, near = discount * leg.end_discount, window.beyond(leg.end) < LOST
        going = ~leg.exited & near & (discount > FAINT)
        x, discount = leg.end[going], discount[going]
        spreads.append(((x - scales.center) / scales.length).square().mean().item())
        halfway = spreads[len(spreads) // 2 - 1]
        steady = len(spreads) >= 8 and math.isclose(spreads[-1], halfway, rel_tol=0.15)
        ends_of_legs = [*(earlier[going] for earlier in ends_of_legs), x]
        # A wild policy takes such short steps that every state seems slow.
        tame = PATIENCE * leg.duration.median() * scales.rate > haste * size
        slow = bool(tame and discount.mean() > FADED)
        slow = slow and _remembers(window, ends_of_legs[len(spreads) // 2 - 1], x)
        if not len(x) or (not slow and (index + 1 >= LEGS or (steady and going.all()))):
            break
    seen = Visits(*map(torch.cat, zip(*found, strict=True)))
    return _with_landings(equation, seen, seen.time.sum().item() / paths)


def _haste(equation: Equation, scales: Scales, window: Window, x: Tensor) -> int:
    """How many times longer than usual a step may be.

    In logarithms, drift and noise hardly vary. Frequent jumps need only a few steps between them.
    """
    u = scales.control_center.to(x).expand(len(x), -1)
    jumps = sum(term.rate(equation, x, u).mean().item() for term in equation.terms)
    in_logarithms = window.coordinates.side[: equation.states].all() and not window.horizon
    return max(1 + int(in_logarithms), int(scales.rate / max(scales.rate - jumps, scales.rate / 4)))


def _remembers(window: Window, before: Tensor, now: Tensor) -> bool:
    """Whether paths are still where they were, along some open axis. Faster ones would hide it."""
    before, now = ((x - x.mean(0)) / window.frame()[1] for x in (before, now))
    noise = 3 / max(len(now), 1) ** 0.5
    kept = (before * now).mean(0) / (now.square().mean(0) + INSET**2)
    return bool((kept > max(MEMORY, noise))[window.opened].any())


def stops_at_will(equation: Equation) -> bool:
    """Whether only stopping limits how far paths go, with no discount or horizon to do so."""
    return bool(equation.obstacle and not equation.extras.horizon and equation.fixed_discount == 0)


def _stops(learned: Extended, window: Window, x: Tensor) -> Tensor:
    """Not near an edge, whose rows may stop only since the window ends there."""
    low, high = window.edges + 2 * INSET * (corners(window).flip(0) - corners(window))
    return learned.in_contact(x) & ((low < x) & (x < high)).all(-1)


def _with_landings(equation: Equation, seen: Visits, life: float) -> Visits:
    """V is read wherever a jump leads, though few paths may have made one."""
    every, found = len(seen.x) // JUMPED_FROM + 1, [seen]
    x, u, time, discount, leg = (part[::every] for part in seen)
    for term in equation.terms:
        rates, points, _, ends = term.moves(equation, x)(u)
        shares = rates / rates.sum(-1, keepdim=True).clamp(min=1 / life)
        leaves = (points != x[:, None])[:, :, : equation.states].any(-1) & ~ends
        rows, ways = leaves.nonzero(as_tuple=True)
        spent = every * time[rows] * shares[rows, ways]
        found.append(Visits(points[rows, ways], u[rows], spent, discount[rows], leg[rows]))
    return Visits(*map(torch.cat, zip(*found, strict=True)))


def reach_around(window: Window, x: Tensor, importance: Tensor) -> Tensor:
    """The table of a window for these visits: each axis's edges, and quantiles between them."""
    region = window.sample_region(1024, torch.Generator().manual_seed(0))
    levels = x.new_tensor([RARE, 0.5, 1 - RARE])
    low, middle, high = _quantiles(x, importance, levels)
    low, high = torch.minimum(low, region.amin(0)), torch.maximum(high, region.amax(0))
    # Paths that rest on an axis still need V's slope along it.
    least = (window.reach[-1] - window.reach[0]) / 20 * (high - low < 1e-3 * window.frame()[1])
    # Each axis is another chance to get far out.
    margin = MARGIN + math.log(window.dim) / 6
    margin = margin if window.horizon else max(margin, ENDLESS_MARGIN)
    spare = (margin - 1) * (high - low) / 4 + least
    low = torch.minimum(middle.lerp(low, margin), low - spare)
    high = torch.maximum(middle.lerp(high, margin), high + spare)
    low, high = torch.stack([low, high]).clamp(*corners(window.whole))
    # Half of the typical points are those of the region, if it has a width.
    share = 0.5 * torch.tensor(not isinstance(window.region, Tensor))
    weights = torch.cat(
        [importance / importance.sum(), share.repeat(len(region)) / len(region) * 2]
    )
    levels = torch.linspace(0.01, 0.99, KNOTS).to(low)
    quantiles = _quantiles(torch.cat([x, region]), weights, levels)
    quantiles = quantiles.lerp(low.lerp(high, levels[:, None]), 0.05)  # never all at one point
    return reach_of(window.whole, quantiles, low, high)


def _quantiles(x: Tensor, weights: Tensor, levels: Tensor) -> Tensor:
    """Weighted, of each column of x, (levels, d)."""
    ordered, order = x.T.sort()
    shares = weights[order].cumsum(-1) / weights.sum()
    rows = torch.searchsorted(shares.contiguous(), levels.repeat(len(ordered), 1))
    return ordered.gather(1, rows.clamp(max=len(x) - 1)).T
