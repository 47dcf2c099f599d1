"""Damped least squares by Cholesky's method, over the rows of all ranks."""

import math
from functools import cached_property

import torch
from torch import Tensor

from hjb_lightning.solvers.ranks import Ranks
from hjb_lightning.support.waits import surely

BLOCK = 192  # rows; large enough for a matrix product to run at full speed
ROUNDING = 1e-13  # of JᵀJ's diagonal, over a few thousand rows in float64


def gram(rows: Tensor, ranks: Ranks | None = None) -> Tensor:
    """The lower triangle of rows · rowsᵀ, at half the cost. Ranks take turns at its blocks."""
    ranks, count = ranks or Ranks(), len(rows)
    product = rows.new_zeros(count, count)
    for start in range(BLOCK * ranks.own, count, BLOCK * ranks.count):
        stop = start + BLOCK
        product[start:stop, :stop] = rows[start:stop] @ rows[:stop].T
    return ranks.sum(product)


def factor(lower: Tensor, ridge: Tensor | float) -> Tensor | None:
    """Cholesky's factor of the matrix plus a ridge, in float64.

    If there is none, the result is None on the CPU, and all NaN on a device.
    """
    matrix = lower.to(torch.float64, copy=True)
    matrix.diagonal().add_(ridge)
    result, failed = torch.linalg.cholesky_ex(matrix)
    if surely(broken := (failed != 0) | ~result[-1, -1].isfinite()):
        return None
    return result if result.is_cpu else result.masked_fill_(broken, torch.nan)


def solved(cholesky: Tensor, right: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(cholesky, right, upper=False)
    return torch.linalg.solve_triangular(cholesky.mT, half, upper=True)


class LeastSquares:
    """min |errors + J·step|² + ridge·|step|², by way of JᵀJ or JJᵀ, whichever is smaller.

    If `careful`, a ridge that the rounding of JᵀJ would swamp gets its factor from J itself, by QR.
    That takes about four times as long. `earlier` is a Gram matrix G of other rows, or 0, and adds
    stepᵀG·step to the objective. QR cannot see it, so it does not go with `careful`.
    """

    def __init__(
        self,
        jacobian: Tensor,
        ranks: Ranks,
        careful: bool = False,
        earlier: Tensor | None = None,
    ) -> None:
        self.jacobian, self.ranks, self.careful = jacobian, ranks, careful
        self.by_rows = earlier is None and ranks.count * len(jacobian) < jacobian.shape[1]
        if self.by_rows:
            self.all_rows = ranks.stack(jacobian)
            self.product = gram(self.all_rows, ranks)
        else:
            self.product = ranks.sum(gram(jacobian.T))
        self.size = self.product.diagonal().mean()
        if earlier is not None:
            self.product += earlier.to(self.product)

    def damp(self, ridge: float) -> bool:
        """Whether the system can be solved with this ridge."""
        self.ridge = ridge
        if self.careful and not self.by_rows and ridge < ROUNDING * self.size.item() < math.inf:
            ridges = ridge**0.5 * torch.eye(len(self.product)).to(self._triangle)
            self.cholesky = torch.linalg.qr(torch.cat([self._triangle, ridges]), mode="r").R.T
        else:
            self.cholesky = factor(self.product, ridge)
        return self.cholesky is not None

    @cached_property
    def _triangle(self) -> Tensor:
        """Each rank's R, one below the other."""
        return self.ranks.stack(torch.linalg.qr(self.jacobian.double(), mode="r").R)

    def change(self, step: Tensor) -> Tensor:
        """J·step, on this rank's rows."""
        return (self.jacobian @ step.to(self.jacobian)).double()

    def step(self, errors: Tensor) -> Tensor:
        assert self.cholesky is not None
        if self.by_rows:
            multipliers = solved(self.cholesky, self.ranks.stack(errors)[:, None])[:, 0]
            return -(multipliers.to(self.jacobian) @ self.all_rows).double()
        gradient = self.ranks.sum((errors.to(self.jacobian) @ self.jacobian).double())
        return -solved(self.cholesky, gradient[:, None])[:, 0]
