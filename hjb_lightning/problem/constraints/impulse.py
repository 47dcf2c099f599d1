"""Impulse control: V ≤ the least, over the sizes z, of cost(x, z) + V(to(x, z))."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from hjb_lightning.problem.coefficients import Coefficients
from hjb_lightning.problem.constraints.intervention import Function, Intervention, Offer
from hjb_lightning.problem.table import tabulated
from hjb_lightning.problem.window import edges_of
from hjb_lightning.sets import Choices, ControlSet, VaryingBox
from hjb_lightning.sets.domain import corners
from hjb_lightning.sets.extent import typical_controls
from hjb_lightning.support import arguments

TRIED, MOST_TRIED = 32, 128  # sizes for each of their axes, and in all, before the local search
ROUNDS = 4  # of that search
ROWS_AT_ONCE = 4096


@dataclass
class Impulse:
    """Choose z from `sizes`, pay `cost(x, z)` and move to `to(x, z)`: an order, a refinancing.

    A size that leads out of the domain is not allowed.

    Args:
        sizes: A control set, such as a `Box` or `Choices`. z is (batch, sizes.dim).
        to: The next state: a function that gives (batch, d), or one point.
        cost: A number, or a function that gives (batch,). It is a reward if the problem maximises.
            It needs a fixed part: without one, use `Push`.
    """

    sizes: ControlSet
    to: Callable[..., Any] | Sequence[float]
    cost: Callable[..., Any] | float

    def __post_init__(self) -> None:
        if not isinstance(self.sizes, ControlSet) or isinstance(self.sizes, VaryingBox):
            raise TypeError(
                "An Impulse's sizes must be a fixed control set, such as hjb.Box([0], [5]), not "
                f"{self.sizes!r}. Sizes that lead out of the domain are left out anyway."
            )
        if not callable(self.to):
            self.to = arguments.vector("An Impulse's to", self.to).tolist()
        if not callable(self.cost):
            self.cost = arguments.number("An Impulse's cost", self.cost)

    def as_clause(self, label: str) -> Intervention:
        """For the solver."""
        functions = {f"{label}.to": self.to, f"{label}.cost": self.cost}
        return Impulses(label, functions, self.sizes.dim, self.sizes)


@dataclass
class Impulses(Intervention):
    sizes: ControlSet

    def offered(self, name: str) -> tuple[str, ...]:
        return ("z",)

    def example(self, x: Tensor, u: Tensor) -> tuple[Tensor, ...]:
        z = typical_controls(self.sizes, len(x), torch.float64, torch.Generator().manual_seed(0))
        return u[:, :0], self._allowed(z).to(x)

    def _allowed(self, z: Tensor) -> Tensor:
        return self.sizes.project(z.to("cpu", torch.float64)).to(z)

    def after(self, equation: Coefficients, stated: Tensor, z: Tensor) -> Tensor:
        there = self.evaluate(equation, "to", stated, self._allowed(z))
        return torch.cat([there, stated[:, equation.states :]], dim=1)

    def cost(self, equation: Coefficients, stated: Tensor, z: Tensor) -> Tensor:
        return self.evaluate(equation, "cost", stated, self._allowed(z))

    def offer(
        self, equation: Coefficients, value: Function, x: Tensor, length: Tensor
    ) -> tuple[Offer, Tensor]:
        stated, edges = equation.stated(x), edges_of(equation.space).to(x)
        # Beyond a window V is a guess, which must not lure. Paths that land at its edge widen it.
        low, high = x.minimum(edges[0]), x.maximum(edges[1])

        def landing(z: Tensor) -> tuple[Tensor, Tensor]:
            there = equation.stated_domain.wrapped(self.after(equation, stated, z))
            y = equation.coordinates.inward(there)
            allowed = equation.stated_domain.contains(there) & ((low <= y) & (y <= high)).all(-1)
            return y.where(allowed[:, None], x), allowed

        def total(value: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
            y, allowed = landing(z)
            rows = allowed if y.is_cpu else slice(None)  # a device would have to be waited for
            onward = torch.zeros_like(y[:, 0])
            onward[rows] = torch.cat([value(piece) for piece in y[rows].split(ROWS_AT_ONCE)])
            found = equation.sign * self.cost(equation, stated, z) + onward
            return found.where(allowed & ~found.isnan(), torch.inf)

        most = 1 if equation.statement.whole else 2  # a coarse table would blur V's steps
        table = tabulated(value, equation.space, equation.states, x, most)
        z = self.least(equation, stated, partial(total, table))[0]
        y, least = landing(z)[0], total(value, z)
        moves = ((y - equation.coordinates.inward(stated)) / length).norm(dim=-1) > 1e-4
        cost = equation.sign * self.cost(equation, stated, z)
        return Offer.of_move((least - value(x)).where(moves, torch.inf), cost, y), z

    def scale(self, equation: Coefficients, x: Tensor, length: Tensor) -> float:
        low, high = self._reach(equation, stated := equation.stated(x))
        costs = [self.cost(equation, stated, z.expand(len(x), -1) / 2) for z in (low, high)]
        return torch.stack(costs).abs().nanmedian().item()

    def least(
        self, equation: Coefficients, stated: Tensor, total: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """For each point, the z with the least total, and that: over the set, and then nearby."""
        if isinstance(self.sizes, Choices):
            tried, gaps = self.sizes.points.to(stated), stated.new_zeros(0)
        else:
            low, high = self._reach(equation, stated)
            count = min(TRIED * self.dim, MOST_TRIED)
            even = torch.linspace(0, 1, count)[:, None]
            shares = even if self.dim == 1 else 1.2 * SobolEngine(self.dim).draw(count) - 0.1
            tried = self._allowed(torch.cat([0 * low[None], low.lerp(high, shares.to(low))]))
            gaps = (high - low) / count ** (1 / self.dim)
        totals = torch.stack([total(z.expand(len(stated), -1)) for z in tried])
        depths = totals.clone()
        if len(gaps) == 1:  # on a line, the floor of each valley shows between the tries
            below, middle, above = totals[1:-2], totals[2:-1], totals[3:]
            fall = ((above - below) ** 2 / (above - 2 * middle + below) / 8).nan_to_num(0, 0, 0)
            depths[2:-1] -= fall * (middle < torch.minimum(below, above))
        least = totals.gather(0, (best := depths.argmin(0))[None])[0]
        z, gaps = tried[best], gaps.repeat(len(stated), 1)
        for axis in list(range(gaps.shape[1])) * (ROUNDS + 2 * (self.dim > 1)):
            # A step to each side, and to the lowest point of the parabola through the three.
            step = gaps * (torch.arange(self.dim, device=z.device) == axis)
            sides = [self._allowed(z + side * step) for side in (-1, 1)]
            below, above = map(total, sides)
            share = ((below - above) / (below - 2 * least + above).abs() / 2).nan_to_num(0.3)
            sides.append(self._allowed(z + share.clamp(-2, 2)[:, None] * step))
            least, best = torch.stack([least, below, above, total(sides[-1])]).min(0)
            z = torch.stack([z, *sides])[best, torch.arange(len(z), device=z.device)]
            gaps = gaps - step * torch.where((best == 1) | (best == 2), 0.3, 0.7)[:, None]
        return z, least

    def _reach(self, equation: Coefficients, stated: Tensor) -> tuple[Tensor, Tensor]:
        """A box of sizes, which ends where a larger one would lead out of the window."""
        ends = equation.coordinates.outward(corners(equation.space).to(stated)).sort(0).values
        some, powers = stated[:: len(stated) // 16 + 1], 2 ** torch.arange(-40, 40, 0.5).to(stated)
        found = []
        for axis in torch.cat([-torch.eye(self.dim), torch.eye(self.dim)]).to(stated):
            z = self._allowed(powers[:, None] * axis)
            there = self.after(equation, some.repeat(len(z), 1), z.repeat_interleave(len(some), 0))
            inside = ((ends[0] <= there) & (there <= ends[1])).all(-1).view(len(z), -1).any(-1)
            last = (inside * torch.arange(1, len(z) + 1, device=z.device)).max()
            found.append(z[last.clamp(max=len(z) - 1)])
        return torch.stack(found).aminmax(dim=0)

    def as_text(self) -> str:
        plain = type(self.sizes).__repr__ is not object.__repr__  # which holds an address
        return f"Impulse of {self.sizes if plain else type(self.sizes).__name__}"
