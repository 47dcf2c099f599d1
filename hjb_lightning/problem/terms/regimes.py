"""Switches of regime. The regime is the last coordinate of the augmented state."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hjb_lightning.problem.coefficients import Coefficients
from hjb_lightning.problem.terms.term import Moves, Term

MOST_REGIMES = 16  # each has ladders of its own, and a point in every row


class Regimes(Term):
    """Σⱼ qᵢⱼ(x, u) · (V(x, j) - V(x, i)) in regime i, for the generator q of a Markov chain."""

    name = "regimes"

    def __init__(self, generator: Any) -> None:
        if not callable(generator):
            try:
                generator = torch.as_tensor(generator, dtype=torch.float64).detach().cpu().clone()
            except (TypeError, ValueError, RuntimeError) as error:
                raise TypeError(
                    f"regimes must be a matrix of rates or a function, not {generator!r}."
                ) from error
            self.require_sound(self.name, generator[None])
        self.functions = {self.name: generator}

    def _rates(self, equation: Coefficients, x: Tensor, u: Tensor) -> Tensor:
        count = equation.extras.regimes
        regime = x[:, -1:].round().long().clamp(0, count - 1)
        others = (regime + torch.arange(1, count, device=x.device)) % count
        return equation.evaluate(self.name, x, u).flatten(1).gather(1, count * regime + others)

    def rate(self, equation: Coefficients, x: Tensor, u: Tensor) -> Tensor:
        return self._rates(equation, x, u).sum(-1)

    def moves(self, equation: Coefficients, x: Tensor, draw: int = 0) -> Callable[[Tensor], Moves]:
        count, state, regime = equation.extras.regimes, x[:, :-1], x[:, -1:].round()
        others = [torch.cat([state, (regime + step) % count], dim=1) for step in range(1, count)]
        points = torch.stack(others, dim=1)
        free = torch.zeros_like(points[:, :, 0])
        return lambda u: Moves(self._rates(equation, x, u), points, free, free > 0)

    def axes(self, name: str) -> int:
        return 2

    def require_sound(self, name: str, result: Tensor) -> None:
        if result.ndim != 3 or not 2 <= result.shape[1] == result.shape[2] <= MOST_REGIMES:
            raise ValueError(
                f"regimes must give a square matrix of 2 to {MOST_REGIMES} rows, not one of shape "
                f"{tuple(result.shape[1:])}."
            )
        off_diagonal = result * (1 - torch.eye(result.shape[1]))
        sound = (result.sum(-1).abs() <= 1e-5 * result.abs().sum(-1)) & (off_diagonal >= 0).all(-1)
        if not sound.all():
            point, row = (~sound).nonzero()[0].tolist()
            raise ValueError(
                f"Row {row} of regimes is {result[point, row].tolist()}. The rates to other "
                "regimes must be 0 or more, and the diagonal minus their sum, so that the row "
                "sums to zero."
            )

    def as_text(self) -> str:
        generator = self.functions[self.name]
        return str(callable(generator) or generator.tolist())
