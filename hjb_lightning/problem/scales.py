"""The sizes of a problem, which make the solver independent of its units."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import torch
from torch import Tensor

from hjb_lightning.problem.equation import variances


@dataclass(frozen=True)
class Scales:
    """What probing finds. Tensors have one entry for each axis."""

    center: Tensor
    length: Tensor  # L: a ball's radius, and its match for other shapes
    rate: float  # a typical tr σσᵀ/L² + |b|/L + γ
    layer: float  # the thickness σ²/2|b| of a boundary layer, as a share of L
    value_offset: float
    value_scale: float
    control_center: Tensor  # a control well inside the set
    control_size: Tensor  # how far a good control strays from that
    control_scale: Tensor  # the same before the projection, so larger if the control saturates
    control_edge: Tensor  # a bound at which the problem is singular, as log u is at 0
    control_softness: Tensor  # the width of the approach to it: + above, - below, 0 if none
    control_margin: float  # the share by which controls keep off the edge of the set
    noise_dim: int
    diffusion_bound: float
    controlled_diffusion: bool
    # Boxes of controls, each with one minimum of the Hamiltonian. See `control_cells`.
    control_cells: Tensor = field(default_factory=lambda: torch.zeros(0, 4, 0))
    # The controls' marginal costs, if they are not linear. See `marginal_costs`.
    control_link: Tensor = field(default_factory=lambda: torch.zeros(2, 0, 0))
    # Narrow sources, and corners: a center and a width in each row. See `PointSingularities`.
    spots: Tensor = field(default_factory=lambda: torch.zeros(0, 1))
    # A segment outside the domain from each jump of g. See `BoundaryJumps`.
    cuts: Tensor = field(default_factory=lambda: torch.zeros(0, 2, 0))
    # Each state's chances of staying between a box's exits. See `Corners`.
    survival: Tensor = field(default_factory=lambda: torch.zeros(0, 0, 2))
    # How far paths go in an unbounded domain. See `Window`.
    reach: Tensor = field(default_factory=lambda: torch.zeros(0, 0))
    # On geometric axes, the power of the state in the costs, below and above. See `Envelope`.
    growth: Tensor = field(default_factory=lambda: torch.zeros(2, 0))
    # Or else V's size is a sum of `terms`, to the power `summed`, if that is not 0.
    # See `SummedEnvelope`.
    terms: Tensor = field(default_factory=lambda: torch.zeros(0, 1))
    summed: float = 0.0
    # The parameters' ranges, and how the sizes above vary over them. See `Members`.
    spans: Tensor = field(default_factory=lambda: torch.zeros(0, 3))
    members: Tensor = field(default_factory=lambda: torch.zeros(0, 2, 0))
    # Kinks of the payoff, each an origin and three parts. See `Kinks`.
    ridges: Tensor = field(default_factory=lambda: torch.zeros(0, 4, 0))
    # An index or a distance through which a cost reads the states. See `Levels`.
    levels: Tensor = field(default_factory=lambda: torch.zeros(0, 2, 0))
    # Of a payoff that is the best of several: slopes by z, and an offset. See `find_pieces`.
    pieces: Tensor = field(default_factory=lambda: torch.zeros(0, 1))
    # The times at which V or its slope in time may jump. See `find_dates`.
    dates: Tensor = field(default_factory=lambda: torch.zeros(0))
    interventions: Tensor = field(default_factory=lambda: torch.zeros(0))  # their sizes' dimensions
    whole: Tensor = field(default_factory=lambda: torch.zeros(0))  # axes: see `whole_axes`
    # A regulator's point of rest, V's quadratic form there above its slope, and more of `Rest`.
    rest: Tensor = field(default_factory=lambda: torch.zeros(0))
    rest_form: Tensor = field(default_factory=lambda: torch.zeros(0, 0))
    stiff: Tensor = field(default_factory=lambda: torch.zeros(0, 0))
    decay: float = 0.0
    # Of any other plant that would not stay at its rest, `Rest.law`. It is the first policy.
    first_law: Tensor = field(default_factory=lambda: torch.zeros(0, 0))
    exponential: float = 0.0  # V's sign, if the network is its logarithm. See `exponential_sign`
    constant_cost: float = 0.0  # f's level, if that dwarfs its variation
    extras: int = 0  # time and the parameters
    timed: bool = False
    regimes: int = 0
    stopping: bool = False
    on_paths: bool = False  # whether the rows follow the paths, so that `reach` only sets scales
    average: bool = False  # whether V comes with an average cost

    @property
    def pooled(self) -> bool:
        """Whether V reads a `Pool`."""
        return len(self.pieces) > 0

    @property
    def guides(self) -> int:
        """How many of V's inputs show the way in which it bends, and mark no wall or source."""
        return len(self.ridges) + len(self.levels)

    @property
    def states(self) -> int:
        return len(self.center) - self.extras - bool(self.regimes)

    @property
    def continuous(self) -> int:
        """How many coordinates vary continuously."""
        return self.states + self.extras

    @property
    def sheets(self) -> int:
        """The copies of the domain, on each of which V is a function of its own."""
        return max(1, self.regimes)

    def to(self, dtype: torch.dtype, device: torch.device) -> "Scales":
        tensors = {name: item for name, item in self.as_dict().items() if isinstance(item, Tensor)}
        return replace(self, **{name: item.to(device, dtype) for name, item in tensors.items()})  # type: ignore[arg-type]

    def as_dict(self) -> dict[str, Any]:
        return {one.name: getattr(self, one.name) for one in fields(self)}

    def as_text(self) -> dict[str, str]:
        """Rounded, and with one figure for a vector whose entries agree."""
        found = {}
        for name, item in self.as_dict().items():
            item = len(item) if isinstance(item, Tensor) and item.ndim > 1 else item
            entries = [
                f"{entry:.3g}" if isinstance(entry, float) else str(entry)
                for entry in (item.tolist() if isinstance(item, Tensor) else [item])
            ]
            found[name] = entries[0] if len(set(entries)) == 1 else ", ".join(entries)
        return found

    def unit(self) -> "Scales":
        """The same problem in its raw units, as the paper solves it."""
        return replace(
            self,
            center=torch.zeros_like(self.center),
            length=torch.ones_like(self.length),
            value_offset=0.0,
            value_scale=1.0,
            members=self.members[:0],
            control_center=self.control_center if self.control_margin else 0 * self.control_center,
            control_scale=torch.ones_like(self.control_scale),
        )


def crossing_rate(
    drift: Tensor, diffusion: Tensor, length: Tensor, discount: Tensor | float
) -> Tensor:
    """One over the time in which noise, drift or discount make the start irrelevant, (batch,)."""
    return variances(diffusion) @ length**-2 + (drift / length).norm(dim=-1) + abs(discount)
