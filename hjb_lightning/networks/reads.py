"""V at further points of a row: where a jump or an intervention leads."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from hjb_lightning.problem.window import is_unbounded
from hjb_lightning.sets import Domain

AT_ONCE = 2048  # points, so that their units stay in cache
GAP = 0.07  # of a window's width: between the points that continue V beyond it


class Reads(NamedTuple):
    """Row i gains Σ weight · V(point), over the points that it owns."""

    points: Tensor
    weights: Tensor
    owners: Tensor

    @classmethod
    def none(cls, like: Tensor) -> "Reads":
        return cls(like[:0], like[:0, 0], like[:0, 0].long())

    @classmethod
    def of(cls, points: Tensor, weights: Tensor) -> "Reads":
        """From (rows, k, d) and (rows, k)."""
        rows = torch.arange(len(points), device=points.device)
        return cls(points.flatten(0, 1), weights.flatten(), rows.repeat_interleave(points.shape[1]))

    def joined(self, *others: "Reads") -> "Reads":
        return Reads(*map(torch.cat, zip(self, *others, strict=True)))

    def shifted(self, count: int) -> "Reads":
        """For rows that follow so many others."""
        return self._replace(owners=self.owners + count)

    def scaled(self, by_row: Tensor) -> "Reads":
        return self._replace(weights=self.weights * by_row[self.owners])

    def pruned(self) -> "Reads":
        """Without the points of no weight, unless finding them would make the host wait."""
        return Reads(*(part[self.weights != 0] for part in self)) if self.weights.is_cpu else self

    def added(self, rows: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
        """`rows`, changed in place, with any function of the points for V."""
        for first in range(0, len(self.owners), AT_ONCE):
            points, weights, owners = (part[first : first + AT_ONCE] for part in self)
            found = function(points.to(rows.dtype))
            rows.index_add_(0, owners, found * weights.to(found).view(-1, *[1] * (found.ndim - 1)))
        return rows

    def within(
        self,
        space: Domain,
        starts: Tensor,
        size: Callable[[Tensor], Tensor],
        whole: list[int],
        learned: bool = False,
    ) -> "Reads":
        """The same sums from points in the window, or no further out than each row's own start.

        Beyond, V / size goes on as the parabola through three points of a ray, as in `Extended`.
        So does the logarithm of a size that is `learned`.
        """
        if not is_unbounded(space):
            return self
        starts, (low, high) = starts[self.owners], space.edges.to(starts)
        gaps = GAP * (space.reach[-1] - space.reach[0]).to(starts)
        if whole:
            low, high, gaps = (part.clone() for part in (low, high, gaps))
            low[whole], high[whole] = low[whole].ceil(), high[whole].floor()
            gaps[whole], starts[:, whole] = gaps[whole].ceil(), starts[:, whole].round()
        near = self.points.clamp(starts.minimum(low), starts.maximum(high))
        out = (near != self.points).any(-1)
        (rows,) = (
            out.nonzero(as_tuple=True) if out.is_cpu else (torch.arange(len(out)).to(self.owners),)
        )
        there, edge = self.points[rows], near[rows]
        steps = ((there - edge) / gaps).abs().amax(-1)
        back = (there - edge) / steps.clamp(min=1e-30)[:, None]
        factors = (steps + 1) * (steps + 2) / 2, -steps * (steps + 2), steps * (steps + 1) / 2
        ray = edge, edge - back, edge - 2 * back
        shares, sizes = torch.stack(factors), torch.stack([size(y) for y in ray])
        far = (shares * sizes.log()).sum(0).exp() if learned else size(there)
        parts = [
            Reads(y, weights, self.owners[rows])
            for y, weights in zip(ray, self.weights[rows] * shares * far / sizes, strict=True)
        ]
        return Reads(near, self.weights.index_fill(0, rows, 0.0), self.owners).joined(*parts)
