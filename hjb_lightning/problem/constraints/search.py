"""The best size of a move: a scan of sizes, and then parabolas.

Sizes come as (tries, batch, dim), so that the user's functions are called once for many tries.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from hjb_lightning.problem.coefficients import Coefficients
from hjb_lightning.problem.constraints.intervention import Function, Intervention, Offer
from hjb_lightning.problem.extras import base_of
from hjb_lightning.problem.table import has_table, tabulated
from hjb_lightning.problem.window import edges_of

ROUNDS = 4  # of parabolas, on each axis of the size
TRIED_AT_ONCE, VALUED_AT_ONCE = 2**14, 4096  # rows
NEARLY = 1 - 1e-4  # of the way to a limit, so that no rounding leads across it

# From the user's points and a size for each: the total, and how far it lands beyond where it may.
Total = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


@dataclass
class Search:
    """From the user's points `stated`.

    Attributes:
        tried: The sizes of the scan, (tries, batch or 1, dim). On a line, all but the first
            are in order.
        gaps: How far each is from its neighbours, in a shape that expands to theirs. With no
            axes, they are the only sizes that there are.
        allowed: The nearest size that one may choose.
    """

    stated: Tensor
    tried: Tensor
    gaps: Tensor
    allowed: Callable[[Tensor], Tensor]

    def least(self, total: Total) -> Tensor:
        """For each point, the size with the least total, (batch, dim)."""
        every, axes = torch.arange(len(self.stated), device=self.stated.device), self.gaps.shape[-1]
        tried = self.tried.expand(-1, len(every), -1)
        found = self._of(total, tried)
        best = (_floors(found[0]) if axes == 1 else found[0]).argmin(0)
        z, here = tried[best, every], found[:, best, every]
        gaps = self.gaps.expand(*tried.shape[:2], axes)[best, every]
        for axis in list(range(axes)) * (ROUNDS + 2 * (axes > 1)):
            step = gaps * (torch.arange(axes, device=z.device) == axis)
            sides = torch.stack([self.allowed(z - step), self.allowed(z + step)])
            beside = self._of(total, sides)
            third = self.allowed(z + _best_share(here, beside)[:, None] * step)[None]
            found = torch.cat([here[:, None], beside, self._of(total, third)], dim=1)
            best = found[0].argmin(0)
            z, here = torch.cat([z[None], sides, third])[best, every], found[:, best, every]
            gaps = gaps - step * torch.where((best == 1) | (best == 2), 0.3, 0.7)[:, None]
        return z

    def _of(self, total: Total, sizes: Tensor) -> Tensor:
        """(2, tries, batch). A size that lands beyond has an infinite total."""
        parts = sizes.split(max(1, TRIED_AT_ONCE // max(1, len(self.stated))))
        found = [total(self.stated.repeat(len(z), 1), z.flatten(0, 1)) for z in parts]
        totals, beyond = map(torch.cat, zip(*found, strict=True))
        totals = totals.where((beyond <= 0) & ~totals.isnan(), torch.inf)
        return torch.stack([totals, beyond]).view(2, *sizes.shape[:2])

    def best_move(
        self,
        one: Intervention,
        equation: Coefficients,
        value: Function,
        x: Tensor,
        length: Tensor,
    ) -> tuple[Offer, Tensor]:
        """The least cost(x, z) + V(after(x, z)), and its z. x is `stated` as the solver has it."""
        domain, coordinates = equation.stated_domain, equation.coordinates
        edges = edges_of(domain if value.is_exact else equation.space).to(x)
        low, high = coordinates.outward(edges).sort(0).values

        def total(
            value: Callable[[Tensor], Tensor], start: Tensor, z: Tensor
        ) -> tuple[Tensor, Tensor]:
            there, cost = one.moved(equation, start, z)
            there = domain.wrapped(there)
            # Past a window V is a guess, which must not lure. Paths that land at its edge widen it.
            unseen = torch.maximum(start.minimum(low) - there, there - start.maximum(high))
            outside = base_of(domain).signed_distance(there[:, : equation.states])
            beyond = outside.maximum(unseen.amax(-1))
            y = coordinates.inward(there.where(beyond[:, None] <= 0, start))
            rows = beyond <= 0 if y.is_cpu else slice(None)  # a device would be waited for
            onward = torch.zeros_like(cost)
            if len(y := y[rows]):  # users' functions need not handle an empty batch
                onward[rows] = torch.cat([value(piece) for piece in y.split(VALUED_AT_ONCE)])
            return equation.sign * cost + onward, beyond

        most = 1 if equation.statement.whole else 2  # a coarse table would blur V's steps
        tabled = not value.is_exact and has_table(equation.states, x, most)
        table = tabulated(value.wary, equation.space, equation.states, x, most) if tabled else value
        z = self.least(partial(total, table))
        least = self._of(partial(total, value), z[None])[0, 0]
        there, cost = one.moved(equation, self.stated, z)
        y = coordinates.inward(domain.wrapped(there)).where(least[:, None] < torch.inf, x)
        moves = (y - coordinates.inward(self.stated)).div(length).norm(dim=-1) > 1e-4
        return Offer.of_move((least - value(x)).where(moves, torch.inf), equation.sign * cost, y), z


def _best_share(here: Tensor, beside: Tensor) -> Tensor:
    """Of a step: to the lowest point of the parabola, or else to the limit that a side crosses."""
    (middle, room), ((below, above), (under, over)) = here, beside
    share = (below - above) / (below - 2 * middle + above).abs() / 2
    share = torch.where(under > 0, -NEARLY * room / (room - under), share)
    return torch.where(over > 0, NEARLY * room / (room - over), share).nan_to_num(0.3).clamp(-2, 2)


def _floors(totals: Tensor) -> Tensor:
    """On a line, the floor of each valley shows between the tries."""
    below, middle, above = totals[1:-2], totals[2:-1], totals[3:]
    fall = ((above - below) ** 2 / (above - 2 * middle + below) / 8).nan_to_num(0, 0, 0)
    inner = middle - fall * (middle < torch.minimum(below, above))
    return torch.cat([totals[:2], inner, totals[-1:]])
