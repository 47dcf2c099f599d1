"""How the sizes of V and u vary over a family of problems."""

from torch import Tensor, nn

from hjb_lightning.problem.extras import places_of, slopes_of_places
from hjb_lightning.problem.scales import Scales


class Members(nn.Module):
    """Σₖ aₖsₖ + bₖsₖ², where sₖ in [-1, 1] is the place of parameter k within its range.

    `table` has a and b, (parameters, 2, outputs). In `Scales.members` the outputs are what a member
    adds to the logarithm of V's size, to both rows of `growth`, and to the logarithms of u's sizes.
    """

    table: Tensor
    spans: Tensor

    def __init__(self, scales: Scales, outputs: slice) -> None:
        super().__init__()
        self.first = scales.states + scales.timed
        self.register_buffer("table", scales.members[:, :, outputs].clone(), persistent=False)
        self.register_buffer("spans", scales.spans.clone(), persistent=False)

    def _parameters_in(self, x: Tensor) -> Tensor:
        return x[:, self.first : self.first + len(self.spans)]

    def forward(self, x: Tensor) -> Tensor:
        """(batch, outputs)."""
        places = places_of(self.spans, self._parameters_in(x))
        return places @ self.table[:, 0] + places.square() @ self.table[:, 1]

    def gradient(self, x: Tensor, weights: Tensor) -> Tensor:
        """Of the outputs' sum under these fixed weights, (batch, d)."""
        values = self._parameters_in(x)
        linear, square = (weights @ self.table[:, order].T for order in range(2))
        found = linear + 2 * places_of(self.spans, values) * square
        found = found * slopes_of_places(self.spans, values)
        return nn.functional.pad(found, (self.first, x.shape[1] - self.first - len(self.spans)))


def of_value(scales: Scales) -> Members:
    return Members(scales, slice(1 + 2 * len(scales.center)))


def of_control(scales: Scales) -> Members:
    return Members(scales, slice(1 + 2 * len(scales.center), None))
