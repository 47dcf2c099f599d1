"""Optimal switching: in regime i, V ≤ the least, over j, of costs[i][j] + V in regime j."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hjb_lightning.problem.coefficients import Coefficients, ProblemError
from hjb_lightning.problem.constraints.intervention import Function, Intervention, Offer


@dataclass
class Switch:
    """Change from regime i to j at will, for `costs[i][j]`: entry and exit, a plant on or off.

    Without `regimes`, the regime changes in no other way.

    Args:
        costs: A square matrix, whose diagonal is not read. An infinite cost rules that change out.
            They are rewards if the problem maximises.
    """

    costs: Sequence[Sequence[float]] | Tensor

    def __post_init__(self) -> None:
        try:
            costs = torch.as_tensor(self.costs, dtype=torch.float64)
        except (TypeError, ValueError, RuntimeError):
            costs = torch.zeros(0)
        if costs.ndim != 2 or not 2 <= len(costs) == costs.shape[1] or costs.isnan().any():
            raise ValueError(
                "A Switch's costs must be a square matrix of numbers, with a row for each regime, "
                f"as in [[0, 2], [1, 0]], not {self.costs!r}."
            )
        self.costs = costs.tolist()

    def as_clause(self, label: str) -> Intervention:
        """For the solver."""
        return Switching(label, {}, len(self.costs), [[*row] for row in self.costs])


@dataclass
class Switching(Intervention):
    """The size is a score for each regime, and the highest is that of the next one."""

    costs: list[list[float]]

    def _matrix(self, equation: Coefficients, like: Tensor) -> Tensor:
        """As costs, and infinite for staying."""
        costs = equation.sign * like.new_tensor(self.costs)
        return costs.fill_diagonal_(torch.inf)

    def after(self, equation: Coefficients, stated: Tensor, z: Tensor) -> Tensor:
        return torch.cat([stated[:, :-1], z.argmax(-1, keepdim=True).to(stated)], dim=1)

    def cost(self, equation: Coefficients, stated: Tensor, z: Tensor) -> Tensor:
        costs = stated.new_tensor(self.costs).fill_diagonal_(0)
        return costs[stated[:, -1].round().long(), z.argmax(-1)]

    def offer(
        self, equation: Coefficients, value: Function, x: Tensor, length: Tensor
    ) -> tuple[Offer, Tensor]:
        scores = torch.eye(self.dim).to(x)
        onward = [value(self.after(equation, x, z.expand(len(x), -1))) for z in scores]
        costs = self._matrix(equation, x)[x[:, -1].round().long()]
        least, best = (costs + torch.stack(onward, dim=1)).min(-1)
        cost, z = costs.gather(1, best[:, None])[:, 0], scores[best]
        return Offer.of_move(least - value(x), cost, self.after(equation, x, z)), z

    def scale(self, equation: Coefficients, x: Tensor, length: Tensor) -> float:
        return self._matrix(equation, x).nan_to_num(0.0, 0.0, 0.0).abs().max().item()

    def require_well_posed(self, equation: Coefficients, x: Tensor, u: Tensor) -> None:
        if self.dim != equation.extras.regimes:
            raise ProblemError(
                f"{self.label} has costs for {self.dim} regimes, and the problem has "
                f"{equation.extras.regimes}. Give a row and a column for each."
            )
        cheapest = self._matrix(equation, x.double())
        for via in range(self.dim):  # Floyd and Warshall's shortest paths
            cheapest = cheapest.minimum(cheapest[:, via, None] + cheapest[via])
        if not (rounds := cheapest.diagonal()).min() > 0:
            raise ProblemError(
                f"{self.label} allows a chain of switches from regime {int(rounds.argmin())} back "
                f"to it that is free or profitable, so it would never end. "
                f"{WAY_BACK[equation.sign]}"
            )

    def as_text(self) -> str:
        return f"Switch at {self.costs}"


WAY_BACK = {
    1.0: "Give every round trip a cost above 0.",
    -1.0: "With maximize=True a cost is a reward, so write what one pays as a negative number.",
}
