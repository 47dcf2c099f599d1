"""The points of one sweep, and the basis that grows on them."""

import torch
from torch import Generator, Tensor, nn

from hjb_lightning.networks.pool import RUNGS
from hjb_lightning.networks.reads import Reads
from hjb_lightning.networks.timed import TimedNetwork
from hjb_lightning.networks.value import ValueNetwork
from hjb_lightning.networks.wide import Operator
from hjb_lightning.solvers.ranks import Ranks
from hjb_lightning.solvers.sweeps.candidates import candidates, powers
from hjb_lightning.solvers.sweeps.polish import polished
from hjb_lightning.solvers.sweeps.system import System
from hjb_lightning.solvers.sweeps.tuning import TUNING


class Collocation:
    """Values are in the network's units, at the points inside and then at those on the walls.

    Attributes:
        spread: The largest that V's has been so far, but less if V has since shrunk, as after a
            steep terminal cost. Errors are relative to it.
        weight: Of each point's error.
        turning: Whether new units are `polished`.
        futile: How many times their goal the errors must be, before more units are tried.
    """

    def __init__(
        self,
        value: ValueNetwork,
        inside: Tensor,
        walls: Tensor,
        ranks: Ranks,
        generator: Generator,
        turning: bool,
        logarithmic: Tensor,
    ) -> None:
        assert isinstance(value.network, TimedNetwork)
        self.value, self.network = value, value.network
        self.ranks, self.generator, self.turning = ranks, generator, turning
        self.x, self.inside = torch.cat([inside, walls]), len(inside)
        self.unit = value.unit(self.x)
        self.inputs = value.features(value.features.entries(self.x))
        self.spread, self.weight, self.futile = 0.1, torch.ones_like(self.unit), 0.0
        self._widest, self._largest = self.spread, 1e-300
        self._interpolation: System | None = None
        self._basis = self.inputs[:, :0]
        slopes = value.features.length.diag()[logarithmic.nonzero()[:, 0].to(self.x.device)]
        self._rates = torch.cat([power * slopes for power in TUNING.powers])

    @property
    def is_exact(self) -> bool:
        """Whether V has needed so few units that they may all be powers, which hold anywhere."""
        return len(self.network.units) <= len(self._rates)

    def scaled(self, values: Tensor) -> Tensor:
        return self.value.output_for(values, self.x)

    def values(self, coefficients: Tensor) -> Tensor:
        if self._basis.shape[1] != self.network.size:
            self._basis = self.network.basis(self.inputs)
        sheets = self.network.sheets(self.inputs)
        return (self._basis @ coefficients.T).gather(1, sheets[:, None])[:, 0]

    def applied(self, operator: Operator, reads: Reads) -> Tensor:
        """To the pinned V."""
        network = self.network
        assert network.pinned is not None
        found = (network.applied(operator) * network.pinned[network.sheets(self.inputs)]).sum(-1)
        return reads.added(found, lambda y: network(y)[:, 0])

    def padded(self, coefficients: Tensor) -> Tensor:
        """With zeros for the units that were added since."""
        return nn.functional.pad(coefficients, (0, self.network.size - coefficients.shape[-1]))

    def pin(self, coefficients: Tensor) -> None:
        """Make them V's, at all times."""
        self.network.pinned = self.padded(coefficients)

    def norm(self, errors: Tensor) -> float:
        squares = (self.weight * errors)[: self.inside].square().mean()
        return self.ranks.mean(squares).sqrt().item() / self.spread

    def weigh(self, values: Tensor, unbounded: bool) -> None:
        """Far out V may be huge and paths are rare, so errors count in proportion."""
        apart = (values - self.ranks.mean(values[: self.inside].median())).abs()
        both = torch.stack([apart, (values + self.value.offset / self.unit).abs()])
        spread, size = self.ranks.mean(both[:, : self.inside].quantile(0.85, dim=1)).tolist()
        self._widest, self._largest = max(self._widest, spread), max(self._largest, size)
        shrunk = max(size / self._largest, TUNING.most_shrunk) if size else 1.0
        self.spread = max(spread, self._widest * shrunk)
        self.weight = (1 + (unbounded * apart / (TUNING.far * self.spread)) ** 2).rsqrt()

    def interpolation(self, ridge: float) -> System:
        """The system whose rows are the weighted values themselves."""
        y, zero, dim = self.inputs, torch.zeros_like(self.weight), self.network.dim
        walls = y.new_zeros(len(y), y.shape[1] - dim - 1, y.shape[1])
        operator = Operator(y, 0 * y, 0 * y[:, :dim], walls, -self.weight, zero)
        if not (self._interpolation and self._interpolation.serves(operator, Reads.none(y), ridge)):
            self._interpolation = System(self.network, operator, Reads.none(y), self.ranks, ridge)
        return self._interpolation

    def fitted(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """For a column of values of each function: (regimes, functions, size), and the errors."""
        system = self.interpolation(TUNING.side_ridge)
        found = (system.solve(self.weight * column) for column in values.T)
        coefficients, errors = zip(*found, strict=True)
        return torch.stack(coefficients, dim=1), torch.stack(errors)

    def enriched(
        self, system: System, errors: Tensor, slopes: Tensor | None, goal: float, most: float
    ) -> bool:
        """Add units, up to `most` in all, if the errors are above the goal and any would help.

        Changes of `slopes`, by the inputs, suggest directions. By default they are the units' own.
        """
        network, ranks = self.network, self.ranks
        excess = ranks.mean(errors.square().mean()).sqrt().item() / self.spread / goal
        if not excess > max(1.0, self.futile) or (room := int(most) - len(network.units)) <= 0:
            return False
        if slopes is None:
            assert network.pinned is not None
            self.pin(network.pinned.index_fill(1, self._polynomials(), 0.0))
            slopes = network.input_gradient(self.inputs)
        count = min(
            room, max(TUNING.batch * (1 if network.is_line else 3), len(network.units) // 4)
        )
        y, errors_of_all, slopes = map(ranks.stack, (self.inputs, errors, slopes))
        pooled = RUNGS if self.value.features.pool else 0
        given = y, errors_of_all, slopes, max(256, 8 * count), self.generator, pooled
        found = candidates(network, *given), powers(y, network.dim, self._rates)
        units, sizes = map(torch.cat, zip(*found, strict=True))
        chosen, gain = system.best_units(system.columns(units, sizes), errors, count)
        units, sizes = units[chosen], sizes[chosen]
        if chosen and self.turning:
            turned, more = polished(system, units, sizes, errors)
            units, gain = (turned, more) if more > gain else (units, gain)
        if gain > TUNING.worth:
            network.units = torch.cat([network.units, units])
            network.sizes = torch.cat([network.sizes, sizes])
        if gain < (TUNING.again_turned if self.turning else TUNING.again):
            self.futile = 1.5 * excess
        return gain > TUNING.worth

    def _polynomials(self) -> Tensor:
        return torch.arange(self.network.polynomials, device=self.x.device)
