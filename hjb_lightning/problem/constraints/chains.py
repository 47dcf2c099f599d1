"""Interventions that lead back to their start must cost something, or V has no one answer."""

from itertools import product

import torch
from torch import Tensor

from hjb_lightning.problem.coefficients import Coefficients, ProblemError
from hjb_lightning.problem.constraints.impulse import Impulses
from hjb_lightning.problem.constraints.intervention import Intervention
from hjb_lightning.problem.constraints.push import Pushing
from hjb_lightning.problem.constraints.switch import WAY_BACK

POINTS = 16
SHORT = 1e-3  # of the points' spread: the first leg of a chain, if it is a push
CLOSED = 1e-3  # of the first leg: a chain that ends so near its start is a loop
EXACTLY_CLOSED = 1e-6  # the same for straight pushes, which may lose only a slight fee on the way


def _is_straight(one: Intervention) -> bool:
    return isinstance(one, Pushing) and one.is_straight


def require_no_free_loop(equation: Coefficients, x: Tensor, u: Tensor) -> None:
    """Of one or two pushes and impulses, from a few points."""
    start, spread = equation.stated(x[:POINTS]), equation.stated(x).std(0).clamp(min=1e-30)
    movers = [one for one in equation.interventions if isinstance(one, Pushing | Impulses)]

    def apart(there: Tensor) -> Tensor:
        return ((there.view(-1, *start.shape) - start) / spread).norm(dim=-1).flatten()

    def back(one: Intervention, there: Tensor) -> Tensor:
        """The size that leads nearest to the start."""
        if isinstance(one, Impulses):
            return one.search(equation, there).least(
                lambda y, z: (apart(one.after(equation, y, z)) ** 2, 0 * z[:, 0])
            )
        way = one.evaluate(equation, "direction", there) / spread[: equation.states]
        wanted = ((start - there) / spread)[:, : equation.states]
        return ((way * wanted).sum(-1) / way.square().sum(-1)).nan_to_num(0.0)[:, None]

    for first, second in product([None, *movers], movers):
        there, cost, allowed = start, 0 * start[:, 0], torch.full((len(start),), 1e-9)
        if first:
            z = first.example(start, u[:POINTS])[-1]
            if isinstance(first, Pushing):
                way = first.evaluate(equation, "direction", start) / spread[: equation.states]
                z = (SHORT / way.norm(dim=-1, keepdim=True)).nan_to_num(0.0, 0.0)
            there, cost = first.after(equation, start, z), first.cost(equation, start, z)
            near = EXACTLY_CLOSED if _is_straight(first) and _is_straight(second) else CLOSED
            allowed = near * apart(there) * equation.stated_domain.contains(there)
        elif isinstance(second, Pushing):
            continue
        z = back(second, there)
        closed = apart(second.after(equation, there, z)) < allowed
        total = equation.sign * (cost + second.cost(equation, there, z))
        if (closed & (total <= 1e-7 * cost.abs() + 1e-9 * (not first))).any():
            if not first:
                raise ProblemError(
                    f"{second.label} has a size that leaves x as it is, and is free or profitable, "
                    "so a chain of them would never end. Give it a fixed cost, or use hjb.Push for "
                    f"one that is only proportional. {WAY_BACK[-1] * (equation.sign < 0)}".strip()
                )
            raise ProblemError(
                f"{first.label} and then {second.label} lead back to the start, and that chain is "
                f"free or profitable, so it would never end. {WAY_BACK[equation.sign]}"
            )
