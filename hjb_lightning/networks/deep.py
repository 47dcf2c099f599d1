"""A regulator's V: a quadratic form whose terms a small network of several layers modulates."""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Generator, Tensor, nn

FADINGS = 2  # inputs that stand for the time


class Pass(NamedTuple):
    """One pass forward and one back. The lists have an entry for each hidden layer."""

    value: Tensor  # (batch,)
    gradient: Tensor  # by the features
    by_factors: Tensor  # the value's derivative by each aₖ·y, then by each cₖ·y
    levels: list[Tensor]  # y, and then each layer's output
    slopes: list[Tensor]  # of the activation
    senses: list[Tensor]  # the value's derivative by the layer's output


class DeepNetwork(nn.Module):
    """yᵀQy + Σₖ hₖ(y)·(aₖ·y)(cₖ·y), where h is the last of a few layers of tanh.

    The features are (z, 1), or (z, t, 1) with a horizon. Far from that V is steady, so y holds t
    only as exp(-rate·time left), for two rates. The cost of resting until then is a term apart.
    """

    rates: Tensor  # those two and the discount, in the unit of the feature t
    end: Tensor  # the horizon, as that feature

    def __init__(self, states: int, timed: bool, widths: list[int]) -> None:
        super().__init__()
        self.states, self.timed, self.inputs = states, timed, states + 1 + FADINGS * timed
        shapes = list(pairwise([self.inputs, *widths]))
        self.factors = nn.Parameter(torch.zeros(2 * widths[-1], self.inputs))  # all a, then all c
        self.quadratic = nn.Parameter(torch.zeros(self.inputs * (self.inputs + 1) // 2))
        self.level = nn.Parameter(torch.zeros(int(timed)))
        self.layers = nn.ParameterList(torch.zeros(rows, columns) for columns, rows in shapes)
        self.biases = nn.ParameterList(torch.zeros(width) for width in widths)
        self.register_buffer("rates", torch.ones(FADINGS + 1))
        self.register_buffer("end", torch.zeros(()))

    @torch.no_grad()
    def initialize(self, generator: Generator | None) -> None:
        """With every aₖ at 0, so that V starts as the quadratic form."""
        for number, (layer, bias) in enumerate(zip(self.layers, self.biases, strict=True)):
            # The scaled state has a length of about 1 in any dimension.
            layer.normal_(0, layer.shape[1] ** -0.5 if number else 1, generator=generator)
            bias.normal_(0, 0.3, generator=generator)
        self.factors.chunk(2)[1].normal_(generator=generator)

    def _pairs(self) -> tuple[Tensor, ...]:
        return tuple(torch.triu_indices(self.inputs, self.inputs, device=self.end.device))

    def _form(self) -> Tensor:
        """2Q, which is symmetric."""
        upper = self.end.new_zeros(self.inputs, self.inputs).index_put(
            self._pairs(), self.quadratic
        )
        return upper + upper.T

    @torch.no_grad()
    def set_form(self, form: Tensor) -> None:
        self.quadratic.copy_((form + form.T - form.diagonal().diag())[self._pairs()])

    def life(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The discounted time that is left, and its slope."""
        faded = (self.rates[-1] * (t - self.end)).exp()
        return (1 - faded) / self.rates[-1], -faded

    def _read(self, features: Tensor) -> Tensor:
        """y."""
        if not self.timed:
            return features
        z, t, one = features.split([self.states, 1, 1], dim=-1)
        return torch.cat([z, one, (self.rates[:-1] * (t - self.end)).exp()], dim=-1)

    def _levels(self, y: Tensor) -> list[Tensor]:
        levels = [y]
        for layer, bias in zip(self.layers, self.biases, strict=True):
            levels.append(nn.functional.linear(levels[-1], layer, bias).tanh())
        return levels

    def forward(self, features: Tensor) -> Tensor:
        y = self._read(features)
        a, c = (y @ self.factors.T).chunk(2, dim=-1)
        value = (y @ self._form() * y).sum(-1) / 2 + (self._levels(y)[-1] * a * c).sum(-1)
        resting = self.level * self.life(features[:, -2])[0] if self.timed else 0.0
        return (value + resting)[:, None]

    def sweep(self, features: Tensor) -> Pass:
        levels = self._levels(y := self._read(features))
        a, c = (y @ self.factors.T).chunk(2, dim=-1)
        slopes, senses = [1 - level * level for level in levels[1:]], [a * c]
        for layer, slope in reversed(list(zip(self.layers, slopes, strict=True))):
            senses.insert(0, (senses[0] * slope) @ layer)
        of_form, by_factors = y @ self._form(), torch.cat([levels[-1] * c, levels[-1] * a], dim=-1)
        value = (of_form * y).sum(-1) / 2 + (levels[-1] * senses[-1]).sum(-1)
        gradient = of_form + senses[0] + by_factors @ self.factors
        if self.timed:
            life, shortening = self.life(features[:, -2])
            by_time = (gradient * y)[:, -FADINGS:] @ self.rates[:-1] + self.level * shortening
            value = value + self.level * life
            gradient = torch.cat([gradient[:, : self.states], by_time[:, None], 0 * y[:, :1]], 1)
        return Pass(value, gradient, by_factors, levels, slopes, senses[1:])

    def input_gradient(self, features: Tensor) -> Tensor:
        return self.sweep(features).gradient

    def curvatures(self, sweep: Pass, directions: Tensor | None, others: Tensor) -> Tensor:
        """As those of `GatedNetwork`, (batch, m). No noise moves the time."""
        y = sweep.levels[0]
        if directions is None:
            directions = torch.eye(self.states + self.timed).to(y).expand(len(y), -1, -1)
        tangent = nn.functional.pad(directions[:, :, : self.states], (0, self.inputs - self.states))
        a, c = (y @ self.factors.T)[:, None].chunk(2, dim=-1)
        along_a, along_c = (tangent @ self.factors.T).chunk(2, dim=-1)
        total = (tangent @ self._form() * tangent).sum(-1)
        for layer, h, slope, sense in zip(self.layers, sweep.levels[1:], *sweep[4:], strict=True):
            tangent = tangent @ layer.T
            total = total - 2 * (tangent.square() * (sense * h * slope)[:, None]).sum(-1)
            tangent = tangent * slope[:, None]
        of_factors = sweep.levels[-1][:, None] * along_a * along_c
        return total + 2 * (of_factors + tangent * (along_a * c + a * along_c)).sum(-1)

    def jacobian(self, features: Tensor, weights: Tensor) -> Tensor:
        """Of each row's Σₖ weightsₖ·network(featuresₖ), by all the parameters in their order.

        `features` is (rows, k, size) and `weights` (rows, k). The result is in float32.
        """
        sweep = self.sweep(features.flatten(0, 1))
        levels = [level.unflatten(0, weights.shape) for level in sweep.levels]
        pulls = [
            (sense * slope).unflatten(0, weights.shape) * weights[:, :, None]
            for sense, slope in zip(sweep.senses, sweep.slopes, strict=True)
        ]
        weighted, (first, second) = levels[0] * weights[:, :, None], self._pairs()
        parts = [
            (sweep.by_factors.unflatten(0, weights.shape).mT @ weighted).flatten(1),
            (weighted.mT @ levels[0])[:, first, second],
            (weights * self.life(features[:, :, -2])[0]).sum(1, keepdim=True)[:, : self.timed],
            *((pull.mT @ level).flatten(1) for pull, level in zip(pulls, levels, strict=False)),
            *(pull.sum(1) for pull in pulls),
        ]
        return torch.cat([part.float() for part in parts], dim=1)
