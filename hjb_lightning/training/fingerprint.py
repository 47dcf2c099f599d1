"""A problem's functions at fixed points, which show a change in its code or its data."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.extras import Product
from hjb_lightning.problem.framing import first_space
from hjb_lightning.problem.inspection import examine
from hjb_lightning.problem.window import Window, sample_typical, sample_walls
from hjb_lightning.sets.domain import outward_normals
from hjb_lightning.sets.extent import typical_controls
from hjb_lightning.simulate.batches import seeded
from hjb_lightning.training.plan import Plan, coordinates_of

POINTS = 128
ROUNDING = 1e-4  # of a function's mean size: another processor or dtype stays well within it


def fingerprint(plan: Plan) -> dict[str, Any]:
    """It holds its points, in the user's coordinates, so a later release need not draw the same."""
    equation, generator = plan.equation, seeded(0)
    outward, controls = equation.coordinates.outward, equation.controls
    points = {
        "x": outward(sample_typical(equation.space, POINTS, generator)),
        "u": typical_controls(
            controls, POINTS, equation.dtype, generator, plan.probed.control_size
        ),
        "walls": outward(sample_walls(equation.space, POINTS, generator)),
    }
    return points | {"sums": _sums(equation, **points)}


def changed_functions(
    plan: Plan, checkpoint: dict[str, Any], rounding: float = ROUNDING
) -> list[str]:
    """The names of those that differ from the checkpoint's."""
    fresh, known = plan.equation, coordinates_of(checkpoint)
    if known and known.side.tolist() != fresh.coordinates.side.tolist():
        as_then = examine(plan.request.problem, fresh.problem_dtype, known=known)[0]
        plan = replace(plan, equation=as_then.to(fresh.dtype))
    if not isinstance(stored := checkpoint["fingerprint"], dict):
        return _changed_since_version_3(plan, checkpoint)
    x, u, walls = (stored[name].cpu() for name in ("x", "u", "walls"))
    if (x.shape[1], u.shape[1]) != (plan.equation.space.dim, plan.equation.controls.dim):
        return ["dimension"]
    ours, theirs = _sums(plan.equation, x, u, walls), stored["sums"]
    return [
        name
        for name in ours | theirs
        if name not in ours
        or name not in theirs
        or ((ours[name] - theirs[name].cpu()).abs() > rounding * theirs[name][0].cpu()).any()
    ]


def _sums(equation: Equation, x: Tensor, u: Tensor, walls: Tensor) -> dict[str, Tensor]:
    """For each function, its mean size and two sums with weights that follow no pattern."""
    found = {"domain": equation.stated_domain.signed_distance(x.to(equation.dtype))}
    found |= equation.as_stated(x, u, walls)

    def sums(result: Tensor) -> Tensor:
        entries = result.detach().double().flatten().nan_to_num(0.0, 0.0, 0.0)
        angles = torch.arange(len(entries), dtype=torch.float64).square()
        weighted = torch.stack([angles.cos(), angles.sin()]) @ entries / len(entries) ** 0.5
        return torch.cat([entries.abs().mean()[None], weighted])

    return {name: sums(result) for name, result in found.items()}


def _changed_since_version_3(plan: Plan, checkpoint: dict[str, Any]) -> list[str]:
    """It kept five means of absolute values, at points that must be drawn again as they were."""
    equation, generator = plan.equation, seeded(0)
    domain = first_space(plan.request.problem, equation.coordinates)  # as it is before any pilot
    if isinstance(whole := domain.whole if isinstance(domain, Window) else domain, Product):
        whole.spans = whole.extras.spans(math.inf)  # no parameter was drawn by its logarithm
    x = domain.sample(8, generator).to(equation.dtype)
    size = checkpoint["solution"]["scales"]["control_size"].cpu()
    u = typical_controls(equation.controls, 8, equation.dtype, generator, size)
    plain = equation.statement.only_exits
    boundary = x[:0]
    if domain.has_walls:  # by area, as then: `sample_walls` draws others in a long box
        boundary = domain.sample_boundary(8 if plain else 256, generator).to(equation.dtype)
    walls = equation.exit_cost(boundary) if len(boundary) else x.new_zeros(1)
    if len(boundary) and not plain:
        normals = outward_normals(equation.domain, boundary, domain.frame()[1].to(x))
        direction, cost = equation.push(boundary, normals)
        walls = walls + cost + direction.sum(-1) * equation.sides(boundary).reflects
    parts = {
        "domain": x,
        "drift": equation.drift(x, u),
        "diffusion": equation.diffusion(x, u),
        "running_cost": equation.running_cost(x, u)
        + (equation.obstacle_height(x) if equation.obstacle else 0.0)
        + sum(term.rate(equation, x, u) for term in equation.terms)
        + (equation.fixed_discount is None) * equation.discount(x, u),
        "boundary_cost": walls,
    }
    return [
        name
        for (name, part), then in zip(parts.items(), checkpoint["fingerprint"].cpu(), strict=True)
        if (part.double().abs().mean() - then).abs() > ROUNDING * then  # NaN: see `migrations`
    ]
