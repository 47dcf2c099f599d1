"""With stopping or interventions the equation is min(residual, gap) = 0, for the best offer's gap.

Its rows are those of a semismooth Newton step: inside, a smooth blend of the two sides, and on a
wall or at a window's edge, the smaller one.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from hjb_lightning.networks.bundle import Networks
from hjb_lightning.networks.reads import Reads
from hjb_lightning.networks.value import Value
from hjb_lightning.problem.constraints.push import STRIDE
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.window import edges_of
from hjb_lightning.solvers.least_squares import stencils
from hjb_lightning.solvers.least_squares.continuation import Continuation
from hjb_lightning.solvers.least_squares.offers import Verdicts, best_offer, leads_back
from hjb_lightning.solvers.least_squares.stencils import Stencil
from hjb_lightning.solvers.least_squares.system import ResidualSystem
from hjb_lightning.solvers.least_squares.tuning import TUNING
from hjb_lightning.solvers.residual import hjb_residual
from hjb_lightning.support.waits import sent


class Wary(Value):
    """The networks' V. The table of a search for where to land has V + τ max(R, 0) instead.

    R is 0 where one goes on, and large in a dip that is only V's error. A move that landed there
    would pull V down everywhere, and make new dips.
    """

    def __init__(self, equation: Equation, scales: Scales, networks: Networks) -> None:
        super().__init__()
        self.equation, self.networks, self.time = equation, networks, TUNING.wariness / scales.rate

    def forward(self, x: Tensor) -> Tensor:
        return self.networks.value(x)

    def gradient(self, x: Tensor) -> Tensor:
        return self.networks.value.gradient(x)

    def wary(self, x: Tensor) -> Tensor:
        residual = hjb_residual(self.equation, self.networks.value, x, self.networks.control(x))
        added = self.time * residual.nan_to_num(0.0, 0.0, 0.0)
        if obstacle := self.equation.obstacle:  # where one stops, R is no sign of an error
            added = added.minimum(obstacle.gap(self.equation, self, x))
        return self(x) + added.relu()


@dataclass
class Complementarity:
    """For one batch. Each tensor has an entry for each row.

    Attributes:
        rows: Those of going on, before their `weight`.
        own: Their stencils.
        system_of: Makes the rows of other stencils at the same points.
    """

    equation: Equation
    scales: Scales
    networks: Networks
    rows: ResidualSystem
    own: Stencil
    weight: Tensor
    system_of: Callable[[Stencil, Reads], ResidualSystem]

    def __post_init__(self) -> None:
        equation, value, x = self.equation, self.networks.value, self.own.x
        # On a line the points leave no room for dips, and R's noise would only blur the search.
        seen = Wary(equation, self.scales, self.networks) if equation.states > 1 else value
        # One may stop on a wall too. An exit's own cost holds that choice already.
        may_stop = self.rows.inside if equation.statement.only_exits else self.rows.edges
        self.best = best_offer(equation, self.scales, seen, x, may_stop)
        self.offer = offer = self.best.offer
        self.on_walls = slice(self.rows.inside, self.rows.edges)
        self.moves, self.pushes = self.best.kind >= 0, offer.decay == 0
        low, high = sent(edges_of(equation.space), self.weight)
        self.returns = leads_back(offer, x, low, high, equation.states)
        self.outside = self.moves & self.returns & ((x < low) | (x > high)).any(-1)
        # A cheap push leaves a narrow band to go on in, whose edges need V's slope more exactly.
        cheapness = (value.scale * value.size(x) / offer.cost).abs()
        sharpness = (STRIDE * cheapness).sqrt().clamp(1, TUNING.sharpest)
        self.sharpness = sharpness.where(self.pushes, 1.0)
        self.gap_weight = self._plain_gap_weight() * self.sharpness

    def blended(self, continuation: Continuation) -> tuple[ResidualSystem, Tensor]:
        """The rows of the minimum, and the weight of each one's smaller side."""
        rows, weight, factor, edges = self.rows, self.weight, self.gap_weight, self.rows.edges
        offered = self.system_of(*stencils.of_offer(self.offer, self.own))
        going = rows.errors * weight
        gaps = (factor * offered.errors).where(self.offer.gap.isfinite(), torch.inf)
        verdicts = self._verdicts(going, gaps)
        going, gaps = self._contenders(going, gaps)

        # An intervention's row keeps a share of the residual: the penalty method.
        kept = self._kept(continuation)
        # Beside a wall the inputs change fast, and a slope's error is less of one in V.
        acting = factor / (factor * offered.operator.velocity.norm(dim=-1)).clamp(min=1)
        acting /= 1 + (kept / weight).nan_to_num(0.0)
        offered = offered.plus(rows.weighted(kept / factor))

        taken, blends = (gaps < going).to(weight), gaps.isfinite() & ~self.outside
        blends[rows.inside :] = False
        smooth = _fischer_burmeister(going, acting * offered.errors)
        of_going, of_offer = smooth.where(blends, torch.stack([1 - taken, taken]))
        chosen = weight.lerp(acting, taken)  # 0 on a wall that is out of reach
        rows = rows.weighted(of_going * (weight / chosen).nan_to_num(1.0))
        rows = rows.plus(offered.weighted(of_offer * (acting / chosen).nan_to_num(0.0, 0.0)))
        # At a finite speed V is steeper than a push's cost, so an edge only bounds its gap above.
        chosen[edges:] *= ~(self.pushes & self.returns & (gaps < 0))[edges:]
        return rows._replace(verdicts=verdicts.first(edges)), chosen

    @property
    def _usual_weight(self) -> float:
        return TUNING.inside_weight / self.scales.rate

    def _plain_gap_weight(self) -> Tensor:
        fine = self.equation.states <= 2 and not self.equation.interventions
        found = self.weight.clamp(min=TUNING.gap_weight)
        found[: self.rows.inside] = TUNING.fine_gap_weight if fine else TUNING.gap_weight
        return found

    def _kept(self, continuation: Continuation) -> Tensor:
        """The weight of the residual in an intervention's row."""
        shares = continuation.viscosity * (self.moves & ~self.outside).to(self.weight)
        shares = shares.masked_fill(self.pushes, continuation.softness)
        return shares * (self.sharpness * self.own.mass * self._usual_weight)

    def _verdicts(self, going: Tensor, gaps: Tensor) -> Verdicts:
        """Where the offer wins by more than the rows' errors."""
        value, x, inside = self.networks.value, self.own.x, self.rows.inside
        margin = 2 * (torch.minimum(going, gaps) * ~self.outside)[:inside].abs().mean()
        # Where V lies on ψ nothing holds its curvature, so the residual may have either sign.
        lead = (going - gaps).where(self.moves, going.abs() - gaps - TUNING.contact_margin)
        # A push's lead grows slowly, so a margin would move its border. Its gap's sign needs none.
        wins = (lead > margin) | (self.moves & self.pushes & (gaps < 0) & (going > 0))
        unclear = TUNING.unclear_margins * (margin + TUNING.contact_margin) / self.gap_weight
        return Verdicts(x, inside, self.best, wins, unclear * value.size(x) * value.scale)

    def _contenders(self, going: Tensor, gaps: Tensor) -> tuple[Tensor, Tensor]:
        """The two sides as they are compared, which near edges and walls is not as they are."""
        if self.equation.interventions:
            gaps = gaps.where(self._is_progress(), torch.inf)
        # Once one pays at an edge or past it, it stays. A policy that put it off would never act.
        going, edges = (
            going.clamp(min=TUNING.edge_margin).where(self.outside, going),
            self.rows.edges,
        )
        going[edges:] = torch.where(self.returns[edges:], TUNING.edge_margin, -torch.inf)
        going[self.on_walls].masked_fill_(self.weight[self.on_walls] == 0, -torch.inf)
        return going, gaps

    def _is_progress(self) -> Tensor:
        """As `Offer.is_progress`, with a short stay counted in both regimes of a switch.

        Where its costs are smaller than V's errors, the stay decides which regime is left.
        """
        offer = self.offer
        if not self.scales.regimes:
            return offer.is_progress
        x = self.own.x
        switches = x[:, -1] != offer.point[:, -1]
        switches[self.on_walls] = False
        switches &= (x == offer.point)[:, : self.equation.states].all(-1)
        gain = self._stay(offer.point) - self._stay(x)
        return offer._replace(gap=offer.gap + gain * switches).is_progress

    def _stay(self, x: Tensor) -> Tensor:
        equation, value, obstacle = self.equation, self.networks.value, self.equation.obstacle
        residual = hjb_residual(equation, value, x, self.networks.control(x))
        stay = residual * self._usual_weight / TUNING.gap_weight
        return stay.minimum(obstacle.gap(equation, value, x)) if obstacle else stay


def _fischer_burmeister(a: Tensor, b: Tensor) -> Tensor:
    """The slopes of a + b - √(a² + b²), which is 0 where min(a, b) is, (2, rows).

    The function is the sum of a and b times these. Its square is smooth, so rows cannot flip
    between the two from step to step, as with the plain minimum.
    """
    return 1 - (torch.stack([a, b]) / a.hypot(b)).nan_to_num(0.0)
