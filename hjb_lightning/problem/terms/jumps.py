"""Jumps of the state, at the times of a Poisson process."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from hjb_lightning.problem.coefficients import Coefficients, ProblemError
from hjb_lightning.problem.extras import base_of
from hjb_lightning.problem.terms.laws import Law
from hjb_lightning.problem.terms.term import Moves, Term
from hjb_lightning.support import arguments


@dataclass
class Jump:
    """At `rate`, pay `cost` and move to `to`. The drift is used as written, with no compensation.

    Each function takes x, and gets `u`, `z`, `t`, `regime` or a parameter by naming it. A jump onto
    or through an exit pays `boundary_cost` where it lands. One through a reflecting wall is pushed
    back, and one through a confining wall does not happen.

    Args:
        rate: Jumps in a unit of time: a number, or a function that gives (batch,).
        to: The next state: a function that gives (batch, d), or one point.
        size: The law of z, from `torch.distributions`. z is (batch, *event_shape).
        cost: A number, or a function that gives (batch,). It is a reward if the problem maximises.
    """

    rate: Callable[..., Any] | float
    to: Callable[..., Any] | Sequence[float]
    size: Distribution | None = None
    cost: Callable[..., Any] | float = 0.0

    def __post_init__(self) -> None:
        if not callable(self.rate):
            self.rate = arguments.number("A Jump's rate", self.rate)
        if not callable(self.to):
            self.to = arguments.vector("A Jump's to", self.to).tolist()
        if not callable(self.cost):
            self.cost = arguments.number("A Jump's cost", self.cost)
        if not isinstance(self.size, Distribution | None):
            raise TypeError(
                "A Jump's size must be a law such as torch.distributions.Normal(0.0, 1.0), not "
                f"{self.size!r}. For a size that is not random, leave it out and write it in `to`."
            )


@dataclass
class Jumps(Term):
    """λ(x, u) · E[c + V(y) - V(x)], where y and c follow from x, u and the random size z."""

    name: ClassVar[str] = "jumps"
    label: str
    functions: dict[str, Any]
    law: Law | None

    def offered(self, name: str) -> tuple[str, ...]:
        return ("u", "z") if self.law and not name.endswith(".rate") else ("u",)

    def example(self, x: Tensor, u: Tensor) -> tuple[Tensor, ...]:
        if not self.law:
            return (u,)
        nodes, rows = self.law.at(x[:, :0], 0)[0], torch.arange(len(x))
        return u, nodes[rows, rows % nodes.shape[1]]

    def rate(self, equation: Coefficients, x: Tensor, u: Tensor) -> Tensor:
        return equation.evaluate(f"{self.label}.rate", x, u)

    def moves(self, equation: Coefficients, x: Tensor, draw: int = 0) -> Callable[[Tensor], Moves]:
        sizes, chances = [], torch.ones_like(x[:, :1])
        if self.law:
            nodes, chances = self.law.at(x[:, : equation.states], draw)
            sizes = [nodes.flatten(0, 1)]
        count, kept = chances.shape[1], list[Tensor]()
        starts = x.repeat_interleave(count, 0)

        def under(u: Tensor) -> Moves:
            given = starts, u.repeat_interleave(count, 0), *sizes
            if not kept or f"{self.label}.to" in equation.steered:
                kept[:] = self._landed(
                    equation, x, equation.evaluate(f"{self.label}.to", *given), chances
                )
            odds, points, tolls, ends, happens = kept
            costs = equation.sign * equation.evaluate(f"{self.label}.cost", *given).view_as(odds)
            rates = self.rate(equation, x, u)[:, None] * odds
            return Moves(rates, points, (costs + tolls) * happens, ends)

        return under

    def _landed(
        self, equation: Coefficients, x: Tensor, there: Tensor, chances: Tensor
    ) -> tuple[Tensor, ...]:
        """After the walls: chances, points, the walls' costs, and which end or happen at all."""
        starts, domain = x.repeat_interleave(chances.shape[1], 0), base_of(equation.stated_domain)
        there = domain.wrapped(there)
        stated = torch.cat([there, starts[:, equation.states :]], dim=1)
        points, tolls = equation.coordinates.inward(stated), torch.zeros_like(starts[:, 0])
        ends, happens = tolls > 0, tolls == 0
        depths = domain.signed_distance(there.detach()) if domain.has_walls else tolls - 1
        # The ends of a range of whole numbers are states like any other.
        (rows,) = (depths > 0 if equation.statement.whole else depths >= 0).nonzero(as_tuple=True)
        if len(rows):
            beyond, wall = points[rows], equation.stated_domain.project(stated[rows])
            sides = equation.sides(wall := equation.coordinates.inward(wall))
            normals = nn.functional.normalize(beyond - wall, dim=-1, eps=1e-300)
            direction, cost = equation.push(wall, normals)
            amount = ((wall - beyond) * normals).sum(-1) * sides.reflects
            amount = amount / (direction * normals).sum(-1).clamp(max=-1e-30)
            toll = amount * cost
            if sides.exits.any():
                toll = toll.masked_scatter(sides.exits, equation.beyond(stated[rows][sides.exits]))
            blocked = sides.confines & (depths[rows] > 0)
            back = equation.domain.project(beyond + amount[:, None] * direction)
            points = points.index_copy(0, rows, starts[rows].where(blocked[:, None], back))
            tolls = tolls.index_copy(0, rows, toll)
            # With no boundary_cost, ruin must not be free. It is worth V right beside the wall.
            paid = equation.is_written("boundary_cost") or not equation.coordinates.curved
            ends[rows], happens[rows] = sides.exits & paid, ~blocked
            if self.law and self.law.is_ordered:
                chances = chances + _shift_to_wall(depths.view_as(chances), chances)
        parts = points, tolls, ends, happens
        return chances, *(part.unflatten(0, chances.shape) for part in parts)

    def require_sound(self, name: str, result: Tensor) -> None:
        if name.endswith(".rate") and (result < 0).any():
            raise ProblemError(
                f"{name} is negative, as low as {result.min().item():.3g}. A rate of jumps must be "
                "0 or more: clamp it, or narrow the control set."
            )

    def require_well_posed(self, equation: Coefficients, x: Tensor, u: Tensor) -> None:
        self.require_sound(f"{self.label}.rate", self.rate(equation, x, u))
        moves = self.moves(equation, x)(u)
        if (leaves := (moves.ends & (moves.rates > 0)).any(-1)).any():
            point = equation.statement.point(equation.stated(x)[leaves][0])
            if not equation.is_written("boundary_cost"):
                raise ProblemError(
                    f"{self.label} leaves the domain from {point}. Write boundary_cost(self, x) "
                    "for where it lands, or pass boundary=hjb.Confine() to rule such jumps out."
                )
            if not moves.costs[moves.rates > 0].isfinite().all():
                raise ProblemError(
                    f"boundary_cost is NaN or infinite where {self.label} lands outside the "
                    "domain. Make it finite there too."
                )

    def as_text(self) -> str:
        return str(self.law or True)


def _shift_to_wall(depths: Tensor, chances: Tensor) -> Tensor:
    """Costs may jump at a wall. So the border of two nodes' cells moves to where that lies."""
    first, second = depths[:, :-1], depths[:, 1:]
    crosses, share = first * second < 0, first / (first - second)
    crosses[:, [0, 1, -2, -1]] = False
    # Where exactly, by a parabola. Only then is the shift 0 on average over the rules.
    bends = nn.functional.pad(depths.diff(2), (1, 1)).unfold(1, 2, 1).mean(-1)
    share = (share + share * (1 - share) * bends / (second - first) / 2).clamp(0, 1)
    share = share.where(crosses, 0.5)
    moved = (share - 0.5) * chances[:, :-1].lerp(chances[:, 1:], share)
    # Each side's cost at the wall follows from its three nearest nodes: exactly if it is linear,
    # and else with an error that does not grow with the share, which would bias the rules.
    below, above = ([0.5 + 2 * gap, 1 - 3 * gap, gap - 0.5] for gap in (share, 1 - share))
    parts = *reversed(below), *(-part for part in above)
    return sum(
        nn.functional.pad(moved * part, (place, 5 - place))[:, 2:-2]
        for place, part in enumerate(parts)
    )  # type: ignore[return-value]


def checked_jumps(given: Any) -> list[Term]:
    terms: list[Term] = []
    for number, jump in enumerate(arguments.listed("jumps", given, Jump)):
        label = f"jumps[{number}]"
        functions = {f"{label}.{name}": getattr(jump, name) for name in ("rate", "to", "cost")}
        terms.append(Jumps(label, functions, jump.size and Law(jump.size)))
    return terms
