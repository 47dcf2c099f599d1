"""Impulse control: V ≤ the least, over the sizes z, of cost(x, z) + V(to(x, z))."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from hjb_lightning.problem.coefficients import Coefficients
from hjb_lightning.problem.constraints.intervention import Function, Intervention, Offer
from hjb_lightning.problem.constraints.search import Search
from hjb_lightning.sets import Choices, ControlSet, VaryingBox
from hjb_lightning.sets.domain import corners
from hjb_lightning.sets.extent import typical_controls
from hjb_lightning.support import arguments

TRIED, MOST_TRIED = 32, 128  # sizes for each of their axes, and in all, before the local search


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
        return self.search(equation, equation.stated(x)).best_move(self, equation, value, x, length)

    def scale(self, equation: Coefficients, x: Tensor, length: Tensor) -> float:
        low, high = self._reach(equation, stated := equation.stated(x))
        costs = [self.cost(equation, stated, z.expand(len(x), -1) / 2) for z in (low, high)]
        return torch.stack(costs).abs().nanmedian().item()

    def search(self, equation: Coefficients, stated: Tensor) -> Search:
        """Over sizes that are spread evenly, as far as they lead anywhere in the window."""
        if isinstance(self.sizes, Choices):
            tried, gaps = self.sizes.points.to(stated), stated.new_zeros(0)
        else:
            low, high = self._reach(equation, stated)
            count = min(TRIED * self.dim, MOST_TRIED)
            even = torch.linspace(0, 1, count)[:, None]
            shares = even if self.dim == 1 else 1.2 * SobolEngine(self.dim).draw(count) - 0.1
            tried = self._allowed(torch.cat([0 * low[None], low.lerp(high, shares.to(low))]))
            gaps = (high - low) / count ** (1 / self.dim)
        return Search(stated, tried[:, None], gaps, self._allowed)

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
