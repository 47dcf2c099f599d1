"""What the networks and the batches know of a place where V is singular."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from torch import Generator, Tensor

from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales
from hjb_lightning.sets import Domain

THIN = 0.01  # a layer, as a share of the domain, that a batch just resolves


class Quadric(NamedTuple):
    """φ = linear·v + square·v² + |normal v|², with v = (x - origin) / length.

    Each is (d,), but the last is (rank, d).
    """

    origin: Tensor
    linear: Tensor
    square: Tensor
    normal: Tensor | None
    layer: float  # V reads asinh(φ / layer), which is a logarithm beyond this


class Angle(NamedTuple):
    """φ is the angle that a segment in the plane subtends, as seen from x."""

    ends: Tensor  # (2 ends, 2)


class Enrichment(ABC):
    """Functions φ that are singular where V is. As further inputs, they let smooth units build V.

    A subclass finds such places before training, and gives a φ for each.
    """

    field: ClassVar[str]  # of `Scales`, which keeps a row for each place, and is stored

    @abstractmethod
    def find(self, equation: Equation, scales: Scales) -> Tensor:
        """The rows, from an equation in float64. They depend on no run's seed."""

    def inputs(self, scales: Scales) -> list[Quadric | Angle]:
        """φ for each row, unless `Features` builds it from the domain's walls."""
        return []

    def gathered(self, domain: Domain, scales: Scales, x: Tensor, generator: Generator) -> Tensor:
        """A batch's points, with some of them moved to where it would seldom have any."""
        return x
