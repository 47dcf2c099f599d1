"""V at one time, by linear least squares on fixed points."""

import torch
from torch import Tensor

from hjb_lightning.networks.reads import Reads
from hjb_lightning.networks.timed import TimedNetwork
from hjb_lightning.networks.wide import Operator, applied_to_units
from hjb_lightning.solvers.least_squares.enrichment import greedy
from hjb_lightning.solvers.least_squares.linear_algebra import factor, gram, solved
from hjb_lightning.solvers.ranks import Ranks
from hjb_lightning.solvers.sweeps.tuning import TUNING


class System:
    """A linear operator and reads on the basis, with a row for each point, factorised once."""

    def __init__(
        self, network: TimedNetwork, operator: Operator, reads: Reads, ranks: Ranks, ridge: float
    ) -> None:
        self.network, self.operator, self.reads, self.ranks = network, operator, reads, ranks
        self.count, self.sheets = len(operator.inputs), max(network.flags, 1)
        polynomials = network.sizes.new_full((network.polynomials,), TUNING.polynomial_size)
        self.sizes = torch.cat([polynomials, network.sizes]).repeat_interleave(self.sheets)
        matrix = network.by_regime(operator.inputs, network.applied(operator))
        self.matrix = reads.added(matrix, network.basis_by_regime).mul_(self.sizes)
        self.asked, self.ridge = ridge, ridge * self.count * ranks.count
        product = ranks.sum(gram(self.matrix.T))
        product.diagonal().mul_(1 + 1e-14)  # each column's own rounding needs a ridge of its own
        while (cholesky := factor(product, self.ridge)) is None and self.ridge < 1e30:
            self.ridge *= 100
        self.cholesky = cholesky if cholesky is not None else torch.nan * product
        self.penalty = product.new_zeros(())  # of the last solution

    def serves(self, operator: Operator, reads: Reads, ridge: float) -> bool:
        """Whether that is the same operator, on the same basis, so that the factor holds."""
        # The basis reads no input that ages, so only what it reads may tell two points apart.
        old, new = ((one.points * self.network.read, one.weights) for one in (self.reads, reads))
        alike = all(
            ours.shape == theirs.shape and torch.allclose(ours, theirs, rtol=1e-9, atol=0)
            for ours, theirs in zip((*self.operator[1:], *old), (*operator[1:], *new), strict=True)
        )
        alike &= (
            len(self.sizes) == self.sheets * self.network.size and 1 / 4 < ridge / self.asked < 4
        )
        return not self.ranks.sum(self.sizes.new_tensor(float(not alike)))

    def solve(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients, (regimes, size), whose rows are nearest, and the errors left."""
        # A level beyond the prior's scale is taken out first, or the ridge would bend V against it.
        ones = slice(self.network.dim * self.sheets, (self.network.dim + 1) * self.sheets)
        flat = self.matrix[:, ones].sum(-1)
        along, size = self.ranks.sum(torch.stack([targets, flat]) @ flat)
        level = (along / size).nan_to_num(0.0).hardshrink(1.0)
        targets = targets - level * flat
        found = solved(self.cholesky, self.ranks.sum(targets @ self.matrix)[:, None])[:, 0]
        self.penalty, errors = found.square().sum(), targets - self.matrix @ found
        found[ones] += level
        return (found * self.sizes).view(-1, self.sheets).T, errors

    def columns(self, units: Tensor, sizes: Tensor) -> Tensor:
        """Those of further units, each in one regime, (rows, units)."""
        regimes = torch.arange(len(units), device=units.device) % self.sheets

        def judged(y: Tensor, columns: Tensor) -> Tensor:
            return (
                columns * (self.network.sheets(y)[:, None] == regimes)
                if self.sheets > 1
                else columns
            )

        columns = applied_to_units(self.operator, units, self.network.dim)[0]
        columns = judged(self.operator.inputs, columns)
        return self.reads.added(columns, lambda y: judged(y, (y @ units.T).sigmoid_())) * sizes

    def refitted(self, columns: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
        """With these further columns: their coefficients, and what is left of the errors."""
        known = self.ranks.sum(self.matrix.T @ columns)
        offsets = solved(self.cholesky, known)  # how the present basis stands for each
        product = self.ranks.sum(columns.T @ columns)
        product.diagonal().mul_(1 + 1e-10).add_(self.ridge)
        moments = self.ranks.sum(errors @ columns)
        found = torch.linalg.solve_ex(product - known.T @ offsets, moments).result
        return found, errors - columns @ found + self.matrix @ (offsets @ found)

    def best_units(self, columns: Tensor, errors: Tensor, most: int) -> tuple[list[int], float]:
        """The candidates that best explain the errors, and by what factor their square falls."""
        columns = torch.cat([columns, errors[:, None]], dim=1)
        product = self.ranks.sum(gram(columns.T)).tril()
        product = product + product.tril(-1).T
        product.diagonal()[:-1].mul_(1 + 1e-13).add_(self.ridge)
        product[-1, -1] += self.ridge * self.penalty
        # Only what the present basis cannot stand for counts. The errors are that already.
        known = self.ranks.sum(self.matrix.T @ columns)
        known[:, -1] = 0
        known = torch.linalg.solve_triangular(self.cholesky, known, upper=False)
        least = TUNING.chance / (self.count * self.ranks.count)
        return greedy(product - known.T @ known, most, least)
