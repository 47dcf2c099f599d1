"""The solver's coordinates y, and the user's x.

A state that grows geometrically, as a price does, is solved in its logarithm. There its paths
spread evenly, and never meet the wall at 0. A control that is an amount of such a state, as
consumption is of wealth, is solved as a share of it. On a whole line, a control may be counted from
the level that offsets the state, as consumption is from the interest on wealth.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor


@dataclass
class Coordinates:
    """y = log(side · (x - wall)) on each axis whose side is ±1, and y = x on the others."""

    side: Tensor
    wall: Tensor
    floor: Tensor  # the least y that a query gets, since the wall itself has no logarithm
    curved: bool
    # (d, d_u), with a 1 where a control is an amount of a state. It is empty if none is.
    amounts: Tensor = field(default_factory=lambda: torch.zeros(0, 0))
    origins: Tensor = field(default_factory=lambda: torch.zeros(0))  # of those: a bound, or 0
    # (d, d_u): the user's control is the solver's plus y times this. It is empty if it is 0.
    shifts: Tensor = field(default_factory=lambda: torch.zeros(0, 0))

    @classmethod
    def plain(cls, dim: int) -> "Coordinates":
        zero = torch.zeros(dim, dtype=torch.float64)
        return cls(zero, zero, zero, curved=False)

    def matches(self, other: "Coordinates") -> bool:
        """Whether the same axes are logarithms, and the same controls shares or shifted."""
        names = "side", "amounts", "shifts"
        return all(torch.equal(getattr(self, name), getattr(other, name)) for name in names)

    def inward(self, x: Tensor) -> Tensor:
        if not self.curved:
            return x
        side, wall, floor = (part.to(x) for part in (self.side, self.wall, self.floor))
        return torch.where(side == 0, x, torch.maximum(side * (x - wall), floor.exp()).log())

    def outward(self, y: Tensor) -> Tensor:
        if not self.curved:
            return y
        return torch.where(self.side.to(y) == 0, y, self.wall.to(y) + self.stretch(y))

    def outward_control(self, y: Tensor, u: Tensor) -> Tensor:
        """The user's control at the points y, for the solver's."""
        if len(self.shifts):  # never beside amounts
            return u + (y @ self.shifts.to(y)).to(u)
        if not len(self.amounts):
            return u
        origins, amounts = self.origins.to(u), self.amounts.to(y)
        return (origins + (u - origins) * (y @ amounts).exp().to(u)).where(amounts.any(0), u)

    def inward_control(self, y: Tensor, u: Tensor) -> Tensor:
        return self.outward_control(-y, u)

    def stretch(self, y: Tensor) -> Tensor:
        """dx/dy."""
        side = self.side.to(y)
        return torch.where(side == 0, 1.0, side * (y * side.abs()).exp())
