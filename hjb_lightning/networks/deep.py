"""A regulator's V: a sum of squares, in coordinates that a small network of several layers bends.

Near a minimum every smooth function is such a sum, by Morse's lemma. It also cannot sink far below
its value at the rest, so the policy that descends it cannot be led off where no row has been.
"""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Generator, Tensor, nn

FADINGS = 2  # inputs that stand for the time
FLATTEST = 1e-8  # of the form's largest curvature. A square that starts at 0 could never grow


class Pass(NamedTuple):
    """One pass forward and one back. The lists have an entry for each hidden layer."""

    value: Tensor  # (batch,)
    gradient: Tensor  # by the features
    bent: Tensor  # φ, (batch, states)
    pull: Tensor  # the value's derivative by φ
    levels: list[Tensor]  # (z, τ), and then each layer's output
    sums: list[Tensor]  # what the activation reads
    slopes: list[Tensor]  # of the activation
    senses: list[Tensor]  # the value's derivative by the layer's output


class DeepNetwork(nn.Module):
    """level + s·φ + Σₖ ±φₖ², with φ = Az + B(h(z, τ) - h(0, τ)), and h a few layers of SiLU.

    The features are (z, 1), or (z, t, 1) with a horizon, and z is 0 at the rest. Far from the
    horizon V is steady, so τ is exp(-rate·time left), for two rates. The level is the cost of
    resting, which is 0 with no discount and no horizon.
    """

    signs: Tensor  # of the squares
    rates: Tensor  # those two and the discount, in the unit of the feature t
    end: Tensor  # the horizon, as that feature

    def __init__(self, states: int, timed: bool, widths: list[int]) -> None:
        super().__init__()
        self.states, self.timed = states, timed
        shapes = list(pairwise([states + FADINGS * timed, *widths]))
        self.straight = nn.Parameter(torch.zeros(states, states))  # A
        self.bending = nn.Parameter(torch.zeros(states, widths[-1]))  # B
        self.slope = nn.Parameter(torch.zeros(states))  # s
        self.level = nn.Parameter(torch.zeros(1 + (1 + FADINGS) * timed))
        self.layers = nn.ParameterList(torch.zeros(rows, columns) for columns, rows in shapes)
        self.biases = nn.ParameterList(torch.zeros(width) for width in widths)
        self.register_buffer("signs", torch.ones(states))
        self.register_buffer("rates", torch.ones(FADINGS + 1))
        self.register_buffer("end", torch.zeros(()))

    @torch.no_grad()
    def start_as(self, form: Tensor, slope: Tensor, generator: Generator | None) -> None:
        """Be slope·z + zᵀ·form·z. The first layer's units are steepest where that is."""
        curvatures, axes = torch.linalg.eigh(form)
        floor = FLATTEST * curvatures.abs().max().clamp(min=1)
        sizes = curvatures.abs().clamp(min=floor).sqrt()
        self.straight.copy_(sizes[:, None] * axes.T)
        self.slope.copy_(slope @ axes / sizes)
        self.signs.copy_(torch.where(curvatures < -floor, -1.0, 1.0))
        for number, (layer, bias) in enumerate(zip(self.layers, self.biases, strict=True)):
            # The scaled state has a length of about 1 in any dimension.
            layer.normal_(0, layer.shape[1] ** -0.5 if number else 1, generator=generator)
            bias.normal_(0, 0.7, generator=generator)
        first = self.layers[0][:, : self.states]
        first += 2 * torch.empty_like(first).normal_(generator=generator) @ self.straight

    def life(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The discounted time that is left, and its slope."""
        faded = (self.rates[-1] * (t - self.end)).exp()
        return (1 - faded) / self.rates[-1], -faded

    def _read(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """(z, τ), and the functions of the time that the level is a sum of."""
        if not self.timed:
            return features[:, :-1], features[:, -1:] * self.rates[-1].sign()
        z, t, one = features.split([self.states, 1, 1], dim=-1)
        fadings = (self.rates[:-1] * (t - self.end)).exp()
        return torch.cat([z, fadings], dim=-1), torch.cat([self.life(t)[0], one, fadings], dim=-1)

    def _layers(self, y: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """At the points and, second, at the rest at their times: (2, batch, width) each."""
        resting = nn.functional.pad(y[:, self.states :], (self.states, 0))
        levels, sums = [torch.stack([y, resting])], []
        for layer, bias in zip(self.layers, self.biases, strict=True):
            sums.append(nn.functional.linear(levels[-1], layer, bias))
            levels.append(nn.functional.silu(sums[-1]))
        return levels, sums

    def _bent(self, levels: list[Tensor]) -> Tensor:
        z, (here, resting) = levels[0][0, :, : self.states], levels[-1]
        return z @ self.straight.T + (here - resting) @ self.bending.T

    def _value(self, bent: Tensor, times: Tensor) -> Tensor:
        return times @ self.level + bent @ self.slope + (bent * bent) @ self.signs

    def forward(self, features: Tensor) -> Tensor:
        y, times = self._read(features)
        return self._value(self._bent(self._layers(y)[0]), times)[:, None]

    def squares(self, features: Tensor) -> Tensor:
        """|φ|², which is 0 at the rest and grows as V does."""
        return self._bent(self._layers(self._read(features)[0])[0]).square().sum(-1)

    def sweep(self, features: Tensor) -> Pass:
        y, times = self._read(features)
        levels, sums = self._layers(y)
        bent, gates = self._bent(levels), [part.sigmoid() for part in sums]
        pull = self.slope + 2 * self.signs * bent
        slopes = [gate * (1 + part * (1 - gate)) for gate, part in zip(gates, sums, strict=True)]
        senses = [torch.stack([pull, -pull]) @ self.bending]
        for layer, slope in reversed(list(zip(self.layers, slopes, strict=True))):
            senses.insert(0, (senses[0] * slope) @ layer)
        by_input, *senses = senses
        gradient = pull @ self.straight + by_input[0, :, : self.states]
        if self.timed:
            by_fading = by_input.sum(0)[:, self.states :] + self.level[2:]
            by_time = (by_fading * y[:, self.states :]) @ self.rates[:-1]
            by_time = by_time + self.level[0] * self.life(features[:, -2])[1]
            gradient = torch.cat([gradient, by_time[:, None]], dim=1)
        gradient = nn.functional.pad(gradient, (0, 1))
        return Pass(self._value(bent, times), gradient, bent, pull, levels, sums, slopes, senses)

    def input_gradient(self, features: Tensor) -> Tensor:
        return self.sweep(features).gradient

    def curvatures(self, sweep: Pass, directions: Tensor | None, others: Tensor) -> Tensor:
        """As those of `GatedNetwork`, (batch, m). No noise moves the time."""
        bent = sweep.bent
        if directions is None:
            directions = torch.eye(self.states + self.timed).to(bent).expand(len(bent), -1, -1)
        directions = directions[:, :, : self.states]
        tangent = nn.functional.pad(directions, (0, FADINGS * self.timed))
        total = 0 * tangent[:, :, 0]
        for layer, (part, _), (slope, _), (sense, _) in zip(self.layers, *sweep[-3:], strict=True):
            tangent, gate = tangent @ layer.T, part.sigmoid()
            bend = gate * (1 - gate) * (2 + part * (1 - 2 * gate))
            total = total + (tangent.square() * (sense * bend)[:, None]).sum(-1)
            tangent = tangent * slope[:, None]
        moves = directions @ self.straight.T + tangent @ self.bending.T
        return total + 2 * moves.square() @ self.signs

    def jacobian(self, features: Tensor, weights: Tensor) -> Tensor:
        """Of each row's Σₖ weightsₖ·network(featuresₖ), by all the parameters in their order.

        `features` is (rows, k, size) and `weights` (rows, k). The result is in float32.
        """

        def by_row(part: Tensor) -> Tensor:
            """(rows, k, width), or 2k with the points at the rest."""
            return part.view(-1, *weights.shape, part.shape[-1]).transpose(0, 1).flatten(1, 2)

        sweep, factors = self.sweep(flat := features.flatten(0, 1)), weights.reshape(-1, 1)
        pull, (here, resting) = by_row(factors * sweep.pull), sweep.levels[-1]
        pulls = [by_row(factors * sense * slope) for slope, sense in zip(*sweep[-2:], strict=True)]
        parts = [
            pull.mT @ features[:, :, : self.states],
            pull.mT @ by_row(here - resting),
            by_row(factors * sweep.bent).sum(1),
            by_row(factors * self._read(flat)[1]).sum(1),
            *(one.mT @ by_row(level) for one, level in zip(pulls, sweep.levels, strict=False)),
            *(one.sum(1) for one in pulls),
        ]
        return torch.cat([part.flatten(1).float() for part in parts], dim=1)
