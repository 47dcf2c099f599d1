"""Interventions in one step of a sweep: min(row, gap) = 0, by the primal-dual active set method.

Each is a move, whose gap is cost + V(where it lands) - V. Where one acts, that takes the place of
the step's own row, and λ is the rate at which going on would lose.
"""

from torch import Tensor

from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales
from hjb_lightning.solvers.least_squares import stencils
from hjb_lightning.solvers.least_squares.offers import Verdicts, best_offer
from hjb_lightning.solvers.least_squares.stencils import Stencil
from hjb_lightning.solvers.sweeps.collocation import Collocation
from hjb_lightning.solvers.sweeps.implicit import Rows, weighted
from hjb_lightning.solvers.sweeps.tuning import TUNING


class Moves:
    """The best one at each of a step's points, and where it is made.

    Args:
        rows: Those of going on, for the pinned V, which is the step's prediction.
        own: Their stencils.
        last: V's coefficients at the last node. A prediction's wiggles would lure the search.
        losses: hλ at that node.

    Attributes:
        acts: Whether one does, at each point.
        losses: hλ, as far as it is known.
    """

    def __init__(
        self,
        equation: Equation,
        scales: Scales,
        points: Collocation,
        rows: Rows,
        own: Stencil,
        last: Tensor,
        losses: Tensor,
    ) -> None:
        self.points, self.rows, self.own, self.losses = points, rows, own, losses
        self.equation, predicted = equation, points.network.pinned
        # With hλ added to V, a move gains nothing by landing where another would follow.
        points.pin(points.padded(last) + points.fitted(losses[:, None])[0][:, 0])
        # On a wall a push is a condition on V's slope, and no move.
        self.best = best_offer(equation, scales, points.value, own.x, whole=own.mass > 0)
        points.network.pinned = predicted
        offer, self._weight = self.best.offer, TUNING.gap_weight * points.weight
        at_level = stencils.of_offer(offer._replace(gap=offer.cost), own)
        self.offered = weighted(points, *at_level, self._weight)
        going = rows.mass * losses
        if (ruled := own.mass == 0).any():  # a wall's rule has no λ, so its row is computed
            going = self._going(0 * losses).where(ruled, going)
        self.acts = self._cheaper(going)

    def in_place(self) -> Rows:
        """The step's rows, with the gap's where one acts."""
        rows, offered, taken = self.rows, self.offered, self.acts.to(self.losses)
        return Rows(
            rows.operator.scaled(1 - taken).plus(offered.operator.scaled(taken)),
            rows.reads.scaled(1 - taken).joined(offered.reads.scaled(taken)).pruned(),
            rows.constants.lerp(offered.constants, taken),
            rows.mass * (1 - taken),
        )

    def revised(self, past: Tensor) -> bool:
        """Choose again, for a pinned V that solves `in_place`. Also whether much has changed."""
        before, going, mass = self.acts, self._going(past), self.rows.mass
        # Inside, the row of a point that went on is only the fit's error.
        self.acts = self._cheaper(going * (before | (self.own.mass == 0)))
        self.losses = (going / mass).relu().where(self.acts & (mass > 0), 0.0)
        changed = self.points.ranks.mean((self.acts != before).to(mass).mean())
        return bool(changed > TUNING.unsettled)

    @property
    def verdicts(self) -> Verdicts:
        return Verdicts(self.own.x, self.points.inside, self.best, self.acts)

    def _going(self, past: Tensor) -> Tensor:
        rows = self.rows
        return self.points.applied(rows.operator, rows.reads) + rows.constants + rows.mass * past

    def _cheaper(self, going: Tensor) -> Tensor:
        """Whether the gap's row is smaller than those, and no stop is cheaper still."""
        value, x, obstacle = self.points.value, self.own.x, self.equation.obstacle
        offer = self.best.offer.under(value, x)
        found = (self._weight * offer.gap / self.points.unit < going) & offer.is_progress
        return found & (offer.gap < obstacle.gap(self.equation, value, x)) if obstacle else found
