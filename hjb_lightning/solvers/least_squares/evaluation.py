"""Policy evaluation as least squares: one row for each point, inside and on the boundary."""

from dataclasses import dataclass

import torch
from torch import Tensor

from hjb_lightning.networks.bundle import Networks
from hjb_lightning.networks.reads import Reads
from hjb_lightning.networks.wide import Operator
from hjb_lightning.problem.constraints.intervention import Offer
from hjb_lightning.problem.constraints.push import STRIDE
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.window import edges_of, is_unbounded
from hjb_lightning.simulate.rollout import Paths
from hjb_lightning.solvers.least_squares import stencils, weights
from hjb_lightning.solvers.least_squares.best_response import best_near
from hjb_lightning.solvers.least_squares.continuation import Continuation
from hjb_lightning.solvers.least_squares.edges import on_edges
from hjb_lightning.solvers.least_squares.offers import Verdicts, best_offer, leads_back
from hjb_lightning.solvers.least_squares.stencils import Stencil
from hjb_lightning.solvers.least_squares.system import ResidualSystem
from hjb_lightning.solvers.least_squares.tuning import TUNING
from hjb_lightning.solvers.residual import hjb_residual
from hjb_lightning.support.waits import sent, surely


@dataclass
class PolicyEvaluation:
    """Builds the residual system of the present V, for the present policy."""

    equation: Equation
    scales: Scales
    networks: Networks
    boundary_weight: float
    on_paths: bool = False  # whether the points follow the paths, and not a window with edges
    astray: Tensor | None = None  # whether the actor is too far from the best u to stand for it

    def __call__(
        self, paths: Paths, boundary: Tensor, iteration: int, continuation: Continuation
    ) -> ResidualSystem:
        equation, value = self.equation, self.networks.value
        inner = self._inside(paths, continuation)
        outer, holds = stencils.on_walls(
            equation,
            self.scales,
            value,
            self.networks.control,
            with_exits(equation, paths, boundary),
            inner.diffusion,
        )
        rows, own, at_edges = self._assembled(inner, outer, iteration)
        weight = torch.cat([*self._weights(rows, inner, outer, holds), at_edges])
        if continuation.rate:
            rows = self._in_pseudo_time(rows, continuation.rate * own.mass)
        if equation.obstacle or equation.interventions:
            before = weight[rows.edges :]
            rows, weight = self._with_offers(rows, own, weight, continuation)
            at_edges = at_edges.where(weight[rows.edges :] == before, 1.0)
        return rows.weighted(self._robust(rows, weight, at_edges))

    def _in_pseudo_time(self, rows: ResidualSystem, rates: Tensor) -> ResidualSystem:
        """A step on these rows is an implicit one, of the length 1 / rate."""
        rows = rows._replace(operator=rows.operator._replace(decay=rows.operator.decay + rates))
        if not self.scales.average:
            return rows
        # V counts from its value at one point, or its constant could stand in for ρ.
        value = self.networks.value
        origin = Reads.of(
            rows.x[:1].expand(len(rates), 1, -1), (rates / value.size(rows.x))[:, None]
        )
        return rows._replace(reads=rows.reads.joined(value.on_inputs(origin)))

    def _inside(self, paths: Paths, continuation: Continuation) -> Stencil:
        """The equation at the paths' starts alone, so that all ranks have as many rows."""
        equation, scales, value = self.equation, self.scales, self.networks.value
        along = paths.x, paths.u, paths.drift, paths.diffusion
        x, u, drift, diffusion = (part[: len(paths.end)] for part in along)
        if self.astray is not None and not surely(~self.astray):
            best = best_near(equation, scales, value, self.networks.control, x, u)  # type: ignore[arg-type]
            u = best.where(self.astray, u)
            drift, diffusion = equation.drift(x, u), equation.diffusion(x, u)
        diffusion = continuation.with_viscosity(
            equation, scales, self.networks.control, x, diffusion
        )
        return stencils.inside(equation, value, x, u, drift, diffusion)

    def _assembled(
        self, inner: Stencil, outer: Stencil, iteration: int
    ) -> tuple[ResidualSystem, Stencil, Tensor]:
        """The rows before any weight, their own stencils, and the weights at a window's edges."""
        equation, value, x = self.equation, self.networks.value, inner.x
        own = stencils.joined([inner, outer])
        # With the errors' own draw, its noise would be squared, and would bias V.
        reads, edges, at_edges = stencils.of_terms(equation, value, own, 1), len(own.x), x[:0, 0]
        if is_unbounded(window := equation.domain):
            there, others, at_edges = on_edges(
                equation, value, self.networks.control, window, inner, iteration, self.on_paths
            )
            own = stencils.joined([own, there])
            reads = reads.joined(others.shifted(edges))
        return (
            ResidualSystem(*self._rows(own, reads), len(x), edges, self._magnitude(x)),
            own,
            at_edges,
        )

    def _rows(self, own: Stencil, reads: Reads) -> tuple[Tensor, Tensor, Operator, Reads]:
        """The first fields of a system. Each row is over V's size at its point."""
        value = self.networks.value
        operator, size = value.operator(*own[1:-1]), value.size(own.x)
        errors = own.errors / size / self.scales.value_scale
        return errors, own.x, operator, value.on_inputs(reads.scaled(1 / size))

    def _magnitude(self, x: Tensor) -> Tensor:
        value, few = self.networks.value, x[:: len(x) // 64 + 1]
        some = (value(few) - value.offset) / value.size(few)
        return ((some - self.scales.average * some.mean()).abs().mean() / value.scale).clamp(min=1)

    def _weights(
        self, rows: ResidualSystem, inner: Stencil, outer: Stencil, holds: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Inside and on the walls. They turn each row's error into one of V."""
        balance = (self.boundary_weight * rows.inside / max(len(holds), 1)) ** 0.5
        times = weights.by_time(rows.operator, self.scales)[rows.inside : rows.edges]
        on_walls = holds.to(inner.x) * balance * times.where(outer.mass > 0, 1.0)
        return weights.inside(self.equation, self.scales, rows.operator, inner.x), on_walls

    def _with_offers(
        self, rows: ResidualSystem, own: Stencil, weight: Tensor, continuation: Continuation
    ) -> tuple[ResidualSystem, Tensor]:
        """min(residual, gap) = 0, by a semismooth Newton step. On a wall each row is the smaller.

        An intervention's row keeps a share of the residual: see the penalty method in
        `continuation.py`.
        """
        value, inside, edges = self.networks.value, rows.inside, rows.edges
        best = best_offer(self.equation, self.scales, value, own.x, inside)
        offered = ResidualSystem(*self._rows(*stencils.of_offer(best.offer, own)), *rows[4:])
        factor = torch.full_like(weight, TUNING.gap_weight)
        if self.equation.states <= 2 and not self.equation.interventions:
            factor[:inside] = TUNING.fine_gap_weight
        factor[inside:] = factor[inside:].maximum(weight[inside:])
        # A cheap push leaves a narrow band to go on in, whose edges need V's slope more exactly.
        pushes, cheapness = best.offer.decay == 0, value.scale * value.size(own.x) / best.offer.cost
        sharpness = (STRIDE * cheapness.abs()).sqrt().clamp(1, TUNING.sharpest).where(pushes, 1.0)
        factor *= sharpness
        gaps = (factor * offered.errors).where(best.offer.gap.isfinite(), torch.inf)
        going, moves = rows.errors * weight, best.kind >= 0
        low, high = sent(edges_of(self.equation.space), going)
        returns = leads_back(best.offer, own.x, low, high, self.equation.states)
        outside = moves & returns & ((own.x < low) | (own.x > high)).any(-1)
        margin = 2 * (torch.minimum(going, gaps) * ~outside)[:inside].abs().mean()
        # Where V lies on ψ nothing holds its curvature, so the residual may have either sign.
        lead = (going - gaps).where(moves, going.abs() - gaps - TUNING.contact_margin)
        # A push's lead grows slowly, so a margin would move its border. Its gap's sign needs none.
        wins = (lead > margin) | (moves & pushes & (gaps < 0) & (going > 0))
        unclear = TUNING.unclear_margins * (margin + TUNING.contact_margin) / factor
        verdicts = Verdicts(own.x, inside, best, wins, unclear * value.size(own.x) * value.scale)
        if self.equation.interventions:
            gaps = gaps.where(self._is_progress(own.x, best.offer, slice(inside, edges)), torch.inf)
        # Once one pays at an edge or past it, it stays. A policy that put it off would never act.
        going = going.clamp(min=TUNING.edge_margin).where(outside, going)
        going[edges:] = torch.where(returns[edges:], TUNING.edge_margin, -torch.inf)
        going[inside:edges].masked_fill_(weight[inside:edges] == 0, -torch.inf)  # out of reach
        soft = (continuation.viscosity * (moves & ~outside).to(going)).masked_fill(
            pushes, continuation.softness
        )
        soft *= sharpness * own.mass * self._usual_weight
        # Beside a wall the inputs change fast, and a slope's error is less of one in V.
        acting = factor / (factor * offered.operator.velocity.norm(dim=-1)).clamp(min=1)
        acting /= 1 + (soft / weight).nan_to_num(0.0)
        offered = offered.plus(rows.weighted(soft / factor))
        taken, blends = (gaps < going).to(weight), gaps.isfinite() & ~outside
        blends[inside:] = False
        smooth = _fischer_burmeister(going, acting * offered.errors)
        of_going, of_offer = smooth.where(blends, torch.stack([1 - taken, taken]))
        # The caller weights each row as its smaller side. A wall out of reach has the weight 0.
        chosen = weight.lerp(acting, taken)
        rows = rows.weighted(of_going * (weight / chosen).nan_to_num(1.0))
        rows = rows.plus(offered.weighted(of_offer * (acting / chosen).nan_to_num(0.0, 0.0)))
        # At a finite speed V is steeper than a push's cost, so an edge only bounds its gap above.
        chosen[edges:] *= ~(pushes & returns & (gaps < 0))[edges:]
        return rows._replace(verdicts=verdicts.first(edges)), chosen

    @property
    def _usual_weight(self) -> float:
        return TUNING.inside_weight / self.scales.rate

    def _is_progress(self, x: Tensor, offer: Offer, on_walls: slice) -> Tensor:
        """As `Offer.is_progress`, with a short stay counted in both regimes of a switch.

        Where its costs are smaller than V's errors, the stay decides which regime is left.
        """
        equation, value, policy = self.equation, self.networks.value, self.networks.control
        if not self.scales.regimes:
            return offer.is_progress
        stays = []
        for y in x, offer.point:
            stay = (
                hjb_residual(equation, value, y, policy(y)) * self._usual_weight / TUNING.gap_weight
            )
            obstacle = equation.obstacle
            stays.append(stay.minimum(obstacle.gap(equation, value, y)) if obstacle else stay)
        switches = x[:, -1] != offer.point[:, -1]
        switches[on_walls] = False
        switches &= (x == offer.point)[:, : equation.states].all(-1)
        return offer._replace(gap=offer.gap + (stays[1] - stays[0]) * switches).is_progress

    def _robust(self, rows: ResidualSystem, weight: Tensor, at_edges: Tensor) -> Tensor:
        """The weights, lowered for rows that are far out in a window, or wild."""
        equation, x, inside, edges = self.equation, rows.x, rows.inside, rows.edges
        if is_unbounded(window := equation.domain):
            # At a fixed control, or a poor policy would make its own errors count less.
            costs = equation.running_cost(x, self.scales.control_center.to(x).expand(len(x), -1))
            weight *= weights.nearness(costs / self.networks.value.size(x), self.scales)
            if self.on_paths:
                weight[:edges] *= weights.centrality(x[:edges, : equation.states], inside)
            else:
                weight[:inside] *= weights.by_remoteness(window, x[:inside])
        weight[:edges] *= weights.robust((rows.errors * weight)[:edges], inside)
        if len(at_edges):
            modest = weights.modest(rows.errors * weight, edges, bool(equation.obstacle))
            weight[edges:] *= modest.where(at_edges != 1, 1.0)
        return weight


def _fischer_burmeister(a: Tensor, b: Tensor) -> Tensor:
    """The slopes of a + b - √(a² + b²), which is 0 where min(a, b) is, (2, rows).

    The function is the sum of a and b times these. Its square is smooth, so rows cannot flip
    between the two from step to step, as with the plain minimum.
    """
    return 1 - (torch.stack([a, b]) / a.hypot(b)).nan_to_num(0.0)


def with_exits(equation: Equation, paths: Paths, boundary: Tensor) -> Tensor:
    """Exits replace up to half the points. They find a small obstacle, which the others miss."""
    first = (~paths.exited).byte().argsort(stable=True)[: len(boundary) // 2]
    if first.is_cpu:  # on a device, dropping rows would make the host wait
        first = first[paths.exited[first]]
    exits = equation.domain.snap_to_boundary(paths.end[first])
    exits = torch.where(paths.exited[first, None], exits, boundary[: len(first)])
    return torch.cat([exits, boundary[len(first) :]])
